//! One string that is enough to follow a feed.

use std::{fmt, str::FromStr};

use prost::Message;
use tine_feed::{FeedId, PeerId, ReadKey};
use tine_proto::{Proto, pb};

use super::{
    pasted::{self, Pasted},
    text::{HOST_INVITE_PREFIX, INVITE_PREFIX, LINK_PREFIX, ParseError, excerpt, serde_as_text},
};
use crate::Address;

/// A feed, and some peers that have it. As text it is `tine1` and lower-case letters and digits,
/// with a checksum. A bare feed id also parses, as a link without addresses. Parsing passes over
/// the quotes, line breaks and other text that come along when a link is pasted.
///
/// The link of a private feed holds its read key, and is as secret as the entries.
///
/// ```
/// let id = "03a107bff3ce10be1d70dd18e74bc09967e4d6309ba50d5f1ddc8664125531b8";
/// let link: tine::Link = id.parse()?;
/// assert_eq!(link.to_string().parse(), Ok(link));
/// # Ok::<(), tine::ParseError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    feed: FeedId,
    addresses: Vec<Address>,
    pub(crate) read_key: Option<ReadKey>,
    pub(crate) is_identity: bool,
}

impl Link {
    /// The most addresses that a link carries.
    pub const MAX_ADDRESSES: usize = tine_net::MAX_ADDRESSES;

    /// A link with those of `addresses` that name their peer.
    pub fn new(feed: FeedId, addresses: impl IntoIterator<Item = Address>) -> Self {
        let named = addresses.into_iter().filter(|address| address.peer().is_some());
        Self {
            feed,
            addresses: named.take(Self::MAX_ADDRESSES).collect(),
            read_key: None,
            is_identity: false,
        }
    }

    /// The same link without the key that reads a private feed, for a mirror or a witness.
    pub fn blind(self) -> Self {
        Self { read_key: None, ..self }
    }

    /// The same link, with any read key, to other peers, such as a mirror that is always online.
    pub fn via(self, addresses: impl IntoIterator<Item = Address>) -> Self {
        Self { read_key: self.read_key, is_identity: self.is_identity, ..Self::new(self.feed, addresses) }
    }

    /// Whether it can read a private feed, and so is a secret.
    pub fn has_read_key(&self) -> bool {
        self.read_key.is_some()
    }

    /// The feed.
    pub fn feed(&self) -> FeedId {
        self.feed
    }

    /// Where to ask for it.
    pub fn addresses(&self) -> &[Address] {
        &self.addresses
    }

    fn decode(body: Vec<u8>) -> Option<Self> {
        let link = pb::Link::decode(&body[..]).ok()?;
        let mut addresses = Vec::new();
        for peer in link.peers {
            addresses.extend(addresses_of(peer)?.1);
        }
        let feed = FeedId::from_proto(link.feed).ok().filter(FeedId::is_usable)?;
        let (read_key, is_identity) = (ReadKey::optional(link.read_key).ok()?, link.is_identity);
        Some(Self { read_key, is_identity, ..Self::new(feed, addresses) })
    }
}

/// A peer's id, and its addresses with that id added. An address of a kind that a later release added is passed over.
pub(crate) fn addresses_of(peer: pb::LinkPeer) -> Option<(PeerId, Vec<Address>)> {
    let id = PeerId::from_proto(peer.key).ok()?;
    let known = peer.addresses.iter().filter_map(|bytes| tine_net::Address::from_bytes(bytes));
    Some((id, known.map(|address| Address(address.with_peer(id))).collect()))
}

/// Groups consecutive addresses by their peer.
pub(crate) fn link_peers(addresses: &[Address]) -> Vec<pb::LinkPeer> {
    addresses.chunk_by(|a, b| a.peer() == b.peer()).map(|same| link_peer(same[0].peer(), same)).collect()
}

pub(crate) fn link_peer(peer: Option<PeerId>, addresses: &[Address]) -> pb::LinkPeer {
    pb::LinkPeer {
        key: peer.map(|peer| peer.to_proto()).unwrap_or_default(),
        addresses: addresses.iter().map(|address| address.0.without_peer().to_bytes().into()).collect(),
    }
}

impl From<FeedId> for Link {
    fn from(feed: FeedId) -> Self {
        Self::new(feed, [])
    }
}

impl FromStr for Link {
    type Err = ParseError;

    /// Finds the one link in pasted text, or else parses a bare feed id. The error says what the text seems to be.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let pasted = Pasted::new(text);
        let found: Vec<Self> = pasted.bodies(LINK_PREFIX).filter_map(Self::decode).collect();
        let word = text.trim_matches(|c: char| !c.is_alphanumeric());
        match &found[..] {
            [first, rest @ ..] if rest.iter().all(|link| link == first) => Ok(first.clone()),
            [_, ..] => Err(ParseError::SeveralLinks),
            [] if text.trim_start().starts_with('/') => Err(ParseError::AddressForFeed),
            [] if pasted.mentions(HOST_INVITE_PREFIX) => Err(ParseError::MisplacedHostInvite),
            [] if pasted.mentions(INVITE_PREFIX) => Err(ParseError::InviteForLink),
            [] if pasted.mentions(LINK_PREFIX) => Err(ParseError::Link),
            // Too long for an id, and not hex, so it is taken for a link whose prefix is damaged.
            [] if word.len() > 70 && !word.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                Err(ParseError::Link)
            }
            [] => match word.parse::<FeedId>() {
                Ok(feed) => Ok(feed.into()),
                Err(cause) => Err(ParseError::FeedId { text: excerpt(text.trim()), cause }),
            },
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let link = pb::Link {
            feed: self.feed.to_proto(),
            peers: link_peers(&self.addresses),
            read_key: self.read_key.as_ref().map(Proto::to_proto),
            is_identity: self.is_identity,
        };
        f.write_str(&pasted::print(LINK_PREFIX, link.encode_to_vec()))
    }
}

serde_as_text!(Link);

#[cfg(test)]
mod tests {
    use super::*;

    fn link(seed: u8) -> Link {
        let peer = tine_feed::NodeKey::from_seed([seed; 32]).id();
        let address = format!("/ip4/192.0.2.7/tcp/4001/p2p/{peer}").parse().unwrap();
        Link::new(tine_feed::AuthorKey::from_seed([seed; 32]).id(), [address])
    }

    /// `text` with `insertion` after every `step` characters.
    fn broken(text: &str, step: usize, insertion: &str) -> String {
        text.as_bytes().chunks(step).map(String::from_utf8_lossy).collect::<Vec<_>>().join(insertion)
    }

    fn as_pasted(text: &str) -> Vec<String> {
        let around = [
            "\"@\"",
            "“@”",
            "<@>",
            "(@).",
            "@,",
            "> > @",
            "`@`",
            "```\n@\n```",
            "**@**",
            "_@_",
            "[my feed](@)",
            "[@](@)",
            "[tine1ab…](@)",
            "<@|feed>",
            "Follow this: @ and enjoy",
            "链接@。",
            "\u{feff}@\r\n",
            "http://@/",
            "- @",
        ];
        let within = [
            "\n", "\r\n> ", "=\r\n", "\u{200b}", "\u{ad}", "\u{a0}", "-\n", "\\\n", "<wbr>", "<BR/>\n", "%20",
        ];
        let mut forms: Vec<String> = around.iter().map(|form| form.replace('@', text)).collect();
        forms.extend(within.iter().flat_map(|insertion| [3, 72].map(|step| broken(text, step, insertion))));
        forms.push(text.to_uppercase());
        forms
    }

    #[test]
    fn a_link_is_found_however_it_was_pasted() {
        for form in as_pasted(&link(1).to_string()) {
            assert_eq!(form.parse(), Ok(link(1)), "{form}");
        }
        assert_eq!(format!("<{}>.", link(1).feed).parse(), Ok(Link::from(link(1).feed)));
    }

    #[test]
    fn a_wrong_missing_or_added_character_is_refused_in_every_form() {
        let text = link(1).to_string();
        let (start, end) = text.split_at(40);
        let wrong = ["w", "!", "о", ""].map(|character| format!("{start}{character}{}", &end[1..]));
        for text in wrong.into_iter().chain([format!("{start}0{end}")]) {
            for form in as_pasted(&text) {
                assert_eq!(form.parse::<Link>(), Err(ParseError::Link), "{form}");
            }
        }
        assert_eq!(format!("{text}0").parse::<Link>(), Err(ParseError::Link));
    }

    #[test]
    fn two_links_are_not_guessed_between() {
        assert_eq!(format!("{} or {}", link(1), link(2)).parse::<Link>(), Err(ParseError::SeveralLinks));
    }
}

//! One string that is enough to follow a feed.

use std::{fmt, str::FromStr};

use data_encoding::BASE32_DNSSEC;
use prost::Message;
use tine_feed::{FeedId, PeerId, ReadKey};
use tine_proto::{Proto, pb};

use super::text::{ParseError, excerpt, serde_as_text};
use crate::Address;

const CHECKSUM_SIZE: usize = 4;

/// A feed, and some peers that have it. As text it is `tine1` and lower-case letters and digits,
/// with a checksum. A bare feed id also parses, as a link without addresses.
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
}

impl Link {
    pub(crate) const PREFIX: &str = "tine1";
    /// The most addresses that a link carries.
    pub const MAX_ADDRESSES: usize = 12;

    /// A link with those of `addresses` that name their peer.
    pub fn new(feed: FeedId, addresses: impl IntoIterator<Item = Address>) -> Self {
        let named = addresses.into_iter().filter(|address| address.peer().is_some());
        Self { feed, addresses: named.take(Self::MAX_ADDRESSES).collect(), read_key: None }
    }

    /// The same link without the key that reads a private feed, for a mirror or a witness.
    pub fn blind(self) -> Self {
        Self { read_key: None, ..self }
    }

    /// The same link, with any read key, to other peers, such as a mirror that is always online.
    pub fn via(self, addresses: impl IntoIterator<Item = Address>) -> Self {
        Self { read_key: self.read_key, ..Self::new(self.feed, addresses) }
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

    fn decode(digits: &str) -> Option<Self> {
        let bytes = BASE32_DNSSEC.decode(digits.as_bytes()).ok()?;
        let (body, sum) = bytes.split_last_chunk()?;
        let link = pb::Link::decode(body).ok().filter(|_| *sum == checksum(body))?;
        let mut addresses = Vec::new();
        for peer in link.peers {
            let id = PeerId::from_proto(peer.key).ok()?;
            // An address of a kind that a later release added is passed over.
            let known =
                peer.addresses.iter().filter_map(|bytes| Address::checked(bytes.to_vec().try_into().ok()?));
            addresses.extend(known.map(|address| address.with_peer(id)));
        }
        let feed = FeedId::from_proto(link.feed).ok().filter(FeedId::is_usable)?;
        Some(Self { read_key: ReadKey::optional(link.read_key).ok()?, ..Self::new(feed, addresses) })
    }
}

fn checksum(body: &[u8]) -> [u8; CHECKSUM_SIZE] {
    let hash = blake3::hash(body);
    std::array::from_fn(|position| hash.as_bytes()[position])
}

impl From<FeedId> for Link {
    fn from(feed: FeedId) -> Self {
        Self::new(feed, [])
    }
}

impl FromStr for Link {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        // Mail and chat programs break long lines.
        let joined = text.split_whitespace().collect::<String>().to_ascii_lowercase();
        match joined.strip_prefix(Self::PREFIX) {
            Some(digits) => Self::decode(digits).ok_or(ParseError::Link),
            None if joined.starts_with('/') => Err(ParseError::AddressForFeed),
            None if joined.len() > 70 && !joined.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                Err(ParseError::Link)
            }
            None => match text.parse::<FeedId>() {
                Ok(feed) => Ok(feed.into()),
                Err(cause) => Err(ParseError::FeedId { text: excerpt(text.trim()), cause }),
            },
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let peers = self.addresses.chunk_by(|a, b| a.peer() == b.peer()).map(|addresses| pb::LinkPeer {
            key: addresses[0].peer().map(|peer| peer.to_proto()).unwrap_or_default(),
            addresses: addresses.iter().map(|address| address.without_peer().0.to_vec().into()).collect(),
        });
        let read_key = self.read_key.as_ref().map(Proto::to_proto);
        let mut bytes =
            pb::Link { feed: self.feed.to_proto(), peers: peers.collect(), read_key }.encode_to_vec();
        bytes.extend(checksum(&bytes));
        write!(f, "{}{}", Self::PREFIX, BASE32_DNSSEC.encode(&bytes))
    }
}

serde_as_text!(Link);

//! One string with which a device joins an identity.

use std::{fmt, str::FromStr};

use prost::Message;
use tine_feed::{FeedId, PeerId};
use tine_proto::{InviteSecret, JoinAnswer, Proto, array, pb};

use super::{
    link::{addresses_of, link_peer, link_peers},
    pasted::{self, Pasted},
    text::{HOST_INVITE_PREFIX, INVITE_PREFIX, LINK_PREFIX, ParseError, serde_as_text},
};
use crate::{Address, Link};

/// An identity or a group, the addresses of its manager, and a secret that lets one device join. As text it is
/// `tineinvite1` and lower-case letters and digits, and is pasted as a [`Link`] is.
///
/// Whoever uses it first can write as the identity or read the group, so send it over a channel that you trust.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invite {
    pub(crate) identity: FeedId,
    pub(crate) manager: PeerId,
    pub(crate) addresses: Vec<Address>,
    pub(crate) secret: InviteSecret,
    /// The manager's name for the identity.
    pub(crate) name: Option<String>,
    pub(crate) is_group: bool,
}

/// Why a manager has turned a device away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum InviteFault {
    #[error(
        "this invite has been used already; if that was not you, have whoever used it shut out, and ask for a new one"
    )]
    Used,
    #[error("this invite has expired; ask for a new one")]
    Expired,
    #[error("this invite was withdrawn; ask for a new one")]
    Withdrawn,
    #[error("the manager does not know this invite, and may have been restored since; ask for a new one")]
    Unknown,
    #[error("the node that made this invite is no longer the manager; ask the manager for a new one")]
    NotManager,
    #[error(
        "the identity or group has no room for another feed; tell its manager, whose node shows what can be done"
    )]
    Full,
    #[error("the manager has refused this feed; join with a new one")]
    Feed,
    #[error(
        "this node made this invite, which is for another device; the manager adds its own feeds directly"
    )]
    Own,
}

impl InviteFault {
    /// `None` unless the answer is a final refusal.
    pub(crate) fn of(answer: JoinAnswer) -> Option<Self> {
        Some(match answer {
            JoinAnswer::Admitted | JoinAnswer::Busy => return None,
            JoinAnswer::Used => Self::Used,
            JoinAnswer::Expired => Self::Expired,
            JoinAnswer::Withdrawn => Self::Withdrawn,
            JoinAnswer::Unknown => Self::Unknown,
            JoinAnswer::NotManager => Self::NotManager,
            JoinAnswer::RosterFull => Self::Full,
            JoinAnswer::BadRow => Self::Feed,
        })
    }
}

impl Invite {
    /// The identity that it is for.
    pub fn identity(&self) -> FeedId {
        self.identity
    }

    /// Whether the invite is for a group.
    pub fn is_for_group(&self) -> bool {
        self.is_group
    }

    /// Where its manager is dialled, and then the manager's hosts.
    pub fn addresses(&self) -> &[Address] {
        &self.addresses
    }

    fn decode(body: Vec<u8>) -> Option<Self> {
        let invite = pb::Invite::decode(&body[..]).ok()?;
        let (manager, mut addresses) = addresses_of(invite.manager?)?;
        addresses
            .extend(invite.hosts.into_iter().filter_map(addresses_of).flat_map(|(_, addresses)| addresses));
        addresses.truncate(Link::MAX_ADDRESSES);
        Some(Self {
            identity: FeedId::from_proto(invite.identity).ok().filter(FeedId::is_usable)?,
            manager,
            addresses,
            secret: InviteSecret(array(&invite.secret, "invite secret").ok()?),
            name: invite.name,
            is_group: invite.is_group,
        })
    }
}

impl FromStr for Invite {
    type Err = ParseError;

    /// Finds the one invite in pasted text, where it may be repeated. The error says what the text seems to be instead.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let pasted = Pasted::new(text);
        let found: Vec<Self> = pasted.bodies(INVITE_PREFIX).filter_map(Self::decode).collect();
        match &found[..] {
            [first, rest @ ..] if rest.iter().all(|invite| invite == first) => Ok(first.clone()),
            [_, ..] => Err(ParseError::SeveralInvites),
            [] if pasted.bodies(LINK_PREFIX).next().is_some() => Err(ParseError::LinkForInvite),
            [] if pasted.mentions(HOST_INVITE_PREFIX) => Err(ParseError::MisplacedHostInvite),
            [] => Err(ParseError::Invite),
        }
    }
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (of_manager, of_hosts): (Vec<Address>, Vec<Address>) =
            self.addresses.iter().cloned().partition(|address| address.peer() == Some(self.manager));
        let invite = pb::Invite {
            identity: self.identity.to_proto(),
            secret: self.secret.0.to_vec().into(),
            manager: Some(link_peer(Some(self.manager), &of_manager)),
            hosts: link_peers(&of_hosts),
            name: self.name.clone(),
            is_group: self.is_group,
        };
        f.write_str(&pasted::print(INVITE_PREFIX, invite.encode_to_vec()))
    }
}

serde_as_text!(Invite);

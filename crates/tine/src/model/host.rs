//! Hosts and their clients, as each sees the other.

use std::{
    fmt,
    str::FromStr,
    time::{Duration, SystemTime},
};

use prost::Message;
use serde::{Deserialize, Serialize};
use tine_feed::PeerId;
use tine_proto::{InviteSecret, Limits, array, pb};

use super::{
    link::{addresses_of, link_peer},
    pasted::{self, Pasted},
    text::{HOST_INVITE_PREFIX, OptionalSeconds, ParseError, Rfc3339, serde_as_text},
};
use crate::{Address, Link};

/// A host's addresses, and a secret that makes a node its client. As text it is `tinehost1` and lower-case letters and
/// digits, and is pasted as a [`Link`] is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostInvite {
    pub(crate) host: PeerId,
    pub(crate) addresses: Vec<Address>,
    pub(crate) secret: InviteSecret,
}

impl HostInvite {
    /// Where the host is dialled.
    pub fn addresses(&self) -> &[Address] {
        &self.addresses
    }

    fn decode(body: Vec<u8>) -> Option<Self> {
        let invite = pb::HostInviteBody::decode(&body[..]).ok()?;
        let (host, mut addresses) = addresses_of(invite.host?)?;
        addresses.truncate(Link::MAX_ADDRESSES);
        Some(Self { host, addresses, secret: InviteSecret(array(&invite.secret, "invite secret").ok()?) })
    }
}

impl FromStr for HostInvite {
    type Err = ParseError;

    /// Finds the one invite in pasted text, where it may be repeated.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let found: Vec<Self> =
            Pasted::new(text).bodies(HOST_INVITE_PREFIX).filter_map(Self::decode).collect();
        match &found[..] {
            [first, rest @ ..] if rest.iter().all(|invite| invite == first) => Ok(first.clone()),
            [_, ..] => Err(ParseError::SeveralInvites),
            [] => Err(ParseError::HostInvite),
        }
    }
}

impl fmt::Display for HostInvite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = Some(link_peer(Some(self.host), &self.addresses));
        let invite = pb::HostInviteBody { host, secret: self.secret.0.to_vec().into() };
        f.write_str(&pasted::print(HOST_INVITE_PREFIX, invite.encode_to_vec()))
    }
}

serde_as_text!(HostInvite);

/// What a client may store at a host. By default there is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct ClientLimits {
    /// The most bytes of entries and files.
    pub quota: Option<u64>,
    /// For how long entries are [kept](crate::Follow::keep).
    #[serde(default, with = "OptionalSeconds")]
    pub keep: Option<Duration>,
}

impl ClientLimits {
    /// Sets the quota, or with `None` lifts it.
    pub fn quota(self, bytes: impl Into<Option<u64>>) -> Self {
        Self { quota: bytes.into(), ..self }
    }

    /// Sets for how long entries are kept; `None` is for ever.
    pub fn keep(self, time: impl Into<Option<Duration>>) -> Self {
        Self { keep: time.into(), ..self }
    }

    pub(crate) fn of(Limits { quota, keep }: Limits) -> Self {
        Self { quota, keep }
    }

    /// In whole milliseconds.
    pub(crate) fn as_stored(self) -> Limits {
        Some(pb::StoredLimits::from(Limits { quota: self.quota, keep: self.keep })).into()
    }
}

/// One client of this host.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Client"))]
#[non_exhaustive]
pub struct ClientStatus {
    /// The name that it chose.
    pub name: String,
    /// Its id.
    pub peer_id: PeerId,
    /// How much of its quota is taken. What it shares with other clients may count for each of them.
    pub bytes: u64,
    /// Its limits.
    #[serde(flatten)]
    pub limits: ClientLimits,
    /// How many feeds, identities and groups it has handed over.
    pub feeds: usize,
    /// Whether a quota keeps some of its entries or files out.
    pub full: bool,
    /// Whether it is connected.
    pub connected: bool,
    /// When it was last connected.
    #[serde(with = "Rfc3339")]
    pub last_seen: SystemTime,
}

/// How this node stands with one of its hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum HostState {
    /// The host is connected, and takes what this node writes.
    Ok,
    /// The host is not connected yet, or this node is offline.
    Connecting,
    /// A quota keeps some of this node's entries or files out.
    Full,
    /// The host has been out of reach for ten seconds or more. It is still being dialled.
    Gone,
    /// The host's operator has removed this node.
    Removed,
    /// The host no longer knows this node, as after it has lost its store. It takes a new invite.
    Forgotten,
}

impl fmt::Display for HostState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// One host of this node.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Host"))]
#[non_exhaustive]
pub struct HostStatus {
    /// Its id.
    pub peer_id: PeerId,
    /// This node's name there.
    pub name: String,
    /// Where it is dialled.
    pub addresses: Vec<Address>,
    /// How this node stands with it.
    pub state: HostState,
    /// This node's limits there, by the host's last word.
    #[serde(flatten)]
    pub limits: ClientLimits,
}

/// Why a host does not keep what this node writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum HostFault {
    #[error("is full: it has no room for more of this node's feeds; ask its operator for a larger quota")]
    Full,
    #[error("has removed this node; ask its operator for a new invite, or leave it")]
    Removed,
    #[error(
        "no longer knows this node, and may have lost its store; ask its operator for a new invite, or leave it"
    )]
    Forgotten,
    #[error(
        "has dropped some of these entries or files; its operator can fetch them again, by reading them by index"
    )]
    Cleared,
    #[error("does not know this invite, and may have been restored since; ask for a new one")]
    UnknownInvite,
    #[error("has a client with this name already; choose another")]
    NameTaken,
    #[error("has this node as a client already, under another name; use that name")]
    OtherName,
    #[error("has refused the request; it may be of a release that is no host")]
    Refused,
    #[error("is this node itself; use the invite on the client")]
    Itself,
    #[error("is none of this node's hosts; its status lists them")]
    Unknown,
    #[error("is in use, and so is always dialled; leave it instead")]
    InUse,
    #[error("would be one too many, since a node has at most 8 hosts; leave another first")]
    TooManyHosts,
}

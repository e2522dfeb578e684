//! What hosts and their clients say to each other.

use std::time::Duration;

use bytes::Bytes;
use tine_feed::{
    AuthorKey, BadSignature, FeedId, PeerId, Signature,
    tree::{Checkpoint, Digest},
};

pub use crate::pb::{HostAnswer, HostHolding};
use crate::{Indices, InviteSecret, Malformed, Proto, array, pb};

/// The most feeds that one handover keeps, and the most that it releases.
pub const MAX_HANDOVER: usize = 128;
/// The most parts in one query.
pub const MAX_HELD_PARTS: usize = 32;
/// The most runs of entries in one part, and the most runs of files.
pub const MAX_PART_RUNS: usize = 32;
/// The most bytes of a wake token.
pub const MAX_WAKE_TOKEN_SIZE: usize = 1024;
/// The most bytes of addresses in a [`HostList`].
pub const MAX_HOST_LIST_SIZE: usize = 1024;
const MAX_NAME_SIZE: usize = 128;

/// What a host is asked, or tells its client.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum HostRequest {
    /// Make me a client.
    Enrol { secret: InviteSecret, name: String },
    /// Tell me of my account, and replace my wake token.
    CheckIn { wake_token: Option<String> },
    /// Keep these for me from now on, and those no more.
    HandOver { keep: Vec<HandedFeed>, release: Vec<FeedId> },
    /// Say of each part whether you hold it.
    Holds(Vec<HeldPart>),
    /// End me as a client.
    Leave,
    /// Check in, since your account with me has changed.
    Nudge,
}

/// A feed, an identity or a group that a client hands to a host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HandedFeed {
    /// Its id.
    pub feed: FeedId,
    /// The client's name for it.
    pub name: Option<String>,
    /// For a feed, the signature of its key on the [statement](Self::statement) of authorship.
    pub authorship: Option<Signature>,
}

impl HandedFeed {
    /// What a feed's key signs, to tell `host` that `client` writes the feed.
    pub fn statement(host: PeerId, client: PeerId) -> Vec<u8> {
        [&b"tine/3/authorship"[..], &host.0, &client.0].concat()
    }
}

/// Some entries on one branch of a feed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeldPart {
    /// The feed.
    pub feed: FeedId,
    /// A checkpoint of the branch, past all of the entries.
    pub branch: Checkpoint,
    /// The entries.
    pub entries: Indices,
    /// Those of them whose files are meant too.
    pub files: Indices,
}

/// What a client may store at a host. `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    /// In bytes of entries and files.
    pub quota: Option<u64>,
    /// For how long entries are kept.
    pub keep: Option<Duration>,
}

/// How a client stands with a host.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// Rises with each handover, so that a client notices if the host has lost one.
    pub revision: u64,
    /// The client's limits.
    pub limits: Limits,
    /// Whether a quota keeps some of the client's entries or files out.
    pub is_full: bool,
    /// The host's addresses, not checked yet.
    pub host: pb::LinkPeer,
}

/// A host's reply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HostReply {
    /// Whether the request was carried out, and if not, why.
    pub answer: HostAnswer,
    /// After an enrolment, a check-in or a handover.
    pub account: Option<Account>,
    /// One for each part of a query.
    pub holdings: Vec<HostHolding>,
}

impl From<HostAnswer> for HostReply {
    fn from(answer: HostAnswer) -> Self {
        Self { answer, ..Self::default() }
    }
}

/// A feed's word on who its writer's hosts are. It is no entry, so two different lists are no fork.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostList {
    /// The feed whose key has signed it.
    pub feed: FeedId,
    /// A list replaces those with a lower serial.
    pub serial: u64,
    /// An encoded [`pb::HostAddresses`].
    pub hosts: Bytes,
    signature: Signature,
}

impl HostList {
    /// Signs a list.
    pub fn new(key: &AuthorKey, serial: u64, hosts: Bytes) -> Self {
        Self {
            feed: key.id(),
            serial,
            signature: key.sign_statement(&Self::statement(serial, &hosts)),
            hosts,
        }
    }

    /// Checks the signature.
    pub fn verify(&self) -> Result<(), BadSignature> {
        self.feed.verify_statement(&Self::statement(self.serial, &self.hosts), &self.signature)
    }

    fn statement(serial: u64, hosts: &[u8]) -> Vec<u8> {
        [&b"tine/3/hosts"[..], &serial.to_be_bytes(), hosts].concat()
    }
}

impl Proto for HostList {
    type Form = pb::HostList;

    fn to_proto(&self) -> pb::HostList {
        let Self { feed, serial, hosts, signature } = self;
        pb::HostList {
            feed: feed.to_proto(),
            serial: *serial,
            hosts: hosts.clone(),
            signature: signature.to_proto(),
        }
    }

    fn from_proto(pb::HostList { feed, serial, hosts, signature }: pb::HostList) -> Result<Self, Malformed> {
        if hosts.len() > MAX_HOST_LIST_SIZE {
            return Err(Malformed("list of hosts: too large"));
        }
        // A copy, so that the list does not keep its whole frame in memory.
        let hosts = Bytes::copy_from_slice(&hosts);
        Ok(Self {
            feed: FeedId::from_proto(feed)?,
            serial,
            hosts,
            signature: Signature::from_proto(signature)?,
        })
    }
}

impl HostRequest {
    pub(crate) fn to_proto(&self) -> pb::HostRequest {
        use pb::host_request::Kind;
        let kind = match self {
            Self::Enrol { secret, name } => {
                Kind::Enrol(pb::Enrolment { secret: secret.0.to_vec().into(), name: name.clone() })
            }
            Self::CheckIn { wake_token } => Kind::CheckIn(pb::CheckIn { wake_token: wake_token.clone() }),
            Self::HandOver { keep, release } => Kind::HandOver(pb::Handover {
                keep: keep.iter().map(Proto::to_proto).collect(),
                release: release.iter().map(Proto::to_proto).collect(),
            }),
            Self::Holds(parts) => {
                Kind::Holds(pb::HoldingQuery { parts: parts.iter().map(Proto::to_proto).collect() })
            }
            Self::Leave => Kind::Leave(true),
            Self::Nudge => Kind::Nudge(true),
        };
        pb::HostRequest { kind: Some(kind) }
    }

    /// Gives `None` for a kind of request that a later release added.
    pub(crate) fn from_proto(request: pb::HostRequest) -> Result<Option<Self>, Malformed> {
        use pb::host_request::Kind;
        let Some(kind) = request.kind else { return Ok(None) };
        Ok(Some(match kind {
            Kind::Enrol(pb::Enrolment { secret, name }) => Self::Enrol {
                secret: InviteSecret(array(&secret, "invite secret")?),
                name: at_most(MAX_NAME_SIZE, name)?,
            },
            Kind::CheckIn(pb::CheckIn { wake_token }) => Self::CheckIn {
                wake_token: wake_token.map(|token| at_most(MAX_WAKE_TOKEN_SIZE, token)).transpose()?,
            },
            Kind::HandOver(pb::Handover { keep, release }) => Self::HandOver {
                keep: Proto::repeated(keep, MAX_HANDOVER)?,
                release: Proto::repeated(release, MAX_HANDOVER)?,
            },
            Kind::Holds(query) => Self::Holds(Proto::repeated(query.parts, MAX_HELD_PARTS)?),
            Kind::Leave(_) => Self::Leave,
            Kind::Nudge(_) => Self::Nudge,
        }))
    }
}

fn at_most(size: usize, text: String) -> Result<String, Malformed> {
    if text.len() <= size { Ok(text) } else { Err(Malformed("text: too long")) }
}

impl Proto for HandedFeed {
    type Form = pb::HandedFeed;

    fn to_proto(&self) -> pb::HandedFeed {
        let authorship = self.authorship.as_ref().map(Proto::to_proto);
        pb::HandedFeed { feed: self.feed.to_proto(), name: self.name.clone(), authorship }
    }

    fn from_proto(handed: pb::HandedFeed) -> Result<Self, Malformed> {
        Ok(Self {
            feed: FeedId::from_proto(handed.feed)?,
            name: handed.name.map(|name| at_most(MAX_NAME_SIZE, name)).transpose()?,
            authorship: Signature::optional(handed.authorship)?,
        })
    }
}

impl Proto for HeldPart {
    type Form = pb::HeldPart;

    fn to_proto(&self) -> pb::HeldPart {
        pb::HeldPart {
            feed: self.feed.to_proto(),
            length: self.branch.length,
            digest: self.branch.digest.to_proto(),
            entries: Some(self.entries.to_proto()),
            files: Some(self.files.to_proto()),
        }
    }

    fn from_proto(part: pb::HeldPart) -> Result<Self, Malformed> {
        let runs = |ranges: Option<pb::Ranges>| match ranges.unwrap_or_default() {
            // Each run takes two numbers.
            ranges if ranges.runs.len() > 2 * MAX_PART_RUNS => Err(Malformed("ranges: too many")),
            ranges => Indices::from_proto(ranges),
        };
        Ok(Self {
            feed: FeedId::from_proto(part.feed)?,
            branch: Checkpoint { length: part.length, digest: Digest::from_proto(part.digest)? },
            entries: runs(part.entries)?,
            files: runs(part.files)?,
        })
    }
}

impl From<Limits> for pb::StoredLimits {
    fn from(Limits { quota, keep }: Limits) -> Self {
        Self { quota, keep_millis: keep.map(|time| time.as_millis().try_into().unwrap_or(u64::MAX)) }
    }
}

impl From<Option<pb::StoredLimits>> for Limits {
    fn from(stored: Option<pb::StoredLimits>) -> Self {
        let pb::StoredLimits { quota, keep_millis } = stored.unwrap_or_default();
        Self { quota, keep: keep_millis.map(Duration::from_millis) }
    }
}

impl From<Account> for pb::ClientAccount {
    fn from(Account { revision, limits, is_full, host }: Account) -> Self {
        Self { revision, limits: Some(limits.into()), is_full, host: Some(host) }
    }
}

impl From<pb::ClientAccount> for Account {
    fn from(pb::ClientAccount { revision, limits, is_full, host }: pb::ClientAccount) -> Self {
        Self { revision, limits: limits.into(), is_full, host: host.unwrap_or_default() }
    }
}

impl Proto for HostReply {
    type Form = pb::HostReply;

    fn to_proto(&self) -> pb::HostReply {
        pb::HostReply {
            answer: self.answer.into(),
            account: self.account.clone().map(Into::into),
            holdings: self.holdings.iter().map(|&holding| holding.into()).collect(),
        }
    }

    /// An answer that a later release added counts as `BadRequest`, and such a holding as `NotYet`.
    fn from_proto(reply: pb::HostReply) -> Result<Self, Malformed> {
        if reply.holdings.len() > MAX_HELD_PARTS {
            return Err(Malformed("holdings: too many"));
        }
        Ok(Self {
            answer: reply.answer.try_into().unwrap_or(HostAnswer::BadRequest),
            account: reply.account.map(Into::into),
            holdings: reply
                .holdings
                .into_iter()
                .map(|holding| holding.try_into().unwrap_or_default())
                .collect(),
        })
    }
}

//! The identity behind a member of a group.

use tine_feed::{FeedId, Signature};
use tine_proto::pb;

/// Names a roster entry by the lengths that the root and the roster have with it. Later entries are greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Revision {
    pub root_length: u64,
    pub roster_length: u64,
}

impl Revision {
    pub(crate) fn encode(self) -> pb::Revision {
        pb::Revision { root_length: self.root_length, roster_length: self.roster_length }
    }

    pub(crate) fn decode(pb::Revision { root_length, roster_length }: pb::Revision) -> Self {
        Self { root_length, roster_length }
    }
}

/// In a group, the identity of the person behind a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    /// The person's identity.
    pub identity: FeedId,
    /// The device's feed in that identity. Once this feed is revoked, the row is not a reader of the group.
    pub device: FeedId,
    pub(crate) signature: Signature,
    /// The `since` of the device's row in the identity when the device joined the group, or zeros if it had none.
    /// `None` in rows that the second release wrote.
    pub(crate) since: Option<Revision>,
}

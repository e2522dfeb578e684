//! The identity behind a member of a group, and whether that has revoked the member's device.

use tine_feed::{FeedId, PeerId, Signature};
use tine_proto::pb;

use crate::Roster;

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
    /// That identity.
    pub identity: FeedId,
    /// The feed that stands for the row's device there. Once that is revoked, the row is no reader.
    pub device: FeedId,
    pub(crate) signature: Signature,
    /// What the device's row [said](crate::Row::since) when it joined, or zeros. The second release leaves it out.
    pub(crate) since: Option<Revision>,
}

/// What an identity's roster says of a device in a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is one of the identity's devices.
    Active,
    /// It has been revoked since it joined the group. That counts even if it was undone, or else those who had
    /// heard of it would differ from those who had not.
    Revoked,
    /// A recovery has lost its row, and takes up no more rows. So nobody could revoke it.
    Dropped,
    /// The roster is older than the device's joining, or may yet take up its row.
    Unknown,
}

impl Owner {
    /// Judges the device on `node` by the entry of the identity's roster at `revision`. `was_listed` says whether
    /// an earlier entry has been seen to list it.
    pub fn verdict(
        &self,
        node: Option<PeerId>,
        roster: &Roster,
        revision: Revision,
        was_listed: bool,
    ) -> Verdict {
        if Some(revision) < self.since {
            return Verdict::Unknown;
        }
        let Some((first, present)) = roster.row(self.device).zip(roster.row_of_device(self.device, node))
        else {
            let was_listed = was_listed || self.since > Some(Revision::default());
            return if was_listed && !roster.heeds_earlier { Verdict::Dropped } else { Verdict::Unknown };
        };
        let has_returned = self.since.is_some() && first.since() > self.since;
        if has_returned || present.pin().is_some() { Verdict::Revoked } else { Verdict::Active }
    }
}

//! Whether an identity has revoked the device of a group's member.

use tine_feed::PeerId;

use crate::{Owner, Revision, Roster};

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

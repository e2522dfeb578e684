//! Whether an identity has revoked the device of a group's member.

use tine_feed::PeerId;

use crate::{Owner, Revision, Roster};

/// What an identity's roster says of a device in a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The device belongs to the identity.
    Active,
    /// The device has been revoked since it joined the group. Even a revocation that was undone counts, or else
    /// members who had heard of it would disagree with members who had not.
    Revoked,
    /// A recovery has lost the device's row, and the roster takes up no more earlier rows. So nobody could
    /// revoke the device.
    Dropped,
    /// The roster is older than the device's joining, or may yet take up the device's row.
    Unknown,
}

impl Owner {
    /// Says whether this owner has revoked the device on `node`, going by `roster`, which is the owner's roster entry
    /// at `revision`. `was_listed` says whether an earlier entry has been seen to list the device.
    pub fn verdict(
        &self,
        node: Option<PeerId>,
        roster: &Roster,
        revision: Revision,
        was_listed: bool,
    ) -> Verdict {
        // `self.since` is the roster entry that had let the device in when it joined the group. An older one says
        // nothing.
        if Some(revision) < self.since {
            return Verdict::Unknown;
        }
        let (Some(original), Some(current)) =
            (roster.row(self.device), roster.row_of_device(self.device, node))
        else {
            // The roster has no row for the device. A `since` above zero shows that it had one when the device joined.
            let was_listed = was_listed || self.since > Some(Revision::default());
            // While the roster heeds earlier ones, as after a recovery, the lost row may yet be copied from them.
            return if was_listed && !roster.heeds_earlier { Verdict::Dropped } else { Verdict::Unknown };
        };
        // A later `since` shows that the device was revoked and then let in again.
        let was_readmitted = self.since.is_some() && original.since() > self.since;
        if was_readmitted || current.pin().is_some() { Verdict::Revoked } else { Verdict::Active }
    }
}

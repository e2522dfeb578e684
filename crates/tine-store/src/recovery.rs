//! The state in which an author may not append, because its copy may be older than what it has signed.

use tine_feed::PeerId;
use tine_proto::{Malformed, Proto, pb};

use crate::Holder;

const MAX_AWAITED: usize = 64;

/// Why an author's copy may be missing entries that it once signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecoveryCause {
    /// Somebody showed a longer head.
    LongerHead,
    /// The key came from elsewhere.
    Imported,
    /// The store is not the one that this home last wrote.
    Restored,
}

/// Whether another copy of an own feed may sign too. If so, this node signs nothing unasked, since that could fork.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Copies {
    /// No other copy is known.
    #[default]
    None,
    /// The store was restored, and the user has appended nothing since.
    BackedUp,
    /// The key was exported or imported, or has been seen to sign elsewhere. This state never ends.
    KeyShared,
}

impl Copies {
    pub(crate) fn encode(self) -> i32 {
        match self {
            Self::None => pb::StoredCopies::NoCopies,
            Self::BackedUp => pb::StoredCopies::BackedUp,
            Self::KeyShared => pb::StoredCopies::KeyShared,
        }
        .into()
    }

    /// A row of format 2 says only whether the feed `has_recovered`, and not from what.
    pub(crate) fn decode(stored: Option<i32>, has_recovered: bool) -> Self {
        match stored.map(pb::StoredCopies::try_from) {
            None if has_recovered => Self::BackedUp,
            None | Some(Ok(pb::StoredCopies::NoCopies)) => Self::None,
            Some(Ok(pb::StoredCopies::BackedUp)) => Self::BackedUp,
            Some(Ok(pb::StoredCopies::KeyShared) | Err(_)) => Self::KeyShared,
        }
    }
}

/// A recovery, and the evidence that it has gathered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recovery {
    /// What started the recovery.
    pub cause: RecoveryCause,
    /// The longest validly signed head that anyone has shown.
    pub longest_seen: u64,
    /// The peers that held the feed when the recovery began, and have not answered since.
    pub awaited: Vec<Awaited>,
    /// The longest head that a peer has shown and cannot have got from this copy.
    pub vouched: u64,
    /// Our length when we last handed our head to a peer that lacked it. From then on, anyone may
    /// show that head without knowing more than we do.
    pub handed_out: u64,
}

/// A peer that a recovery waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Awaited {
    /// The peer.
    pub peer: PeerId,
    /// The length of the peer's head before the recovery began.
    pub length: u64,
}

/// One addition to what a recovery knows. Each is named after a field of [`Recovery`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum RecoveryStep {
    Await(Awaited),
    Answered(PeerId),
    Vouched(u64),
    HandedOut(u64),
}

impl From<RecoveryCause> for Recovery {
    fn from(cause: RecoveryCause) -> Self {
        Self { cause, longest_seen: 0, awaited: Vec::new(), vouched: 0, handed_out: 0 }
    }
}

impl Recovery {
    /// Whether the evidence shows that a copy of this length is the whole feed.
    pub fn is_satisfied_at(&self, length: u64) -> bool {
        length >= self.longest_seen && self.vouched >= length.max(1) && self.awaited.is_empty()
    }

    /// What is known of `peer`, if the recovery waits for that peer.
    pub fn awaits(&self, peer: PeerId) -> Option<Awaited> {
        self.awaited.iter().copied().find(|awaited| awaited.peer == peer)
    }

    /// Adds to the recovery's evidence.
    pub fn apply(&mut self, step: RecoveryStep) {
        match step {
            RecoveryStep::Await(awaited) => {
                if self.awaits(awaited.peer).is_none() && self.awaited.len() < MAX_AWAITED {
                    self.awaited.push(awaited);
                }
            }
            RecoveryStep::Answered(peer) => self.awaited.retain(|awaited| awaited.peer != peer),
            RecoveryStep::Vouched(length) => self.vouched = self.vouched.max(length),
            RecoveryStep::HandedOut(length) => self.handed_out = self.handed_out.max(length),
        }
    }

    pub(crate) fn await_all(&mut self, holders: &[Holder]) {
        for holder in holders.iter().filter(|holder| !holder.has_left) {
            self.apply(RecoveryStep::Await(Awaited { peer: holder.peer, length: holder.confirmed.length }));
        }
    }

    pub(crate) fn encode(&self) -> pb::StoredRecovery {
        let cause = match self.cause {
            RecoveryCause::LongerHead => pb::StoredCause::LongerHead,
            RecoveryCause::Imported => pb::StoredCause::Imported,
            RecoveryCause::Restored => pb::StoredCause::Restored,
        };
        let awaited = self
            .awaited
            .iter()
            .map(|awaited| pb::StoredAwaited { peer: awaited.peer.to_proto(), length: awaited.length });
        let progress = pb::StoredProgress {
            awaited: awaited.collect(),
            vouched: self.vouched,
            handed_out: self.handed_out,
        };
        pb::StoredRecovery {
            cause: cause.into(),
            longest_seen: self.longest_seen,
            taught: Vec::new(),
            progress: Some(progress),
        }
    }

    /// The feed's `holders` and `length` stand in for the progress that format 1 did not keep.
    pub(crate) fn decode(
        stored: pb::StoredRecovery,
        holders: &[Holder],
        length: u64,
    ) -> Result<Self, Malformed> {
        let cause = match stored.cause() {
            pb::StoredCause::LongerHead => RecoveryCause::LongerHead,
            pb::StoredCause::Imported => RecoveryCause::Imported,
            pb::StoredCause::Restored => RecoveryCause::Restored,
        };
        let mut recovery = Self { longest_seen: stored.longest_seen, ..cause.into() };
        if let Some(progress) = stored.progress {
            recovery.vouched = progress.vouched;
            recovery.handed_out = progress.handed_out;
            for pb::StoredAwaited { peer, length } in progress.awaited {
                recovery.awaited.push(Awaited { peer: PeerId::from_proto(peer)?, length });
            }
        } else {
            recovery.await_all(holders);
            // Format 1 lists only the peers that were handed our head. They count as having answered.
            for taught in stored.taught {
                recovery.apply(RecoveryStep::Answered(PeerId::from_proto(taught)?));
                recovery.handed_out = length;
            }
        }
        Ok(recovery)
    }
}

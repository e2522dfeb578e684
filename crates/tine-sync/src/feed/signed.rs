//! The parts of a [`Feed`](super::Feed) that rest on an author's signatures, and that a file therefore lacks.

use tine_store::Record;

use super::{cosign::Cosigning, gossip::Gossiper, recovery::Recoverer, stall::StallWatch};
use crate::{Time, context::Context};

pub(super) struct SignedParts {
    pub(super) gossiper: Gossiper,
    pub(super) cosigning: Cosigning,
    pub(super) recoverer: Recoverer,
    pub(super) stall: StallWatch,
}

impl SignedParts {
    /// `None` for a file.
    pub(super) fn of(cx: &mut Context, record: &Record) -> Option<Self> {
        record.is_feed().then(|| Self::idle(Gossiper::new(cx, record)))
    }

    /// The parts of a feed that does nothing but gossip.
    pub(super) fn idle(gossiper: Gossiper) -> Self {
        Self {
            gossiper,
            cosigning: Cosigning::default(),
            recoverer: Recoverer::default(),
            stall: StallWatch::default(),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.cosigning.is_idle() && !self.recoverer.is_active() && self.stall.deadline().is_none()
    }

    pub(super) fn deadline(&self, now: Time) -> Time {
        let others = [self.stall.deadline(), self.recoverer.deadline(now)];
        others.into_iter().flatten().fold(self.gossiper.deadline(), Time::min)
    }
}

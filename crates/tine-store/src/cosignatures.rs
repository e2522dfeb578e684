//! Keeping witnesses' cosignatures, this node's own among them.

use tine_feed::{Cosignature, Endorsement, MAX_WITNESSES, PeerId};

use crate::{
    Refusal,
    edit::{Edit, Failure, require},
};

impl Edit<'_> {
    /// Moves to a head that the feed's quorum has cosigned. Its cosignatures replace the older ones of the same
    /// witnesses, and push out others if there are too many.
    pub(crate) fn endorse(&mut self, endorsement: &Endorsement) -> Result<(), Failure> {
        require(self.record.quorum() == Some(endorsement.quorum()), Refusal::NoQuorum)?;
        self.extend(endorsement.extension())?;
        let feed = self.record.feed_mut()?;
        let (kept, new) = (&mut feed.cosignatures, endorsement.cosignatures());
        kept.retain(|old| new.iter().all(|new| new.witness() != old.witness()));
        kept.truncate(MAX_WITNESSES - new.len());
        kept.extend(new);
        feed.evidence = endorsement.evidence().clone();
        Ok(())
    }

    /// Keeps `new`, unless its witness has cosigned a head that is at least as long. The cosignature of the witness
    /// `evict` makes room.
    ///
    /// This is the last check before our own cosignature can leave the process: its head is on the one branch that this
    /// store has ever accepted, and both are on disk once the commit is.
    pub(crate) fn keep_cosignature(
        &mut self,
        new: Cosignature,
        is_own: bool,
        evict: Option<PeerId>,
    ) -> Result<(), Failure> {
        require(
            new.head().feed() == self.record.id && self.is_on_branch(new.head().checkpoint()),
            Refusal::Stale,
        )?;
        // This node cosigns nothing of a feed that it knows to have forked.
        require(!is_own || self.record.fork().is_none(), Refusal::Forked)?;
        if self.record.cosignature_of(new.witness()).is_none_or(|old| old.length() < new.length()) {
            let feed = self.record.feed_mut()?;
            let kept = &mut feed.cosignatures;
            kept.retain(|old| old.witness() != new.witness() && Some(old.witness()) != evict);
            kept.truncate(MAX_WITNESSES - 1);
            kept.push(new);
            feed.has_cosigned |= is_own;
        }
        Ok(())
    }
}

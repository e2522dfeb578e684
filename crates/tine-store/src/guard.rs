//! The operations that keep an author from forking: noting unlinked heads, and starting and ending a recovery.

use tine_feed::Head;

use crate::{
    Copies, MAX_UNLINKED, Recovery, RecoveryCause, Refusal, Unlinked,
    edit::{Edit, require},
};

impl Edit<'_> {
    /// Keeps `head` as unlinked. In an own feed, a longer head stops appends in the same commit.
    pub(crate) fn keep_unlinked(&mut self, head: Head) -> Result<(), Refusal> {
        require(head.feed() == self.record.id, Refusal::Stale)?;
        let is_known =
            self.record.unlinked().iter().any(|known| known.head.checkpoint() == head.checkpoint());
        if is_known || head.checkpoint() == self.record.checkpoint() {
            return Ok(());
        }
        let kept = &mut self.record.feed_mut()?.unlinked;
        kept.push(Unlinked { head, is_overridden: false });
        if kept.len() > MAX_UNLINKED {
            let oldest_is_longest = kept[1..].iter().all(|other| other.head.length() < kept[0].head.length());
            // The oldest head goes, unless it is the longest.
            kept.remove(if oldest_is_longest { 1 } else { 0 });
        }
        if self.record.is_own() && head.length() > self.record.length() {
            self.recover(Recovery { longest_seen: head.length(), ..RecoveryCause::LongerHead.into() })?;
        }
        Ok(())
    }

    /// Starts a recovery of an own feed, or adds `update` to the one under way. It also notes what the cause says about
    /// other copies of the feed that may sign. A head that is no longer than ours starts no recovery.
    pub(crate) fn recover(&mut self, update: Recovery) -> Result<(), Refusal> {
        let length = self.record.length();
        let longest_seen = update.longest_seen.max(self.record.longest_unlinked());
        let own = self.record.authorship_mut()?;
        let is_longer_head = update.cause == RecoveryCause::LongerHead;
        let has_reached_head = is_longer_head && update.longest_seen <= length;
        require(own.recovery.is_some() || !has_reached_head, Refusal::Stale)?;

        own.copies = own.copies.max(match update.cause {
            RecoveryCause::Restored => Copies::BackedUp,
            // A recovery expects to meet the entries that this copy has lost, so they show no other copy. Under `max`,
            // `None` changes nothing.
            RecoveryCause::LongerHead if own.recovery.is_some() => Copies::None,
            RecoveryCause::LongerHead | RecoveryCause::Imported => Copies::KeyShared,
        });
        // A new recovery, a restore and an import all need fresh evidence: what peers have `vouched` for is forgotten,
        // and every known holder must answer again.
        let starts_over = own.recovery.is_none() || !is_longer_head;
        let recovery = own.recovery.get_or_insert_with(|| update.cause.into());
        if starts_over {
            recovery.vouched = 0;
            recovery.await_all(&own.holders);
        }
        recovery.longest_seen = recovery.longest_seen.max(longest_seen);
        Ok(())
    }

    /// Ends a recovery, if its evidence suffices or with `force`. With `force`, the unlinked heads are marked, so that
    /// they do not stop appends when they are shown again.
    pub(crate) fn unlock(&mut self, force: bool) -> Result<(), Refusal> {
        let length = self.record.length();
        let own = self.record.authorship_mut()?;
        let is_satisfied = own.recovery.as_ref().is_none_or(|recovery| recovery.is_satisfied_at(length));
        require(force || is_satisfied, Refusal::Recovering)?;
        if own.recovery.take().is_some() {
            own.recovered = length;
        }
        for unlinked in &mut self.record.feed_mut()?.unlinked {
            unlinked.is_overridden |= force;
        }
        Ok(())
    }
}

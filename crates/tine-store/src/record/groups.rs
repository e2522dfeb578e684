//! What a record of a group's feed says of its grants.

use std::ops::Range;

use super::Record;
use crate::EntrySummary;

impl Record {
    /// The grants that held messages need and that are not held, up to the end of the wanted entries. A witness fetches
    /// no entries, and so lacks none.
    pub fn lacking_grants(&self) -> impl Iterator<Item = Range<u64>> {
        let wanted = self.wanted(self.length());
        let fetches = self.mode != crate::Mode::Witness;
        let grants = self.group_feed().into_iter().flat_map(|state| state.grants.iter());
        grants.flat_map(|run| self.log.held.gaps(run)).filter(move |gap| fetches && gap.start < wanted.end)
    }

    /// Whether this entry is one of the [`lacking_grants`](Self::lacking_grants).
    pub fn lacks_grant(&self, index: u64) -> bool {
        self.lacking_grants().any(|run| run.contains(&index))
    }

    /// How many entries below `end` are stored, leaving out the grants that are kept only for their keys.
    pub fn held_below(&self, end: u64) -> u64 {
        let count = |run: &Range<u64>| run.end.min(end).saturating_sub(run.start);
        let grants = self.group_feed().into_iter().flat_map(|state| state.grants.iter());
        let count_not_held = |run: &Range<u64>| self.log.held.gaps(run).map(|gap| count(&gap)).sum::<u64>();
        let held_grants: u64 = grants.map(|run| count(run) - count_not_held(run)).sum();
        let held: u64 = self.log.held.iter().map(count).sum();
        held - held_grants
    }

    /// How many entries below `end` were dropped on purpose. In a full copy, that includes the grants that
    /// [`held_below`](Self::held_below) leaves out, so that the two add up to all that was fetched.
    pub fn cleared_below(&self, end: u64) -> u64 {
        let count = |run: &Range<u64>| run.end.min(end).saturating_sub(run.start);
        let stored: u64 = self.log.held.iter().map(count).sum();
        let kept_grants = if self.mode == crate::Mode::Full { stored - self.held_below(end) } else { 0 };
        self.log.cleared.iter().map(count).sum::<u64>() + kept_grants
    }

    /// What is known of the newest entry that has been dropped, in a group's feed.
    pub fn dropped(&self) -> Option<EntrySummary> {
        self.group_feed()?.dropped
    }
}

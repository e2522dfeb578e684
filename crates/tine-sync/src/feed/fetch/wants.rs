//! Which entries we want next: those that readers wait for, and then those that the mode keeps.
//!
//! A *demand* is the range of entries that one reader has asked for, whatever the mode.

use std::ops::Range;

use tine_proto::Indices;
use tine_store::{Mode, Record};

use super::{
    Demand, Fetcher,
    runs::{Order, Run, find_outside},
};
use crate::{
    DemandId,
    context::Context,
    feed::{history::History, remote::Remote},
};

impl Fetcher {
    pub(in crate::feed) fn demand(&mut self, history: &History, id: DemandId, range: Option<Range<u64>>) {
        match range {
            Some(range) => self.demands.insert(id, Demand { first: range.start, left: range }),
            None => self.demands.remove(&id),
        };
        self.forget_met_demands(history);
    }

    /// Removes the entries that have come from the demands, so that they are not fetched again once they are cleared.
    /// Also forgets the sizes of oversized entries that are now held, or no longer wanted.
    pub(in crate::feed) fn forget_met_demands(&mut self, history: &History) {
        let record = history.record();
        for Demand { left, .. } in self.demands.values_mut() {
            left.start = record.held_until(left.start).min(left.end);
        }
        // A witness takes no demands. In a tail, a demand that is met stays, to keep its entries from being evicted.
        self.demands.retain(|_, demand| {
            record.mode != Mode::Witness && (!demand.left.is_empty() || record.keeps_tail())
        });
        let by_mode = record.wanted(history.length());
        let has_all_again = record.first_missing().is_none() && self.evicting.is_empty();
        self.yielded_to_file.take_if(|yielded| has_all_again || yielded.below <= by_mode.start);
        self.oversized.retain(|index| {
            let is_wanted = by_mode.contains(&index)
                || record.lacks_grant(index)
                || self.demands.values().any(|demand| demand.left.contains(&index));
            // An entry that is being evicted is still held, and must not be fetched again once it is gone.
            is_wanted && (!record.log.held.contains(&index) || self.evicting.contains(&index))
        });
    }

    /// Whether the mode or a reader wants an entry, be it held or not.
    pub(super) fn is_wanted(&self, history: &History, index: u64) -> bool {
        let record = history.record();
        let by_mode =
            record.wanted(history.length()).contains(&index) && !record.log.cleared.contains(&index);
        by_mode
            || record.lacks_grant(index)
            || self.demands.values().any(|demand| demand.left.contains(&index))
    }

    /// Whether a peer that holds all of the first `length` entries brings something new: a longer head, or a last entry
    /// that we want and have from nobody else.
    pub(in crate::feed) fn would_gain_by(&self, history: &History, length: u64) -> bool {
        let Some(last) = length.checked_sub(1) else { return false };
        let here_or_coming = [&history.record().log.held, &self.arriving, &self.requested];
        length > history.length()
            || (self.is_wanted(history, last) && !here_or_coming.iter().any(|set| set.contains(&last)))
    }

    /// The first entry that a reader waits for.
    pub(in crate::feed) fn first_demanded(&self, record: &Record) -> Option<u64> {
        self.demanded().find(|&index| index < record.length())
    }

    pub(in crate::feed) fn has_waiting_reader(&self) -> bool {
        self.demanded().next().is_some()
    }

    /// The next entry of each reader that waits.
    pub(super) fn demanded(&self) -> impl Iterator<Item = u64> {
        self.demands.values().filter(|demand| !demand.left.is_empty()).map(|demand| demand.left.start)
    }

    /// The next runs below `end` that `remote` has and that we have not asked for: one for each reader, then the
    /// lacking grants, then one for the mode. So a run that cannot be had does not block the others.
    pub(super) fn wanted_runs(
        &self,
        cx: &Context,
        history: &History,
        remote: &Remote,
        end: u64,
    ) -> impl Iterator<Item = Run> {
        let record = history.record();
        let is_tail_under_quota = record.keeps_tail() && cx.ledger.room(record).is_some();
        let for_readers = self.demands.values().filter_map(move |demand| {
            let run = self.offered_run(
                record,
                remote,
                demand.left.start..demand.left.end.min(end),
                Order::OldestFirst,
                &[],
            )?;
            // Under a quota, a tail must not skip a reader's next entry. Later ones could be evicted and refetched
            // without end.
            (!is_tail_under_quota || run.range.start == demand.left.start).then_some(run)
        });
        let for_mode = std::iter::once_with(move || {
            let wanted = record.wanted(history.length());
            let order = if is_tail_under_quota { Order::NewestFirst } else { Order::OldestFirst };
            let passed_over = [&record.log.cleared, &self.too_large(cx, history)];
            // Skip the start of a tail that was lately dropped to make room for another tail.
            let start = self.yielded.map_or(wanted.start, |yielded| yielded.below.max(wanted.start));
            let start = start.max(self.start_left_by_files(cx, record));
            // Nothing older fits than what is being evicted for lack of room.
            let start =
                self.evicting.overlapping(&wanted).next_back().map_or(start, |run| run.end.max(start));
            self.offered_run(record, remote, start..wanted.end.min(end), order, &passed_over)
        });
        let for_grants = record.lacking_grants().filter_map(move |grants| {
            self.offered_run(record, remote, grants.start..grants.end.min(end), Order::OldestFirst, &[])
        });
        for_readers.chain(for_grants).chain(for_mode.flatten())
    }

    /// The next run in `range` that `remote` has, and that is neither here, on its way, nor `passed_over`.
    fn offered_run(
        &self,
        record: &Record,
        remote: &Remote,
        range: Range<u64>,
        order: Order,
        passed_over: &[&Indices],
    ) -> Option<Run> {
        let excluded = [
            &[&record.log.held, &self.arriving, &self.requested, &self.in_parts, &remote.declined],
            passed_over,
        ]
        .concat();
        let held_by_remote = |gap: Range<u64>| {
            let mut runs = remote.held.overlapping(&gap);
            let run = match order {
                Order::OldestFirst => runs.next()?,
                Order::NewestFirst => runs.next_back()?,
            };
            Some(run.start.max(gap.start)..run.end.min(gap.end))
        };
        Some(Run { range: find_outside(&excluded, range, order, &held_by_remote)?, order })
    }
}

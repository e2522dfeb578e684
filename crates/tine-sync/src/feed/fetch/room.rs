//! Whether the quotas have room for entries. A tail makes room by dropping its oldest.

use tine_proto::Indices;
use tine_store::Record;

use super::{
    Fetcher,
    eviction::Eviction,
    runs::{Order, Run, find_outside},
};
use crate::{Pause, Quota, context::Context, feed::history::History, files, quota::MIN_CHARGE};

impl Fetcher {
    /// The entries that the mode wants, and that no amount of dropping would make room for. For a file that cannot fit
    /// whole, that is all of its chunks.
    pub(super) fn too_large(&self, cx: &Context, history: &History) -> Indices {
        let record = history.record();
        let Some(room) = cx.ledger.room(record) else { return Indices::new() };
        if self.lacks_room_for_file(cx, history).is_some() {
            return std::iter::once(record.wanted(history.length())).filter(|all| !all.is_empty()).collect();
        }
        let (capacity, wanted) =
            (room.bytes.saturating_add(record.log.bytes), record.wanted(history.length()));
        let too_large = self.oversized.larger_than(capacity, wanted.clone());
        if too_large.is_empty() || !record.keeps_tail() {
            return too_large;
        }
        // A tail's files go with their entries. Counting them takes long, so it is done only now.
        self.oversized.larger_than(capacity.saturating_add(cx.used_by_files(record.id, 0..u64::MAX)), wanted)
    }

    /// The size of a file's last chunk, if that has come and did not fit.
    pub(super) fn last_chunk(&self, history: &History) -> Option<u64> {
        self.oversized.size_of(history.length().checked_sub(1)?)
    }

    /// The quota that has no room for the rest of this file, if any. Half a file is of no use, and would keep
    /// smaller files out.
    pub(super) fn lacks_room_for_file(&self, cx: &Context, history: &History) -> Option<Quota> {
        let file = history.record();
        if !file.is_file() {
            return None;
        }
        let room = cx.ledger.room_for_whole_file(file)?;
        let missing = history.length().saturating_sub(file.held_count() + self.arriving.count());
        (files::least_size(missing, self.last_chunk(history)) > room.bytes).then_some(room.quota)
    }

    /// How many entries of `run` the quotas let us ask for, beside those already requested. One is always worth a
    /// try, unless it is known not to fit. A tail may count on as much room again as it holds, if it has entries that
    /// `run` can evict, or shares its quota with tails that may give up theirs.
    pub(super) fn affordable(&self, cx: &Context, history: &History, run: &Run, entry_size: u64) -> u64 {
        let record = history.record();
        let Some(room) = cx.ledger.room(record) else { return u64::MAX };
        if self.is_blocked_at(cx, history, run.next_index()) {
            return 0;
        }
        let (held, tail_end) = (&record.log.held, record.wanted(history.length()).end);
        let may_evict = held.overlaps(&(0..run.next_index())) || held.overlaps(&(tail_end..u64::MAX));
        let is_shared = !matches!(room.quota, Quota::Feed(_));
        let bytes = if record.keeps_tail() && (may_evict || is_shared) {
            room.bytes.saturating_add(record.log.bytes)
        } else {
            room.bytes
        };
        let count = self.count_that_may_return(cx, record, run.next_index()).unwrap_or(bytes / entry_size);
        let count = count.clamp(1, self.oversized.most_per_request.unwrap_or(u64::MAX));
        count.saturating_sub(self.requested.iter().map(|range| range.end - range.start).sum())
    }

    /// As [`blocked_by`](Self::blocked_by), unless a tail is about to make room.
    pub(in crate::feed) fn paused_by(&self, cx: &Context, history: &History) -> Option<Pause> {
        let pause = self.blocked_by(cx, history)?;
        if files::may_get_room(cx, history.record(), self.last_chunk(history)) { None } else { Some(pause) }
    }

    /// The quota that keeps out the next wanted entry, if any does. That entry is a grant that held messages need, or
    /// else the next that the mode wants, or else any that a reader waits for. If all that the mode still wants is too
    /// large, that counts as blocked. Nothing does while entries are on their way to disk.
    pub(super) fn blocked_by(&self, cx: &Context, history: &History) -> Option<Pause> {
        let record = history.record();
        let quota = self.lacks_room_for_file(cx, history).unwrap_or(cx.ledger.room(record)?.quota);
        let is_blocked = if let Some(grants) = record.lacking_grants().next() {
            self.is_blocked_at(cx, history, grants.start)
        } else if record.first_missing().is_some() {
            let excluded = [&record.log.held, &record.log.cleared, &self.too_large(cx, history)];
            let order = if record.keeps_tail() { Order::NewestFirst } else { Order::OldestFirst };
            let next = find_outside(&excluded, record.wanted(history.length()), order, &Some);
            let next = next.map(|range| Run { range, order }.next_index());
            next.is_none_or(|index| {
                index < self.start_left_by_files(cx, record) || self.is_blocked_at(cx, history, index)
            })
        } else {
            self.demanded().any(|index| index < history.length() && self.is_blocked_at(cx, history, index))
        };
        (is_blocked && self.arriving.is_empty()).then_some(Pause {
            quota,
            is_tail: record.keeps_tail(),
            is_file: record.is_file(),
        })
    }

    /// What to drop so that `size` bytes fit from entry `start` on, if that can be done.
    ///
    /// An entry of the tail may evict older entries, and entries past a pin. An entry outside the tail may evict
    /// only [spare entries](Self::spare_entries). So two entries never evict each other in turn.
    pub(super) fn make_room(
        &self,
        cx: &Context,
        history: &History,
        start: u64,
        size: u64,
    ) -> Option<Eviction> {
        let record = history.record();
        let needed = cx.ledger.room(record).map_or(0, |room| size.saturating_sub(room.bytes));
        if needed == 0 {
            return Some(Eviction::default());
        }
        if !record.keeps_tail() {
            return None;
        }
        let tail = record.wanted(history.length());
        let candidates = if record.lacks_grant(start) {
            // A grant may evict all but the newest entry, since the messages cannot be read without it.
            self.evictable_before(record, tail.end.saturating_sub(1))
        } else if tail.contains(&start) {
            let mut candidates = self.evictable_before(record, start);
            // A pin may have moved the tail back, below entries that are held.
            for run in record.log.held.overlapping(tail.end..u64::MAX) {
                candidates.extend(self.evicting.gaps(&(run.start.max(tail.end)..run.end)));
            }
            candidates
        } else {
            self.spare_entries(history)
        };
        // Drops that are on their way to disk may be taking care of the excess.
        let excess = if self.evicting.is_empty() { cx.ledger.excess(record) } else { 0 };
        Eviction::plan(cx, record.id, candidates, needed, excess)
    }

    /// Whether the entry at `index` is known not to fit, even after evicting. If its size is unknown, a tail always
    /// tries it, and any other feed does unless even the smallest entry would not fit.
    fn is_blocked_at(&self, cx: &Context, history: &History, index: u64) -> bool {
        match self.oversized.size_of(index) {
            Some(size) => self.make_room(cx, history, index, size).is_none(),
            None => {
                !history.record().keeps_tail() && self.make_room(cx, history, index, MIN_CHARGE).is_none()
            }
        }
    }

    /// The held entries below `end` that are not being evicted already.
    pub(super) fn evictable_before(&self, record: &Record, end: u64) -> Indices {
        let mut evictable = Indices::new();
        for run in record.log.held.iter().take_while(|run| run.start < end) {
            evictable.extend(self.evicting.gaps(&(run.start..run.end.min(end))));
        }
        evictable
    }

    /// What is held before the tail, and was not fetched for a reader who is still there.
    pub(super) fn spare_entries(&self, history: &History) -> Indices {
        let record = history.record();
        let mut spare = self.evictable_before(record, record.wanted(history.length()).start);
        for demand in self.demands.values().filter(|demand| demand.first < demand.left.start) {
            spare.remove(demand.first..demand.left.start);
        }
        spare
    }
}

//! A tail gives up room to its own files, and to other tails under the same quota.

use std::{ops::Range, time::Duration};

use tine_feed::CHUNK_SIZE;
use tine_store::{LogOp, Mode, Record};

use super::{Fetcher, Yielded, YieldedToFile, eviction::Eviction};
use crate::{Time, context::Context, feed::history::History, quota::Shortage};

/// How long the other tail has to fill the room that was made for it.
const YIELD_TIME: Duration = Duration::from_secs(10);

/// Whether a tail would gain `bytes` of room by dropping its entries below `end`. It gains none by the grants that it must keep.
pub(crate) fn can_evict_before(cx: &Context, record: &Record, end: u64, bytes: u64) -> bool {
    Eviction::plan(cx, record.id, Fetcher::default().evictable_before(record, end), bytes, 0).is_some()
}

impl Fetcher {
    /// Drops a tail's entries below `end`.
    pub(in crate::feed) fn evict_before(&mut self, cx: &mut Context, history: &History, end: u64) {
        self.evict(cx, history, std::iter::once(0..end));
    }

    /// Drops about `bytes` of the oldest entries below `index` for that entry's file, and says whether it did.
    pub(in crate::feed) fn yield_to_file(
        &mut self,
        cx: &mut Context,
        history: &History,
        index: u64,
        bytes: u64,
    ) -> bool {
        let record = history.record();
        let eviction = Eviction::plan(cx, record.id, self.evictable_before(record, index), 1, bytes);
        let Eviction { runs, last_size, largest_size, .. } = eviction.unwrap_or_default();
        let Some(last) = runs.last() else { return false };
        let largest_size = largest_size.max(self.yielded_to_file.map_or(0, |earlier| earlier.largest_size));
        self.yielded_to_file = Some(YieldedToFile { below: last.end, last_size, largest_size });
        self.evict(cx, history, runs);
        true
    }

    /// The first entry that a tail fetches, if it has dropped older ones for a file. Those come back only into room that
    /// no file needs, or each new file would push them out again.
    pub(super) fn start_left_by_files(&self, cx: &Context, record: &Record) -> u64 {
        let lacks_room = |yielded: &YieldedToFile| room_beside_files(cx, record) < yielded.last_size.max(1);
        self.yielded_to_file.filter(lacks_room).map_or(0, |yielded| yielded.below)
    }

    /// How many entries are sure to fit from entry `index` down, if that was dropped for a file. The last entry that
    /// came was probably the file's, and says nothing of their size.
    pub(super) fn count_that_may_return(&self, cx: &Context, record: &Record, index: u64) -> Option<u64> {
        let yielded = self.yielded_to_file.filter(|yielded| index < yielded.below)?;
        Some(room_beside_files(cx, record) / yielded.largest_size.max(1))
    }

    /// Drops what a tail holds and no longer needs. Says whether there was any.
    pub(in crate::feed) fn evict_spare_entries(&mut self, cx: &mut Context, history: &History) -> bool {
        if !history.record().keeps_tail() {
            return false;
        }
        let spare = self.spare_entries(history);
        self.evict(cx, history, spare.iter().cloned());
        !spare.is_empty()
    }

    /// Drops the oldest entries of this tail to make room for another tail, and returns whether it did. The newest
    /// entry always stays. This tail never shrinks below the other, unless that one needs room for its newest entry.
    /// Otherwise the two would keep evicting each other.
    pub(in crate::feed) fn yield_room(
        &mut self,
        cx: &mut Context,
        history: &History,
        shortage: Shortage,
    ) -> bool {
        let record = history.record();
        let Some(newest) = record.log.held.last().map(|run| run.end - 1) else { return false };
        let Some(eviction) =
            Eviction::plan(cx, record.id, self.evictable_before(record, newest), shortage.bytes, 0)
        else {
            return false;
        };
        let stays_larger =
            cx.ledger.used_by(record.id).saturating_sub(eviction.freed - eviction.freed_by_files)
                >= shortage.usage_after;
        match eviction.runs.last() {
            Some(last_evicted) if shortage.is_newest || stays_larger => {
                // Do not fetch the dropped entries again until the other tail has had time to use the room.
                self.yielded = Some(Yielded { below: last_evicted.end, until: cx.now + YIELD_TIME });
                self.evict(cx, history, eviction.runs);
                true
            }
            _ => false,
        }
    }

    pub(in crate::feed) fn deadline(&self) -> Option<Time> {
        self.yielded.map(|yielded| yielded.until)
    }

    pub(in crate::feed) fn handle_alarm(&mut self, now: Time) {
        self.yielded.take_if(|yielded| yielded.until <= now);
    }

    fn evict(&mut self, cx: &mut Context, history: &History, runs: impl IntoIterator<Item = Range<u64>>) {
        for run in runs {
            self.evicting.insert(run.clone());
            cx.writes.push(history.id(), LogOp::Evict(run));
        }
    }
}

/// The room of a tail, less what its newest file needs: the rest of its chunks, and the part of the quota that no file
/// can use. A file that is not wanted, or has been given up, needs neither.
fn room_beside_files(cx: &Context, tail: &Record) -> u64 {
    let Some(room) = cx.ledger.room(tail).filter(|_| tail.keeps_tail()) else { return u64::MAX };
    let newest = cx.store.files(tail.id, 0..u64::MAX).pop().and_then(|file| cx.store.record(file.id));
    let Some(file) = newest.filter(|file| file.mode == Mode::Full && !cx.ledger.is_paused(file.id)) else {
        return room.bytes;
    };
    let missing = (file.length() - file.held_count()).saturating_mul(CHUNK_SIZE as u64);
    room.bytes.saturating_sub(room.quota.only_for_entries()).saturating_sub(missing)
}

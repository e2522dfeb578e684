//! The files that have a record, by the entries that attach them.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

use tine_feed::FeedId;
use tine_proto::FileTally;

use crate::{KnownFile, Record};

#[derive(Default)]
pub(crate) struct FileIndex {
    /// Each file, with whether all of it is held.
    is_whole: BTreeMap<KnownFile, bool>,
    totals: HashMap<FeedId, Totals>,
}

/// The sums over one feed's files.
#[derive(Clone, Copy, Default)]
struct Totals {
    known: u64,
    whole: u64,
    bytes: u64,
}

impl FileIndex {
    /// Does nothing unless `record` is a file.
    pub(crate) fn add(&mut self, record: &Record) {
        let Some(file) = record.as_file() else { return };
        self.is_whole.insert(file, record.is_whole_file());
        let totals = self.totals.entry(file.feed).or_default();
        totals.known += 1;
        totals.whole += u64::from(record.is_whole_file());
        totals.bytes = totals.bytes.saturating_add(record.log.bytes);
    }

    /// Undoes [`add`](Self::add) of the same record.
    pub(crate) fn remove(&mut self, record: &Record) {
        let Some(file) = record.as_file() else { return };
        let Some((was_whole, totals)) = self.is_whole.remove(&file).zip(self.totals.get_mut(&file.feed))
        else {
            return;
        };
        totals.known -= 1;
        totals.whole -= u64::from(was_whole);
        totals.bytes = totals.bytes.saturating_sub(record.log.bytes);
        if totals.known == 0 {
            self.totals.remove(&file.feed);
        }
    }

    /// The files of these entries, in order.
    pub(crate) fn of_entries(
        &self,
        feed: FeedId,
        entries: Range<u64>,
    ) -> impl DoubleEndedIterator<Item = KnownFile> {
        self.is_whole.range(KnownFile::bounds(feed, entries)).map(|(&file, _)| file)
    }

    pub(crate) fn bytes(&self, feed: FeedId) -> u64 {
        self.totals(feed).bytes
    }

    pub(crate) fn tally(&self, feed: FeedId) -> FileTally {
        let count = self.totals(feed).whole;
        if count == 0 {
            return FileTally::default();
        }
        let last_whole =
            self.is_whole.range(KnownFile::bounds(feed, 0..u64::MAX)).rfind(|(_, is_whole)| **is_whole);
        FileTally { count, end: last_whole.map_or(0, |(file, _)| file.index + 1) }
    }

    /// Whether a peer's tally reaches the last file of the first `length` entries, and leaves out none that is known here.
    pub(crate) fn is_covered(&self, feed: FeedId, length: u64, tally: FileTally) -> bool {
        let Some(last) = self.of_entries(feed, 0..length).next_back() else { return true };
        let known_before_end =
            || self.totals(feed).known - self.of_entries(feed, tally.end..u64::MAX).count() as u64;
        tally.end > last.index && tally.count >= known_before_end()
    }

    fn totals(&self, feed: FeedId) -> Totals {
        self.totals.get(&feed).copied().unwrap_or_default()
    }
}

//! The tables, their keys, and the checksum on every value.

use std::sync::Arc;

use tine_feed::{Branch, tree::Vertex};
use tine_proto::pb;

use crate::{
    StoreError,
    base::{Base, NAMES},
    journal::Generation,
    table::Table,
};

pub(crate) const FORMAT_KEY: &[u8] = b"format";
/// The journal's [`Generation`]. It is absent while the journal is not in use.
pub(crate) const JOURNAL_KEY: &[u8] = b"journal";
pub(crate) const NEXT_NUMBER_KEY: &[u8] = b"next-number";
/// The store's tally when an own feed was last deleted.
pub(crate) const TALLY_KEY: &[u8] = b"tally";

/// All rows as of one commit, or of a running transaction. Cloning is cheap.
#[derive(Clone)]
pub(crate) struct Tables {
    pub(crate) base: Arc<Base>,
    /// The stored key of the journal, which differs from merge to merge and so identifies the base.
    pub(crate) journal_key: Option<Arc<[u8]>>,
    /// The format version, and notes that the node keeps for itself.
    pub(crate) meta: Table,
    /// Feed id to `FeedRow`.
    pub(crate) feeds: Table,
    /// Entries, packed in rows.
    pub(crate) entries: Table,
    /// The leaf labels of cleared entries, packed likewise.
    pub(crate) leaves: Table,
    /// Labels that are costly or impossible to recompute.
    pub(crate) labels: Table,
    /// The first differing entry of each branch of a fork.
    pub(crate) fork_entries: Table,
    /// The held and cleared runs of the feeds that have many.
    pub(crate) runs: Table,
    /// When the held entries were stored.
    pub(crate) times: Table,
}

impl Tables {
    pub(crate) fn new(base: Base) -> Result<Self, StoreError> {
        let base = Arc::new(base);
        let [meta, feeds, entries, leaves, labels, fork_entries, runs, times] =
            std::array::from_fn(|position| Table::new(base.clone(), position));
        let journal_key = meta.get(JOURNAL_KEY, |stored| Some(stored.into()))?;
        Ok(Self { base, journal_key, meta, feeds, entries, leaves, labels, fork_entries, runs, times })
    }

    /// Lays the rows of `earlier` that redb still lacks over these tables, which were just read from redb. The journal's
    /// key shows which those are, since each merge changes it.
    pub(crate) fn take_unmerged_rows(&mut self, earlier: &Self) {
        let take = if self.journal_key == earlier.journal_key {
            Table::take_recent_rows
        } else if self.generation().zip(earlier.generation()).is_some_and(|(new, old)| new.follows(old)) {
            Table::take_rows_after_merge
        } else {
            return;
        };
        for (table, earlier) in self.each_mut().into_iter().zip(earlier.each()) {
            take(table, earlier);
        }
    }

    /// The generation of the journal that goes on from redb's rows. `None` if there is none, or its row is damaged.
    pub(crate) fn generation(&self) -> Option<Generation> {
        Generation::from_stored(checked(JOURNAL_KEY, self.journal_key.as_deref()?)?)
    }

    /// All tables, in the order of [`NAMES`].
    pub(crate) fn each(&self) -> [&Table; NAMES.len()] {
        let Self { meta, feeds, entries, leaves, labels, fork_entries, runs, times, .. } = self;
        [meta, feeds, entries, leaves, labels, fork_entries, runs, times]
    }

    pub(crate) fn each_mut(&mut self) -> [&mut Table; NAMES.len()] {
        let Self { meta, feeds, entries, leaves, labels, fork_entries, runs, times, .. } = self;
        [meta, feeds, entries, leaves, labels, fork_entries, runs, times]
    }

    /// The memory held by the rows that have changed since the last merge.
    pub(crate) fn weight(&self) -> usize {
        self.each().into_iter().map(Table::weight).sum()
    }

    /// Ends a transaction that began with `before`, and gives its edits. `None` if the journal cannot express them.
    pub(crate) fn take_edits(&mut self, before: &Self) -> Option<Vec<pb::RowEdit>> {
        let pairs = self.each_mut().into_iter().zip(before.each());
        let edits = pairs.flat_map(|(table, before)| table.take_edits(before)).collect();
        (!self.each().into_iter().any(Table::needs_merging)).then_some(edits)
    }

    /// Repeats an edit from the journal.
    pub(crate) fn replay(&mut self, edit: pb::RowEdit) -> Result<(), StoreError> {
        let table = self.each_mut().into_iter().nth(edit.table as usize);
        let replayed = table.and_then(|table| table.replay(edit));
        replayed.ok_or_else(|| StoreError::Damaged("its journal has an edit of no known row".into()))
    }
}

pub(crate) fn note_key(name: &str) -> Vec<u8> {
    [b"note/", name.as_bytes()].concat()
}

pub(crate) fn peer_note_key(list: &str, peer: &[u8]) -> Vec<u8> {
    [b"peer/", list.as_bytes(), b"/", peer].concat()
}

pub(crate) fn label_key(feed: u32, start: u64, height: u8) -> [u8; 13] {
    let mut key = [height; 13];
    key[..4].copy_from_slice(&feed.to_be_bytes());
    key[4..12].copy_from_slice(&start.to_be_bytes());
    key
}

pub(crate) fn labelled_vertex(key: &[u8]) -> Option<Vertex> {
    let (start, &[height]) = key.get(4..)?.split_first_chunk()? else { return None };
    Vertex::above(u64::from_be_bytes(*start), height)
}

pub(crate) fn fork_entry_key(feed: u32, branch: Branch) -> [u8; 5] {
    let [a, b, c, d] = feed.to_be_bytes();
    [a, b, c, d, branch as u8]
}

pub(crate) const CHECKSUM_SIZE: usize = 4;

/// redb verifies its own checksums only after a crash, so each value carries one that every read checks.
fn checksum(key: &[u8], value: &[u8]) -> [u8; CHECKSUM_SIZE] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_be_bytes()
}

/// The value inside what was stored under `key`, unless it is damaged.
pub(crate) fn checked<'a>(key: &[u8], stored: &'a [u8]) -> Option<&'a [u8]> {
    let (value, sum) = stored.split_last_chunk()?;
    (*sum == checksum(key, value)).then_some(value)
}

/// `value` as it is stored under `key`.
pub(crate) fn with_checksum(key: &[u8], mut value: Vec<u8>) -> Vec<u8> {
    let sum = checksum(key, &value);
    value.reserve_exact(CHECKSUM_SIZE);
    value.extend(sum);
    value.shrink_to_fit();
    value
}

pub(crate) fn put(table: &mut Table, key: &[u8], value: impl Into<Vec<u8>>) {
    table.insert(key, with_checksum(key, value.into()));
}

/// The value under `key`. A damaged one counts as missing.
pub(crate) fn get<V>(
    table: &Table,
    key: &[u8],
    read: impl FnOnce(&[u8]) -> Option<V>,
) -> Result<Option<V>, StoreError> {
    table.get(key, |stored| checked(key, stored).and_then(read))
}

/// Numbers are never reused, so the rows of a feed whose record was damaged cannot pass for another's.
pub(crate) fn take_feed_number(meta: &mut Table) -> Result<u32, StoreError> {
    let number = get(meta, NEXT_NUMBER_KEY, |bytes| bytes.try_into().ok().map(u32::from_be_bytes))?
        .filter(|&number| number < u32::MAX)
        .ok_or_else(|| StoreError::Damaged("the feed counter is unreadable".into()))?;
    put(meta, NEXT_NUMBER_KEY, (number + 1).to_be_bytes());
    Ok(number)
}

//! The tables, their keys, and the checksum on every value.
//!
//! Keys and values are plain bytes, since redb's encodings of Rust types change between releases.

use redb::{ReadOnlyTable, ReadableTable, Table, TableDefinition, TableError};
use tine_feed::{Branch, tree::Vertex};

use crate::StoreError;

pub(crate) type Raw = &'static [u8];
pub(crate) type Definition = TableDefinition<'static, Raw, Raw>;
pub(crate) type Frozen = ReadOnlyTable<Raw, Raw>;
pub(crate) type Writable<'t> = Table<'t, Raw, Raw>;

/// A table in either kind of transaction.
pub(crate) trait Readable: ReadableTable<Raw, Raw> {}
impl<T: ReadableTable<Raw, Raw>> Readable for T {}

pub(crate) const META: Definition = TableDefinition::new(NAMES[0]);
pub(crate) const FORMAT_KEY: &[u8] = b"format";
pub(crate) const NEXT_NUMBER_KEY: &[u8] = b"next-number";
/// The store's tally when an own feed was last deleted.
pub(crate) const TALLY_KEY: &[u8] = b"tally";
/// The names of the tables, in the order of [`Tables::each`].
pub(crate) const NAMES: [&str; 6] = ["meta", "feeds", "entries", "leaves", "labels", "fork-entries"];

pub(crate) struct Tables<T> {
    /// The format version, and notes that the node keeps for itself.
    pub(crate) meta: T,
    /// Feed id to `FeedRow`.
    pub(crate) feeds: T,
    /// Entries, packed in rows.
    pub(crate) entries: T,
    /// The leaf labels of cleared entries, packed likewise.
    pub(crate) leaves: T,
    /// Labels that are costly or impossible to recompute.
    pub(crate) labels: T,
    /// The first differing entry of each branch of a fork.
    pub(crate) fork_entries: T,
}

impl<T> Tables<T> {
    pub(crate) fn open(open: impl Fn(Definition) -> Result<T, TableError>) -> Result<Self, StoreError> {
        let [meta, feeds, entries, leaves, labels, fork_entries] =
            NAMES.map(|name| open(TableDefinition::new(name)));
        Ok(Self {
            meta: meta?,
            feeds: feeds?,
            entries: entries?,
            leaves: leaves?,
            labels: labels?,
            fork_entries: fork_entries?,
        })
    }

    pub(crate) fn each(&self) -> [&T; 6] {
        [&self.meta, &self.feeds, &self.entries, &self.leaves, &self.labels, &self.fork_entries]
    }

    pub(crate) fn each_mut(&mut self) -> [&mut T; 6] {
        let Self { meta, feeds, entries, leaves, labels, fork_entries } = self;
        [meta, feeds, entries, leaves, labels, fork_entries]
    }
}

pub(crate) fn note_key(name: &str) -> Vec<u8> {
    [b"note/", name.as_bytes()].concat()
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

pub(crate) fn put(table: &mut Writable, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
    let mut slot = table.insert_reserve(key, value.len() + CHECKSUM_SIZE)?;
    let (body, sum) = slot.as_mut().split_at_mut(value.len());
    body.copy_from_slice(value);
    sum.copy_from_slice(&checksum(key, value));
    Ok(())
}

/// The value under `key`. A damaged one counts as missing.
pub(crate) fn get<V>(
    table: &impl Readable,
    key: &[u8],
    read: impl FnOnce(&[u8]) -> Option<V>,
) -> Result<Option<V>, StoreError> {
    Ok(table.get(key)?.and_then(|stored| checked(key, stored.value()).and_then(read)))
}

/// Numbers are never reused, so the rows of a feed whose record was damaged cannot pass for another's.
pub(crate) fn take_feed_number(meta: &mut Writable) -> Result<u32, StoreError> {
    let number = get(meta, NEXT_NUMBER_KEY, |bytes| bytes.try_into().ok().map(u32::from_be_bytes))?
        .filter(|&number| number < u32::MAX)
        .ok_or_else(|| StoreError::Damaged("the feed counter is unreadable".into()))?;
    put(meta, NEXT_NUMBER_KEY, &(number + 1).to_be_bytes())?;
    Ok(number)
}

/// Removes every row of one feed.
pub(crate) fn remove_feed(table: &mut Writable, feed: u32) -> Result<(), StoreError> {
    let first = feed.to_be_bytes();
    let last = [&first[..], &[0xff; 13]].concat();
    Ok(table.retain_in(&first[..]..=&last[..], |_, _| false)?)
}

//! One table as of one commit: redb's rows, under those that have changed since the last merge.

use std::{
    collections::BTreeSet,
    ops::{Bound, ControlFlow, Range},
    sync::Arc,
};

use bytes::Bytes;
use imbl::OrdMap;
use redb::{ReadableTable, StorageError};
use tine_proto::pb;

use crate::{
    StoreError,
    base::{Base, BaseTable, Raw},
};

pub(crate) type Key = Arc<[u8]>;

/// Beyond every key, since none starts with more than 32 bytes that are not text.
pub(crate) const END: &[u8] = &[0xff; 33];
/// What a changed row costs in memory, beside its value.
const ROW_OVERHEAD: usize = 160;
/// Up to this many rows of a feed are removed one by one, which the journal can express, so that no merge is needed.
const FEW_ROWS: usize = 16;

/// Cloning is cheap, and a clone does not see what is changed afterwards.
#[derive(Clone)]
pub(crate) struct Table {
    base: Arc<Base>,
    /// The table's place in the list of tables.
    position: usize,
    /// The rows that have changed since the last merge.
    recent: ChangedRows,
    /// While a merge is under way: the recent rows that came too late for it.
    after_merge: Option<ChangedRows>,
    /// The keys that the running transaction has changed.
    touched: Vec<Key>,
    /// The numbers of the feeds that the running transaction has removed from the base.
    wiped: BTreeSet<[u8; 4]>,
}

#[derive(Clone, Default)]
struct ChangedRows {
    /// `None` for a row that was removed.
    rows: OrdMap<Key, Option<Bytes>>,
    /// The memory that the rows hold.
    weight: usize,
}

impl ChangedRows {
    fn set(&mut self, key: Key, value: Option<Bytes>) {
        let weigh = |value: &Option<Bytes>| ROW_OVERHEAD + value.as_ref().map_or(0, Bytes::len);
        self.weight += weigh(&value);
        self.weight -= self.rows.insert(key, value).as_ref().map_or(0, weigh);
    }

    fn value(&self, key: &[u8]) -> Option<&Bytes> {
        self.rows.get(key)?.as_ref()
    }
}

/// Reading.
impl Table {
    pub(crate) fn new(base: Arc<Base>, position: usize) -> Self {
        let recent = ChangedRows::default();
        Self { base, position, recent, after_merge: None, touched: Vec::new(), wiped: BTreeSet::new() }
    }

    pub(crate) fn get<V>(
        &self,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Option<V>,
    ) -> Result<Option<V>, StoreError> {
        match self.recent.rows.get(key) {
            Some(value) => Ok(value.as_deref().and_then(read)),
            None => self.read_base(key, |rows| Ok(rows.get(key)?.and_then(|value| read(value.value())))),
        }
    }

    /// Shows `visit` the key and value of each row in `keys`, in order, until it breaks. It interleaves redb's rows
    /// with the recent ones, which replace or remove those of the same key.
    pub(crate) fn scan<B>(
        &self,
        keys: Range<&[u8]>,
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<B>,
    ) -> Result<Option<B>, StoreError> {
        let mut recent = self.recent_in(&keys).peekable();
        let mut show = |key: &[u8], value: Option<&[u8]>| visit(key, value?).break_value();
        let early_result = self.read_base(keys.start, |rows| {
            for row in rows.range(keys.clone())? {
                let (key, value) = row?;
                let (key, value) = (key.value(), value.value());
                while let Some((recent_key, value)) = recent.next_if(|(changed, _)| *changed < key) {
                    if let Some(result) = show(recent_key, value) {
                        return Ok(Some(result));
                    }
                }
                let replacement = recent.next_if(|(changed, _)| *changed == key);
                if let Some(result) = show(key, replacement.map_or(Some(value), |(_, value)| value)) {
                    return Ok(Some(result));
                }
            }
            Ok(None)
        })?;
        Ok(early_result.or_else(|| recent.find_map(|(key, value)| show(key, value))))
    }

    pub(crate) fn scan_all<B>(
        &self,
        visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<B>,
    ) -> Result<Option<B>, StoreError> {
        self.scan(&[]..END, visit)
    }

    /// The last key in `keys` that has a row: the last recent one, unless redb has a later row that is not removed.
    pub(crate) fn last_key(&self, keys: Range<&[u8]>) -> Result<Option<Key>, StoreError> {
        let last_recent = self.recent_in(&keys).rfind(|(_, value)| value.is_some()).map(|(key, _)| key);
        let later_in_base = self.read_base(keys.start, |rows| {
            for row in rows.range(last_recent.unwrap_or(keys.start)..keys.end)?.rev() {
                let (key, _) = row?;
                // A damaged page can hold keys that are out of order.
                if keys.contains(&key.value()) && !self.recent.rows.contains_key(key.value()) {
                    return Ok(Some(key.value().into()));
                }
            }
            Ok(None)
        })?;
        Ok(later_in_base.or_else(|| last_recent.map(Key::from)))
    }

    fn recent_in(
        &self,
        keys: &Range<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = (&[u8], Option<&[u8]>)> + use<'_> {
        let bounds = (Bound::Included(keys.start), Bound::Excluded(keys.end));
        self.recent.rows.range::<_, [u8]>(bounds).map(|(key, value)| (&key[..], value.as_deref()))
    }

    /// Reads redb's rows, unless `key` belongs to a feed that has been removed.
    fn read_base<V>(
        &self,
        key: &[u8],
        read: impl FnOnce(&BaseTable) -> Result<Option<V>, StorageError>,
    ) -> Result<Option<V>, StoreError> {
        let is_wiped = key.first_chunk::<4>().is_some_and(|feed| self.wiped.contains(feed));
        if is_wiped { Ok(None) } else { self.base.read(self.position, read) }
    }
}

/// Changing.
impl Table {
    pub(crate) fn insert(&mut self, key: &[u8], value: Vec<u8>) {
        self.touch(key.into(), Some(value.into()));
    }

    pub(crate) fn remove(&mut self, key: &[u8]) {
        self.touch(key.into(), None);
    }

    /// Removes the rows in `keys` that `keep` refuses.
    pub(crate) fn retain(
        &mut self,
        keys: Range<&[u8]>,
        mut keep: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), StoreError> {
        let mut refused = Vec::new();
        self.scan::<()>(keys, |key, value| {
            if !keep(key, value) {
                refused.push(Key::from(key));
            }
            ControlFlow::Continue(())
        })?;
        for key in refused {
            self.touch(key, None);
        }
        Ok(())
    }

    /// Removes every row of one feed. If redb has more than a few, the feed is marked as wiped, which hides them until
    /// the merge removes them. So their keys are never all in memory.
    pub(crate) fn remove_feed(&mut self, number: u32) -> Result<(), StoreError> {
        let (first, end) = (number.to_be_bytes(), end_of_feed(number.to_be_bytes()));
        let row_count = self.read_base(&first, |rows| {
            let mut first_rows = rows.range(&first[..]..&end[..])?.take(FEW_ROWS + 1);
            first_rows.try_fold(0, |count, row| row.map(|_| count + 1)).map(Some)
        })?;
        if row_count > Some(FEW_ROWS) {
            self.wiped.insert(first);
        }
        self.retain(&first..&end, |_, _| false)
    }

    fn touch(&mut self, key: Key, value: Option<Bytes>) {
        self.touched.push(key.clone());
        if let Some(after_merge) = &mut self.after_merge {
            after_merge.set(key.clone(), value.clone());
        }
        self.recent.set(key, value);
    }
}

/// Making changes durable.
impl Table {
    pub(crate) fn weight(&self) -> usize {
        self.recent.weight
    }

    /// Starts to note the rows that change from now on, which a merge of the present ones will not have.
    pub(crate) fn begin_merge(&mut self) {
        self.after_merge = Some(ChangedRows::default());
    }

    pub(crate) fn take_recent_rows(&mut self, other: &Self) {
        self.recent = other.recent.clone();
    }

    pub(crate) fn take_rows_after_merge(&mut self, other: &Self) {
        self.recent = other.after_merge.clone().unwrap_or_default();
    }

    /// The keys that the running transaction has changed.
    pub(crate) fn touched(&self) -> &[Key] {
        &self.touched
    }

    /// The rows that the journal's present generation has written.
    fn journaled(&self) -> &ChangedRows {
        self.after_merge.as_ref().unwrap_or(&self.recent)
    }

    /// Whether the running transaction has done something that the journal cannot express.
    pub(crate) fn needs_merging(&self) -> bool {
        !self.wiped.is_empty()
    }

    /// Ends a transaction, which began with the table as `before`, and gives its edits for the journal. An append
    /// changes only the end of a row. So to keep the journal small, an edit says how many bytes of the row's previous
    /// value in the journal are `kept`, and has only the `tail` that follows. No `tail` means that the row was removed.
    pub(crate) fn take_edits(&mut self, before: &Self) -> impl Iterator<Item = pb::RowEdit> {
        let mut keys = std::mem::take(&mut self.touched);
        keys.sort_unstable();
        keys.dedup();
        keys.into_iter().map(move |key| {
            let [old, new] = [before, &*self].map(|table| table.journaled().value(&key));
            let kept = old.zip(new).map_or(0, |(old, new)| common_start(old, new));
            let tail = new.map(|value| value.slice(kept..));
            pb::RowEdit { table: self.position as u32, key: key.to_vec().into(), kept: kept as u64, tail }
        })
    }

    /// Repeats an edit from the journal, or gives `None` if it does not fit the edits before it.
    pub(crate) fn replay(&mut self, edit: pb::RowEdit) -> Option<()> {
        let old = self.recent.value(&edit.key).map_or(&[][..], |value| value);
        let kept = old.get(..usize::try_from(edit.kept).ok()?)?;
        let value = edit.tail.map(|tail| [kept, &tail].concat().into());
        self.recent.set(edit.key[..].into(), value);
        Some(())
    }

    /// Writes the changes since the last merge to redb: first the removal of whole feeds, and then the recent rows.
    pub(crate) fn merge_into(&self, rows: &mut redb::Table<Raw, Raw>) -> Result<(), StorageError> {
        for &feed in &self.wiped {
            rows.retain_in(&feed[..]..&end_of_feed(feed)[..], |_, _| false)?;
        }
        for (key, value) in &self.recent.rows {
            match value {
                Some(value) => rows.insert(&key[..], &value[..])?,
                None => rows.remove(&key[..])?,
            };
        }
        Ok(())
    }
}

fn end_of_feed(number: [u8; 4]) -> Vec<u8> {
    [&number, END].concat()
}

/// How many bytes at the start are equal, rounded down so that they can be compared in blocks.
fn common_start(a: &[u8], b: &[u8]) -> usize {
    const BLOCK: usize = 32;
    let blocks = a.as_chunks::<BLOCK>().0.iter().zip(b.as_chunks::<BLOCK>().0);
    BLOCK * blocks.take_while(|(a, b)| a == b).count()
}

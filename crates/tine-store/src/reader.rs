//! What is durable, as any thread sees it.

use std::{
    collections::{BTreeMap, HashMap},
    ops::{Range, RangeBounds},
    sync::{
        Arc, PoisonError, RwLock, RwLockReadGuard,
        atomic::{AtomicBool, Ordering},
    },
};

use bytes::Bytes;
use redb::ReadableTable;
use tine_feed::{
    Batch, Branch, FeedId,
    tree::{Checkpoint, Label, Labels, Outline, PrefixCertificate, RangeProof, Tiles, Union, Vertex},
};

use crate::{
    FeedRecord, StoreError, Update,
    error::guarded,
    rows,
    tables::{self, Frozen, Tables},
    view::View,
};

/// A read-only handle on a store. Cloning is cheap.
#[derive(Clone, Default)]
pub struct Reader(Arc<Shared>);

#[derive(Default)]
struct Shared {
    catalog: RwLock<Catalog>,
    /// redb refuses all work after an I/O error, until it is reopened.
    failed: AtomicBool,
}

/// The records and the snapshot that matches them, replaced together after each commit.
#[derive(Default)]
struct Catalog {
    feeds: BTreeMap<FeedId, Arc<FeedRecord>>,
    names: HashMap<String, FeedId>,
    tables: Option<Arc<Tables<Frozen>>>,
    tally: u64,
}

impl Reader {
    /// The record of a feed.
    pub fn record(&self, feed: FeedId) -> Option<Arc<FeedRecord>> {
        self.catalog().feeds.get(&feed).cloned()
    }

    /// The records of the feeds whose ids lie in `ids`, in order.
    pub fn records(&self, ids: impl RangeBounds<FeedId>) -> Vec<Arc<FeedRecord>> {
        self.catalog().feeds.range(ids).map(|(_, record)| record.clone()).collect()
    }

    /// A number that rises with each commit that signs something, or learns of a longer head of an
    /// own feed. A copy of the store that misses such a commit has a lower one.
    pub fn tally(&self) -> u64 {
        self.catalog().tally
    }

    /// The feed with this local name.
    pub fn named(&self, name: &str) -> Option<FeedId> {
        self.catalog().names.get(name).copied()
    }

    /// A feed with its entries and tree. Drop it soon: until then, redb cannot reuse freed pages.
    pub fn feed(&self, feed: FeedId) -> Option<StoredFeed> {
        let catalog = self.catalog();
        let record = catalog.feeds.get(&feed)?.clone();
        Some(StoredFeed { record, tables: catalog.tables.clone(), reader: self.clone() })
    }

    /// The feeds whose records are too damaged to load.
    pub fn unreadable_feeds(&self) -> Result<Vec<FeedId>, StoreError> {
        let (tables, loaded) = {
            let catalog = self.catalog();
            (catalog.tables.clone(), catalog.feeds.keys().copied().collect::<Vec<_>>())
        };
        let ids: Vec<Option<FeedId>> = self.read(&tables, |tables| {
            tables.feeds.iter()?.map(|row| Ok(row?.0.value().try_into().ok().map(FeedId))).collect()
        })?;
        Ok(ids.into_iter().flatten().filter(|id| loaded.binary_search(id).is_err()).collect())
    }

    /// What the node last wrote under `name`.
    pub fn note(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let tables = self.catalog().tables.clone();
        self.read(&tables, |tables| {
            tables::get(&tables.meta, &tables::note_key(name), |note| Some(note.to_vec()))
        })
    }

    /// The records, and the tables that match them.
    pub(crate) fn freeze(&self) -> (Vec<Arc<FeedRecord>>, Option<Arc<Tables<Frozen>>>) {
        let catalog = self.catalog();
        (catalog.feeds.values().cloned().collect(), catalog.tables.clone())
    }

    pub(crate) fn raise_tally(&self, tally: u64) {
        let mut catalog = self.0.catalog.write().unwrap_or_else(PoisonError::into_inner);
        catalog.tally = catalog.tally.max(tally);
    }

    fn catalog(&self) -> RwLockReadGuard<'_, Catalog> {
        self.0.catalog.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn read<V>(
        &self,
        tables: &Option<Arc<Tables<Frozen>>>,
        read: impl FnOnce(&Tables<Frozen>) -> Result<V, StoreError>,
    ) -> Result<V, StoreError> {
        let tables = tables.as_deref().ok_or_else(StoreError::closed)?;
        guarded(|| read(tables)).inspect_err(|error| {
            let current =
                self.catalog().tables.as_deref().is_some_and(|current| std::ptr::eq(current, tables));
            if current && matches!(error, StoreError::Io(_) | StoreError::Full) {
                self.0.failed.store(true, Ordering::Relaxed);
            }
        })
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.0.failed.load(Ordering::Relaxed)
    }

    /// Moves to the snapshot of another file, and gives reads of the old one a moment to finish.
    pub(crate) fn replace_snapshot(&self, tables: Tables<Frozen>) {
        let old = self.catalog().tables.as_ref().map(Arc::downgrade).unwrap_or_default();
        self.publish(Some(tables), &[]);
        for _ in (0..1000).take_while(|_| old.strong_count() > 0) {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }

    pub(crate) fn publish(&self, tables: Option<Tables<Frozen>>, updates: &[Update]) {
        let mut catalog = self.0.catalog.write().unwrap_or_else(PoisonError::into_inner);
        for (id, _) in updates {
            if let Some(name) = catalog.feeds.remove(id).as_ref().and_then(|old| old.name.as_ref()) {
                catalog.names.remove(name);
            }
        }
        for record in updates.iter().filter_map(|(_, record)| record.as_ref()) {
            catalog.names.extend(record.name.clone().map(|name| (name, record.id)));
            catalog.feeds.insert(record.id, record.clone());
            catalog.tally = catalog.tally.max(record.tally);
        }
        catalog.tables = tables.map(Arc::new);
        self.0.failed.store(false, Ordering::Relaxed);
    }
}

/// One feed as of one commit.
pub struct StoredFeed {
    record: Arc<FeedRecord>,
    tables: Option<Arc<Tables<Frozen>>>,
    reader: Reader,
}

impl StoredFeed {
    /// Its record.
    pub fn record(&self) -> &Arc<FeedRecord> {
        &self.record
    }

    /// The held entries at the start of `range`: about `size` bytes of them, and at least one.
    pub fn entries(&self, range: Range<u64>, size: usize) -> Result<Batch, StoreError> {
        self.read(|view| view.entries(range, size))
    }

    /// The size of an entry that is held.
    pub fn entry_size(&self, index: u64) -> Result<usize, StoreError> {
        self.read(|view| rows::size(&view.tables.entries, self.record.number, index))
    }

    /// Some `bytes` of an entry that is held. They must lie within its size.
    pub fn entry_part(&self, index: u64, bytes: Range<usize>) -> Result<Bytes, StoreError> {
        self.read(|view| rows::read_part(&view.tables.entries, self.record.number, index, bytes))
            .map(Bytes::from)
    }

    /// The first differing entry of one branch of its fork.
    pub fn fork_entry(&self, branch: Branch) -> Result<Option<Bytes>, StoreError> {
        let key = tables::fork_entry_key(self.record.number, branch);
        self.read(|view| {
            tables::get(&view.tables.fork_entries, &key, |entry| Some(Bytes::copy_from_slice(entry)))
        })
    }

    /// The certificate from `from` to `to`, if the labels are here and `to` is on this branch.
    pub fn certify(&self, from: u64, to: Checkpoint) -> Option<PrefixCertificate> {
        PrefixCertificate::gather(self, from, to.length).filter(|found| found.open(from, to).is_ok())
    }

    /// The proof for the entries in `range` within `anchor`, if the labels are here.
    pub fn range_proof(&self, anchor: Vertex, range: Range<u64>) -> Option<RangeProof> {
        // One pass over the neighbours, instead of one for each of up to six labels.
        let near = Tiles::from_iter(self.read(|view| view.leaves_around(&range)).unwrap_or_default());
        RangeProof::gather(&Union(near, self), anchor, range)
    }

    /// This branch at `length`, if the labels are here.
    pub fn checkpoint_at(&self, length: u64) -> Option<Checkpoint> {
        Outline::gather(self, &[], length).map(|outline| outline.pool().checkpoint())
    }

    pub(crate) fn read<V>(
        &self,
        read: impl FnOnce(View<Frozen>) -> Result<V, StoreError>,
    ) -> Result<V, StoreError> {
        self.reader.read(&self.tables, |tables| read(View { tables, record: &self.record }))
    }
}

impl Labels for StoredFeed {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        self.read(|view| view.try_label(vertex)).unwrap_or_else(|error| {
            tracing::debug!(feed = %self.record.id, %error, "cannot read a label");
            None
        })
    }
}

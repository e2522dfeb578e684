//! What is durable, as any thread sees it.

use std::{
    collections::BTreeSet,
    ops::{ControlFlow, Range, RangeBounds},
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
    time::Duration,
};

use bytes::Bytes;
use tine_feed::{
    Batch, Branch, FeedId, PeerId,
    tree::{Checkpoint, Label, Labels, Outline, PrefixCertificate, RangeProof, Tiles, Union, Vertex},
};
use tine_identity::Pin;
use tine_proto::FileTally;

use crate::{
    CompactRecord, KnownFile, Receipt, Record, StoreError, Update,
    catalog::Catalog,
    records, rows,
    table::END,
    tables::{self, Tables},
    times,
    view::View,
};

/// A read-only handle on a store. Cloning is cheap.
#[derive(Clone, Default)]
pub struct Reader(Arc<Shared>);

#[derive(Default)]
struct Shared {
    catalog: RwLock<Catalog>,
    /// Held for writing while redb moves its pages, which no read may overlap. Records can be read meanwhile.
    rows: RwLock<()>,
}

impl Reader {
    /// The record of a feed.
    pub fn record(&self, feed: FeedId) -> Option<Arc<Record>> {
        self.kept(feed).map(|kept| kept.unpack())
    }

    /// The records of the feeds whose ids lie in `ids`, in order, as of one commit.
    pub fn records<R: RangeBounds<FeedId>>(
        &self,
        ids: R,
    ) -> impl ExactSizeIterator<Item = Arc<Record>> + use<R> {
        let kept: Vec<CompactRecord> =
            self.catalog().feeds.range(ids).map(|(_, kept)| kept.clone()).collect();
        kept.into_iter().map(|kept| kept.unpack())
    }

    /// The ids of all feeds, in order.
    pub fn ids(&self) -> Vec<FeedId> {
        self.catalog().feeds.keys().copied().collect()
    }

    /// A compact form of `record`. It shares the store's memory if the record has not changed since.
    pub fn keep(&self, record: &Arc<Record>) -> CompactRecord {
        self.kept(record.id)
            .filter(|shared| shared.packs(record))
            .unwrap_or_else(|| CompactRecord::new(record))
    }

    /// The record of a feed, if it is kept unpacked. So `None` means that the feed is unknown, or has no fork, no pin
    /// and no entries that do not count. This is cheap enough to call for each entry.
    pub fn record_if_unusual(&self, feed: FeedId) -> Option<Arc<Record>> {
        self.catalog().feeds.get(&feed)?.if_whole().cloned()
    }

    /// The feeds that have forked.
    pub fn forked(&self) -> Vec<FeedId> {
        self.unusual_feeds(|record| record.fork().is_some())
    }

    /// The roots of all identities.
    pub fn identities(&self) -> Vec<FeedId> {
        self.unusual_feeds(|record| record.identity().is_some())
    }

    /// The files that no entry attaches yet.
    pub fn drafts(&self) -> Vec<FeedId> {
        self.unusual_feeds(Record::is_draft)
    }

    /// The records whose held entries have yet to be searched for files.
    pub fn unsearched(&self) -> Vec<FeedId> {
        self.unusual_feeds(|record| record.unsearched().is_some())
    }

    /// The records that keep their entries for a [limited time](Record::retention).
    pub fn with_retention(&self) -> Vec<FeedId> {
        self.catalog().with_retention.iter().copied().collect()
    }

    /// The feeds that have a list of their writer's hosts.
    pub fn with_host_list(&self) -> Vec<FeedId> {
        self.catalog().with_host_list.iter().copied().collect()
    }

    /// The own feeds that are encrypted for a group, members or not.
    pub fn feeds_of(&self, group: FeedId) -> Vec<FeedId> {
        self.unusual_feeds(|record| record.group() == Some(group))
    }

    /// The group in which a record is a member's feed or its pinned branch, or was one.
    pub fn group_of(&self, record: &Record) -> Option<FeedId> {
        let is_group =
            |&identity: &FeedId| self.record_if_unusual(identity).is_some_and(|root| root.is_group());
        record.group().or_else(|| record.member_of().find(is_group))
    }

    /// The files of these entries that have a record, in order.
    pub fn files(&self, feed: FeedId, entries: Range<u64>) -> Vec<KnownFile> {
        self.catalog().files.of_entries(feed, entries).collect()
    }

    /// The size of all that is held of a feed's files.
    pub fn file_bytes(&self, feed: FeedId) -> u64 {
        self.catalog().files.bytes(feed)
    }

    /// How many of a feed's files are held whole.
    pub fn file_tally(&self, feed: FeedId) -> FileTally {
        self.catalog().files.tally(feed)
    }

    /// Whether a peer with this tally holds the files of the feed's first `length` entries, as far as they are known here.
    pub fn are_files_covered(&self, feed: FeedId, length: u64, tally: FileTally) -> bool {
        self.catalog().files.is_covered(feed, length, tally)
    }

    /// The size of all entries and files that are held.
    pub fn stored_bytes(&self) -> u64 {
        self.catalog().bytes
    }

    fn unusual_feeds(&self, matches: impl Fn(&Record) -> bool) -> Vec<FeedId> {
        let catalog = self.catalog();
        let unusual = catalog.feeds.values().filter_map(CompactRecord::if_whole);
        unusual.filter(|record| matches(record)).map(|record| record.id).collect()
    }

    /// A number that rises with each commit that signs something, or learns of a longer head of an
    /// own feed. A copy of the store that misses such a commit has a lower one.
    pub fn tally(&self) -> u64 {
        self.catalog().tally
    }

    /// A feed's local name.
    pub fn name(&self, feed: FeedId) -> Option<String> {
        self.record(feed)?.name().map(String::from)
    }

    /// The feed with this local name.
    pub fn named(&self, name: &str) -> Option<FeedId> {
        self.catalog().named(name)
    }

    /// A feed with its entries and tree. Drop it soon: until then, redb cannot reuse freed pages.
    pub fn feed(&self, feed: FeedId) -> Option<StoredFeed> {
        let (kept, tables) = {
            let catalog = self.catalog_with_rows();
            (catalog.feeds.get(&feed)?.clone(), catalog.tables.clone())
        };
        Some(StoredFeed { record: kept.unpack(), tables })
    }

    /// The feeds whose records are too damaged to load: they have a row in the table, but no record in memory.
    pub fn unreadable_feeds(&self) -> Result<Vec<FeedId>, StoreError> {
        let (tables, loaded) = {
            let catalog = self.catalog_with_rows();
            (catalog.tables.clone(), catalog.feeds.keys().copied().collect::<Vec<_>>())
        };
        let tables = tables.ok_or_else(StoreError::closed)?;
        let mut unreadable = Vec::new();
        tables.feeds.scan_all::<()>(|key, _| {
            unreadable.extend(key.try_into().ok().map(FeedId).filter(|id| loaded.binary_search(id).is_err()));
            ControlFlow::Continue(())
        })?;
        Ok(unreadable)
    }

    /// What the node last wrote under `name`.
    pub fn note(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let tables = self.tables()?;
        tables::get(&tables.meta, &tables::note_key(name), |note| Some(note.to_vec()))
    }

    /// What the node last noted of `peer` in the list with this name.
    pub fn peer_note(&self, list: &str, peer: PeerId) -> Result<Option<Vec<u8>>, StoreError> {
        tables::get(&self.tables()?.meta, &tables::peer_note_key(list, &peer.0), |note| Some(note.to_vec()))
    }

    /// The notes in the list with this name, in order of their peers. A damaged one is left out.
    pub fn peer_notes(&self, list: &str) -> Result<Vec<(PeerId, Vec<u8>)>, StoreError> {
        let (mut notes, [first, end]) =
            (Vec::new(), [&[][..], END].map(|peer| tables::peer_note_key(list, peer)));
        self.tables()?.meta.scan::<()>(&first..&end, |key, stored| {
            let peer = key.last_chunk().copied().map(PeerId);
            notes.extend(peer.zip(tables::checked(key, stored).map(<[u8]>::to_vec)));
            ControlFlow::Continue(())
        })?;
        Ok(notes)
    }

    fn kept(&self, feed: FeedId) -> Option<CompactRecord> {
        self.catalog().feeds.get(&feed).cloned()
    }

    /// The catalog, at a time when its rows can be read.
    pub(crate) fn catalog_with_rows(&self) -> RwLockReadGuard<'_, Catalog> {
        let _rows = self.0.rows.read().unwrap_or_else(PoisonError::into_inner);
        self.catalog()
    }

    fn catalog(&self) -> RwLockReadGuard<'_, Catalog> {
        self.0.catalog.read().unwrap_or_else(PoisonError::into_inner)
    }
}

/// What only the store's writer calls.
impl Reader {
    pub(crate) fn tables(&self) -> Result<Arc<Tables>, StoreError> {
        self.catalog_with_rows().tables.clone().ok_or_else(StoreError::closed)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.catalog().tables.as_ref().is_some_and(|tables| tables.base.failure().is_some())
    }

    /// Starts from `tables`, before anybody reads. Says whether all their records could be reached.
    pub(crate) fn load(&self, tables: Tables) -> Result<bool, StoreError> {
        let mut catalog = self.catalog_mut();
        catalog.tally = Catalog::read_tally(&tables)?;
        let reached_all_records = records::read_all(&tables, |record, row| {
            catalog.add(&record, CompactRecord::decoded_from(&record, row))
        })?;
        // A map that was filled in order has half-empty nodes, until it is built anew.
        catalog.feeds = std::mem::take(&mut catalog.feeds).into_iter().collect();
        catalog.tables = Some(Arc::new(tables));
        Ok(reached_all_records)
    }

    /// Moves to `tables` after the files were opened again, and says how their records differ from those that readers
    /// saw before. Fails if their tally is lower: a commit with a signature is then lost, and the node could sign
    /// something that conflicts with it.
    pub(crate) fn reload(&self, tables: Tables) -> Result<Vec<Update>, StoreError> {
        let mut updates = Vec::new();
        let mut not_found = BTreeSet::from_iter(self.ids());
        let mut tally = Catalog::read_tally(&tables)?;
        let reached_all_records = records::read_all(&tables, |record, _| {
            tally = tally.max(record.tally());
            not_found.remove(&record.id);
            let old = self.record(record.id);
            if old.as_ref() != Some(&record) {
                updates.push(Update { feed: record.id, old, new: Some(record) });
            }
        })?;
        // A record that cannot be reached is not known to be gone.
        if !reached_all_records {
            not_found.clear();
        }
        updates.extend(not_found.into_iter().map(|feed| Update { feed, old: self.record(feed), new: None }));
        if reached_all_records && tally < self.tally() {
            return Err(StoreError::Damaged(
                "it has lost something that was signed; restart the node".into(),
            ));
        }
        self.publish(tables, &updates);
        Ok(updates)
    }

    /// Shows a commit to readers. The records and the rows change under one lock, so that they always match.
    pub(crate) fn publish(&self, tables: Tables, updates: &[Update]) {
        let mut catalog = self.catalog_mut();
        let idle = catalog.apply(updates);
        let old_tables = catalog.tables.replace(Arc::new(tables));
        // Readers need not wait while the old rows are freed, or while records are packed.
        drop((catalog, old_tables));
        for record in idle {
            let packed = CompactRecord::new(&record);
            self.catalog_mut().feeds.insert(record.id, packed);
        }
    }

    /// Makes new reads of rows wait until the guard is dropped.
    pub(crate) fn hold_reads(&self) -> RwLockWriteGuard<'_, ()> {
        self.0.rows.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn close(&self) {
        self.catalog_mut().tables = None;
    }

    fn catalog_mut(&self) -> RwLockWriteGuard<'_, Catalog> {
        self.0.catalog.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One feed as of one commit.
pub struct StoredFeed {
    record: Arc<Record>,
    tables: Option<Arc<Tables>>,
}

impl StoredFeed {
    /// The feed's record.
    pub fn record(&self) -> &Arc<Record> {
        &self.record
    }

    /// The held entries at the start of `range`: about `size` bytes of them, and at least one.
    pub fn entries(&self, range: Range<u64>, size: usize) -> Result<Batch, StoreError> {
        self.read(|view| view.entries(range, size))
    }

    /// One entry, unless it is missing or damaged.
    pub fn entry(&self, index: u64) -> Option<Bytes> {
        self.read(|view| Ok(view.entry(index))).ok()?
    }

    /// When the held entries in `range` were stored, in order of index. Those of an older release have no time.
    pub fn receipts(&self, range: Range<u64>) -> Result<Vec<Receipt>, StoreError> {
        let mut receipts = Vec::new();
        self.read(|view| {
            times::read(&view.tables.times, self.record.log.number, range, |receipt| {
                receipts.push(receipt);
                ControlFlow::Continue(())
            })
        })?;
        Ok(receipts)
    }

    /// The first run of held entries in `range` that were stored within `period`. It has at most `limit` entries.
    pub fn first_run_within(
        &self,
        range: Range<u64>,
        period: &Range<Duration>,
        limit: u64,
    ) -> Result<Option<Range<u64>>, StoreError> {
        self.read(|view| {
            times::first_run_within(&view.tables.times, self.record.log.number, range, period, limit)
        })
    }

    /// One entry of a group's feed, parsed. It is `None` if it is missing, damaged or of no known kind.
    pub fn group_entry(&self, index: u64) -> Option<tine_identity::group::Entry> {
        self.read(|view| Ok(view.group_entry(index))).ok()?
    }

    /// In a group's feed, the grant of the first entry that is held from `index` on.
    pub fn grant_needed_from(&self, index: u64) -> Option<u64> {
        self.read(|view| Ok(view.grant_needed_from(index))).ok()?
    }

    /// Whether the record holds the entry that attaches `file`. Another branch may have another file at that index.
    pub fn attaches(&self, file: KnownFile) -> bool {
        self.read(|view| Ok(view.attaches(file))).unwrap_or(false)
    }

    /// Pins the first `length` entries, if the labels are here. `trunk` is as for [`Pin::gather`].
    pub fn pin(&self, length: u64, trunk: Option<u64>) -> Option<Pin> {
        Pin::gather(self, self.record.log.head, length, trunk)
    }

    /// The size of an entry that is held.
    pub fn entry_size(&self, index: u64) -> Result<usize, StoreError> {
        self.read(|view| rows::size(&view.tables.entries, self.record.log.number, index))
    }

    /// Some `bytes` of an entry that is held. They must lie within its size.
    pub fn entry_part(&self, index: u64, bytes: Range<usize>) -> Result<Bytes, StoreError> {
        self.read(|view| rows::read_part(&view.tables.entries, self.record.log.number, index, bytes))
            .map(Bytes::from)
    }

    /// The first differing entry of one branch of the feed's fork.
    pub fn fork_entry(&self, branch: Branch) -> Result<Option<Bytes>, StoreError> {
        let key = tables::fork_entry_key(self.record.log.number, branch);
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

    pub(crate) fn read<V>(&self, read: impl FnOnce(View) -> Result<V, StoreError>) -> Result<V, StoreError> {
        let tables = self.tables.as_deref().ok_or_else(StoreError::closed)?;
        read(View { tables, record: &self.record })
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

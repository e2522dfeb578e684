//! The records of all feeds, in memory, with the rows that match them.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use tine_feed::FeedId;

use crate::{
    CompactRecord, Record, StoreError, Update,
    file_index::FileIndex,
    tables::{self, TALLY_KEY, Tables},
};

/// How many of the records that changed last stay unpacked. They are likely to be read and changed again soon.
const BUSY_RECORDS: usize = 16;

#[derive(Default)]
pub(crate) struct Catalog {
    pub(crate) feeds: BTreeMap<FeedId, CompactRecord>,
    /// The records that changed last, oldest first.
    busy: VecDeque<FeedId>,
    /// The named feeds, by a hash of the name. Unlike a string, the hash needs no allocation.
    names: HashMap<u128, FeedId>,
    pub(crate) files: FileIndex,
    /// The records that keep their entries for a limited time.
    pub(crate) with_retention: BTreeSet<FeedId>,
    pub(crate) with_host_list: BTreeSet<FeedId>,
    /// The size of all entries and chunks that are held.
    pub(crate) bytes: u64,
    /// `None` once the store is closed.
    pub(crate) tables: Option<Arc<Tables>>,
    pub(crate) tally: u64,
}

impl Catalog {
    /// The tally in the `meta` table, which deleted feeds have left. The records may have a higher one.
    pub(crate) fn read_tally(tables: &Tables) -> Result<u64, StoreError> {
        Ok(tables::get(&tables.meta, TALLY_KEY, |bytes| bytes.try_into().ok())?.map_or(0, u64::from_be_bytes))
    }

    pub(crate) fn named(&self, name: &str) -> Option<FeedId> {
        self.names.get(&hash(name)).copied()
    }

    pub(crate) fn add(&mut self, record: &Record, compact: CompactRecord) {
        self.names.extend(record.name().map(|name| (hash(name), record.id)));
        self.files.add(record);
        self.with_host_list.extend(record.host_list().map(|_| record.id));
        self.with_retention.extend(record.retention().map(|_| record.id));
        self.bytes = self.bytes.saturating_add(record.log.bytes);
        self.feeds.insert(record.id, compact);
        self.tally = self.tally.max(record.tally());
    }

    /// Brings the records, names and files up to date with a commit. The new records are kept unpacked. Returns the
    /// records that are no longer among the busy ones, and should now be packed.
    pub(crate) fn apply(&mut self, updates: &[Update]) -> Vec<Arc<Record>> {
        // All old names go first, since one feed may have taken another's.
        for Update { feed, old, new } in updates {
            self.busy.retain(|busy| busy != feed);
            if let Some(name) = old.as_ref().and_then(|old| old.name()) {
                self.names.remove(&hash(name));
            }
            if let Some(old) = old {
                self.files.remove(old);
                self.with_host_list.remove(feed);
                self.with_retention.remove(feed);
                self.bytes = self.bytes.saturating_sub(old.log.bytes);
            }
            if new.is_none() {
                self.feeds.remove(feed);
            }
        }
        for record in updates.iter().filter_map(|update| update.new.as_ref()) {
            self.add(record, record.clone().into());
            self.busy.push_back(record.id);
        }
        let idle = self.busy.drain(..self.busy.len().saturating_sub(BUSY_RECORDS));
        idle.filter_map(|id| self.feeds.get(&id).map(CompactRecord::unpack)).collect()
    }
}

fn hash(name: &str) -> u128 {
    let mut start = [0; 16];
    blake3::Hasher::new().update(name.as_bytes()).finalize_xof().fill(&mut start);
    u128::from_be_bytes(start)
}

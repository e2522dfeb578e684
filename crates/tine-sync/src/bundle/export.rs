//! Choosing the items of a bundle.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use tine_feed::{
    FeedId,
    tree::{Labels, cover},
};
use tine_proto::{
    Proto,
    pb::{self, bundle_item::Kind},
};
use tine_store::{Change, FeedRecord, Op, RecoveryStep, StoreError};

use super::{Header, Storage};
use crate::limits::REPLY_SIZE;

/// The items that are still to be written.
pub struct Export {
    feeds: VecDeque<FeedId>,
    range: Range<u64>,
    current: Option<Current>,
    has_ended: bool,
}

/// The feed whose entries are being written.
struct Current {
    /// As it was when its header was written.
    record: Arc<FeedRecord>,
    left: Range<u64>,
}

impl Export {
    /// For the entries in `range` that are held of each feed.
    pub fn new(feeds: &[FeedId], range: Range<u64>) -> Self {
        Self { feeds: feeds.iter().copied().collect(), range, current: None, has_ended: false }
    }

    /// The next item, until the one that ends the bundle has been given.
    pub fn next_item<S: Storage>(&mut self, storage: &mut S) -> Result<Option<Kind>, S::Error> {
        if let Some(current) = &mut self.current
            && let Some(entries) = current.next_entries(storage)?
        {
            return Ok(Some(Kind::Entries(entries)));
        }
        self.current = None;
        let Some(feed) = self.feeds.pop_front() else {
            return Ok((!std::mem::replace(&mut self.has_ended, true)).then_some(Kind::End(true)));
        };
        let stored = storage.feed(feed)?;
        let (header, record) = (Header::describe(&stored), stored.record().clone());
        drop(stored);
        if record.recovery.as_ref().is_some_and(|recovery| recovery.handed_out < record.length()) {
            // A failing store is no reason to refuse an export, which may be what saves its entries.
            let handed_out = Op::Recovering(RecoveryStep::HandedOut(record.length()));
            _ = storage.commit(vec![Change::Feed(feed, handed_out)]);
        }
        let left = self.range.start..self.range.end.min(record.length());
        self.current = Some(Current { record, left });
        Ok(Some(Kind::Feed(header)))
    }
}

impl Current {
    fn next_entries<S: Storage>(&mut self, storage: &S) -> Result<Option<pb::BundleEntries>, S::Error> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let stored = storage.feed(self.record.id)?;
        // What a purge has put in its place need not fit the head that was written.
        let run = stored.record().held.overlapping(&self.left).next();
        let Some(run) = run.filter(|_| stored.record().is_same_copy(&self.record)) else { return Ok(None) };
        let start = run.start.max(self.left.start);
        let batch = stored.entries(start..self.left.end, REPLY_SIZE)?;
        self.left.start = start + batch.len() as u64;
        let around = cover(0..start).chain(cover(self.left.start..self.record.length()));
        let labels: Option<Vec<_>> = around.map(|vertex| stored.label(vertex)).collect();
        let labels = labels.ok_or(StoreError::DamagedEntry(start))?.to_proto();
        Ok(Some(pb::BundleEntries { start, packed: batch.packed().clone(), labels }))
    }
}

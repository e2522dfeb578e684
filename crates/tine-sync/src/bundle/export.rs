//! Choosing the items of a bundle.

use std::{
    collections::{HashSet, VecDeque},
    ops::Range,
    sync::Arc,
};

use tine_feed::{
    FeedId,
    tree::{Labels, cover},
};
use tine_proto::{
    Proto,
    pb::{self, bundle_item::Kind},
};
use tine_store::{
    AuthorOp, Change, Group, KnownFile, Membership, Reader, Record, RecoveryStep, StoreError, TagFinder,
};

use super::{Header, Storage};
use crate::limits::REPLY_SIZE;

/// The items that are still to be written.
pub struct Export {
    /// The records that are left, each with the entries that are wanted of it.
    records: VecDeque<(FeedId, Range<u64>)>,
    /// The records that only tell a group of revoked devices. They may vanish during the export, since a group drops
    /// them once it has removed the devices.
    optional: HashSet<FeedId>,
    current: Option<Current>,
    /// The files of the last feed that are left.
    files: VecDeque<KnownFile>,
    has_ended: bool,
}

/// The feed whose entries are being written.
struct Current {
    /// The record as it was when the feed's header was written.
    record: Arc<Record>,
    left: Range<u64>,
}

impl Export {
    /// Starts an export of the held entries in `range` of each feed. An identity stands for its root, its roster and
    /// its members.
    pub fn new(store: &Reader, feeds: &[FeedId], range: Range<u64>) -> Self {
        let mut records = VecDeque::new();
        let mut plain_feeds = Vec::new();
        let mut optional = HashSet::new();
        let mut required = feeds.to_vec();
        for &id in feeds {
            let Some(identity) = store.record(id).and_then(|record| record.identity().cloned()) else {
                plain_feeds.push(id);
                continue;
            };
            // A group also needs the feeds that say which of its owners' devices are revoked.
            let owner_feeds = identity.group.iter().flat_map(Group::owner_feeds);
            optional.extend(identity.group.iter().flat_map(Group::owner_feeds));
            required.extend(identity.roster);
            // In this order, the importer knows what each feed is by the time that it comes.
            records.extend(
                [id].into_iter().chain(identity.roster).chain(owner_feeds).map(|feed| (feed, 0..u64::MAX)),
            );
            for member in identity.members.iter().filter_map(|&feed| store.record(feed)) {
                // A member's pinned branch follows it, if that branch is stored as a second record.
                let branch = member.membership(id).map(Membership::source).filter(|&it| it != member.id);
                records.extend([member.id].into_iter().chain(branch).map(|feed| (feed, range.clone())));
            }
        }
        let in_identities: HashSet<FeedId> = records.iter().map(|(feed, _)| *feed).collect();
        records.extend(
            plain_feeds
                .into_iter()
                .filter(|feed| !in_identities.contains(feed))
                .map(|feed| (feed, range.clone())),
        );
        // An owner's feed is not optional if it was also named, or is the roster of a named identity.
        optional.retain(|feed| !required.contains(feed));
        Self { records, optional, current: None, files: VecDeque::new(), has_ended: false }
    }

    /// The next item: for each record its header, its entries, and then each of its files with its chunks. The last
    /// item ends the bundle, and `None` follows. An optional record that has vanished is skipped.
    pub fn next_item<S: Storage>(&mut self, storage: &mut S) -> Result<Option<Kind>, S::Error> {
        self.current.take_if(|current| {
            self.optional.contains(&current.record.id) && storage.feed(current.record.id).is_err()
        });
        if let Some(current) = &mut self.current
            && let Some(entries) = current.next_entries(storage)?
        {
            return Ok(Some(if current.record.is_file() {
                Kind::Chunks(entries)
            } else {
                Kind::Entries(entries)
            }));
        }
        self.current = None;
        while let Some(file) = self.files.pop_front() {
            let record = storage.feed(file.id).ok().map(|stored| stored.record().clone());
            if let Some(record) = record.filter(|record| !record.log.held.is_empty()) {
                let item = pb::BundleFile { index: file.index, outline: Some(record.log.outline.to_proto()) };
                self.current = Some(Current { left: 0..record.length(), record });
                return Ok(Some(Kind::File(item)));
            }
        }
        let is_gone =
            |(feed, _): &mut (FeedId, _)| self.optional.contains(feed) && storage.feed(*feed).is_err();
        while self.records.pop_front_if(is_gone).is_some() {}
        let Some((feed, range)) = self.records.pop_front() else {
            if self.has_ended {
                return Ok(None);
            }
            self.has_ended = true;
            return Ok(Some(Kind::End(true)));
        };
        let stored = storage.feed(feed)?;
        let header = Header::describe(&stored);
        let record = stored.record().clone();
        drop(stored);
        if record.recovery().is_some_and(|recovery| recovery.handed_out < record.length()) {
            // Note that a recovering feed's head has left this copy: whoever shows it later cannot vouch for it. A
            // failing store is no reason to refuse an export, which may be what saves its entries.
            let handed_out = AuthorOp::Recovering(RecoveryStep::HandedOut(record.length()));
            _ = storage.commit(vec![Change::new(feed, handed_out)]);
        }
        let left = range.start..range.end.min(record.length());
        self.files = storage.files(record.author(), left.clone()).into();
        // A file comes after the record that has its entry, which may be a pinned branch.
        let finder = TagFinder::new(record.author());
        self.files.retain(|file| is_attached_in(storage, feed, &finder, *file));
        self.current = Some(Current { record, left });
        Ok(Some(Kind::Feed(pb::BundleFeed { is_optional: self.optional.contains(&feed), ..header })))
    }
}

/// Whether `record` holds the entry at the file's index, and that entry attaches this very file.
fn is_attached_in(storage: &impl Storage, record: FeedId, finder: &TagFinder, file: KnownFile) -> bool {
    let KnownFile { feed, index, id } = file;
    let batch = storage.feed(record).ok().and_then(|stored| stored.entries(index..index + 1, 0).ok());
    let tag = batch.and_then(|batch| finder.find(index, &batch.into_entries().next()?));
    tag.is_some_and(|tag| tag.file_id(feed, index) == id)
}

impl Current {
    /// The next batch of held entries, with the labels before and after it that tie it to the exported head.
    fn next_entries<S: Storage>(&mut self, storage: &S) -> Result<Option<pb::BundleEntries>, S::Error> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let stored = storage.feed(self.record.id)?;
        // Stop if the feed was purged meanwhile: its entries may not match the exported head.
        if !stored.record().is_same_copy(&self.record) {
            return Ok(None);
        }
        let Some(run) = stored.record().log.held.overlapping(&self.left).next() else { return Ok(None) };
        let start = run.start.max(self.left.start);
        let batch = stored.entries(start..self.left.end, REPLY_SIZE)?;
        self.left.start = start + batch.len() as u64;
        let around = cover(0..start).chain(cover(self.left.start..self.record.length()));
        let labels: Option<Vec<_>> = around.map(|vertex| stored.label(vertex)).collect();
        let labels = labels.ok_or(StoreError::DamagedEntry(start))?.to_proto();
        Ok(Some(pb::BundleEntries { start, packed: batch.packed().clone(), labels }))
    }
}

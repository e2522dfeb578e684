//! Which files a node holds, and giving their space back.

use std::ops::{Range, RangeBounds};

use tine_feed::FeedId;
use tine_store::{FileOp, KnownFile};

use crate::{Error, HeldFile, Node, lookup::Lookup, model::indices};

impl Node {
    /// The files of a feed, an identity or a group that this node has written, has begun to read, or fetches unasked.
    pub fn files(&self, feed: FeedId) -> Result<Vec<HeldFile>, Error> {
        let describe = |KnownFile { feed, index, id }: KnownFile| {
            let record = self.0.store.record(id)?;
            let complete = record.log.head.is_some() && record.held_count() == record.length();
            Some(HeldFile { feed, index, bytes: record.log.bytes, complete })
        };
        Ok(self.known_files(feed, 0..u64::MAX)?.into_iter().filter_map(describe).collect())
    }

    /// Drops the files of the entries in `range`, keeps the entries, and returns of how many files something was held.
    /// They are fetched again only if they are read. Our own are dropped only if peers, asked now, say that they hold them.
    pub async fn clear_files(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Result<u64, Error> {
        let files = self.known_files(feed, indices(range))?;
        self.require_copies(&files).await?;
        self.drop_files(files).await
    }

    /// As [`clear_files`](Self::clear_files), even if this node has the only copy.
    pub async fn force_clear_files(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Result<u64, Error> {
        self.drop_files(self.known_files(feed, indices(range))?).await
    }

    /// Fails unless peers hold every chunk that this node holds of its own files among `files`.
    pub(in crate::node) async fn require_copies(&self, files: &[KnownFile]) -> Result<(), Error> {
        let held_if_own = |&file: &KnownFile| {
            let record = self.0.store.record(file.id).filter(|record| !record.log.held.is_empty())?;
            record.attachment()?.is_own.then(|| (file, record.log.held.clone()))
        };
        let (own, held): (Vec<KnownFile>, Vec<_>) = files.iter().filter_map(held_if_own).unzip();
        if own.is_empty() {
            return Ok(());
        }
        let (poll, reports) = self.poll_about(&own).await?;
        for ((KnownFile { feed, index, .. }, held), report) in own.into_iter().zip(held).zip(reports) {
            if report.first_without_copy(held, poll).is_some() {
                return Err(Error::UnconfirmedFile { feed, index });
            }
        }
        Ok(())
    }

    /// Gives a record to the files of the entries that were held before the feed fetched all files.
    /// The background task does so too.
    pub(in crate::node) async fn open_held_files(&self, feed: FeedId) -> Result<(), Error> {
        for feed in self.store().feeds_within(feed)? {
            for source in self.record(feed)?.sources().collect::<Vec<_>>() {
                while self.0.store.record(source).is_some_and(|record| record.unsearched().is_some()) {
                    self.change(source, FileOp::SearchForFiles).await?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn known_files(&self, feed: FeedId, entries: Range<u64>) -> Result<Vec<KnownFile>, Error> {
        let feeds = self.store().feeds_within(feed)?.into_iter();
        Ok(feeds.flat_map(|feed| self.0.store.files(feed, entries.clone())).collect())
    }

    /// Clears each file, and returns of how many something was held.
    async fn drop_files(&self, files: Vec<KnownFile>) -> Result<u64, Error> {
        let mut dropped = 0;
        for file in files {
            let Some(record) = self.0.store.record(file.id) else { continue };
            self.change(file.id, FileOp::ClearFile).await?;
            dropped += u64::from(!record.log.held.is_empty());
        }
        Ok(dropped)
    }
}

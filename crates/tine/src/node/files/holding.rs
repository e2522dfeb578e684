//! Which files a node holds, and giving their space back.

use std::ops::{Range, RangeBounds};

use tine_feed::FeedId;
use tine_store::{Change, FileOp, KnownFile};
use tine_sync::FeedReport;

use crate::{Error, HeldFile, Node, lookup::Lookup, model::indices, reading::FeedView};

/// Few enough that a commit fits the reserve of a full disk, and keeps no append waiting for long.
const FILES_PER_COMMIT: usize = 128;

impl Node {
    /// The files of a feed, an identity or a group that this node has written, has begun to read, or fetches unasked.
    /// Of a forked feed, they are those of the branch that is read.
    pub fn files(&self, feed: FeedId) -> Result<Vec<HeldFile>, Error> {
        self.files_in(feed, ..)
    }

    /// Those of its [`files`](Self::files) that the entries in `range` attach.
    pub fn files_in(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Result<Vec<HeldFile>, Error> {
        let range = indices(range);
        let describe = |KnownFile { feed, index, id }: KnownFile| {
            let record = self.0.store.record(id)?;
            Some(HeldFile { feed, index, bytes: record.log.bytes, complete: record.is_whole_file() })
        };
        let mut held = Vec::new();
        for member in self.store().feeds_within(feed)? {
            let (record, mut files) = (self.record(member)?, self.store().files(member, range.clone()));
            if record.fork().is_some() {
                let view =
                    FeedView::of(self.store(), member, if member == feed { None } else { Some(feed) })?;
                files.retain(|&file| view.has_file(&record, file));
            }
            held.extend(files.into_iter().filter_map(describe));
        }
        Ok(held)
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

    /// Guards against dropping the only copy. Of `files`, it takes those that this node has attached itself, and fails
    /// unless peers, asked now, say that they hold every chunk that is held here.
    pub(in crate::node) async fn require_copies(&self, files: &[KnownFile]) -> Result<(), Error> {
        match self.without_copies(files).await?.first() {
            Some(&KnownFile { feed, index, .. }) => Err(Error::UnconfirmedFile { feed, index }),
            None => Ok(()),
        }
    }

    /// Those of `files` that are this node's own, and of which it holds a chunk that no peer, asked now, says it holds.
    pub(in crate::node) async fn without_copies(&self, files: &[KnownFile]) -> Result<Vec<KnownFile>, Error> {
        let with_chunks_if_own = |&file: &KnownFile| {
            let record = self.0.store.record(file.id).filter(|record| !record.log.held.is_empty())?;
            record.attachment()?.is_own.then(|| (file, record.log.held.clone()))
        };
        let (own_files, held): (Vec<KnownFile>, Vec<_>) = files.iter().filter_map(with_chunks_if_own).unzip();
        if own_files.is_empty() {
            return Ok(Vec::new());
        }
        let (poll, reports) = self.poll_about(&own_files).await?;
        let if_without_copy =
            |((file, held), report): (_, FeedReport)| report.first_without_copy(held, poll).map(|_| file);
        Ok(own_files.into_iter().zip(held).zip(reports).filter_map(if_without_copy).collect())
    }

    /// When the setting `all_files` is turned on, the entries that are held already must be searched for the files that
    /// they attach. Each file that is found gets a record, which makes the engine fetch it. This finishes that search
    /// for a feed or for all members of an identity, pinned branches included.
    ///
    /// The background task does the same search, but a caller of this knows when it is done.
    pub(in crate::node) async fn open_held_files(&self, feed: FeedId) -> Result<(), Error> {
        for feed in self.store().feeds_within(feed)? {
            for record_id in self.record(feed)?.sources().collect::<Vec<_>>() {
                while self.0.store.record(record_id).is_some_and(|record| record.unsearched().is_some()) {
                    // Each commit searches only the next few entries.
                    self.change(record_id, FileOp::SearchForFiles).await?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn known_files(&self, feed: FeedId, entries: Range<u64>) -> Result<Vec<KnownFile>, Error> {
        let feeds = self.store().feeds_within(feed)?.into_iter();
        Ok(feeds.flat_map(|feed| self.0.store.files(feed, entries.clone())).collect())
    }

    /// Clears each file that is not cleared yet, and returns of how many something was held.
    async fn drop_files(&self, files: Vec<KnownFile>) -> Result<u64, Error> {
        let mut dropped = 0;
        for files in files.chunks(FILES_PER_COMMIT) {
            let mut records: Vec<_> = files.iter().filter_map(|file| self.0.store.record(file.id)).collect();
            records.retain(|record| !record.is_cleared_file());
            if records.is_empty() {
                continue;
            }
            let outcomes = self
                .commit_all(records.iter().map(|file| Change::new(file.id, FileOp::ClearFile)).collect())
                .await?;
            // The only refusal is of a file that has been purged meanwhile.
            let cleared = records.iter().zip(outcomes).filter(|(_, outcome)| outcome.is_ok());
            dropped += cleared.filter(|(record, _)| !record.log.held.is_empty()).count() as u64;
        }
        self.give_back_space().await.map(|()| dropped)
    }
}

//! Getting a file's chunks for a reader: fetched if need be, opened, and checked against the entry.

use std::{collections::VecDeque, ops::Range, time::Duration};

use bytes::Bytes;
use tine_feed::{CHUNK_SIZE, FeedId, Sealer, chunk_count, tree::Checkpoint};
use tine_net::Request;
use tokio::sync::oneshot;

use crate::{
    Entry, Error, FileInfo, Node,
    model::Chunks,
    node::{DEFAULT_TIMEOUT, Reading},
    reading::{Missing, ReadOptions},
    threads::messages::ToEngine,
};

pub(crate) const CHUNK: u64 = CHUNK_SIZE as u64;
/// The most chunks that are fetched ahead of a reader: 256 MiB.
const MAX_AHEAD: u64 = 4096;

pub(crate) struct Source {
    node: Node,
    feed: FeedId,
    index: u64,
    pub(crate) info: FileInfo,
    /// The id of the file's record, and the head that it must have.
    id: FeedId,
    head: Checkpoint,
    sealer: Sealer,
    timeout: Option<Duration>,
    /// The chunks that are being fetched.
    window: Option<(Reading, Range<u64>)>,
    /// The chunk at which the reader last began to read in order.
    run_start: u64,
    /// The hash of the first `hashed` chunks.
    hasher: blake3::Hasher,
    hashed: u64,
}

impl Source {
    /// Fails if the entry attaches no file. An empty file is never fetched, so its hash is checked here.
    pub(crate) fn new(node: Node, entry: &Entry, timeout: Option<Duration>) -> Result<Self, Error> {
        let Entry { feed, index, .. } = *entry;
        let info = entry.file.as_deref().cloned().ok_or(Error::NoFile { feed, index })?;
        let Chunks { id, digest, key } = info.chunks.clone().ok_or(Error::NoFile { feed, index })?;
        if info.size == 0 && blake3::hash(&[]) != info.blake3 {
            return Err(Error::BadFile { feed, index });
        }
        Ok(Self {
            node,
            feed,
            index,
            id,
            head: Checkpoint { length: chunk_count(info.size), digest },
            info,
            sealer: Sealer::new(feed, key.as_ref()),
            timeout,
            window: None,
            run_start: 0,
            hasher: blake3::Hasher::new(),
            hashed: 0,
        })
    }

    /// One or more chunks, from the first that `needed` reaches into. No chunk past the byte `end` is fetched.
    pub(crate) async fn read(&mut self, needed: Range<u64>, end: u64) -> Result<VecDeque<Bytes>, Error> {
        let first = needed.start / CHUNK;
        let outcome = self.read_from(first, needed.end.div_ceil(CHUNK), end.div_ceil(CHUNK)).await;
        outcome.map_err(|error| {
            self.window = None;
            self.as_error_of_file(error, needed.start)
        })
    }

    /// Reads some consecutive chunks from chunk `first` on. The caller needs those below `needed_end`, and none from
    /// `end` on. If the range that is being fetched (`window`) starts at `first`, it goes on in that. Otherwise it
    /// begins to fetch a new range, which may reach ahead of what is needed.
    async fn read_from(&mut self, first: u64, needed_end: u64, end: u64) -> Result<VecDeque<Bytes>, Error> {
        let (mut reading, window) = match self.window.take() {
            Some((reading, window)) if window.start == first && !window.is_empty() => (reading, window),
            old_window => {
                // Unless the reader has just used up the old range, it has jumped, and reads in order only from here.
                if old_window.is_none_or(|(_, window)| window.start != first) {
                    self.run_start = first;
                }
                // The longer a reader has gone on in order, the further it is likely to go on.
                let window_size = (needed_end - first).max(first - self.run_start).clamp(1, MAX_AHEAD);
                self.begin(first..end.min(first + window_size)).await?
            }
        };
        let run = reading.next_run().await?.ok_or(Error::Overtaken(self.feed))?;
        self.window = Some((reading, first + run.len() as u64..window.end));
        run.into_iter().map(|found| self.open(found.entry.index, found.entry.data)).collect()
    }

    /// Starts reading `chunks`, once the file's record has a head and that is the one which the entry names. If some
    /// chunks are not held, the network is told to hurry.
    async fn begin(&self, chunks: Range<u64>) -> Result<(Reading, Range<u64>), Error> {
        let head_in_time =
            tokio::time::timeout(self.timeout.unwrap_or(DEFAULT_TIMEOUT), self.stored_head(chunks.start));
        let is_held =
            self.node.record(self.id).is_ok_and(|record| record.held_until(chunks.start) >= chunks.end);
        if !is_held {
            self.node.tell_network(Request::Hurry(self.feed)).await?;
        }
        let missing = Missing { feed: self.id, record: self.id, index: chunks.start };
        if head_in_time.await.map_err(|_| self.node.not_fetched(missing, None))?? != self.head {
            return Err(self.bad_file());
        }
        let mut reading = Reading::of(&self.node, self.id, ReadOptions::as_stored(chunks.clone()));
        reading.timeout = self.timeout;
        Ok((reading, chunks))
    }

    /// Waits until the file's record has a head, and gives it. The record is made if there is none, and chunk `first`
    /// is demanded of the peers. The first peer that has any chunk sends the head, with the labels that prove chunks.
    async fn stored_head(&self, first: u64) -> Result<Checkpoint, Error> {
        let (node, mut changes) = (&self.node, self.node.0.hub.watch(self.id));
        match node.0.store.record(self.id).filter(|record| record.is_file()) {
            Some(record) if let Some(head) = record.log.head => return Ok(head.checkpoint()),
            Some(_) => node.ask_about(self.id).await?,
            None => node.open_record(self.feed, self.index).await?,
        }
        // The demand lasts until `_waiting` is dropped. While it does, the node looks for more peers.
        let (_waiting, wanted) = oneshot::channel();
        let demand = ToEngine::Demand { feed: self.id, range: first..first + 1, wanted };
        node.0.senders.engine.send(demand).await.map_err(|_| Error::Stopped)?;
        loop {
            let record = node.record(self.id)?;
            match record.log.head {
                Some(head) => return Ok(head.checkpoint()),
                None if !record.followed => return Err(Error::NotFollowed(self.feed)),
                None => node.changed(&mut changes).await?,
            }
        }
    }

    /// Decrypts one chunk if need be, and checks its size. Once all chunks have been read in order, it also checks the
    /// hash of the whole file.
    fn open(&mut self, chunk_index: u64, stored: Bytes) -> Result<Bytes, Error> {
        let is_encrypted = self.info.chunks.as_ref().is_some_and(|chunks| chunks.key.is_some());
        let bytes = if is_encrypted {
            self.sealer.open(chunk_index, &stored).ok().flatten().ok_or_else(|| self.bad_file())?.into()
        } else {
            stored
        };
        if bytes.len() as u64 != self.info.size.saturating_sub(chunk_index * CHUNK).min(CHUNK) {
            return Err(self.bad_file());
        }
        if chunk_index == self.hashed {
            self.hasher.update(&bytes);
            self.hashed += 1;
        }
        // The tree proves each chunk. This catches an author whose entry gives the hash of other bytes.
        if self.hashed == self.head.length && self.hasher.finalize() != self.info.blake3 {
            return Err(self.bad_file());
        }
        Ok(bytes)
    }

    fn bad_file(&self) -> Error {
        Error::BadFile { feed: self.feed, index: self.index }
    }

    /// Rewrites an error about the file's record to name the file's entry, by which users know it.
    fn as_error_of_file(&self, error: Error, offset: u64) -> Error {
        let Self { feed, index, .. } = *self;
        match error {
            Error::Unavailable { .. } => Error::FileUnavailable { feed, index, offset },
            Error::Damaged { .. } => Error::DamagedFile { feed, index },
            Error::Quota { reason, of_store, .. } => {
                let reason = format!(
                    "{reason}. Whatever has come of the file of entry {index} takes up room until it is cleared"
                );
                Error::Quota { feed, reason, of_store }
            }
            Error::NotFollowed(_) => Error::NotFollowed(feed),
            Error::UnknownFeed(_) | Error::Overtaken(_) => Error::Overtaken(feed),
            other => other,
        }
    }
}

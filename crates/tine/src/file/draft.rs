//! Cutting a file into chunks and storing them, before any entry attaches it.

use std::{pin::Pin, time::Duration};

use bytes::Bytes;
use futures::future::try_join;
use tine_feed::{Batch, CHUNK_SIZE, FeedId, ReadKey, Sealer};
use tine_proto::FileEntry;
use tine_store::FileOp;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    runtime::Handle,
};

use crate::{Error, Node, lookup::Lookup, tasks::blocking};

/// How many chunks go into one commit. Other appends wait for one such commit at most.
const CHUNKS_IN_A_PIECE: usize = 16;
const PIECE_SIZE: usize = CHUNKS_IN_A_PIECE * CHUNK_SIZE;
/// How soon dropping a draft is tried again, if the disk is too full even for that.
const RETRY_DELAY: Duration = Duration::from_secs(2);

/// Chunks that no entry attaches yet. They are deleted when this value is dropped, or else at the node's next start.
pub(crate) struct FileDraft {
    node: Node,
    pub(crate) id: FeedId,
    /// The feed that its chunks are sealed for.
    pub(crate) feed: FeedId,
    key: Option<ReadKey>,
    size: u64,
    blake3: [u8; 32],
    is_kept: bool,
}

/// Where the bytes of a draft come from.
pub(crate) enum Input<'a> {
    Stream(Pin<Box<dyn AsyncRead + Send + 'a>>),
    /// A draft that was made for another feed.
    Draft(FileDraft),
}

impl FileDraft {
    /// Stores all of `input` as a draft with a random id. If `feed` is private or in a group, the chunks are encrypted
    /// under a new key. Each piece of the input is read while the one before it goes to disk.
    pub(crate) async fn write(node: &Node, feed: FeedId, mut input: Input<'_>) -> Result<Self, Error> {
        let record = node.record(feed)?;
        let mut id = FeedId([0; 32]);
        let is_encrypted = record.read_key().is_some() || record.group().is_some();
        let key = is_encrypted.then(ReadKey::generate).transpose().map_err(Error::System)?;
        getrandom::fill(&mut id.0).map_err(|cause| Error::System(std::io::Error::other(cause)))?;
        let chunker = Chunker::new(feed, key.as_ref());
        let mut draft = Self { node: node.clone(), id, feed, key, size: 0, blake3: [0; 32], is_kept: false };

        let (mut chunks, mut chunker) = input.next_chunks(chunker).await?;
        while !chunks.is_empty() {
            let commit = node.change(id, FileOp::AddChunks { feed, chunks });
            (_, (chunks, chunker)) = try_join(commit, input.next_chunks(chunker)).await?;
        }
        (draft.size, draft.blake3) = (chunker.size, chunker.hasher.finalize().into());
        Ok(draft)
    }

    /// The entry that attaches this file.
    pub(crate) fn entry(&self, name: String, media_type: String, text: Bytes) -> Result<FileEntry, Error> {
        let (digest, key) = (self.node.record(self.id)?.checkpoint().digest, self.key.clone());
        Ok(FileEntry { name, media_type, size: self.size, blake3: self.blake3, digest, key, text })
    }

    /// Keeps the chunks from being deleted. Call it once the file's entry is appended.
    pub(crate) fn keep(mut self) {
        self.is_kept = true;
    }

    /// Reads back and decrypts up to [`CHUNKS_IN_A_PIECE`] of the draft's chunks, from chunk `first` on.
    async fn read_piece(&self, first: u64) -> Result<Vec<u8>, Error> {
        let (node, id, sealer) = (self.node.clone(), self.id, Sealer::new(self.feed, self.key.as_ref()));
        blocking(move || {
            let (stored, mut piece) = (node.store().require_feed(id)?, Vec::with_capacity(PIECE_SIZE));
            for index in first..stored.record().length().min(first + CHUNKS_IN_A_PIECE as u64) {
                let damaged = || Error::from(tine_store::StoreError::DamagedEntry(index));
                let chunk = stored.entry(index).ok_or_else(damaged)?;
                let opened = sealer.open(index, &chunk).map_err(|_| damaged())?;
                piece.extend_from_slice(opened.as_deref().unwrap_or(&chunk));
            }
            Ok(piece)
        })
        .await
    }
}

impl Drop for FileDraft {
    /// Unless the draft is kept, deletes its chunks in a task of its own, which retries while the store is failing.
    fn drop(&mut self) {
        if self.is_kept {
            return;
        }
        let Ok(runtime) = Handle::try_current() else { return };
        let (shared, id) = (std::sync::Arc::downgrade(&self.node.0), self.id);
        runtime.spawn(async move {
            while let Some(node) = shared.upgrade().map(Node)
                && let Err(Error::Store(_)) = node.change(id, FileOp::ClearFile).await
            {
                drop(node);
                tokio::time::sleep(RETRY_DELAY).await;
            }
        });
    }
}

impl Input<'_> {
    /// Reads the next [`PIECE_SIZE`] bytes, and gives them as chunks; at the end, the batch is empty. `chunker` is
    /// passed in and back out because it does its work on another thread.
    async fn next_chunks(&mut self, mut chunker: Chunker) -> Result<(Batch, Chunker), Error> {
        if chunker.has_ended {
            return Ok((Batch::default(), chunker));
        }
        let piece = match self {
            Self::Stream(source) => {
                let mut piece = Vec::with_capacity(PIECE_SIZE);
                source.take(PIECE_SIZE as u64).read_to_end(&mut piece).await.map_err(Error::Source)?;
                piece
            }
            Self::Draft(draft) => draft.read_piece(chunker.size / CHUNK_SIZE as u64).await?,
        };
        blocking(move || Ok((chunker.cut(&piece)?, chunker))).await
    }
}

/// Cuts a file into chunks, and hashes it.
struct Chunker {
    sealer: Sealer,
    hasher: Box<blake3::Hasher>,
    size: u64,
    has_ended: bool,
}

impl Chunker {
    fn new(feed: FeedId, key: Option<&ReadKey>) -> Self {
        Self { sealer: Sealer::new(feed, key), hasher: Box::default(), size: 0, has_ended: false }
    }

    /// Hashes the next piece of the file, and gives its chunks, sealed if there is a key. A piece that is not full is
    /// the last.
    fn cut(&mut self, piece: &[u8]) -> Result<Batch, Error> {
        let first = self.size / CHUNK_SIZE as u64;
        self.hasher.update(piece);
        self.size += piece.len() as u64;
        self.has_ended = piece.len() < PIECE_SIZE;
        // An empty file has one empty chunk, since an empty tree has no head.
        let chunks = if self.size == 0 {
            Batch::from_entries([piece])
        } else {
            Batch::from_entries(piece.chunks(CHUNK_SIZE))
        };
        Ok(self.sealer.seal(first, chunks?).map_err(Error::System)??)
    }
}

//! Attaching a file: its chunks go into a draft, and the last commit adds the entry and gives the draft its place.

use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, try_join};
use tine_feed::{Batch, CHUNK_SIZE, FeedId, ReadKey, Sealer};
use tine_proto::{FileEntry, MAX_FILE_NAME_SIZE};
use tine_store::{Op, Terms};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    runtime::Handle,
};

use crate::{Error, Node, lookup::Lookup, tasks::blocking};

/// How much goes into one commit. Other appends wait for one such commit at most.
const PIECE_SIZE: usize = 32 * CHUNK_SIZE;
const MAX_TEXT_SIZE: usize = 64 << 10;
/// How often a draft is dropped anew, while the disk is too full even for that.
const RETRY_DELAY: Duration = Duration::from_secs(2);

impl Node {
    /// Appends an entry that attaches all that `source` gives, and returns the feed's length with it, once the
    /// file and the entry are on disk. It takes an identity or a group as [`append`](Self::append) does.
    ///
    /// In a private feed or a group, the file is encrypted under a key of its own. Until the end, nobody else sees
    /// any of it. If the future is dropped or the node is killed before then, its space is free again.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # use tokio::io::{AsyncReadExt, AsyncSeekExt};
    /// # let node = tine::Node::in_memory().start().await?;
    /// let feed = node.create("clips").await?;
    /// let length = node.attach(feed, "hello.txt", &b"hello, world"[..]).text("a greeting").await?;
    ///
    /// let mut file = node.open_file(feed, length - 1).await?;
    /// assert_eq!((file.info().size, file.info().media_type.as_str()), (12, "text/plain"));
    /// file.seek(std::io::SeekFrom::End(-5)).await?;
    /// let mut end = String::new();
    /// file.read_to_string(&mut end).await?;
    /// assert_eq!(end, "world");
    /// # Ok(()) }
    /// ```
    pub fn attach<'a>(&self, feed: FeedId, name: &str, source: impl AsyncRead + Send + 'a) -> Attaching<'a> {
        let media_type = mime_guess::from_path(name).first_raw().unwrap_or("application/octet-stream");
        Attaching {
            node: self.clone(),
            feed,
            source: Box::pin(source),
            name: name.into(),
            media_type: media_type.into(),
            text: Bytes::new(),
        }
    }
}

/// The options of [`Node::attach`]. Await it.
#[must_use = "nothing is attached until this is awaited"]
pub struct Attaching<'a> {
    node: Node,
    feed: FeedId,
    source: std::pin::Pin<Box<dyn AsyncRead + Send + 'a>>,
    name: String,
    media_type: String,
    text: Bytes,
}

impl Attaching<'_> {
    /// What the entry says beside the file, in up to 64 KiB.
    pub fn text(self, text: impl AsRef<[u8]>) -> Self {
        Self { text: Bytes::copy_from_slice(text.as_ref()), ..self }
    }

    /// The file's media type. By default it is guessed from the name.
    pub fn media_type(self, media_type: impl Into<String>) -> Self {
        Self { media_type: media_type.into(), ..self }
    }

    async fn run(mut self) -> Result<u64, Error> {
        self.check_description()?;
        let (node, feed) = (self.node.clone(), self.node.store().written_for(self.feed)?);
        // What would refuse the entry is found before the file is read.
        node.append_on(self.feed, Batch::default(), Terms::default()).await?;
        let record = node.record(feed)?;
        let is_encrypted = record.read_key.is_some() || record.group.is_some();
        let key = is_encrypted.then(ReadKey::generate).transpose().map_err(Error::System)?;

        let draft = Draft::new(&node)?;
        let chunker = self.write_chunks(&draft, feed, Chunker::new(feed, key.as_ref())).await?;
        let entry = FileEntry {
            name: self.name,
            media_type: self.media_type,
            size: chunker.size,
            blake3: chunker.hasher.finalize().into(),
            digest: node.record(draft.id)?.checkpoint().digest,
            key,
            text: self.text,
        };
        let terms = Terms { draft: Some(draft.id), ..Terms::default() };
        let length = node.append_on(self.feed, Batch::from_entries([entry.encode(feed)])?, terms).await?;
        draft.keep();
        Ok(length)
    }

    fn check_description(&self) -> Result<(), Error> {
        if self.name.len().max(self.media_type.len()) > MAX_FILE_NAME_SIZE {
            return Err(Error::Unattachable(
                "its name and its media type may have 255 bytes each; shorten them",
            ));
        }
        if self.media_type.parse::<mime_guess::Mime>().is_err() {
            return Err(Error::Unattachable("its media type must look like video/mp4"));
        }
        if self.text.len() > MAX_TEXT_SIZE {
            return Err(Error::Unattachable("its text may have 64 KiB; append a longer one by itself"));
        }
        Ok(())
    }

    /// Reads each piece while the one before it goes to disk.
    async fn write_chunks(
        &mut self,
        draft: &Draft,
        feed: FeedId,
        chunker: Chunker,
    ) -> Result<Chunker, Error> {
        let (mut chunks, mut chunker) = self.next_piece(chunker).await?;
        while !chunks.is_empty() {
            let commit = draft.node.change(draft.id, Op::AddChunks { feed, chunks });
            (_, (chunks, chunker)) = try_join(commit, self.next_piece(chunker)).await?;
        }
        Ok(chunker)
    }

    async fn next_piece(&mut self, mut chunker: Chunker) -> Result<(Batch, Chunker), Error> {
        if chunker.has_ended {
            return Ok((Batch::default(), chunker));
        }
        let mut piece = Vec::with_capacity(PIECE_SIZE);
        (&mut self.source).take(PIECE_SIZE as u64).read_to_end(&mut piece).await.map_err(Error::Source)?;
        blocking(move || Ok((chunker.cut(&piece)?, chunker))).await
    }
}

impl<'a> IntoFuture for Attaching<'a> {
    type Output = Result<u64, Error>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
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

    /// A piece that is not full is the last.
    fn cut(&mut self, piece: &[u8]) -> Result<Batch, Error> {
        let first = self.size / CHUNK_SIZE as u64;
        self.hasher.update(piece);
        self.size += piece.len() as u64;
        self.has_ended = piece.len() < PIECE_SIZE;
        let chunks = if self.size == 0 {
            Batch::from_entries([piece])
        } else {
            Batch::from_entries(piece.chunks(CHUNK_SIZE))
        };
        Ok(self.sealer.seal(first, chunks?).map_err(Error::System)??)
    }
}

/// Chunks that no entry attaches yet. They are dropped with this, or else at the node's next start.
struct Draft {
    node: Node,
    id: FeedId,
    is_kept: bool,
}

impl Draft {
    fn new(node: &Node) -> Result<Self, Error> {
        let mut id = FeedId([0; 32]);
        getrandom::fill(&mut id.0).map_err(|cause| Error::System(std::io::Error::other(cause)))?;
        Ok(Self { node: node.clone(), id, is_kept: false })
    }

    fn keep(mut self) {
        self.is_kept = true;
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let Some(runtime) = Handle::try_current().ok().filter(|_| !self.is_kept) else { return };
        let (shared, id) = (std::sync::Arc::downgrade(&self.node.0), self.id);
        runtime.spawn(async move {
            while let Some(node) = shared.upgrade().map(Node)
                && let Err(Error::Store(_)) = node.change(id, Op::ClearFile).await
            {
                drop(node);
                tokio::time::sleep(RETRY_DELAY).await;
            }
        });
    }
}

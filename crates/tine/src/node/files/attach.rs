//! Attaching a file: its chunks go into a draft, and the last commit adds the entry and gives the draft its place.

use bytes::Bytes;
use futures::future::BoxFuture;
use tine_feed::{Batch, FeedId};
use tine_proto::MAX_FILE_NAME_SIZE;
use tine_store::AppendTerms;
use tokio::io::AsyncRead;

use crate::{
    Error, Node,
    file::draft::{FileDraft, Input},
    lookup::Lookup,
};

const MAX_TEXT_SIZE: usize = 64 << 10;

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

    /// Stores the file as a draft, and then appends the entry that attaches it.
    async fn run(self) -> Result<u64, Error> {
        self.check_description()?;
        let Self { node, feed: target, source, name, media_type, text } = self;
        // An empty append finds whatever would refuse the entry, before the file is read.
        node.append_on(target, Batch::default(), AppendTerms::default()).await?;
        let mut draft =
            FileDraft::write(&node, node.store().written_for(target)?, Input::Stream(source)).await?;
        loop {
            let entry = draft.entry(name.clone(), media_type.clone(), text.clone())?;
            let terms = AppendTerms { draft: Some(draft.id), ..AppendTerms::default() };
            let outcome =
                node.append_on(target, Batch::from_entries([entry.encode(draft.feed)])?, terms).await;
            match (outcome, node.store().written_for(target)) {
                // This node has moved to another feed meanwhile. Chunks are bound to their feed, so they are stored
                // anew.
                (Err(Error::Overtaken(_)), Ok(feed)) if feed != draft.feed => {
                    draft = FileDraft::write(&node, feed, Input::Draft(draft)).await?;
                }
                (outcome, _) => return outcome.inspect(|_| draft.keep()),
            }
        }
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
}

impl<'a> IntoFuture for Attaching<'a> {
    type Output = Result<u64, Error>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

//! Finding the file of an entry.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::FeedId;
use tine_store::{Change, FileOp};

use crate::{Entry, Error, FileReader, Node, file::Source, node::reading::DEFAULT_TIMEOUT};

impl Node {
    /// A reader of the file that the entry at `index` attaches. Like a read, it fetches the entry if need be.
    /// The file's bytes are fetched as they are read, verified, and kept.
    ///
    /// In an identity or a group, several members may have a file at that index. Then name the [member](OpenFile::member).
    pub fn open_file(&self, feed: FeedId, index: u64) -> OpenFile {
        OpenFile { node: self.clone(), feed, index, member: None, timeout: None }
    }

    /// Makes the record in which the file of a held entry is stored, on the feed's own branch and on any pinned one.
    pub(crate) async fn open_record(&self, feed: FeedId, index: u64) -> Result<(), Error> {
        let open = |source| Change::new(source, FileOp::OpenFiles(index..index + 1));
        self.commit_all(self.record(feed)?.sources().map(open).collect()).await.map(drop)
    }
}

/// The options of [`Node::open_file`]. Await it.
#[must_use = "nothing is opened until this is awaited"]
pub struct OpenFile {
    node: Node,
    feed: FeedId,
    index: u64,
    member: Option<FeedId>,
    timeout: Option<Duration>,
}

impl OpenFile {
    /// Takes the entry whose [`feed`](Entry::feed) this is. Opening that feed itself is not the same: after a fork,
    /// it may be on another branch than the identity's.
    pub fn member(self, member: FeedId) -> Self {
        Self { member: Some(member), ..self }
    }

    /// How long to wait for the entry, and then for each part of the file. By default it is 10 seconds
    /// without progress.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// The one entry at `index` that attaches a file. An identity may have an entry there in each member, so a failure
    /// to read one counts only if no file is found.
    async fn find_entry(&self) -> Result<Entry, Error> {
        let Self { node, feed, index, member, timeout } = self;
        let (feed, index) = (*feed, *index);
        let needs_no_sync = |status: crate::FeedStatus| status.writable || status.length > index;
        // A file is often asked for as soon as its author has told of it, before the new head has come. So catch up
        // first, unless the feed is our own or is long enough already.
        if !needs_no_sync(node.feed(feed).await?) {
            _ = node.sync(feed).entries_only().timeout(timeout.unwrap_or(DEFAULT_TIMEOUT)).await;
        }
        let mut entries = node.read(feed, index..=index);
        if let Some(timeout) = timeout {
            entries = entries.timeout(*timeout);
        }
        let mut with_files = Vec::new();
        let mut failure = None;
        let mut has_entry_without_file = false;
        while let Some(entry) = entries.next().await {
            match entry {
                Ok(entry) if member.is_some_and(|member| member != entry.feed) => {}
                Ok(entry) if entry.file.is_none() => has_entry_without_file = true,
                Ok(entry) if member.is_some() => return Ok(entry),
                Ok(entry) => with_files.push(entry),
                Err(error) => failure = Some(error),
            }
        }
        if with_files.len() > 1 {
            return Err(Error::AmbiguousFile {
                identity: feed,
                index,
                feeds: with_files.iter().map(|entry| entry.feed).collect(),
            });
        }
        let absence = if has_entry_without_file {
            Error::NoFile { feed, index }
        } else {
            Error::NoEntry { feed, index }
        };
        with_files.pop().ok_or(failure.unwrap_or(absence))
    }
}

impl IntoFuture for OpenFile {
    type Output = Result<FileReader, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let entry = self.find_entry().await?;
            let source = Source::new(self.node, &entry, self.timeout)?;
            Ok(FileReader::new(entry, source))
        })
    }
}

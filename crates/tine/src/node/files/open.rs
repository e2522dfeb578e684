//! Finding the file of an entry.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::FeedId;
use tine_store::{Change, Op};

use super::{FileReader, source::Source};
use crate::{Entry, Error, Node, node::read::DEFAULT_TIMEOUT};

impl Node {
    /// A reader of the file that the entry at `index` attaches. Like a read, it fetches the entry if need be.
    /// The file's bytes are fetched as they are read, verified, and kept.
    ///
    /// For an identity or a group, just one of its members may have a file at that index. An
    /// [`Entry`]'s own `feed` always finds it.
    pub fn open_file(&self, feed: FeedId, index: u64) -> OpenFile {
        OpenFile { node: self.clone(), feed, index, timeout: None }
    }

    /// Gives a record to the file of an entry that is held.
    pub(super) async fn open_record(&self, feed: FeedId, index: u64) -> Result<(), Error> {
        let open = |source| Change::Feed(source, Op::OpenFiles(index..index + 1));
        self.commit_all(self.record(feed)?.sources().map(open).collect()).await.map(drop)
    }
}

/// The options of [`Node::open_file`]. Await it.
#[must_use = "nothing is opened until this is awaited"]
pub struct OpenFile {
    node: Node,
    feed: FeedId,
    index: u64,
    timeout: Option<Duration>,
}

impl OpenFile {
    /// How long to wait for the entry, and then for each part of the file. By default it is 10 seconds
    /// without progress.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    async fn find_entry(&self) -> Result<Entry, Error> {
        let Self { node, feed, index, timeout } = self;
        let (feed, index) = (*feed, *index);
        let has_it = |status: crate::FeedStatus| status.writable || status.length > index;
        // A file is often asked for as soon as its author has told of it.
        if !has_it(node.feed(feed).await?) {
            _ = node.sync(feed).entries_only().timeout(timeout.unwrap_or(DEFAULT_TIMEOUT)).await;
        }
        let mut entries = node.read(feed, index..=index);
        if let Some(timeout) = timeout {
            entries = entries.timeout(*timeout);
        }
        let (mut found, mut failure, mut has_entry) = (Vec::new(), None, false);
        while let Some(entry) = entries.next().await {
            has_entry |= entry.is_ok();
            match entry {
                Ok(entry) => found.extend(entry.file.is_some().then_some(entry)),
                Err(error) => failure = Some(error),
            }
        }
        if found.len() > 1 {
            return Err(Error::AmbiguousFile {
                identity: feed,
                index,
                feeds: found.iter().map(|it| it.feed).collect(),
            });
        }
        let absence = if has_entry { Error::NoFile { feed, index } } else { Error::NoEntry { feed, index } };
        found.pop().ok_or(failure.unwrap_or(absence))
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

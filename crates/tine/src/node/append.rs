//! Appending, perhaps only on a condition.

use futures::future::BoxFuture;
use tine_feed::{Batch, FeedId};
use tine_store::{BookmarkMove, Op, Terms};

use crate::{Bookmarks, Error, Node, model::excerpt};

const MAX_BOOKMARK_TEXT: usize = 256;

impl Node {
    /// Appends an entry, and returns the feed's length with it, once it is on disk.
    ///
    /// For an identity or a group, it goes to this node's own feed in it. In a group, the entry is encrypted for
    /// the present members, and its index is one less than the length.
    ///
    /// Appends that wait together share a commit and a signature. If the future is dropped, the
    /// entry is either appended whole or not at all.
    pub async fn append(&self, feed: FeedId, entry: impl AsRef<[u8]>) -> Result<u64, Error> {
        self.append_batch(feed, Batch::from_entries([entry])?).await
    }

    /// Appends all of the entries or none, and returns the feed's length with them.
    pub async fn append_batch(&self, feed: FeedId, batch: Batch) -> Result<u64, Error> {
        self.append_on(feed, batch, Terms::default()).await
    }

    /// As [`append_batch`](Self::append_batch), but only if the conditions that are added to it hold.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # use tine::{Batch, Error};
    /// # let node = tine::Node::in_memory().start().await?;
    /// let feed = node.create("ledger").await?;
    /// node.append_if(feed, Batch::from_entries(["first"])?).at(0).await?;
    /// let late = node.append_if(feed, Batch::from_entries(["also first"])?).at(0).await;
    /// assert!(matches!(late, Err(Error::OtherLength { length: 1, .. })));
    /// # Ok(()) }
    /// ```
    pub fn append_if(&self, feed: FeedId, batch: Batch) -> Appending {
        Appending { node: self.clone(), feed, batch, terms: Terms::default() }
    }

    /// Where the writers of an own feed have got to. See [`Appending::bookmark`].
    pub fn bookmarks(&self, feed: FeedId) -> Result<Bookmarks, Error> {
        Ok(Bookmarks::of(&*self.record(self.written_for(feed)?)?))
    }

    pub(super) async fn append_on(&self, feed: FeedId, batch: Batch, terms: Terms) -> Result<u64, Error> {
        let feed = self.written_for(feed)?;
        let file = self.key_file(feed).await?;
        let op = Op::Append { key: file.key.clone(), batch, terms };
        match file.group {
            Some(group) => self.post(group, feed, op).await,
            None => self.change(feed, op).await,
        }
    }
}

/// The conditions of [`Node::append_if`]. Await it.
#[must_use = "nothing is appended until this is awaited"]
pub struct Appending {
    node: Node,
    feed: FeedId,
    batch: Batch,
    terms: Terms,
}

impl Appending {
    /// Only if the feed has this length. Of racing appends at one length, exactly one is made.
    pub fn at(mut self, length: u64) -> Self {
        self.terms.at = Some(length);
        self
    }

    /// Only if the bookmark `name` has the value `from`, or for `None` does not exist. It is set to `to` in the
    /// same commit, so a writer that has crashed can see what went in, whatever others have appended.
    ///
    /// Names and values have up to 256 bytes, and stay on this node. A feed keeps the 256 bookmarks that moved
    /// last, and apart from them 32 whose names start with `~`, for writers that come and go.
    pub fn bookmark(mut self, name: &str, from: Option<&str>, to: &str) -> Self {
        self.terms.bookmark =
            Some(BookmarkMove { name: name.into(), from: from.map(Into::into), to: to.into() });
        self
    }
}

impl IntoFuture for Appending {
    type Output = Result<u64, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            if let Some(BookmarkMove { name, to, .. }) = &self.terms.bookmark
                && name.len().max(to.len()) > MAX_BOOKMARK_TEXT
            {
                let reason = "a bookmark's name and value have at most 256 bytes each";
                return Err(Error::InvalidName { name: excerpt(name), reason });
            }
            self.node.append_on(self.feed, self.batch, self.terms).await
        })
    }
}

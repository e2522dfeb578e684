//! Appending, perhaps only on a condition.

use std::time::Duration;

use futures::future::BoxFuture;
use tine_feed::{Batch, FeedId};
use tine_store::{AppendTerms, AuthorOp, BookmarkMove};
use tokio::time::{Instant, timeout_at};

use crate::{Bookmarks, Error, IdentityState, Node, lookup::Lookup, model::excerpt, tasks::blocking};

/// How long a message waits for a roster that is announced and has not arrived.
const ROSTER_PATIENCE: Duration = Duration::from_secs(10);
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
        self.append_on(feed, batch, AppendTerms::default()).await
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
        Appending { node: self.clone(), feed, batch, terms: AppendTerms::default() }
    }

    /// Where the writers of an own feed have got to. See [`Appending::bookmark`]. The bookmarks of an identity or
    /// a group outlast the feed that set them.
    pub fn bookmarks(&self, feed: FeedId) -> Result<Bookmarks, Error> {
        let record = self.record(self.store().written_for(feed)?)?;
        // The identity is the one that the caller has named, or else the group that this feed is encrypted for. Its
        // root's record keeps the bookmarks that outlast a member.
        let identity = if feed != record.id { Some(feed) } else { record.group() };
        let of_feed =
            |feed| self.store().record(feed).map_or(Vec::new(), |record| record.bookmarks().to_vec());
        let root = identity.and_then(|id| self.store().record(id));
        Ok(Bookmarks::of(
            &record,
            root.map_or_else(|| record.bookmarks().to_vec(), |root| record.bookmarks_through(&root, of_feed)),
        ))
    }

    /// Appends to `target`, which is an own feed, an identity or a group. If the append goes through an identity whose
    /// roster is pending, it waits a while for that roster, which in a group says who may read.
    pub(super) async fn append_on(
        &self,
        target: FeedId,
        batch: Batch,
        terms: AppendTerms,
    ) -> Result<u64, Error> {
        let feed = self.store().written_for(target)?;
        let key_file = self.key_file(feed).await?;
        // A group's feed is always written through its group, even if the caller has named the feed itself.
        let through = if target != feed { Some(target) } else { key_file.group };
        let Some(identity) = through else {
            return self.change(feed, AuthorOp::Append { key: key_file.key.clone(), batch, terms }).await;
        };
        let mut changes = self.0.hub.watch(identity);
        let deadline = Instant::now() + ROSTER_PATIENCE;
        loop {
            match self.append_through(identity, target, batch.clone(), terms.clone()).await {
                Err(pending @ Error::Unsound { state: IdentityState::Pending, .. }) => {
                    timeout_at(deadline, self.changed(&mut changes)).await.map_err(|_| pending)??;
                }
                outcome => return outcome,
            }
        }
    }

    /// Appends to the own feed that `target` stands for, as a member of `identity`. The feed is chosen under the
    /// `managing` lock, so that it is not one that this node is just pinning.
    async fn append_through(
        &self,
        identity: FeedId,
        target: FeedId,
        batch: Batch,
        mut terms: AppendTerms,
    ) -> Result<u64, Error> {
        let _guard = self.0.managing.read().await;
        let feed = self.store().written_for(target)?;
        let key_file = self.key_file(feed).await?;
        terms.through = Some(identity);
        // If this node has had other feeds in the group, the append may pass on keys that were granted to them. Opening
        // those grants takes those feeds' secret keys.
        if key_file.group.is_some()
            && self.store().require_identity(identity).is_ok_and(|group| group.own.len() > 1)
        {
            let node = self.clone();
            terms.earlier_keys =
                blocking(move || Ok(node.0.keyring.earlier_keys(node.store(), identity, feed))).await?;
        }
        self.change(feed, AuthorOp::Append { key: key_file.key.clone(), batch, terms }).await
    }
}

/// The conditions of [`Node::append_if`]. Await it.
#[must_use = "nothing is appended until this is awaited"]
pub struct Appending {
    node: Node,
    feed: FeedId,
    batch: Batch,
    terms: AppendTerms,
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

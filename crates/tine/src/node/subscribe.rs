//! One stream of the entries of many feeds.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures::{Stream, StreamExt, stream::BoxStream};
use sync_wrapper::SyncWrapper;
use tine_feed::FeedId;

use super::{
    read::Found,
    turn::Turn,
    turns::{Scope, Turns},
};
use crate::{Cursor, Entry, Error, Node};

impl Node {
    /// The entries of all followed feeds from `cursor` on: the stored ones, and then live ones, also
    /// of feeds that are followed later. Witnessed feeds have none. Of an identity's feeds, it gives what the
    /// identity owns. A group's messages come in the order of the conversation, as for [`read`](Self::read).
    ///
    /// Each feed comes in order, and feeds take turns. Entries are read from the store as they are
    /// asked for, so a slow reader neither misses any nor holds up replication.
    pub fn subscribe(&self, cursor: Cursor) -> Subscription {
        Subscription::new(self, cursor, Scope { only: None, range: 0..u64::MAX })
    }

    /// As [`subscribe`](Self::subscribe), for these feeds and identities only.
    pub fn subscribe_to(&self, feeds: impl IntoIterator<Item = FeedId>, cursor: Cursor) -> Subscription {
        Subscription::new(self, cursor, Scope { only: Some(feeds.into_iter().collect()), range: 0..u64::MAX })
    }

    /// The entry, unless it no longer counts as its identity's. A fork or a pin may have come while it
    /// waited in a reader's buffer.
    pub(super) fn hand_over(&self, Found { entry, attribution, .. }: Found) -> Option<Entry> {
        let Some(record) = self.0.store.record_if_unusual(entry.feed) else { return Some(entry) };
        let disputed = record.disputed_from().is_some_and(|from| entry.index >= from);
        attribution.is_none_or(|it| it.holds_for(entry.index, &record)).then_some(Entry { disputed, ..entry })
    }
}

/// The stream from [`Node::subscribe`]. It ends when the node stops.
///
/// An error, such as for a private feed without its key, concerns one feed. The others go on, and
/// that one is tried again when it next changes. A feed also waits, without an error, at an entry
/// that no peer serves. [`seek`](Self::seek) gets past either.
///
/// [`Error::Disowned`] names entries that were given, here or before the cursor was saved, and that their
/// identity no longer owns. The cursor has then moved back, and any entries that replace them follow.
#[must_use]
pub struct Subscription {
    node: Node,
    cursor: Cursor,
    scope: Scope,
    current: std::vec::IntoIter<Found>,
    turns: SyncWrapper<BoxStream<'static, Turn>>,
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}

impl Subscription {
    pub(super) fn new(node: &Node, cursor: Cursor, scope: Scope) -> Self {
        let turns = Turns::new(node, cursor.clone(), scope.clone());
        let turns = futures::stream::unfold(turns, async |mut turns| Some((turns.next().await?, turns)));
        let turns = SyncWrapper::new(turns.fuse().boxed());
        Self { node: node.clone(), cursor, scope, current: Vec::new().into_iter(), turns }
    }

    /// Drops what has been read ahead of the cursor.
    fn start_over(&mut self) {
        *self = Self::new(&self.node, std::mem::take(&mut self.cursor), self.scope.clone());
    }

    /// Makes `index` the next entry of a feed, to skip some or to read them again.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # let node = tine::Node::in_memory().start().await?;
    /// # let feed = node.create("news").await?;
    /// let length = node.append_batch(feed, tine::Batch::from_entries(["old", "older", "new"])?).await?;
    /// let mut subscription = node.subscribe(tine::Cursor::default());
    /// subscription.seek(feed, length - 1);
    /// assert_eq!(subscription.next().await.unwrap()?.data, "new");
    /// # Ok(()) }
    /// ```
    pub fn seek(&mut self, feed: FeedId, index: u64) {
        self.cursor.set(feed, index);
        self.start_over();
    }

    /// The next entry. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Entry, Error>> {
        StreamExt::next(self).await
    }

    /// The place just after all entries that have been returned.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }
}

impl Stream for Subscription {
    type Item = Result<Entry, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(found) = self.current.next() {
                let digest = found.digest;
                let Some(entry) = self.node.hand_over(found) else {
                    self.start_over();
                    continue;
                };
                self.cursor.advance(entry.feed, entry.index + 1, digest);
                return Poll::Ready(Some(Ok(entry)));
            }
            match ready!(self.turns.get_mut().poll_next_unpin(cx)) {
                None => return Poll::Ready(None),
                Some(Turn::Entries(run)) => self.current = run.into_iter(),
                Some(Turn::Failed(error)) => return Poll::Ready(Some(Err(error))),
                Some(Turn::Disowned { identity, feed, entries, digest }) => {
                    self.cursor.advance(feed, entries.start, digest);
                    return Poll::Ready(Some(Err(Error::Disowned { identity, feed, entries })));
                }
            }
        }
    }
}

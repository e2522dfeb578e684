//! One stream of the entries of many feeds.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    pin::Pin,
    task::{Context, Poll},
};

use futures::{FutureExt, Stream, StreamExt, stream::BoxStream};
use sync_wrapper::SyncWrapper;
use tine_feed::FeedId;
use tine_store::Mode;

use super::read::{Found, Reading};
use crate::{Cursor, Entry, Error, Event, Events, Node};

impl Node {
    /// The entries of all followed feeds from `cursor` on: the stored ones, and then live ones, also
    /// of feeds that are followed later. Witnessed feeds have none.
    ///
    /// Each feed comes in order, and feeds take turns. Entries are read from the store as they are
    /// asked for, so a slow reader neither misses any nor holds up replication.
    pub fn subscribe(&self, cursor: Cursor) -> Subscription {
        Subscription::new(self, cursor, None)
    }

    /// As [`subscribe`](Self::subscribe), for these feeds only.
    pub fn subscribe_to(&self, feeds: impl IntoIterator<Item = FeedId>, cursor: Cursor) -> Subscription {
        Subscription::new(self, cursor, Some(feeds.into_iter().collect()))
    }
}

/// The stream from [`Node::subscribe`]. It ends when the node stops.
///
/// An error, such as for a private feed without its key, concerns one feed. The others go on, and
/// that one is tried again when it next changes. A feed also waits, without an error, at an entry
/// that no peer serves. [`seek`](Self::seek) gets past either.
#[derive(Debug)]
#[must_use]
pub struct Subscription {
    node: Node,
    cursor: Cursor,
    only: Option<BTreeSet<FeedId>>,
    entries: SyncWrapper<BoxStream<'static, Result<Found, Error>>>,
}

impl Subscription {
    fn new(node: &Node, cursor: Cursor, only: Option<BTreeSet<FeedId>>) -> Self {
        let mut turns = Turns {
            node: node.clone(),
            events: node.events(),
            start: cursor.clone(),
            only: only.clone(),
            readings: HashMap::new(),
            due: VecDeque::new(),
            is_due: BTreeSet::new(),
        };
        turns.consider_all();
        let runs = futures::stream::unfold(turns, async |mut turns| Some((turns.next().await?, turns)));
        let entries = SyncWrapper::new(runs.flat_map(futures::stream::iter).fuse().boxed());
        Self { node: node.clone(), cursor, only, entries }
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
        *self = Self::new(&self.node, std::mem::take(&mut self.cursor), self.only.take());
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
        self.entries.get_mut().poll_next_unpin(cx).map_ok(|Found { entry, digest }| {
            self.cursor.advance(entry.feed, entry.index + 1, digest);
            self.node.mark_if_disputed(entry)
        })
    }
}

/// Events only say which feeds to look at; what is there, the store says.
struct Turns {
    node: Node,
    events: Events,
    start: Cursor,
    only: Option<BTreeSet<FeedId>>,
    readings: HashMap<FeedId, Reading>,
    due: VecDeque<FeedId>,
    is_due: BTreeSet<FeedId>,
}

impl Turns {
    async fn next(&mut self) -> Option<Vec<Result<Found, Error>>> {
        loop {
            while let Some(event) = self.events.next().now_or_never() {
                self.note(event?);
            }
            let Some(feed) = self.due.pop_front() else {
                let event = self.events.next().await?;
                self.note(event);
                continue;
            };
            self.is_due.remove(&feed);
            let next = self.readings.get(&feed).map_or_else(|| self.start.get(feed), Reading::next_index);
            let has_more = |record: &tine_store::FeedRecord| {
                record.followed && record.mode != Mode::Witness && next < record.length()
            };
            if !self.node.record(feed).is_ok_and(|record| has_more(&record)) {
                continue;
            }
            let reading = self
                .readings
                .entry(feed)
                .or_insert_with(|| Reading::resume(self.node.clone(), feed, next, self.start.digest(feed)));
            match reading.try_run().await {
                Ok(None) | Err(Error::UnknownFeed(_) | Error::NotFollowed(_) | Error::Witness(_)) => {}
                Ok(Some(run)) => {
                    self.consider(feed);
                    return Some(run.into_iter().map(Ok).collect());
                }
                Err(Error::Stopped) => return None,
                Err(error) => return Some(vec![Err(error)]),
            }
        }
    }

    fn note(&mut self, event: Event) {
        match event {
            Event::Progress { feed, .. } | Event::Followed { feed } => self.consider(feed),
            Event::Lagged { .. } => self.consider_all(),
            _ => {}
        }
    }

    fn consider(&mut self, feed: FeedId) {
        if self.only.as_ref().is_none_or(|only| only.contains(&feed)) && self.is_due.insert(feed) {
            self.due.push_back(feed);
        }
    }

    fn consider_all(&mut self) {
        for feed in self.node.0.store.ids() {
            self.consider(feed);
        }
    }
}

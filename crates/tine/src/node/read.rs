//! Streams of entries: those of one feed, identity or group, and subscriptions to many.

use std::{
    collections::BTreeSet,
    fmt,
    ops::{Range, RangeBounds},
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, SystemTime},
};

use futures::{FutureExt, Stream, StreamExt, future::BoxFuture};
use sync_wrapper::SyncWrapper;
use tine_feed::FeedId;

use super::reading::Reading;
use crate::{
    Cursor, Entry, Error, Node,
    model::indices,
    reading::{Found, Place, ReadOptions, Reader, Retraction, Step},
};

const ALL_TIME: Range<Duration> = Duration::ZERO..Duration::MAX;

impl Node {
    /// The entries of a feed in `range`, up to its present length. Those that are not held are
    /// fetched from peers, verified and kept. A feed that has just been followed has length 0 until a peer
    /// has answered, which [`sync`](Self::sync) waits for.
    ///
    /// Entries that were [cleared](Self::clear) are stored again only if `range` has an end. Otherwise they are just
    /// shown, and if no connected peer has them, a read that is not live gives [`Error::Unavailable`] at once.
    /// Such a read passes over the entries that were dropped for their [age](crate::Follow::keep).
    ///
    /// For an identity, it gives that range of each member in turn, without disowned entries. If a member
    /// cannot be read, the others still are, and the error comes last.
    ///
    /// For a group, it gives the messages in that range of each member, opened and merged. None comes before one
    /// that its writer had read, and members that hold the same entries get the same order. If a message cannot be
    /// fetched, all others are still given, and the error comes last.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # let node = tine::Node::in_memory().start().await?;
    /// let feed = node.create("news").await?;
    /// node.append_batch(feed, tine::Batch::from_entries(["zero", "one", "two"])?).await?;
    /// let mut entries = node.read(feed, 2..);
    /// assert_eq!(entries.next().await.unwrap()?.data, "two");
    /// assert!(entries.next().await.is_none());
    /// # Ok(()) }
    /// ```
    pub fn read(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Entries {
        Entries(EntryStream::new(self, Reader::new(feed, ReadOptions::of(indices(range))), Cursor::default()))
    }

    /// The entries of all followed feeds from `cursor` on: the stored ones, and then live ones, also
    /// of feeds that are followed later. Witnessed feeds have none. Of an identity's feeds, it gives what the
    /// identity owns. A group's messages come in the order of the conversation, as for [`read`](Self::read).
    ///
    /// Each feed comes in order, and feeds take turns. Entries are read from the store as they are
    /// asked for, so a slow reader neither misses any nor holds up replication.
    pub fn subscribe(&self, cursor: Cursor) -> Subscription {
        Subscription::new(self, None, cursor)
    }

    /// As [`subscribe`](Self::subscribe), for these feeds and identities only.
    pub fn subscribe_to(&self, feeds: impl IntoIterator<Item = FeedId>, cursor: Cursor) -> Subscription {
        Subscription::new(self, Some(feeds.into_iter().collect()), cursor)
    }
}

fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// The stream from [`Node::read`]. It ends after an error, and with one if the feed is purged.
#[must_use]
pub struct Entries(EntryStream);

impl Entries {
    /// Goes on past the present length, waiting for each entry for as long as it takes. A fork ends
    /// the stream with an error, after the last entry.
    ///
    /// For an identity or a group, it goes on after an error as a [`Subscription`] does, since that concerns one member.
    pub fn live(self) -> Self {
        self.with(|options| options.is_live = true)
    }

    /// Skips all but the last `count` of the entries that the range has now: in an identity those of each
    /// member, and in a group those of the conversation.
    pub fn tail(self, count: u64) -> Self {
        self.with(|options| options.tail = Some(count))
    }

    /// Gives only the entries that are held here, and fetches none. A [`tail`](Self::tail) is then the last of those.
    /// It has no effect on a live read.
    pub fn held_only(self) -> Self {
        self.with(|options| options.is_held_only = true)
    }

    /// Gives only the entries that were [received](Entry::received) at `time` or later. They are found without reading
    /// the others. Unless the read is live, none is fetched.
    pub fn since(self, time: SystemTime) -> Self {
        self.with(|options| options.period.get_or_insert(ALL_TIME).start = since_epoch(time))
    }

    /// As [`since`](Self::since), for the entries that were received before `time`.
    pub fn until(self, time: SystemTime) -> Self {
        self.with(|options| options.period.get_or_insert(ALL_TIME).end = since_epoch(time))
    }

    /// Ends after `count` entries in all. Unlike `take`, it still gives the error for any that it has passed over.
    pub fn limit(mut self, count: u64) -> Self {
        self.0.left = count;
        self
    }

    /// How long to wait for an entry that is not held, unless live. By default it is 10 seconds, and
    /// longer for as long as parts of a large entry keep coming.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        if let State::Idle(reading) = self.0.state.get_mut() {
            reading.timeout = Some(timeout);
        }
        self
    }

    /// Gives the bytes that the author signed, which in a private feed are encrypted.
    pub(crate) fn sealed(self) -> Self {
        self.with(|options| options.as_stored = true)
    }

    /// The next entry. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Entry, Error>> {
        StreamExt::next(self).await
    }

    fn with(mut self, set: impl FnOnce(&mut ReadOptions)) -> Self {
        if let State::Idle(reading) = self.0.state.get_mut()
            && let Ok(reader) = reading.reader()
        {
            set(&mut reader.options);
        }
        self
    }
}

/// The stream from [`Node::subscribe`]. It ends when the node stops.
///
/// An error, such as for a private feed without its key, concerns one feed. The others go on, and
/// that one is tried again when it next changes. A feed also waits, without an error, at an entry
/// that no peer serves. [`seek`](Self::seek) gets past either.
///
/// A group does not wait for long. It gives [`Error::Unavailable`], and goes on after the missing messages. The cursor
/// remembers those, and they are given late if they come.
///
/// [`Error::Disowned`] names entries that were given, here or before the cursor was saved, and that their
/// identity no longer owns. The cursor has then moved back, and any entries that replace them follow.
#[must_use]
pub struct Subscription {
    stream: EntryStream,
    only: Option<BTreeSet<FeedId>>,
}

impl Subscription {
    fn new(node: &Node, only: Option<BTreeSet<FeedId>>, cursor: Cursor) -> Self {
        Self {
            stream: EntryStream::new(node, Reader::subscription(only.clone(), cursor.clone()), cursor),
            only,
        }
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
        let mut cursor = std::mem::take(&mut self.stream.cursor);
        cursor.set(feed, index);
        *self = Self::new(&self.stream.node, self.only.take(), cursor);
    }

    /// The next entry. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Entry, Error>> {
        StreamExt::next(self).await
    }

    /// The place just after all entries that have been returned.
    pub fn cursor(&self) -> &Cursor {
        &self.stream.cursor
    }
}

/// Hands a [`Reading`]'s entries to the app one by one.
struct EntryStream {
    node: Node,
    current: std::vec::IntoIter<Found>,
    /// The cursor moves only in a subscription.
    cursor: Cursor,
    is_subscription: bool,
    /// How many more entries the stream may give.
    left: u64,
    state: SyncWrapper<State>,
}

enum State {
    Idle(Box<Reading>),
    Busy(BoxFuture<'static, (Box<Reading>, Result<Step, Error>)>),
    Ended,
}

impl EntryStream {
    fn new(node: &Node, reader: Reader, cursor: Cursor) -> Self {
        let is_subscription = reader.is_subscription();
        let state = SyncWrapper::new(State::Idle(Box::new(Reading::new(node, reader))));
        Self {
            node: node.clone(),
            current: Vec::new().into_iter(),
            cursor,
            is_subscription,
            left: u64::MAX,
            state,
        }
    }

    /// Gives the next entry of the run that has been read, and reads another run when that is used up. A retraction, by
    /// which an identity disowns entries that were given before, moves the cursor back and is given as
    /// `Error::Disowned`.
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Entry, Error>>> {
        // The limit is reached. All that is left to give is the error for any entries that were passed over.
        if self.left == 0 {
            let State::Idle(mut reading) = std::mem::replace(self.state.get_mut(), State::Ended) else {
                return Poll::Ready(None);
            };
            return Poll::Ready(reading.reader().ok().and_then(|reader| reader.failure.take()).map(Err));
        }
        loop {
            while let Some(found) = self.current.next() {
                if let Some(entry) = self.hand_over(found) {
                    self.left -= 1;
                    return Poll::Ready(Some(Ok(entry)));
                }
            }
            let error = match ready!(self.poll_step(cx)) {
                Ok(Step::Entries(run)) => {
                    self.current = run.into_iter();
                    continue;
                }
                Ok(Step::Retraction(Retraction { identity, feed, entries, digest })) => {
                    self.cursor.advance(feed, entries.start, digest);
                    Error::Disowned { identity, feed, entries }
                }
                Err(Error::Stopped) if self.is_subscription => return Poll::Ready(None),
                Ok(Step::Failed(error)) | Err(error) => error,
                Ok(_) => return Poll::Ready(None),
            };
            return Poll::Ready(Some(Err(error)));
        }
    }

    /// The entry for the app, or `None` if its identity has disowned it since it was read. A subscription moves its
    /// cursor past the entry; on `None`, it drops the rest of the run and reads again from the cursor.
    fn hand_over(&mut self, mut found: Found) -> Option<Entry> {
        let digest = found.digest;
        // Take what the cursor needs before `found` is consumed. `Late` is only a placeholder.
        let place = std::mem::replace(&mut found.place, Place::Late);
        let entry = found.hand_over(&self.node.0.store);
        match (&entry, self.state.get_mut()) {
            _ if !self.is_subscription => {}
            (Some(entry), _) => match place {
                Place::After(missed) => self.cursor.pass(entry.feed, entry.index, digest, missed),
                Place::Late => self.cursor.catch_up(entry.feed, entry.index),
            },
            (None, State::Idle(reading)) => {
                reading.rewind(&self.cursor);
                self.current = Vec::new().into_iter();
            }
            (None, _) => {}
        }
        entry
    }

    /// Starts or continues the reading's next step. The stream ends after an error, except that a subscription goes on
    /// after a failure of one feed.
    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Result<Step, Error>> {
        let state = self.state.get_mut();
        *state = match std::mem::replace(state, State::Ended) {
            State::Idle(mut reading) => State::Busy(Box::pin(async move {
                let step = reading.next().await;
                (reading, step)
            })),
            other => other,
        };
        let State::Busy(stepping) = state else { return Poll::Ready(Ok(Step::End)) };
        let (mut reading, step) = ready!(stepping.poll_unpin(cx));
        // A live read of an identity or a group turns into a subscription.
        self.is_subscription |= reading.reader().is_ok_and(|reader| reader.is_subscription());
        let goes_on = match step {
            Ok(Step::Failed(_)) => self.is_subscription,
            Ok(Step::End) | Err(_) => false,
            Ok(_) => true,
        };
        *state = if goes_on { State::Idle(reading) } else { State::Ended };
        Poll::Ready(step)
    }
}

impl Stream for Entries {
    type Item = Result<Entry, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().0.poll_next(cx)
    }
}

impl Stream for Subscription {
    type Item = Result<Entry, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().stream.poll_next(cx)
    }
}

impl fmt::Debug for Entries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").finish_non_exhaustive()
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("cursor", self.cursor()).finish_non_exhaustive()
    }
}

//! Reading entries: stored ones, ones that must be fetched first, and ones not yet written.

use std::{
    fmt,
    ops::{Bound, Range, RangeBounds},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{FutureExt, Stream, future::BoxFuture};
use sync_wrapper::SyncWrapper;
use tine_feed::{FeedId, tree::Digest};
use tine_store::{FeedRecord, Mode, StoreError, StoredFeed};
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep, timeout_at},
};

use super::{blocking, require_unforked, sync::require_room, trail::Trail};
use crate::{Entry, Error, Node, threads::messages::ToEngine};

const READ_SIZE: usize = 256 << 10;
/// This much that has just been stored is still in memory, and is read faster than a thread wakes.
const FRESH_SIZE: u64 = 16 << 10;
/// How far ahead of a reader missing entries are fetched.
const READ_AHEAD: u64 = 1 << 15;
const REOPENING_TIME: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_millis(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

impl Node {
    /// The entries of a feed in `range`, up to its present length. Those that are not held are
    /// fetched from peers, verified and kept. A feed that has just been followed has length 0 until a peer
    /// has answered, which [`sync`](Self::sync) waits for.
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
        let reading = Reading::new(self.clone(), feed, indices(range));
        let state = SyncWrapper::new(State::Idle(Box::new(reading)));
        Entries { node: self.clone(), current: Vec::new().into_iter(), state }
    }

    /// Done as each entry is handed over, since a fork may be found while it waits in a reader's buffer.
    pub(super) fn mark_if_disputed(&self, entry: Entry) -> Entry {
        let disputed_from = self.0.store.disputed_from(entry.feed);
        Entry { disputed: disputed_from.is_some_and(|from| entry.index >= from), ..entry }
    }
}

pub(crate) fn indices(range: impl RangeBounds<u64>) -> Range<u64> {
    let edge = |bound: Bound<&u64>, is_end: bool| match bound {
        Bound::Included(&at) => at.saturating_add(is_end.into()),
        Bound::Excluded(&at) => at.saturating_add((!is_end).into()),
        Bound::Unbounded if is_end => u64::MAX,
        Bound::Unbounded => 0,
    };
    edge(range.start_bound(), false)..edge(range.end_bound(), true)
}

/// An entry on its way to a reader.
pub(super) struct Found {
    pub(super) entry: Entry,
    /// For a subscriber, the feed's digest with this entry.
    pub(super) digest: Option<Digest>,
}

/// A reader's place in a feed. It holds no transaction, so a slow reader holds nothing up.
pub(super) struct Reading {
    node: Node,
    feed: FeedId,
    range: Range<u64>,
    is_live: bool,
    /// How many of the newest entries to start with, until the length is known.
    tail: Option<u64>,
    has_begun: bool,
    as_stored: bool,
    /// `None` for the default, which does not run out while parts of an entry are coming.
    timeout: Option<Duration>,
    changes: watch::Receiver<()>,
    /// What the engine is fetching for us, for as long as the sender lives.
    demand: Option<oneshot::Sender<()>>,
    /// The feed as it was when the next entry was found missing.
    missed_in: Option<Arc<FeedRecord>>,
    /// The feed as it was when entries were last read.
    read_from: Option<Arc<FeedRecord>>,
    /// Lets a subscriber go on after a purge, if the feed comes back with the same history.
    trail: Option<Trail>,
}

impl Reading {
    pub(super) fn new(node: Node, feed: FeedId, range: Range<u64>) -> Self {
        let changes = node.0.hub.watch(feed);
        Self {
            node,
            feed,
            range,
            is_live: false,
            tail: None,
            has_begun: false,
            as_stored: false,
            timeout: None,
            changes,
            demand: None,
            missed_in: None,
            read_from: None,
            trail: None,
        }
    }

    /// For a subscriber whose entries before `next` had this `digest`.
    pub(super) fn resume(node: Node, feed: FeedId, next: u64, digest: Option<Digest>) -> Self {
        Self { trail: Some(Trail::new(digest)), ..Self::new(node, feed, next..u64::MAX) }
    }

    pub(super) fn next_index(&self) -> u64 {
        self.range.start
    }

    /// The next entries if they are held. If not, it sees to it that they are fetched.
    pub(super) async fn try_run(&mut self) -> Result<Option<Vec<Found>>, Error> {
        let began = Instant::now();
        loop {
            match self.try_run_once().await {
                // After a write has failed, as on a full disk, the store is closed for a moment.
                Err(Error::Store(StoreError::Io(_))) if began.elapsed() < REOPENING_TIME => {
                    sleep(RETRY_DELAY).await
                }
                outcome => return outcome,
            }
        }
    }

    async fn try_run_once(&mut self) -> Result<Option<Vec<Found>>, Error> {
        let (stored, range, as_stored) = (self.node.stored(self.feed)?, self.range.clone(), self.as_stored);
        let record = stored.record().clone();
        if self.trail.is_none() && self.read_from.as_ref().is_some_and(|then| !then.is_same_copy(&record)) {
            return Err(Error::Overtaken(self.feed));
        }
        if !record.held.contains(&range.start) {
            drop(stored);
            self.missed_in = Some(record.clone());
            return self.fetch(&record).await.map(|()| None);
        }
        let fresh = self.missed_in.take().filter(|then| then.bytes.abs_diff(record.bytes) <= FRESH_SIZE);
        // A copy, so that a future which is dropped leaves the place as it was.
        let trail = self.trail.clone();
        let (run, trail) = match fresh.and_then(|then| then.held.gaps(&range).next()) {
            Some(arrived) => read_run(&stored, arrived, as_stored, trail),
            None => blocking(move || read_run(&stored, range, as_stored, trail)).await,
        }?;
        self.range.start += run.len() as u64;
        if self.range.start >= record.length() {
            // What was fetched for us has been taken, and a tail may now drop it.
            self.demand = None;
        }
        (self.read_from, self.trail) = (Some(record), trail);
        Ok(Some(run))
    }

    async fn next_run(&mut self) -> Result<Option<Vec<Found>>, Error> {
        let patience = self.timeout.unwrap_or(DEFAULT_TIMEOUT);
        if !std::mem::replace(&mut self.has_begun, true) && !self.is_live {
            // A sparse feed is followed in order to be read, so the first read waits for its head.
            let record = self.node.record(self.feed)?;
            if matches!(record.mode, Mode::Sparse { .. }) && record.followed && record.head.is_none() {
                self.node.sync(self.feed).timeout(patience).await?;
            }
            self.range.end = self.range.end.min(self.node.record(self.feed)?.length());
        }
        self.skip_to_tail().await?;
        let (mut deadline, mut partial_bytes) = (None, 0);
        while !self.range.is_empty() {
            self.changes.mark_unchanged();
            if let Some(run) = self.try_run().await? {
                return Ok(Some(run));
            }
            let (changed, feed) = (self.node.changed(&mut self.changes), self.feed);
            let until = *deadline
                .get_or_insert_with(|| Instant::now().checked_add(patience).filter(|_| !self.is_live));
            let outcome = match until {
                Some(at) => timeout_at(at, changed).await,
                None => Ok(changed.await),
            };
            let Ok(outcome) = outcome else {
                let report = self.node.report(feed).await?;
                let has_progressed =
                    std::mem::replace(&mut partial_bytes, report.partial_bytes) != partial_bytes;
                if has_progressed && self.timeout.is_none() {
                    deadline = None;
                    continue;
                }
                require_room(feed, &report)?;
                return Err(Error::Unavailable { feed, index: self.range.start });
            };
            outcome?;
        }
        Ok(None)
    }

    async fn skip_to_tail(&mut self) -> Result<(), Error> {
        while let Some(count) = self.tail {
            self.changes.mark_unchanged();
            let record = self.node.record(self.feed)?;
            if self.is_live && record.head.is_none() && record.followed && !record.writable {
                self.node.changed(&mut self.changes).await?;
            } else {
                let end = self.range.end.min(record.length());
                (self.range.start, self.tail) = (self.range.start.max(end.saturating_sub(count)), None);
            }
        }
        Ok(())
    }

    /// Sees to it that the next entry is fetched, or says why it will never come.
    async fn fetch(&mut self, record: &FeedRecord) -> Result<(), Error> {
        let start = self.range.start;
        if !record.followed {
            return Err(Error::NotFollowed(self.feed));
        }
        if record.mode == Mode::Witness {
            return Err(Error::Witness(self.feed));
        }
        if start >= record.length() && !record.may_grow() {
            require_unforked(record)?;
        }
        let comes_unasked = record.mode == Mode::Full && !record.cleared.contains(&start);
        // Asked anew each time: the engine forgets a demand once it is met, or the feed is unfollowed.
        if !comes_unasked {
            let range = start..self.range.end.min(start.saturating_add(READ_AHEAD));
            let (holder, held) = oneshot::channel();
            let demand = ToEngine::Demand { feed: self.feed, range, wanted: held };
            self.node.0.senders.engine.send(demand).await.map_err(|_| Error::Stopped)?;
            self.demand = Some(holder);
        }
        Ok(())
    }
}

/// At least one entry, opened unless `as_stored`. One that cannot be opened ends the run, or is its error.
fn read_run(
    stored: &StoredFeed,
    range: Range<u64>,
    as_stored: bool,
    mut trail: Option<Trail>,
) -> Result<(Vec<Found>, Option<Trail>), Error> {
    let (feed, sealer) = (stored.record().id, stored.record().sealer());
    if let Some(trail) = &mut trail {
        trail.resume(stored, range.start)?;
    }
    let batch = stored.entries(range.clone(), READ_SIZE).map_err(|error| match error {
        StoreError::DamagedEntry(index) => Error::Damaged { feed, index },
        other => other.into(),
    })?;
    let mut run = Vec::with_capacity(batch.len());
    for (index, data) in range.zip(batch.into_entries()) {
        let opened = match if as_stored { Ok(None) } else { sealer.open(index, &data) } {
            Ok(opened) => opened,
            Err(cause) if run.is_empty() => return Err(Error::Sealed { feed, index, cause }),
            Err(_) => break,
        };
        let digest = trail.as_mut().and_then(|trail| trail.push(&data));
        let entry = Entry { feed, index, data: opened.map_or(data, Into::into), disputed: false };
        run.push(Found { entry, digest });
    }
    Ok((run, trail))
}

type Step = (Box<Reading>, Result<Option<Vec<Found>>, Error>);

enum State {
    Idle(Box<Reading>),
    Busy(BoxFuture<'static, Step>),
    Ended,
}

/// The stream from [`Node::read`]. It ends after an error, and with one if the feed is purged.
#[must_use]
pub struct Entries {
    node: Node,
    current: std::vec::IntoIter<Found>,
    state: SyncWrapper<State>,
}

impl fmt::Debug for Entries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").finish_non_exhaustive()
    }
}

impl Entries {
    /// Goes on past the present length, waiting for each entry for as long as it takes. A fork ends
    /// the stream with an error, after the last entry.
    pub fn live(self) -> Self {
        self.with(|reading| reading.is_live = true)
    }

    /// Skips all but the last `count` of the entries that the range has now.
    pub fn tail(self, count: u64) -> Self {
        self.with(|reading| reading.tail = Some(count))
    }

    /// How long to wait for an entry that is not held, unless live. By default it is 10 seconds, and
    /// longer for as long as parts of a large entry keep coming.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.with(|reading| reading.timeout = Some(timeout))
    }

    /// Gives the bytes that the author signed, which in a private feed are encrypted.
    pub(super) fn sealed(self) -> Self {
        self.with(|reading| reading.as_stored = true)
    }

    /// The next entry. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Entry, Error>> {
        futures::StreamExt::next(self).await
    }

    fn with(mut self, set: impl FnOnce(&mut Reading)) -> Self {
        if let State::Idle(reading) = self.state.get_mut() {
            set(reading);
        }
        self
    }
}

impl Stream for Entries {
    type Item = Result<Entry, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { node, current, state } = self.get_mut();
        let state = state.get_mut();
        loop {
            if let Some(Found { entry, .. }) = current.next() {
                return Poll::Ready(Some(Ok(node.mark_if_disputed(entry))));
            }
            if let State::Busy(step) = state {
                let (reading, run) = ready!(step.poll_unpin(cx));
                *state = State::Ended;
                if let Some(run) = run? {
                    *current = run.into_iter();
                    *state = State::Idle(reading);
                }
            } else if let State::Idle(mut reading) = std::mem::replace(state, State::Ended) {
                *state = State::Busy(Box::pin(async move {
                    let run = reading.next_run().await;
                    (reading, run)
                }));
            } else {
                return Poll::Ready(None);
            }
        }
    }
}

//! Reading entries: stored ones, ones that must be fetched first, and ones not yet written.

use std::{
    ops::{Bound, Range, RangeBounds},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{FutureExt, Stream, future::BoxFuture};
use tine_feed::{Batch, FeedId};
use tine_store::{FeedRecord, Mode};
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, timeout_at},
};

use super::{blocking, require_unforked, sync::require_room};
use crate::{Entry, Error, Node, engine::Command};

const READ_SIZE: usize = 256 << 10;
/// How far ahead of a reader missing entries are fetched.
const READ_AHEAD: u64 = 1 << 15;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

impl Node {
    /// The entries of a feed in `range`, up to its present length. Those that are not held are
    /// fetched from peers, verified and kept.
    pub fn read(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Entries {
        let reading = Reading::new(self.clone(), feed, indices(range));
        Entries { feed, current: None, state: State::Idle(Box::new(reading)) }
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

/// Consecutive entries, as they come from the store.
pub(super) struct Run {
    pub(super) start: u64,
    pub(super) batch: Batch,
    pub(super) disputed_from: Option<u64>,
}

impl Run {
    pub(super) fn into_entries(self, feed: FeedId) -> impl Iterator<Item = Entry> + Send {
        (self.start..).zip(self.batch.into_entries()).map(move |(index, data)| Entry {
            feed,
            index,
            data,
            disputed: self.disputed_from.is_some_and(|from| index >= from),
        })
    }
}

/// A reader's place in a feed. It holds no transaction, so a slow reader holds nothing up.
pub(super) struct Reading {
    node: Node,
    feed: FeedId,
    range: Range<u64>,
    is_live: bool,
    has_begun: bool,
    timeout: Duration,
    changes: watch::Receiver<()>,
    /// What the engine is fetching for us, for as long as the sender lives.
    demand: Option<(Range<u64>, oneshot::Sender<()>)>,
}

impl Reading {
    pub(super) fn new(node: Node, feed: FeedId, range: Range<u64>) -> Self {
        let changes = node.0.hub.watch(feed);
        Self {
            node,
            feed,
            range,
            is_live: false,
            has_begun: false,
            timeout: DEFAULT_TIMEOUT,
            changes,
            demand: None,
        }
    }

    pub(super) async fn next_run(&mut self) -> Result<Option<Run>, Error> {
        if !std::mem::replace(&mut self.has_begun, true) && !self.is_live {
            // A sparse feed is followed in order to be read, so the first read waits for its head.
            let record = self.node.record(self.feed)?;
            if matches!(record.mode, Mode::Sparse { .. }) && record.followed && record.head.is_none() {
                self.node.sync(self.feed).timeout(self.timeout).await?;
            }
            self.range.end = self.range.end.min(self.node.record(self.feed)?.length());
        }
        let mut deadline = None;
        while !self.range.is_empty() {
            self.changes.mark_unchanged();
            let stored = self.node.stored(self.feed)?;
            let (record, start) = (stored.record().clone(), self.range.start);
            if record.held.contains(&start) {
                let range = self.range.clone();
                let batch = blocking(move || Ok(stored.entries(range, READ_SIZE)?)).await?;
                self.range.start += batch.len() as u64;
                return Ok(Some(Run { start, batch, disputed_from: record.disputed_from() }));
            }
            drop(stored);
            self.fetch(&record).await?;

            let (changed, feed) = (self.node.changed(&mut self.changes), self.feed);
            let deadline = *deadline
                .get_or_insert_with(|| Instant::now().checked_add(self.timeout).filter(|_| !self.is_live));
            let outcome = match deadline {
                Some(at) => timeout_at(at, changed).await,
                None => Ok(changed.await),
            };
            let Ok(outcome) = outcome else {
                require_room(feed, &self.node.ask_engine(move |it, _| it.report(feed)).await?)?;
                return Err(Error::Unavailable { feed, index: start });
            };
            outcome?;
        }
        Ok(None)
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
        if start >= record.length() && record.head.is_some() {
            require_unforked(record)?;
        }
        let comes_unasked = record.mode == Mode::Full && !record.cleared.contains(&start);
        if !comes_unasked && self.demand.as_ref().is_none_or(|(range, _)| !range.contains(&start)) {
            let range = start..self.range.end.min(start.saturating_add(READ_AHEAD));
            let (holder, held) = oneshot::channel();
            let demand = Command::Demand(self.feed, range.clone(), held);
            self.node.0.to_engine.send(demand).await.map_err(|_| Error::Stopped)?;
            self.demand = Some((range, holder));
        }
        Ok(())
    }
}

type Step = (Box<Reading>, Result<Option<Run>, Error>);

enum State {
    Idle(Box<Reading>),
    Busy(BoxFuture<'static, Step>),
    Ended,
}

/// The stream from [`Node::read`]. It ends after an error.
#[must_use]
pub struct Entries {
    feed: FeedId,
    current: Option<Box<dyn Iterator<Item = Entry> + Send>>,
    state: State,
}

impl Entries {
    /// Goes on past the present length, waiting for each entry for as long as it takes. A fork ends
    /// the stream with an error, after the last entry.
    pub fn live(self) -> Self {
        self.with(|reading| reading.is_live = true)
    }

    /// How long to wait for an entry that is not held, unless live. The default is 10 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.with(|reading| reading.timeout = timeout)
    }

    /// The next entry. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Entry, Error>> {
        futures::StreamExt::next(self).await
    }

    fn with(mut self, set: impl FnOnce(&mut Reading)) -> Self {
        if let State::Idle(reading) = &mut self.state {
            set(reading);
        }
        self
    }
}

impl Stream for Entries {
    type Item = Result<Entry, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(entry) = self.current.as_mut().and_then(Iterator::next) {
                return Poll::Ready(Some(Ok(entry)));
            }
            if let State::Busy(step) = &mut self.state {
                let (reading, run) = ready!(step.poll_unpin(cx));
                self.state = State::Ended;
                if let Some(run) = run? {
                    self.current = Some(Box::new(run.into_entries(self.feed)));
                    self.state = State::Idle(reading);
                }
            } else if let State::Idle(mut reading) = std::mem::replace(&mut self.state, State::Ended) {
                self.state = State::Busy(Box::pin(async move {
                    let run = reading.next_run().await;
                    (reading, run)
                }));
            } else {
                return Poll::Ready(None);
            }
        }
    }
}

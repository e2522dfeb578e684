//! Reading one feed's entries: stored ones, ones that must be fetched first, and ones not yet written.

use std::{
    ops::{Bound, Range, RangeBounds},
    sync::Arc,
    time::Duration,
};

use tine_feed::{FeedId, tree::Digest};
use tine_store::{FeedRecord, Mode, StoreError, StoredFeed};
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep, timeout_at},
};

use super::{
    blocking, require_unforked,
    share::{Attribution, Share},
    sync::require_room,
    trail::Trail,
};
use crate::{Entry, Error, Node, threads::messages::ToEngine};

pub(super) const READ_SIZE: usize = 256 << 10;
/// This much that has just been stored is still in memory, and is read faster than a thread wakes.
const FRESH_SIZE: u64 = 16 << 10;
/// How far ahead of a reader missing entries are fetched.
const READ_AHEAD: u64 = 1 << 15;
const REOPENING_TIME: Duration = Duration::from_secs(3);
const RETRY_DELAY: Duration = Duration::from_millis(5);
pub(super) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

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
    /// Set if it was read as an identity's.
    pub(super) attribution: Option<Attribution>,
}

/// How a reader wants to read.
#[derive(Clone, Copy, Default)]
pub(super) struct Manner {
    pub(super) is_live: bool,
    /// How many of the newest entries to start with, until the length is known.
    pub(super) tail: Option<u64>,
    /// Whether to give the bytes that the author signed, even of a private feed or a root.
    pub(super) as_stored: bool,
    /// `None` for the default, which does not run out while parts of an entry are coming.
    pub(super) timeout: Option<Duration>,
    /// The identity whose part of the feed is read, unless it is all of the feed.
    pub(super) identity: Option<FeedId>,
    /// How many bytes to read at once, if fewer than usual.
    pub(super) run_size: Option<usize>,
}

/// A reader's place in a feed. It holds no transaction, so a slow reader holds nothing up.
pub(super) struct Reading {
    node: Node,
    feed: FeedId,
    range: Range<u64>,
    pub(super) manner: Manner,
    has_begun: bool,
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
    pub(super) fn new(node: Node, feed: FeedId, range: Range<u64>, manner: Manner) -> Self {
        let changes = node.0.hub.watch(feed);
        Self {
            node,
            feed,
            range,
            manner,
            has_begun: false,
            changes,
            demand: None,
            missed_in: None,
            read_from: None,
            trail: None,
        }
    }

    /// For a subscriber whose entries before `range` had this `digest`.
    pub(super) fn resume(node: Node, feed: FeedId, range: Range<u64>, digest: Option<Digest>) -> Self {
        Self { trail: Some(Trail::new(digest)), ..Self::new(node, feed, range, Manner::default()) }
    }

    /// The index of the next entry and, for a subscriber, the digest of those before it.
    pub(super) fn place(&self) -> (u64, Option<Digest>) {
        (self.range.start, self.trail.as_ref().and_then(Trail::digest))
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
        let Share { stored, readable, length, attribution } = self.share()?;
        let (range, manner) = (self.range.start..self.range.end.min(readable), self.manner);
        let record = stored.record().clone();
        let has_changed = self.read_from.as_ref().is_some_and(|then| !then.is_same_copy(&record));
        if self.trail.is_none() && has_changed {
            return Err(Error::Overtaken(self.feed));
        }
        if !record.held.contains(&range.start) || range.is_empty() {
            drop(stored);
            self.missed_in = Some(record.clone());
            return self.fetch(&record, length).await.map(|()| None);
        }
        self.missed_in.take_if(|then| !then.is_same_copy(&record));
        let fresh = self.missed_in.take().filter(|then| then.bytes.abs_diff(record.bytes) <= FRESH_SIZE);
        // A copy, so that a future which is dropped leaves the place as it was.
        let trail = self.trail.clone();
        let (mut run, trail) = match fresh.and_then(|then| then.held.gaps(&range).next()) {
            Some(arrived) => read_run(&stored, arrived, manner, trail),
            None => blocking(move || read_run(&stored, range, manner, trail)).await,
        }?;
        run.iter_mut().for_each(|found| found.attribution = attribution);
        self.range.start += run.len() as u64;
        if self.range.start >= record.length() {
            // What was fetched for us has been taken, and a tail may now drop it.
            self.demand = None;
        }
        (self.read_from, self.trail) = (Some(record), trail);
        Ok(Some(run))
    }

    fn share(&self) -> Result<Share, Error> {
        let share = Share::of(&self.node, self.feed, self.manner.identity)?;
        let is_root = share.stored.record().identity.is_some() && self.manner.identity.is_none();
        // The caller goes on with the members.
        if is_root && !self.manner.as_stored { Err(Error::Overtaken(self.feed)) } else { Ok(share) }
    }

    pub(super) async fn next_run(&mut self) -> Result<Option<Vec<Found>>, Error> {
        let Manner { is_live, timeout, identity, .. } = self.manner;
        let patience = timeout.unwrap_or(DEFAULT_TIMEOUT);
        if !std::mem::replace(&mut self.has_begun, true) && !is_live {
            // A sparse feed is followed in order to be read, so the first read waits for its head.
            let record = self.node.record(self.feed)?;
            let is_unheard_of =
                record.followed && record.head.is_none() && identity.is_none() && record.identity.is_none();
            if matches!(record.mode, Mode::Sparse { .. }) && is_unheard_of {
                self.node.sync(self.feed).entries_only().timeout(patience).await?;
            }
            self.range.end = self.range.end.min(self.share()?.length);
        }
        self.skip_to_tail().await?;
        let (mut deadline, mut partial_bytes) = (None, 0);
        while !self.range.is_empty() {
            self.changes.mark_unchanged();
            if let Some(run) = self.try_run().await? {
                return Ok(Some(run));
            }
            // A pin may have come meanwhile.
            let Share { stored, length, .. } = self.share()?;
            let source = stored.record().id;
            drop(stored);
            if identity.is_some() && self.range.start >= length {
                break;
            }
            let (changed, feed) = (self.node.changed(&mut self.changes), self.feed);
            let until =
                *deadline.get_or_insert_with(|| Instant::now().checked_add(patience).filter(|_| !is_live));
            let outcome = match until {
                Some(at) => timeout_at(at, changed).await,
                None => Ok(changed.await),
            };
            let Ok(outcome) = outcome else {
                let report = self.node.report(source).await?;
                let has_progressed =
                    std::mem::replace(&mut partial_bytes, report.partial_bytes) != partial_bytes;
                if has_progressed && timeout.is_none() {
                    deadline = None;
                    continue;
                }
                require_room(feed, &report)?;
                return Err(self.node.not_fetched(feed, self.range.start));
            };
            outcome?;
        }
        Ok(None)
    }

    async fn skip_to_tail(&mut self) -> Result<(), Error> {
        while let Some(count) = self.manner.tail {
            self.changes.mark_unchanged();
            let Share { stored, length, .. } = self.share()?;
            let record = stored.record().clone();
            drop(stored);
            if self.manner.is_live && record.head.is_none() && record.followed && !record.writable {
                self.node.changed(&mut self.changes).await?;
            } else {
                let end = self.range.end.min(length);
                (self.range.start, self.manner.tail) =
                    (self.range.start.max(end.saturating_sub(count)), None);
            }
        }
        Ok(())
    }

    /// Sees to it that the next entry is fetched, or says why it will never come. `length` is the share's.
    async fn fetch(&mut self, record: &FeedRecord, length: u64) -> Result<(), Error> {
        let start = self.range.start;
        if self.manner.identity.is_some() && start >= length {
            return Ok(());
        }
        if !record.followed {
            return Err(Error::NotFollowed(self.feed));
        }
        if record.mode == Mode::Witness {
            return Err(Error::Witness(self.feed));
        }
        let is_through_identity = self.manner.identity.is_some();
        if start >= record.length() && !record.may_grow() && !is_through_identity {
            require_unforked(record)?;
        }
        // A reader of a file may be anywhere in it, and goes before the rest.
        let comes_unasked = record.mode == Mode::Full
            && !record.is_file()
            && !record.cleared.contains(&start)
            && start < record.wanted(u64::MAX).end;
        // Asked anew each time: the engine forgets a demand once it is met, or the feed is unfollowed.
        if !comes_unasked {
            let end = if is_through_identity { self.range.end.min(length) } else { self.range.end };
            // An entry that is held and not proven to lie below the pin is proven by the last that does.
            let start = if record.held.contains(&start) { length.saturating_sub(1) } else { start };
            let range = start..end.max(start + 1).min(start.saturating_add(READ_AHEAD));
            let (holder, held) = oneshot::channel();
            let demand = ToEngine::Demand { feed: record.id, range, wanted: held };
            self.node.0.senders.engine.send(demand).await.map_err(|_| Error::Stopped)?;
            self.demand = Some(holder);
        }
        Ok(())
    }
}

impl Node {
    /// Why an entry has not come in time. The peers are not to blame if it could not be stored.
    pub(super) fn not_fetched(&self, feed: FeedId, index: u64) -> Error {
        self.0.hub.storage_error.borrow().clone().map_or(Error::Unavailable { feed, index }, Error::from)
    }
}

/// At least one entry, opened unless `as_stored`. One that cannot be opened ends the run, or is its error.
fn read_run(
    stored: &StoredFeed,
    range: Range<u64>,
    Manner { as_stored, run_size, .. }: Manner,
    mut trail: Option<Trail>,
) -> Result<(Vec<Found>, Option<Trail>), Error> {
    let (feed, sealer) = (stored.record().author(), stored.record().sealer());
    if let Some(trail) = &mut trail {
        trail.resume(stored, range.start)?;
    }
    let batch =
        stored.entries(range.clone(), run_size.unwrap_or(READ_SIZE).min(READ_SIZE)).map_err(|error| {
            match error {
                StoreError::DamagedEntry(index) => Error::Damaged { feed, index },
                other => other.into(),
            }
        })?;
    let mut run = Vec::with_capacity(batch.len());
    for (index, data) in range.zip(batch.into_entries()) {
        let opened = match if as_stored { Ok(None) } else { sealer.open(index, &data) } {
            Ok(opened) => opened,
            Err(cause) if run.is_empty() => return Err(Error::Sealed { feed, index, cause }),
            Err(_) => break,
        };
        let digest = trail.as_mut().and_then(|trail| trail.push(&data));
        let mut entry = Entry::as_stored(feed, index, data);
        if !as_stored {
            entry.open(opened);
        }
        run.push(Found { entry, digest, attribution: None });
    }
    Ok((run, trail))
}

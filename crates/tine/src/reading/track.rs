//! A reader's place in one feed. It holds no transaction, so a slow reader holds nothing up.

use std::{ops::Range, sync::Arc};

use tine_feed::{FeedId, tree::Digest};
use tine_store::{Membership, Mode, Reader, Record, StoreError, StoredFeed};
use tokio::sync::oneshot;

use super::{
    share::{Share, still_owned},
    step::{Context, Demand, Found, Missing, Place, Retraction},
    trail::Trail,
};
use crate::{
    Cursor, Entry, Error,
    lookup::{Lookup, require_unforked},
};

pub(super) const RUN_SIZE: usize = 256 << 10;
/// This much that has just been stored is still in memory, and is read faster than a thread wakes.
const FRESH_SIZE: u64 = 16 << 10;
/// How far ahead of a reader missing entries are fetched.
const READ_AHEAD: u64 = 1 << 15;

/// The index of an entry, and the digest of those before it if that is known.
pub(super) type Mark = (u64, Option<Digest>);

pub(super) struct Track {
    pub(super) feed: FeedId,
    /// The identity whose part of the feed is read, unless it is all of the feed.
    pub(super) through: Option<FeedId>,
    /// Whether to give the bytes that the author signed, even of a private feed.
    pub(super) as_stored: bool,
    pub(super) run_size: usize,
    /// The entries that are left.
    pub(super) range: Range<u64>,
    /// No entry before this index is ever taken back.
    first: u64,
    /// Lets a live reader go on after a purge, if the feed comes back with the same history.
    trail: Option<Trail>,
    /// The engine fetches for us for as long as this lives.
    demand: Option<oneshot::Sender<()>>,
    /// The feed as it was when the next entry was found missing.
    missed_in: Option<Arc<Record>>,
    /// The feed as it was when entries were last read.
    read_from: Option<Arc<Record>>,
    /// What the entries so far have been checked against.
    basis: Option<Basis>,
}

/// All that decides whether the entries that were given still count.
struct Basis {
    record: Arc<Record>,
    member: Option<Membership>,
}

pub(super) enum Next {
    Run(Vec<Found>),
    /// With the index of the next entry after it that is held.
    Missing(Missing, Option<u64>),
    AtEnd,
}

impl Track {
    pub(super) fn new(feed: FeedId, through: Option<FeedId>, range: Range<u64>) -> Self {
        let (first, run_size) = (range.start, RUN_SIZE);
        let (trail, demand, missed_in, read_from, basis) = Default::default();
        Self {
            feed,
            through,
            as_stored: false,
            run_size,
            range,
            first,
            trail,
            demand,
            missed_in,
            read_from,
            basis,
        }
    }

    /// For the stored form of one entry, out of turn.
    pub(super) fn single(feed: FeedId, through: Option<FeedId>, index: u64) -> Self {
        Self { as_stored: true, ..Self::new(feed, through, index..index.saturating_add(1)) }
    }

    /// For a live reader, which goes on from `cursor` and is never handed the rest of another history.
    pub(super) fn resume(feed: FeedId, through: Option<FeedId>, range: Range<u64>, cursor: &Cursor) -> Self {
        let mut track = Self::new(feed, through, range);
        let (next, digest) = (cursor.get(feed), cursor.digest(feed));
        track.trail = Some(Trail::new(digest.filter(|_| next >= track.first)));
        track.range.start = next.max(track.first);
        track
    }

    pub(super) fn mark(&self) -> Mark {
        (self.range.start, self.trail.as_ref().and_then(Trail::digest))
    }

    pub(super) fn move_to(&mut self, (index, digest): Mark) {
        self.range.start = index;
        self.trail = self.trail.take().map(|_| Trail::new(digest));
    }

    pub(super) fn share(&self, store: &Reader) -> Result<Share, Error> {
        Share::of(store, self.feed, self.through)
    }

    /// Whether the next step needs no disk: its entry is missing, or has only just been stored.
    pub(super) fn is_cheap(&self, record: &Record) -> bool {
        let is_fresh = |then: &Arc<Record>| {
            then.is_same_copy(record) && then.log.bytes.abs_diff(record.log.bytes) <= FRESH_SIZE
        };
        self.through.is_none()
            && (!record.log.held.contains(&self.range.start) || self.missed_in.as_ref().is_some_and(is_fresh))
    }

    /// The next entries if they are held. If not, it sees to it that they are fetched.
    pub(super) fn read(&mut self, cx: &mut Context) -> Result<Next, Error> {
        let Share { stored, length, readable, attribution } = self.share(cx.store)?;
        let (record, start) = (stored.record().clone(), self.range.start);
        if self.trail.is_none() && self.read_from.as_ref().is_some_and(|then| !then.is_same_copy(&record)) {
            return Err(Error::Overtaken(self.feed));
        }
        if start >= self.range.end.min(length) {
            self.missed_in = Some(record);
            return Ok(Next::AtEnd);
        }
        let mut range = start..self.range.end.min(readable);
        if !record.log.held.contains(&start) || range.is_empty() {
            self.missed_in = Some(record.clone());
            self.fetch(cx, &record, length)?;
            let missing = Missing { feed: self.feed, record: record.id, index: start };
            return Ok(Next::Missing(missing, self.next_held(&record, readable)));
        }
        // Only what has just come is in memory.
        if self.is_cheap(&record)
            && let Some(then) = &self.missed_in
        {
            range = then.log.held.gaps(&range).next().filter(|gap| gap.start == start).unwrap_or(range);
        }
        let mut run = self.read_run(&stored, range)?;
        run.iter_mut().for_each(|found| found.attribution = attribution);
        self.range.start += run.len() as u64;
        if self.range.start >= record.length() {
            // What was fetched for us has been taken, and a tail may now drop it.
            self.demand = None;
        }
        (self.read_from, self.missed_in) = (Some(record), None);
        Ok(Next::Run(run))
    }

    /// The first entry after the next one that can be read now.
    pub(super) fn next_held(&self, record: &Record, readable: u64) -> Option<u64> {
        let later = self.range.start.saturating_add(1)..self.range.end.min(readable);
        let run = if later.is_empty() { None } else { record.log.held.overlapping(&later).next() };
        run.map(|run| run.start.max(later.start))
    }

    /// Has the entries from the next one on fetched, or says why they will never come. `length` is the share's.
    pub(super) fn fetch(&mut self, cx: &mut Context, record: &Record, length: u64) -> Result<(), Error> {
        let start = self.range.start;
        if !record.followed {
            return Err(Error::NotFollowed(self.feed));
        }
        if record.mode == Mode::Witness {
            return Err(Error::Witness(self.feed));
        }
        if start >= record.length() && !record.may_grow() && self.through.is_none() {
            require_unforked(record)?;
        }
        // A reader of a file may be anywhere in it, and goes before the rest.
        let comes_unasked = record.mode == Mode::Full
            && !record.is_file()
            && !record.log.cleared.contains(&start)
            && start < record.wanted(u64::MAX).end;
        // Asked anew each time: the engine forgets a demand once it is met, or the feed is unfollowed.
        if !comes_unasked {
            let end = if self.through.is_some() { self.range.end.min(length) } else { self.range.end };
            // An entry that is held and not proven to lie below the pin is proven by the last that does.
            let pin = self.through.and_then(|identity| record.membership(identity)?.row.pin());
            let last = pin.map_or(length, |pin| pin.length()).saturating_sub(1);
            let start = if record.log.held.contains(&start) { last } else { start };
            let range = start..end.max(start + 1).min(start.saturating_add(READ_AHEAD));
            let (sender, wanted) = oneshot::channel();
            cx.demands.push(Demand {
                record: record.id,
                range,
                wanted,
                replaces: self.demand.replace(sender),
            });
        }
        Ok(())
    }

    /// At least one entry, opened unless `as_stored`. One that cannot be opened ends the run, or is its error.
    fn read_run(&mut self, stored: &StoredFeed, range: Range<u64>) -> Result<Vec<Found>, Error> {
        let (feed, sealer) = (stored.record().author(), stored.record().sealer());
        if let Some(trail) = &mut self.trail {
            trail.resume(stored, range.start)?;
        }
        let batch = stored.entries(range.clone(), self.run_size).map_err(|error| match error {
            StoreError::DamagedEntry(index) => Error::Damaged { feed, index },
            other => other.into(),
        })?;
        let mut run = Vec::with_capacity(batch.len());
        for (index, data) in range.zip(batch.into_entries()) {
            let opened = match if self.as_stored { Ok(None) } else { sealer.open(index, &data) } {
                Ok(opened) => opened,
                Err(cause) if run.is_empty() => return Err(Error::Sealed { feed, index, cause }),
                Err(_) => break,
            };
            let digest = self.trail.as_mut().and_then(|trail| trail.push(&data));
            let mut entry = Entry::as_stored(feed, index, data);
            if !self.as_stored {
                entry.open(opened);
            }
            run.push(Found { entry, digest, attribution: None, place: Place::After(Vec::new()) });
        }
        Ok(run)
    }
}

/// Taking entries back.
impl Track {
    /// Whether the feed's copy, its row or its pinned entries have changed since this was last asked.
    pub(super) fn take_change(&mut self, record: &Arc<Record>) -> bool {
        let member = self.through.and_then(|identity| record.membership(identity));
        let is_pinned = member.is_some_and(|member| member.row.pin().is_some());
        let is_as_before = self.basis.as_ref().is_some_and(|basis| {
            basis.record.is_same_copy(record)
                && basis.member.as_ref() == member
                && (!is_pinned || basis.record == *record)
        });
        if !is_as_before {
            self.basis = Some(Basis { record: record.clone(), member: member.cloned() });
        }
        !is_as_before
    }

    /// Goes back to just after the entries that were `given`, or further if some of those are no longer the identity's.
    pub(super) fn go_back(&mut self, store: &Reader, given: Mark) -> Result<Option<Retraction>, Error> {
        let (feed, first) = (self.feed, self.first);
        self.move_to(given);
        let Some(identity) = self.through.filter(|_| given.0 > first) else { return Ok(None) };
        if store.require_record(feed)?.membership(identity).is_some_and(|member| member.row.pin().is_none()) {
            return Ok(None);
        }
        let (owned, digest) = still_owned(store, identity, feed, given)?;
        if owned >= given.0 {
            return Ok(None);
        }
        let (entries, digest) = (owned.max(first)..given.0, digest.filter(|_| owned >= first));
        self.move_to((entries.start, digest));
        Ok(Some(Retraction { identity, feed, entries, digest }))
    }
}

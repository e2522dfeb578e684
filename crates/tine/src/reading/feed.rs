//! Reading one feed. No transaction stays open between steps, so a slow reader holds nothing up.
//!
//! A reader has missing entries fetched by a *demand* to the engine. It may read *through* an identity, and then gets
//! only the entries that the identity owns. A feed's *copy* is what is stored of it from one purge to the next.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use tine_feed::{Batch, FeedId, tree::Digest};
use tine_store::{Membership, Mode, Reader, Record, StoreError, StoredFeed};
use tokio::sync::oneshot;

use super::{
    running_digest::RunningDigest,
    step::{Context, Demand, Found, Missing, Place, Retraction, Supply},
    view::{FeedView, still_owned},
};
use crate::{
    Cursor, Entry, Error,
    lookup::{Lookup, require_unforked},
    model::wall_time,
};

/// About how many bytes of entries one step gives.
pub(super) const RUN_SIZE: usize = 256 << 10;
/// How many entries a reader's first steps give. Each entry takes far more memory than a small one's bytes, which a
/// reader that soon stops should not hold. Later steps give a quarter of all that came before.
const FIRST_RUN_LENGTH: u64 = 256;
/// Up to this many newly stored bytes are still in memory. Reading them takes less time than waking a thread.
const FRESH_SIZE: u64 = 16 << 10;
/// How far ahead of a reader missing entries are fetched.
const READ_AHEAD: u64 = 1 << 15;

/// The index of an entry, and the digest of those before it if that is known.
pub(super) type Mark = (u64, Option<Digest>);

pub(super) struct FeedReader {
    pub(super) feed: FeedId,
    /// The identity whose part of the feed is read, unless it is all of the feed.
    pub(super) through: Option<FeedId>,
    /// Whether to give the bytes that the author signed, even of a private feed.
    pub(super) as_stored: bool,
    pub(super) run_size: usize,
    /// Whether its entries are for the app, unlike those of a reader that looks for a key. Only a main reader borrows
    /// cleared entries, since a feed has one loan at a time, and only it passes over entries because of their time.
    pub(super) is_main: bool,
    /// How many entries have been read.
    given: u64,
    /// The indices that have yet to be read.
    pub(super) range: Range<u64>,
    /// No entry before this index is ever taken back.
    first: u64,
    /// Lets a live reader go on after a purge, if the feed comes back with the same history.
    running_digest: Option<RunningDigest>,
    /// The engine fetches the demanded entries until this is dropped.
    demand: Option<oneshot::Sender<()>>,
    /// The feed as it was when the next entry was found missing.
    missed_in: Option<Arc<Record>>,
    /// The feed as it was when entries were last read.
    read_from: Option<Arc<Record>>,
    /// The state of the feed at the last call of [`take_change`](Self::take_change).
    basis: Option<Basis>,
}

/// All that decides whether the entries that were given still count.
struct Basis {
    record: Arc<Record>,
    member: Option<Membership>,
}

pub(super) enum Next {
    Run(Vec<Found>),
    /// The next entry is not held. The number is the index of the first later entry that is.
    Missing(Missing, Option<u64>),
    AtEnd,
}

impl FeedReader {
    pub(super) fn new(feed: FeedId, through: Option<FeedId>, range: Range<u64>) -> Self {
        Self {
            feed,
            through,
            as_stored: false,
            run_size: RUN_SIZE,
            is_main: false,
            given: 0,
            first: range.start,
            range,
            running_digest: None,
            demand: None,
            missed_in: None,
            read_from: None,
            basis: None,
        }
    }

    /// A reader of just one entry, in its stored form.
    pub(super) fn single(feed: FeedId, through: Option<FeedId>, index: u64) -> Self {
        Self { as_stored: true, ..Self::new(feed, through, index..index.saturating_add(1)) }
    }

    /// A live reader that goes on from `cursor`, and checks that the feed still has the history that was read.
    pub(super) fn resume(feed: FeedId, through: Option<FeedId>, range: Range<u64>, cursor: &Cursor) -> Self {
        let mut reader = Self { is_main: true, ..Self::new(feed, through, range) };
        let next = cursor.get(feed);
        // If the range starts past the cursor, the cursor's digest is not the one at which reading begins.
        let digest = if next >= reader.first { cursor.digest(feed) } else { None };
        reader.running_digest = Some(RunningDigest::new(digest));
        reader.range.start = next.max(reader.first);
        reader
    }

    pub(super) fn mark(&self) -> Mark {
        (self.range.start, self.running_digest.as_ref().and_then(RunningDigest::digest))
    }

    pub(super) fn move_to(&mut self, (index, digest): Mark) {
        self.range.start = index;
        if self.running_digest.is_some() {
            self.running_digest = Some(RunningDigest::new(digest));
        }
    }

    pub(super) fn view(&self, store: &Reader) -> Result<FeedView, Error> {
        FeedView::of(store, self.feed, self.through)
    }

    /// Whether the next step needs no disk: its entry is missing, or was missing a few stored bytes ago and so is still
    /// in memory. A read through an identity never counts as cheap.
    pub(super) fn is_cheap(&self, record: &Record) -> bool {
        let has_grown_little = |earlier: &Arc<Record>| {
            earlier.is_same_copy(record) && earlier.log.bytes.abs_diff(record.log.bytes) <= FRESH_SIZE
        };
        self.through.is_none()
            && !record.log.cleared.contains(&self.range.start)
            && (!record.log.held.contains(&self.range.start)
                || self.missed_in.as_ref().is_some_and(has_grown_little))
    }

    /// Reads the next entries if they are held, and otherwise asks for them to be fetched. Fails if the feed was
    /// purged since the last read, unless a running digest can check that its history is the same.
    pub(super) fn read(&mut self, cx: &mut Context) -> Result<Next, Error> {
        let FeedView { stored, length, readable, attribution } = self.view(cx.store)?;
        let record = stored.record().clone();
        if self.running_digest.is_none()
            && self.read_from.as_ref().is_some_and(|earlier_record| !earlier_record.is_same_copy(&record))
        {
            return Err(Error::Overtaken(self.feed));
        }
        let run_length = FIRST_RUN_LENGTH.max(self.given / 4);
        let run_end = self.pass_over_by_time(cx, &stored, length, run_length)?;
        let start = self.range.start;
        if start >= self.range.end.min(length) {
            self.missed_in = Some(record);
            return Ok(Next::AtEnd);
        }
        let range = start..self.range.end.min(readable).min(run_end);
        let lent = match &cx.supply {
            Supply::Borrow(loans) if self.is_main && !range.is_empty() => loans.get(&record, range.clone()),
            _ => None,
        };
        let entries: Vec<Bytes> = if let Some(lent) = lent {
            lent.to_vec()
        } else if record.log.held.contains(&start) && !range.is_empty() {
            self.load(&stored, range)?.into_entries().collect()
        } else {
            self.missed_in = Some(record.clone());
            let missing = Missing { feed: self.feed, record: record.id, index: start };
            if !self.borrow(cx, &stored, missing, readable) {
                self.fetch(cx, &record, length)?;
            }
            return Ok(Next::Missing(missing, self.next_held(&record, readable)));
        };
        let mut run = self.open_run(&stored, entries)?;
        self.given += run.len() as u64;
        run.iter_mut().for_each(|found| found.attribution = attribution);
        self.range.start += run.len() as u64;
        if self.range.start >= record.length() {
            // What was fetched for us has been taken, and a tail may now drop it.
            self.demand = None;
        }
        self.read_from = Some(record);
        self.missed_in = None;
        Ok(Next::Run(run))
    }

    /// Moves past the entries that the read leaves out: those that were stored outside its period, and in a read with
    /// no end those that were dropped for their age. Returns where the next run must end, after at most `limit` entries.
    fn pass_over_by_time(
        &mut self,
        cx: &Context,
        stored: &StoredFeed,
        length: u64,
        limit: u64,
    ) -> Result<u64, Error> {
        let (record, rest) = (stored.record(), self.range.start..self.range.end.min(length));
        let run = match (&cx.period, &cx.supply) {
            _ if !self.is_main || rest.is_empty() => rest.start..u64::MAX,
            (None, Supply::Store) => rest.start..u64::MAX,
            (None, _) => record.expired_until(rest.start).min(rest.end)..u64::MAX,
            (Some(period), supply) => {
                // A live read stops at an entry that has yet to come, since that may come within the period.
                let first_to_come =
                    record.log.held.gaps(&rest).find_map(|gap| record.log.cleared.gaps(&gap).next());
                let end = match (supply, first_to_come) {
                    (Supply::Nothing, _) | (_, None) => rest.end,
                    (_, Some(gap)) => gap.start,
                };
                stored.first_run_within(rest.start..end, period, limit)?.unwrap_or(end..u64::MAX)
            }
        };
        if run.start > rest.start {
            self.move_to((run.start, None));
            // The entries from here on have not just arrived, so reading them may need the disk.
            self.missed_in = None;
        }
        Ok(run.end.min(run.start.saturating_add(limit)))
    }

    /// The index of the first entry that is held and readable, not counting the one that is due next.
    pub(super) fn next_held(&self, record: &Record, readable: u64) -> Option<u64> {
        let later = self.range.start.saturating_add(1)..self.range.end.min(readable);
        let run = if later.is_empty() { None } else { record.log.held.overlapping(&later).next() };
        run.map(|run| run.start.max(later.start))
    }

    /// If the missing entry was cleared and this reader borrows, asks for a loan. Says whether it did.
    fn borrow(&self, cx: &mut Context, stored: &StoredFeed, missing: Missing, readable: u64) -> bool {
        let record = stored.record();
        let (Supply::Borrow(loans), Some(cleared)) = (&mut cx.supply, record.log.cleared.get(&missing.index))
        else {
            return false;
        };
        let may_fetch = record.followed && record.mode != Mode::Witness;
        self.is_main
            && may_fetch
            && loans.want(stored, missing, cleared.end.min(self.range.end).min(readable))
    }

    /// Asks for the unread entries to be fetched, or says why they will never come. `length` is that of the view.
    pub(super) fn fetch(&mut self, cx: &mut Context, record: &Record, length: u64) -> Result<(), Error> {
        let start = self.range.start;
        if let Supply::Nothing = cx.supply {
            return Ok(());
        }
        if !record.followed {
            return Err(Error::NotFollowed(self.feed));
        }
        if record.mode == Mode::Witness {
            return Err(Error::Witness(self.feed));
        }
        // A fork has stopped the feed short of this entry.
        if start >= record.length() && !record.may_grow() && self.through.is_none() {
            require_unforked(record)?;
        }
        // A full follower fetches every entry by itself, except cleared ones and those past what it wants. A file's
        // chunks are always demanded: its reader may be anywhere in it, and should be served first.
        let comes_unasked = record.mode == Mode::Full
            && !record.is_file()
            && !record.log.cleared.contains(&start)
            && start < record.wanted(u64::MAX).end;
        // Asked anew each time: the engine forgets a demand once it is met, or the feed is unfollowed.
        if !comes_unasked {
            let end = if self.through.is_some() { self.range.end.min(length) } else { self.range.end };
            // If the entry is held, it is not yet proven to lie below the pin. Fetching the last pinned entry proves it.
            let pin = self.through.and_then(|identity| record.membership(identity)?.row.pin());
            let last_pinned = pin.map_or(length, |pin| pin.length()).saturating_sub(1);
            let start = if record.log.held.contains(&start) { last_pinned } else { start };
            let mut range = start..end.max(start + 1).min(start.saturating_add(READ_AHEAD));
            // Reading ahead must not store the cleared entries that will be borrowed.
            if let Supply::Borrow(_) = cx.supply
                && let Some(cleared) =
                    record.log.cleared.overlapping(range.clone()).find(|run| run.start > start)
            {
                range.end = cleared.start;
            }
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

    /// Reads at least one of the held entries at the start of `range`.
    fn load(&self, stored: &StoredFeed, mut range: Range<u64>) -> Result<Batch, Error> {
        // A cheap step must not touch the disk, so it reads only the entries that have just arrived.
        if self.is_cheap(stored.record())
            && let Some(earlier_record) = &self.missed_in
        {
            let arrived = earlier_record.log.held.gaps(&range).next();
            range = arrived.filter(|gap| gap.start == range.start).unwrap_or(range);
        }
        stored.entries(range, self.run_size).map_err(|error| match error {
            StoreError::DamagedEntry(index) => Error::Damaged { feed: stored.record().author(), index },
            other => other.into(),
        })
    }

    /// Makes a run of the entries that are due next, decrypted unless `as_stored`. The run ends before an entry that
    /// cannot be decrypted. If that is the first entry, the result is an error.
    fn open_run(&mut self, stored: &StoredFeed, entries: Vec<Bytes>) -> Result<Vec<Found>, Error> {
        let (feed, sealer) = (stored.record().author(), stored.record().sealer());
        if let Some(running_digest) = &mut self.running_digest {
            running_digest.resume(stored, self.range.start)?;
        }
        let mut run = Vec::with_capacity(entries.len());
        let receipts = stored.receipts(self.range.start..self.range.start + entries.len() as u64);
        // Damage to the times must not cost the entries.
        let mut receipts = receipts.unwrap_or_default().into_iter().peekable();
        for (index, data) in (self.range.start..).zip(entries) {
            let opened = if self.as_stored { Ok(None) } else { sealer.open(index, &data) };
            let opened = match opened {
                Ok(opened) => opened,
                Err(cause) if run.is_empty() => return Err(Error::Sealed { feed, index, cause }),
                Err(_) => break,
            };
            let digest = self.running_digest.as_mut().and_then(|running_digest| running_digest.push(&data));
            let mut entry = Entry::as_stored(feed, index, data);
            receipts.next_if(|receipt| receipt.entries.end <= index);
            let receipt = receipts.peek().filter(|receipt| receipt.entries.contains(&index));
            entry.received = receipt.map(|receipt| wall_time(receipt.at));
            if !self.as_stored {
                entry.open(opened);
            }
            run.push(Found { entry, digest, attribution: None, place: Place::After(Vec::new()) });
        }
        Ok(run)
    }
}

/// Taking entries back.
impl FeedReader {
    /// Whether the feed's copy or its membership has changed since the last call, so that entries may have to be
    /// taken back. For a pinned feed, any change to its record counts.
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
        let Self { feed, first, .. } = *self;
        let (given_end, _) = given;
        self.move_to(given);
        let Some(identity) = self.through else { return Ok(None) };
        if given_end <= first {
            return Ok(None);
        }
        // A member without a pin still owns all that was given.
        if store.require_record(feed)?.membership(identity).is_some_and(|member| member.row.pin().is_none()) {
            return Ok(None);
        }
        let (owned_length, digest) = still_owned(store, identity, feed, given)?;
        if owned_length >= given_end {
            return Ok(None);
        }
        let entries = owned_length.max(first)..given_end;
        let digest = if owned_length >= first { digest } else { None };
        self.move_to((entries.start, digest));
        Ok(Some(Retraction { identity, feed, entries, digest }))
    }
}

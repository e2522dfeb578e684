//! Large entries that are coming in parts, and which of them go on.
//!
//! A *partial* cannot be verified until it is whole. So it stays in memory, where it outlives a connection,
//! and all of it comes from one peer, which is to blame if it is false.
//!
//! The partials that would be whole soonest go first, so a very slow peer can block neither an entry nor the memory.
//! An idle peer may start the same entry as a *rival*, and after a trial only the quicker of the two continues.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use tine_feed::{FeedId, MAX_ENTRY_SIZE, PeerId, tree::Tile};
use tine_proto::{Indices, Lane};

use crate::{
    SessionId, Time,
    limits::{PARTIAL_BYTES, PARTIAL_ENTRIES},
    session::Session,
};

/// How long a new partial goes on whatever its rivals do.
const TRIAL: Duration = Duration::from_secs(5);
/// An entry that will be whole sooner than this gets no rival.
const WORTH_A_RIVAL: Duration = Duration::from_secs(10);
/// A partial that has not grown for this long is given up.
const LIFETIME: Duration = Duration::from_secs(30 * 60);

/// The total size of the partials that may continue. The rest of the memory is for partials that wait or are on
/// trial.
const GROWING_BYTES: usize = PARTIAL_BYTES - MAX_ENTRY_SIZE;

type Sessions = BTreeMap<SessionId, Session>;

/// Which entry a partial is of, and whom it is from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PartialId {
    pub(crate) feed: FeedId,
    pub(crate) index: u64,
    pub(crate) peer: PeerId,
}

pub(crate) struct Partial {
    pub(crate) id: PartialId,
    pub(crate) anchor: Tile,
    /// The size that the peer claims for the entry.
    pub(crate) size: usize,
    pub(crate) bytes: Vec<u8>,
    /// The last session in which parts were asked for, and up to which byte.
    pub(crate) asked_in: SessionId,
    pub(crate) asked_until: usize,
    /// Whether the entry is still wanted, and that session still offers it.
    pub(crate) is_on_offer: bool,
    pub(crate) begun_at: Time,
    pub(crate) grown_at: Time,
    /// How long the rest would take, at the rate of the last part.
    pub(crate) time_left: Duration,
}

/// What a feed may ask of a session.
pub(crate) enum NextRequest {
    /// More of this partial.
    Part(PartialId),
    /// Nothing. The session has begun a partial, which must wait for memory.
    Wait,
    /// Other entries.
    Others,
}

#[derive(Default)]
pub(crate) struct Partials {
    all: Vec<Partial>,
    /// Whether the ranking of the partials may have changed.
    has_changed: bool,
    /// The feeds that have lost a partial for want of memory, and must ask again.
    trimmed: BTreeSet<FeedId>,
}

impl Partial {
    pub(crate) fn new(id: PartialId, anchor: Tile, size: usize, session: SessionId, now: Time) -> Self {
        Self {
            id,
            anchor,
            size,
            bytes: Vec::new(),
            asked_in: session,
            asked_until: 0,
            is_on_offer: true,
            begun_at: now,
            grown_at: now,
            time_left: Duration::ZERO,
        }
    }

    fn is_live(&self, sessions: &Sessions) -> bool {
        self.is_on_offer
            && sessions.get(&self.asked_in).is_some_and(|session| !session.is_overdue(Lane::Bulk))
    }

    fn is_on_trial(&self, now: Time) -> bool {
        now < self.begun_at + TRIAL
    }

    fn is_rival_of(&self, other: &Self) -> bool {
        (self.id.feed, self.id.index) == (other.id.feed, other.id.index) && self.id.peer != other.id.peer
    }
}

impl Partials {
    pub(crate) fn get_mut(&mut self, id: PartialId) -> Option<&mut Partial> {
        self.all.iter_mut().find(|partial| partial.id == id)
    }

    pub(crate) fn of_feed(&mut self, feed: FeedId) -> impl Iterator<Item = &mut Partial> {
        self.all.iter_mut().filter(move |partial| partial.id.feed == feed)
    }

    pub(crate) fn bytes_of(&self, feed: FeedId) -> usize {
        self.all.iter().filter(|partial| partial.id.feed == feed).map(|partial| partial.bytes.len()).sum()
    }

    pub(crate) fn insert(&mut self, partial: Partial) {
        self.all.push(partial);
    }

    pub(crate) fn remove(&mut self, id: PartialId) -> Option<Partial> {
        self.note_change();
        self.all.extract_if(.., |partial| partial.id == id).next()
    }

    /// Drops the partials of `feed` whose index `is_done`, or that have not grown for too long.
    pub(crate) fn prune(&mut self, feed: FeedId, now: Time, is_done: impl Fn(u64) -> bool) {
        let before = self.all.len();
        self.all.retain(|partial| {
            if partial.id.feed != feed {
                return true;
            }
            !is_done(partial.id.index) && now < partial.grown_at + LIFETIME
        });
        self.has_changed |= self.all.len() < before;
    }

    /// Drops the least promising partials until the rest fit the limits.
    pub(crate) fn trim(&mut self, sessions: &Sessions) {
        self.all.sort_by_cached_key(|partial| (!partial.is_live(sessions), partial.time_left));
        let bytes = |all: &[Partial]| all.iter().map(|partial| partial.bytes.len()).sum::<usize>();
        while (self.all.len() > PARTIAL_ENTRIES || bytes(&self.all) > PARTIAL_BYTES)
            && let Some(last) = self.all.pop()
        {
            self.trimmed.insert(last.id.feed);
        }
        self.note_change();
    }

    pub(crate) fn note_change(&mut self) {
        self.has_changed = true;
    }

    /// The feeds whose partials may have become able to continue since the last call.
    pub(crate) fn take_feeds_to_advance(&mut self) -> BTreeSet<FeedId> {
        let mut feeds = std::mem::take(&mut self.trimmed);
        if std::mem::take(&mut self.has_changed) {
            feeds.extend(self.all.iter().map(|partial| partial.id.feed));
        }
        feeds
    }

    /// The entries of `feed` that some peer is sending in parts.
    pub(crate) fn under_way(&self, feed: FeedId, sessions: &Sessions) -> Indices {
        let ids = self.live(sessions).map(|partial| partial.id).filter(|id| id.feed == feed);
        ids.map(|id| id.index..id.index + 1).collect()
    }

    /// What `feed` should ask of `session` next. Memory goes to the partials in the order of their time left. One that
    /// a rival beats, or that finds no memory, goes on only during its first [`TRIAL`].
    pub(crate) fn next(
        &self,
        feed: FeedId,
        session: SessionId,
        sessions: &Sessions,
        now: Time,
    ) -> NextRequest {
        let mut memory_taken = 0;
        let mut next = NextRequest::Others;
        let live: Vec<&Partial> = self.live(sessions).collect();
        for (place, partial) in live.iter().enumerate() {
            let is_beaten = live[..place].iter().any(|better| better.is_rival_of(partial));
            if is_beaten && !partial.is_on_trial(now) {
                continue;
            }
            memory_taken += partial.size;
            // Partials of other feeds or sessions, and those that are fully asked for, only count for their memory.
            if partial.id.feed != feed || partial.asked_in != session || partial.asked_until >= partial.size {
                continue;
            }
            if memory_taken <= GROWING_BYTES || partial.is_on_trial(now) {
                return NextRequest::Part(partial.id);
            }
            next = NextRequest::Wait;
        }
        next
    }

    /// The entries of `feed` that are coming so slowly that `peer` may try too. An entry is left out if `peer` is
    /// sending it already, or if one of its partials is still on trial or nearly whole.
    pub(crate) fn open_to_rival(
        &self,
        feed: FeedId,
        peer: PeerId,
        sessions: &Sessions,
        now: Time,
    ) -> Vec<u64> {
        let of_feed: Vec<&Partial> = self.live(sessions).filter(|partial| partial.id.feed == feed).collect();
        let bars_rival = |partial: &Partial| {
            partial.id.peer == peer || partial.is_on_trial(now) || partial.time_left < WORTH_A_RIVAL
        };
        let is_open =
            |index: &u64| !of_feed.iter().any(|partial| partial.id.index == *index && bars_rival(partial));
        of_feed.iter().map(|partial| partial.id.index).filter(is_open).collect()
    }

    /// The partials that can continue, ordered by the time that they have left.
    fn live<'a>(&'a self, sessions: &Sessions) -> impl Iterator<Item = &'a Partial> + use<'a> {
        let mut live: Vec<&Partial> = self.all.iter().filter(|partial| partial.is_live(sessions)).collect();
        live.sort_by_key(|partial| partial.time_left);
        live.into_iter()
    }
}

//! The state that all feeds share, such as the sessions, the write queue and the time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use rand::rngs::Xoshiro256PlusPlus;
use tine_feed::{FeedId, NodeKey, PeerId, ProvenEntries};
use tine_proto::{Lane, Message, Request};
use tine_store::Reader;

use crate::{
    Action, Offence, Role, SessionId, Time,
    limits::{FETCH_BUDGET, IN_TRANSIT},
    outbox::Outbox,
    partials::Partials,
    purpose::Purpose,
    quota::Ledger,
    session::{Asker, Outgoing, Session},
    writes::Writes,
};

pub(crate) struct Context {
    pub(crate) now: Time,
    pub(crate) role: Role,
    pub(crate) rng: Xoshiro256PlusPlus,
    pub(crate) store: Reader,
    pub(crate) cosigner: Option<NodeKey>,
    pub(crate) sessions: BTreeMap<SessionId, Session>,
    pub(crate) writes: Writes,
    pub(crate) ledger: Ledger,
    /// The last verified entries that a quota had no room for, with their record. If a tail makes room for them, they
    /// need not be fetched again.
    pub(crate) awaiting_room: Option<(FeedId, ProvenEntries)>,
    pub(crate) partials: Partials,
    pub(crate) outbox: Outbox,
    pub(crate) actions: VecDeque<Action>,
    /// When to look at each feed again.
    pub(crate) alarms: BTreeSet<(Time, FeedId)>,
    /// The sessions to drop once the current input has been handled.
    pub(crate) offenders: Vec<(SessionId, Offence)>,
    /// The feeds with second records, each with a session whose state has changed or that has ended. The second
    /// records have yet to learn of these changes.
    pub(crate) news_for_branches: Vec<(FeedId, SessionId)>,
    /// The sessions that have begun to share a feed, and have not been offered its files yet.
    pub(crate) newly_shared: Vec<(FeedId, SessionId)>,
    /// Whether we join the gossip shards of our feeds. A light node joins them only while it lacks watchers.
    pub(crate) is_in_shards: bool,
    /// The feeds that have news for the watchers, each with whether the watchers should publish the news.
    pub(crate) for_watchers: Vec<(FeedId, bool)>,
    /// Counts the changes to what we announce.
    pub(crate) revision: u64,
}

impl Context {
    pub(crate) fn peer(&self, session: SessionId) -> Option<PeerId> {
        self.sessions.get(&session).map(|session| session.peer)
    }

    /// What the files of these entries count for under a quota.
    pub(crate) fn used_by_files(&self, feed: FeedId, entries: Range<u64>) -> u64 {
        self.store.files(feed, entries).iter().map(|file| self.ledger.used_by(file.id)).sum()
    }

    pub(crate) fn enqueue(&mut self, session: SessionId, outgoing: Outgoing) {
        if let Some(session) = self.sessions.get_mut(&session) {
            session.enqueue(outgoing);
        }
    }

    pub(crate) fn send(&mut self, session: SessionId, message: Message) {
        self.enqueue(session, message.into());
    }

    /// Whether another request may be sent to `session` on `lane`.
    pub(crate) fn has_room(&self, session: SessionId, lane: Lane) -> bool {
        self.writes.has_room()
            && self.sessions.get(&session).is_some_and(|session| session.has_room(lane))
            && (lane == Lane::Control || self.has_fetch_budget())
    }

    /// Whether the bytes that are asked for or wait for the disk are within the budget. Bytes in transit take none of
    /// our memory, so they are allowed on top, to fill a long link.
    fn has_fetch_budget(&self) -> bool {
        let (mut asked_or_unwritten, mut in_transit) = (self.writes.weight(), 0);
        for session in self.sessions.values() {
            let expected = session.expected();
            asked_or_unwritten += expected;
            in_transit += session.pace.in_transit().min(expected);
        }
        asked_or_unwritten < FETCH_BUDGET + in_transit.min(IN_TRANSIT)
    }

    /// Whether `feed` may send a request now. If the lane is full, the feed is queued, and advanced once there is
    /// room.
    pub(crate) fn may_ask(&mut self, session: SessionId, lane: Lane, feed: FeedId) -> bool {
        let room = self.has_room(session, lane);
        if !room && let Some(session) = self.sessions.get_mut(&session) {
            session.waiting_feeds(lane).push(feed);
        }
        room
    }

    pub(crate) fn ask(&mut self, session: SessionId, feed: FeedId, request: Request, purpose: Purpose) {
        if let Some(session) = self.sessions.get_mut(&session) {
            session.ask(request, Asker::Feed(feed, purpose), self.now);
        }
    }

    /// Whether a session is late with a reply on this lane, or gone.
    pub(crate) fn is_overdue(&self, session: SessionId, lane: Lane) -> bool {
        self.sessions.get(&session).is_none_or(|session| session.is_overdue(lane))
    }

    /// Tells the driver that the report of `feed` has changed.
    pub(crate) fn wake_waiters(&mut self, feed: FeedId) {
        if self.actions.back() != Some(&Action::PeersChanged(feed)) {
            self.actions.push_back(Action::PeersChanged(feed));
        }
    }

    pub(crate) fn move_alarm(&mut self, feed: FeedId, from: Option<Time>, to: Option<Time>) {
        if from == to {
            return;
        }
        if let Some(at) = from {
            self.alarms.remove(&(at, feed));
        }
        if let Some(at) = to {
            self.alarms.insert((at, feed));
        }
    }
}

//! All that the feeds share: the sessions, the way to disk, the time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rand::rngs::Xoshiro256PlusPlus;
use tine_feed::{FeedId, NodeKey, PeerId};
use tine_proto::{Lane, Request};
use tine_store::Reader;

use crate::{
    Action, Offence, SessionId, Time,
    gossip::Outbox,
    limits::FETCH_BUDGET,
    quota::Ledger,
    session::{Purpose, Session},
    writes::Writes,
};

pub(crate) struct Context {
    pub(crate) now: Time,
    pub(crate) rng: Xoshiro256PlusPlus,
    pub(crate) store: Reader,
    pub(crate) cosigner: Option<NodeKey>,
    pub(crate) sessions: BTreeMap<SessionId, Session>,
    pub(crate) writes: Writes,
    pub(crate) ledger: Ledger,
    pub(crate) outbox: Outbox,
    pub(crate) actions: VecDeque<Action>,
    /// When to look at each feed again.
    pub(crate) alarms: BTreeSet<(Time, FeedId)>,
    /// The sessions to drop once the current input has been handled.
    pub(crate) offenders: Vec<(SessionId, Offence)>,
    /// Counts the changes to what we announce.
    pub(crate) revision: u64,
}

impl Context {
    pub(crate) fn peer(&self, session: SessionId) -> Option<PeerId> {
        self.sessions.get(&session).map(|session| session.peer)
    }

    pub(crate) fn has_room(&self, session: SessionId, lane: Lane) -> bool {
        let committed =
            || self.writes.weight() + self.sessions.values().map(Session::expected).sum::<usize>();
        self.writes.has_room()
            && self.sessions.get(&session).is_some_and(|session| session.has_room(lane))
            && (lane == Lane::Control || committed() < FETCH_BUDGET)
    }

    /// Whether `feed` may ask now. If not, it is looked at again when its turn comes.
    pub(crate) fn may_ask(&mut self, session: SessionId, lane: Lane, feed: FeedId) -> bool {
        let room = self.has_room(session, lane);
        if !room && let Some(session) = self.sessions.get_mut(&session) {
            session.lines[lane as usize].join(feed);
        }
        room
    }

    pub(crate) fn ask(
        &mut self,
        session: SessionId,
        feed: FeedId,
        request: Request,
        why: Purpose,
        cost: usize,
    ) {
        if let Some(session) = self.sessions.get_mut(&session) {
            session.ask(request, Some((feed, why)), cost, self.now);
        }
    }
}

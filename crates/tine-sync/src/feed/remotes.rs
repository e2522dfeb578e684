//! The connected peers that share one feed, and the order in which they are asked.

use std::collections::BTreeMap;

use tine_feed::{Cosignature, FeedId};
use tine_proto::Request;

use super::remote::{Asked, Remote};
use crate::{SessionId, Standing, context::Context, purpose::Purpose, session::Session};

#[derive(Default)]
pub(super) struct Remotes {
    /// The values are boxed, since even a map with one value allocates room for eleven.
    by_session: BTreeMap<SessionId, Box<Remote>>,
    /// Counts the calls of [`ask`](Self::ask), to number the requests.
    ask_count: u64,
    /// Whether one of them is being asked for the positional certificate of our head.
    pub(super) is_position_awaited: bool,
    /// Whether what a report would say of them has changed since this was last taken.
    has_changed: bool,
}

impl Remotes {
    /// Rebuilds idle remotes from the result of [`ask_count_if_idle`](Self::ask_count_if_idle).
    pub(super) fn idle(remotes: impl Iterator<Item = (SessionId, Remote)>, ask_count: u64) -> Self {
        let by_session = remotes.map(|(session, remote)| (session, Box::new(remote))).collect();
        Self { by_session, ask_count, ..Self::default() }
    }

    /// The count of requests, which is all the state beside each remote. `None` if something is under way.
    pub(super) fn ask_count_if_idle(&self) -> Option<u64> {
        let Self { by_session: _, ask_count, is_position_awaited, has_changed } = self;
        (!is_position_awaited && !has_changed).then_some(*ask_count)
    }

    pub(super) fn get(&self, session: SessionId) -> Option<&Remote> {
        self.by_session.get(&session).map(Box::as_ref)
    }

    pub(super) fn get_mut(&mut self, session: SessionId) -> Option<&mut Remote> {
        self.by_session.get_mut(&session).map(Box::as_mut)
    }

    /// The remote of `session`. A new remote starts with `known_length`, so that the peer stays a known holder even
    /// if it disconnects before its head is checked.
    pub(super) fn get_or_add(&mut self, session: SessionId, known_length: u64) -> &mut Remote {
        self.by_session.entry(session).or_insert_with(|| {
            let mut remote = Remote { last_asked: self.ask_count, ..Remote::default() };
            remote.confirmed.length = known_length;
            Box::new(remote)
        })
    }

    pub(super) fn remove(&mut self, session: SessionId) -> Option<Box<Remote>> {
        self.by_session.remove(&session)
    }

    pub(super) fn contains(&self, session: SessionId) -> bool {
        self.by_session.contains_key(&session)
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = (SessionId, &Remote)> {
        self.by_session.iter().map(|(&session, remote)| (session, remote.as_ref()))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (SessionId, &mut Remote)> {
        self.by_session.iter_mut().map(|(&session, remote)| (session, remote.as_mut()))
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &Remote> {
        self.by_session.values().map(Box::as_ref)
    }

    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut Remote> {
        self.by_session.values_mut().map(Box::as_mut)
    }

    pub(super) fn sessions(&self) -> Vec<SessionId> {
        self.sessions_where(|_| true)
    }

    pub(super) fn sessions_where(&self, predicate: impl Fn(&Remote) -> bool) -> Vec<SessionId> {
        self.iter().filter(|(_, remote)| predicate(remote)).map(|(session, _)| session).collect()
    }

    /// The sessions that `is_able` picks, the least recently asked first. This order keeps a peer that answers
    /// promptly, but with little or nothing, from holding up what another peer could give. Among equals, the session
    /// that owes us the fewest bytes comes first.
    pub(super) fn in_asking_order(&self, cx: &Context, is_able: impl Fn(&Remote) -> bool) -> Vec<SessionId> {
        let mut able = self.sessions_where(is_able);
        able.sort_by_cached_key(|&session| {
            (
                self.get(session).map(|remote| remote.last_asked),
                cx.sessions.get(&session).map(Session::expected),
            )
        });
        able
    }

    /// Sends a request, and moves the session to the end of the order in which peers are asked.
    pub(super) fn ask(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        feed: FeedId,
        request: Request,
        why: Purpose,
    ) {
        self.ask_count += 1;
        if let Some(remote) = self.by_session.get_mut(&session) {
            remote.last_asked = self.ask_count;
        }
        cx.ask(session, feed, request, why);
    }

    /// Stops waiting for a reply of `session`, because it has come or is overdue.
    pub(super) fn stop_awaiting(&mut self, session: SessionId, purpose: &Purpose) {
        if let Purpose::Position(_) = purpose {
            self.is_position_awaited = false;
        }
        let about = if let Purpose::Link(pair) = purpose { pair.about } else { session };
        let Some(remote) = self.get_mut(about) else { return };
        match purpose {
            Purpose::Link(_) => remote.awaited.link = false,
            Purpose::Comparison(_) => remote.awaited.comparison = false,
            Purpose::Endorsement(_) => remote.awaited.endorsement = false,
            Purpose::ForkEntry(_) => remote.awaited.fork_entry = false,
            _ => {}
        }
    }

    pub(super) fn cosignatures(&self) -> impl Iterator<Item = &Cosignature> {
        self.values().flat_map(|remote| &remote.cosignatures)
    }

    pub(super) fn have_waiting_head(&self) -> bool {
        self.values().any(|remote| remote.next_head.is_some())
    }

    pub(super) fn conclude(&mut self, session: SessionId, standing: Standing) {
        if let Some(remote) = self.get_mut(session) {
            remote.conclude(standing);
            self.note_change();
        }
    }

    pub(super) fn note_change(&mut self) {
        self.has_changed = true;
    }

    pub(super) fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Reopens the checks of the peers' heads after our head has grown from the length `from`.
    pub(super) fn note_growth(&mut self, from: u64) {
        self.allow_asking_again();
        for remote in self.values_mut() {
            remote.retry();
            remote.next_head = None;
            // The peer's head may continue our old head but not our new one.
            if remote.length() > from && remote.is(Standing::Confirmed) {
                remote.standing = None;
            }
        }
    }

    /// Forgets what peers have declined, since we have new anchors that a peer on another branch may have too.
    pub(super) fn note_new_anchors(&mut self) {
        for remote in self.values_mut() {
            remote.declined.clear();
            remote.anchor_round += 1;
        }
    }

    pub(super) fn allow_asking_again(&mut self) {
        for remote in self.values_mut() {
            remote.asked = Asked::default();
        }
    }

    pub(super) fn retry_all(&mut self) {
        for remote in self.values_mut() {
            remote.retry();
        }
    }

    pub(super) fn reconsider_all(&mut self) {
        for remote in self.values_mut() {
            remote.reconsider();
        }
    }
}

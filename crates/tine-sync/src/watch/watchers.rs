//! A light node's watchers: asking them, keeping them up to date, and replacing them.
//!
//! A watcher is *independent* if no author of a followed feed can have steered us to it. It is *good* if it is also
//! well connected, and not yet due for its regular replacement. One of the node's hosts watches beside those.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rand::{RngExt, seq::SliceRandom};
use tine_feed::{FeedId, PeerId};
use tine_proto::{Message, Reply, Request, Shard, Shards, WatchRequest};

use super::{
    fingerprint,
    independence::{FoundForFeeds, independent_peers},
    watcher::{State, Watcher},
};
use crate::{
    Role, SessionId, Time, WatchReport, WatcherReport,
    context::Context,
    feed::announcement,
    feeds::Feeds,
    limits::{OVERDUE, WATCHERS},
    session::{Asker, Outgoing, Session},
};

/// About how often one watcher is replaced, since a silent one looks just like one that has heard nothing.
const TERM: Duration = Duration::from_secs(8 * 3600);
/// How long a watcher's place is kept for it, once its session has ended or we are back online.
const GRACE: Duration = Duration::from_secs(5);
/// How long a peer that has refused, or has few neighbours, is not asked again.
const ASKING_PAUSE: Duration = Duration::from_secs(30 * 60);
/// How long a node looks for watchers before it joins shards.
const FALLBACK_DELAY: Duration = Duration::from_secs(10);
/// Many feeds may change at once, so the watchers are judged anew only after this long.
const REVIEW_DELAY: Duration = Duration::from_secs(1);
/// A watcher that gossips with fewer peers is replaced, if a better one can be had.
const FEWEST_NEIGHBOURS: u32 = 2;

/// The watchers of this node. A node that is not light has none.
#[derive(Default)]
pub(crate) struct Watchers {
    /// The watchers, including those that are asked or away. The longest-serving comes first.
    list: Vec<Watcher>,
    /// The peers that are not to be asked, and until when.
    backoff: BTreeMap<PeerId, Time>,
    /// The peers that we have dismissed, each with the time until which it is asked only if we lack others.
    dismissed: BTreeMap<PeerId, Time>,
    found: FoundForFeeds,
    hosts: BTreeSet<PeerId>,
    rotate_at: Option<Time>,
    /// Since when we have lacked an independent watcher while other peers gossip.
    lacking_since: Option<Time>,
    review_at: Option<Time>,
}

/// What happens to sessions.
impl Watchers {
    /// Notes a new session. Returns the request for the greeting, if we have dialled a peer that was our watcher.
    pub(crate) fn note_opened(
        &mut self,
        cx: &mut Context,
        feeds: &Feeds,
        id: SessionId,
    ) -> Option<WatchRequest> {
        let until = cx.now + GRACE;
        if cx.sessions.len() == 1 {
            // We are back online, so the absent watchers get time to reconnect.
            for watcher in self.list.iter_mut().filter(|watcher| watcher.session().is_none()) {
                watcher.state = State::Away { until };
            }
        }
        let peer = cx.sessions.get(&id).filter(|session| session.dialled)?.peer;
        let watcher = self.list.iter_mut().find(|watcher| watcher.peer == peer)?;
        watcher.state = State::Asked { session: id, until };
        self.review_by(cx, until);
        Some(request(cx, feeds))
    }

    pub(crate) fn note_closed(&mut self, cx: &Context, id: SessionId) {
        if let Some(watcher) = self.watcher_in(id) {
            watcher.state = State::Away { until: cx.now + GRACE };
        }
        self.review_now(cx);
    }

    pub(crate) fn set_hosts(&mut self, cx: &Context, hosts: BTreeSet<PeerId>) {
        self.hosts = hosts;
        self.review_soon(cx);
    }

    pub(crate) fn note_found(&mut self, peer: PeerId) {
        self.found.note(peer);
    }

    /// Takes a peer's answer to our request to watch. It names the shards for which the peer remembers our list of
    /// feeds. A peer that agrees is sent our head or proof of each feed in the other shards. If the session's first
    /// offers were waiting for this answer (`is_greeting`), those feeds are offered now, even if the peer refuses.
    pub(crate) fn receive_reply(
        &mut self,
        cx: &mut Context,
        feeds: &Feeds,
        id: SessionId,
        is_greeting: bool,
        reply: &Reply,
    ) {
        let agreement = if let Reply::Watching(agreement) = reply { Some(*agreement) } else { None };
        let listed = agreement.map_or(Shards::NONE, |agreement| agreement.listed);
        let unlisted = || feeds.iter().filter(|(feed, _)| !listed.contains(Shard::of(*feed)));
        let Some(session) = cx.sessions.get_mut(&id) else { return };
        if is_greeting {
            let unshared = unlisted().filter(|(_, slot)| !slot.is_shared_with(id));
            session.resume_with(unshared.map(|(feed, _)| Outgoing::Offer(feed)));
        }
        match (agreement, self.watcher_in(id)) {
            (Some(agreement), Some(watcher)) => {
                watcher.state = State::Watching(id);
                watcher.asked_at = cx.now;
                watcher.is_well_connected = agreement.neighbours >= FEWEST_NEIGHBOURS;
                for (feed, _) in unlisted() {
                    session.enqueue(Outgoing::Watch(feed, true));
                }
            }
            _ => self.note_refusal(cx, id),
        }
        self.review_now(cx);
    }

    /// Drops the watcher in this session, if there is one, and does not ask that peer again for a while.
    pub(crate) fn note_refusal(&mut self, cx: &Context, id: SessionId) {
        if let Some(watcher) = self.list.extract_if(.., |watcher| watcher.session() == Some(id)).next() {
            self.backoff.insert(watcher.peer, cx.now + ASKING_PAUSE);
        }
        self.review_now(cx);
    }

    /// Says something to each watcher, and to each peer that is about to be one.
    pub(crate) fn tell(&self, cx: &mut Context, what: impl Fn() -> Outgoing) {
        for session in self.list.iter().filter_map(Watcher::session) {
            cx.enqueue(session, what());
        }
    }

    pub(crate) fn note_unfollowed(&self, cx: &mut Context, feed: FeedId) {
        self.tell(cx, || Message::Unwatch(feed).into());
    }

    pub(crate) fn report(&self, cx: &Context) -> WatchReport {
        let watching = self.list.iter().filter(|watcher| watcher.is_watching());
        let is_light = cx.role == Role::Light;
        WatchReport {
            is_light,
            watchers: watching
                .map(|watcher| WatcherReport {
                    peer: watcher.peer,
                    is_independent: watcher.is_independent,
                    is_well_connected: watcher.is_well_connected,
                })
                .collect(),
            wanted: if is_light { self.wanted(cx.now) } else { 0 },
            falls_back: is_light && cx.is_in_shards,
            clients: Vec::new(),
        }
    }

    fn watcher_in(&mut self, id: SessionId) -> Option<&mut Watcher> {
        self.list.iter_mut().find(|watcher| watcher.session() == Some(id))
    }

    /// The host that watches, or is about to. It takes none of the [`WATCHERS`] places, and is never replaced.
    fn watching_host(&self) -> Option<PeerId> {
        self.list.iter().map(|watcher| watcher.peer).find(|peer| self.hosts.contains(peer))
    }

    /// How many more good watchers we need. A peer that has yet to answer does not count.
    fn wanted(&self, now: Time) -> usize {
        let is_asked = |watcher: &Watcher| matches!(watcher.state, State::Asked { .. });
        let is_good =
            |watcher: &&Watcher| watcher.is_good() && watcher.is_counted_on(now) && !is_asked(watcher);
        WATCHERS.saturating_sub(self.list.iter().filter(is_good).count())
    }
}

/// Choosing the watchers.
impl Watchers {
    pub(crate) fn deadline(&self) -> Option<Time> {
        self.review_at
    }

    pub(crate) fn review_now(&mut self, cx: &Context) {
        self.review_by(cx, cx.now);
    }

    /// Schedules a review after the feeds, or the peers that share them, have changed.
    pub(crate) fn review_soon(&mut self, cx: &Context) {
        self.review_by(cx, cx.now + REVIEW_DELAY);
    }

    fn review_by(&mut self, cx: &Context, at: Time) {
        if cx.role == Role::Light {
            self.review_at = Some(self.review_at.map_or(at, |planned| planned.min(at)));
        }
    }

    /// Asks and dismisses watchers, and decides whether to be in shards. Without a peer, all stays as it is.
    pub(crate) fn review_if_due(&mut self, cx: &mut Context, feeds: &Feeds) {
        if self.review_at.take_if(|at| *at <= cx.now).is_none() {
            return;
        }
        if cx.sessions.is_empty() {
            if !cx.is_in_shards {
                self.lacking_since = None;
            }
            return;
        }
        let independent = independent_peers(cx, feeds, &self.found);
        for watcher in self.list.iter_mut().filter(|watcher| watcher.session().is_some()) {
            watcher.is_independent = independent.contains(&watcher.peer);
        }
        self.drop_absent(cx.now);
        self.rotate(cx);
        self.ask_more(cx, feeds, |peer| independent.contains(&peer));
        self.dismiss_surplus(cx);
        self.ask_poorly_connected_again(cx, feeds);
        self.decide_on_shards(cx);
        if let Some(next) = self.list.iter().filter_map(Watcher::deadline).filter(|&at| at > cx.now).min() {
            self.review_by(cx, next);
        }
    }

    /// Forgets the watchers that have been away for too long. A watcher that is only slow to answer stays.
    fn drop_absent(&mut self, now: Time) {
        self.backoff.retain(|_, until| now < *until);
        self.dismissed.retain(|_, until| now < *until);
        self.list.retain(|watcher| watcher.session().is_some() || watcher.is_counted_on(now));
    }

    /// Marks the longest-serving watcher for replacement, once in each term. It watches until another has taken
    /// over.
    fn rotate(&mut self, cx: &mut Context) {
        let host = self.watching_host();
        if self.rotate_at.take_if(|at| *at <= cx.now).is_some()
            && let Some(oldest) = self.list.iter_mut().find(|watcher| Some(watcher.peer) != host)
        {
            oldest.has_served_its_term = true;
        }
        self.rotate_at.get_or_insert_with(|| cx.now + TERM.mul_f64(cx.rng.random_range(0.75..1.25)));
    }

    /// Asks connected peers that relay all shards to watch: absent watchers that are back, and new peers that we
    /// would gain by. Independent peers come first, and among equals those that we have not lately dismissed.
    fn ask_more(&mut self, cx: &mut Context, feeds: &Feeds, is_independent: impl Fn(PeerId) -> bool) {
        let is_not_asked_or_watching =
            |peer| self.list.iter().all(|watcher| watcher.peer != peer || watcher.session().is_none());
        let is_candidate = |session: &Session| {
            session.shards == Some(Shards::ALL)
                && is_not_asked_or_watching(session.peer)
                && !self.backoff.contains_key(&session.peer)
        };
        let mut candidates: Vec<(SessionId, PeerId)> = cx
            .sessions
            .iter()
            .filter(|(_, session)| is_candidate(session))
            .map(|(&id, session)| (id, session.peer))
            .collect();
        candidates.shuffle(&mut cx.rng);
        candidates.sort_by_key(|&(_, peer)| (!is_independent(peer), self.dismissed.contains_key(&peer)));
        for (id, peer) in candidates {
            let state = State::Asked { session: id, until: cx.now + OVERDUE };
            let is_independent = is_independent(peer);
            let is_wanted = self.would_gain_by(peer, is_independent, cx.now);
            match self.list.iter_mut().find(|watcher| watcher.peer == peer) {
                Some(watcher) => watcher.state = state,
                None if is_wanted => self.list.push(Watcher {
                    peer,
                    state,
                    asked_at: cx.now,
                    is_independent,
                    // Assumed until the peer's answer says otherwise.
                    is_well_connected: true,
                    has_served_its_term: false,
                }),
                None => continue,
            }
            ask(cx, feeds, id);
        }
    }

    /// Whether to ask a new peer: either we have too few watchers, or the peer is independent and could replace a
    /// worse one. A peer that we lately dismissed may replace only a watcher that is not independent.
    fn would_gain_by(&self, peer: PeerId, is_independent: bool, now: Time) -> bool {
        let host = self.watching_host();
        let current =
            || self.list.iter().filter(|watcher| watcher.is_counted_on(now) && Some(watcher.peer) != host);
        if current().count() < WATCHERS || host.is_none() && self.hosts.contains(&peer) {
            return true;
        }
        let lacks_independent = current().filter(|watcher| watcher.is_independent).count() < WATCHERS;
        let lacks_good = current().filter(|watcher| watcher.is_good()).count() < WATCHERS;
        let may_be_better = lacks_good && !self.dismissed.contains_key(&peer);
        is_independent && (lacks_independent || may_be_better)
    }

    /// Asks the watchers that had few neighbours again, since they may have only just started.
    fn ask_poorly_connected_again(&mut self, cx: &mut Context, feeds: &Feeds) {
        for watcher in self.list.iter_mut().filter(|watcher| !watcher.is_well_connected) {
            if let State::Watching(session) = watcher.state
                && watcher.asked_at + ASKING_PAUSE <= cx.now
            {
                watcher.asked_at = cx.now;
                ask(cx, feeds, session);
            }
        }
    }

    /// Dismisses the worst watchers while more than [`WATCHERS`] are watching.
    fn dismiss_surplus(&mut self, cx: &mut Context) {
        let host = self.watching_host();
        let takes_a_place = |watcher: &Watcher| watcher.is_watching() && Some(watcher.peer) != host;
        let watching =
            |list: &[Watcher]| (0..list.len()).filter(|&at| takes_a_place(&list[at])).collect::<Vec<_>>();
        // Of two that are alike, the newcomer goes.
        while let positions = watching(&self.list)
            && positions.len() > WATCHERS
            && let Some(worst) = positions.into_iter().rev().min_by_key(|&at| self.list[at].rank())
        {
            let worst = self.list.remove(worst);
            // Do not ask this peer at all for a moment, and prefer others for half a term.
            self.backoff.insert(worst.peer, cx.now + GRACE);
            self.dismissed.insert(worst.peer, cx.now + TERM / 2);
            self.review_by(cx, cx.now + GRACE);
            if let Some(session) = worst.session() {
                cx.send(session, Message::EndWatch);
            }
        }
    }

    /// Joins the shards once we have lacked an independent watcher for a while, and some other peer gossips. A watcher
    /// that an author may have chosen could hide that author's fork. Otherwise the node stays out of the shards, or
    /// leaves them.
    fn decide_on_shards(&mut self, cx: &mut Context) {
        let is_watched = self.list.iter().any(|watcher| watcher.is_watching() && watcher.is_independent);
        let is_watcher = |peer| self.list.iter().any(|watcher| watcher.peer == peer && watcher.is_watching());
        let could_tell_more = |session: &Session| session.gossips() && !is_watcher(session.peer);
        if is_watched || !cx.sessions.values().any(could_tell_more) {
            self.lacking_since = None;
            cx.is_in_shards = false;
            return;
        }
        let falls_back_at = *self.lacking_since.get_or_insert(cx.now) + FALLBACK_DELAY;
        cx.is_in_shards = falls_back_at <= cx.now;
        if !cx.is_in_shards {
            self.review_by(cx, falls_back_at);
        }
    }
}

fn ask(cx: &mut Context, feeds: &Feeds, id: SessionId) {
    let request = Request::Watch(request(cx, feeds));
    if let Some(session) = cx.sessions.get_mut(&id) {
        session.ask(request, Asker::Watch { is_greeting: false }, cx.now);
    }
}

fn request(cx: &mut Context, feeds: &Feeds) -> WatchRequest {
    let list = feeds.iter().map(|(feed, slot)| (feed, announcement(&slot.record())));
    let feeds = u32::try_from(feeds.iter().count()).unwrap_or(u32::MAX);
    WatchRequest { feeds, fingerprints: fingerprint(cx.rng.random(), list) }
}

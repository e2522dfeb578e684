//! A light node's watchers: asking them, keeping them up to date, and replacing them.

use std::{collections::BTreeMap, time::Duration};

use rand::{RngExt, seq::SliceRandom};
use tine_feed::{FeedId, PeerId};
use tine_proto::{Message, Reply, Request, Shard, Shards, WatchRequest};

use super::{
    choice::{FoundForFeeds, independent_peers},
    fingerprint,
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

/// Empty on a node that is not light.
#[derive(Default)]
pub(crate) struct Watchers {
    /// The one that has served longest comes first.
    places: Vec<Watcher>,
    /// The peers that are not to be asked, and until when.
    resting: BTreeMap<PeerId, Time>,
    /// Those that we have dismissed. Until then, they are asked only for want of others.
    dismissed: BTreeMap<PeerId, Time>,
    found: FoundForFeeds,
    rotate_at: Option<Time>,
    /// Since when shards would have served better.
    lacking_since: Option<Time>,
    review_at: Option<Time>,
}

/// What happens to sessions.
impl Watchers {
    /// What to ask in the greeting, if we have dialled a peer that was our watcher.
    pub(crate) fn note_opened(
        &mut self,
        cx: &mut Context,
        feeds: &Feeds,
        id: SessionId,
    ) -> Option<WatchRequest> {
        let (is_first, until) = (cx.sessions.len() == 1, cx.now + GRACE);
        for watcher in self.places.iter_mut().filter(|watcher| is_first && watcher.session().is_none()) {
            watcher.state = State::Away { until };
        }
        let peer = cx.sessions.get(&id).filter(|session| session.dialled)?.peer;
        let watcher = self.places.iter_mut().find(|watcher| watcher.peer == peer)?;
        watcher.state = State::Asked { session: id, until };
        self.review_by(cx, until);
        Some(request(cx, feeds))
    }

    pub(crate) fn note_closed(&mut self, cx: &Context, id: SessionId) {
        if let Some(watcher) = self.place_of(id) {
            watcher.state = State::Away { until: cx.now + GRACE };
        }
        self.review_now(cx);
    }

    pub(crate) fn note_found(&mut self, peer: PeerId) {
        self.found.note(peer);
    }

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
        match (agreement, self.place_of(id)) {
            (Some(agreement), Some(watcher)) => {
                (watcher.state, watcher.asked_at) = (State::Watching(id), cx.now);
                watcher.is_well_connected = agreement.neighbours >= FEWEST_NEIGHBOURS;
                for (feed, _) in unlisted() {
                    session.say(Outgoing::Watch(feed, true));
                }
            }
            _ => self.note_refusal(cx, id),
        }
        self.review_now(cx);
    }

    pub(crate) fn note_refusal(&mut self, cx: &Context, id: SessionId) {
        if let Some(watcher) = self.places.extract_if(.., |watcher| watcher.session() == Some(id)).next() {
            self.resting.insert(watcher.peer, cx.now + ASKING_PAUSE);
        }
        self.review_now(cx);
    }

    /// Says something to each watcher, and to each peer that is about to be one.
    pub(crate) fn tell(&self, cx: &mut Context, what: impl Fn() -> Outgoing) {
        for session in self.places.iter().filter_map(Watcher::session) {
            cx.say(session, what());
        }
    }

    pub(crate) fn note_unfollowed(&self, cx: &mut Context, feed: FeedId) {
        self.tell(cx, || Message::Unwatch(feed).into());
    }

    pub(crate) fn report(&self, cx: &Context) -> WatchReport {
        let watching = self.places.iter().filter(|watcher| watcher.is_watching());
        let is_light = cx.role == Role::Light;
        WatchReport {
            is_light,
            watchers: watching
                .map(|it| WatcherReport {
                    peer: it.peer,
                    is_independent: it.is_independent,
                    is_well_connected: it.is_well_connected,
                })
                .collect(),
            wanted: if is_light { self.wanted(cx.now) } else { 0 },
            falls_back: is_light && cx.is_in_shards,
            clients: Vec::new(),
        }
    }

    fn place_of(&mut self, id: SessionId) -> Option<&mut Watcher> {
        self.places.iter_mut().find(|watcher| watcher.session() == Some(id))
    }

    /// How many places lack a watcher that leaves nothing to be desired. One that has yet to answer fills none.
    fn wanted(&self, now: Time) -> usize {
        let is_asked = |it: &Watcher| matches!(it.state, State::Asked { .. });
        let is_good = |it: &&Watcher| it.is_good() && it.is_counted_on(now) && !is_asked(it);
        WATCHERS.saturating_sub(self.places.iter().filter(is_good).count())
    }
}

/// Choosing them.
impl Watchers {
    pub(crate) fn deadline(&self) -> Option<Time> {
        self.review_at
    }

    pub(crate) fn review_now(&mut self, cx: &Context) {
        self.review_by(cx, cx.now);
    }

    /// The feeds, or who shares them, have changed.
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
            self.lacking_since.take_if(|_| !cx.is_in_shards);
            return;
        }
        let independent = independent_peers(cx, feeds, &self.found);
        for watcher in self.places.iter_mut().filter(|watcher| watcher.session().is_some()) {
            watcher.is_independent = independent.contains(&watcher.peer);
        }
        self.drop_absent(cx.now);
        self.rotate(cx);
        self.ask_more(cx, feeds, |peer| independent.contains(&peer));
        self.dismiss_surplus(cx);
        self.ask_the_lonely_again(cx, feeds);
        self.decide_on_shards(cx);
        if let Some(next) = self.places.iter().filter_map(Watcher::deadline).filter(|&at| at > cx.now).min() {
            self.review_by(cx, next);
        }
    }

    /// One that is only slow to answer keeps its place.
    fn drop_absent(&mut self, now: Time) {
        self.resting.retain(|_, until| now < *until);
        self.dismissed.retain(|_, until| now < *until);
        self.places.retain(|watcher| watcher.session().is_some() || watcher.is_counted_on(now));
    }

    /// It goes on watching until another has taken over.
    fn rotate(&mut self, cx: &mut Context) {
        if self.rotate_at.take_if(|at| *at <= cx.now).is_some()
            && let Some(oldest) = self.places.first_mut()
        {
            oldest.has_served_its_term = true;
        }
        self.rotate_at.get_or_insert_with(|| cx.now + TERM.mul_f64(cx.rng.random_range(0.75..1.25)));
    }

    fn ask_more(&mut self, cx: &mut Context, feeds: &Feeds, is_independent: impl Fn(PeerId) -> bool) {
        let is_free = |peer| self.places.iter().all(|it| it.peer != peer || it.session().is_none());
        let is_candidate = |session: &Session| {
            session.shards == Some(Shards::ALL)
                && is_free(session.peer)
                && !self.resting.contains_key(&session.peer)
        };
        let mut candidates: Vec<(SessionId, PeerId)> =
            cx.sessions.iter().filter(|(_, it)| is_candidate(it)).map(|(&id, it)| (id, it.peer)).collect();
        candidates.shuffle(&mut cx.rng);
        candidates.sort_by_key(|&(_, peer)| (!is_independent(peer), self.dismissed.contains_key(&peer)));
        for (id, peer) in candidates {
            let (state, is_independent) =
                (State::Asked { session: id, until: cx.now + OVERDUE }, is_independent(peer));
            let is_wanted = self.would_gain_by(peer, is_independent, cx.now);
            match self.places.iter_mut().find(|watcher| watcher.peer == peer) {
                Some(watcher) => watcher.state = state,
                None if is_wanted => self.places.push(Watcher {
                    peer,
                    state,
                    asked_at: cx.now,
                    is_independent,
                    is_well_connected: true,
                    has_served_its_term: false,
                }),
                None => continue,
            }
            ask(cx, feeds, id);
        }
    }

    fn would_gain_by(&self, peer: PeerId, is_independent: bool, now: Time) -> bool {
        let taken = || self.places.iter().filter(|watcher| watcher.is_counted_on(now));
        let has_enough = |is_enough: fn(&&Watcher) -> bool| taken().filter(is_enough).count() >= WATCHERS;
        let may_be_better = !self.dismissed.contains_key(&peer) && !has_enough(|it| it.is_good());
        !has_enough(|_| true) || is_independent && (may_be_better || !has_enough(|it| it.is_independent))
    }

    /// A watcher that had few neighbours may have only just started.
    fn ask_the_lonely_again(&mut self, cx: &mut Context, feeds: &Feeds) {
        for watcher in self.places.iter_mut().filter(|watcher| !watcher.is_well_connected) {
            if let State::Watching(session) = watcher.state
                && watcher.asked_at + ASKING_PAUSE <= cx.now
            {
                watcher.asked_at = cx.now;
                ask(cx, feeds, session);
            }
        }
    }

    fn dismiss_surplus(&mut self, cx: &mut Context) {
        let watching =
            |places: &[Watcher]| (0..places.len()).filter(|&at| places[at].is_watching()).collect::<Vec<_>>();
        // Of two that are alike, the newcomer goes.
        while let all = watching(&self.places)
            && all.len() > WATCHERS
            && let Some(worst) = all.into_iter().rev().min_by_key(|&at| self.places[at].merit())
        {
            let worst = self.places.remove(worst);
            self.resting.insert(worst.peer, cx.now + GRACE);
            self.dismissed.insert(worst.peer, cx.now + TERM / 2);
            self.review_by(cx, cx.now + GRACE);
            if let Some(session) = worst.session() {
                cx.send(session, Message::EndWatch);
            }
        }
    }

    /// Watchers that the author may have chosen are not relied on while other peers gossip.
    fn decide_on_shards(&mut self, cx: &mut Context) {
        let is_watched = self.places.iter().any(|watcher| watcher.is_watching() && watcher.is_independent);
        let is_watcher =
            |peer| self.places.iter().any(|watcher| watcher.peer == peer && watcher.is_watching());
        let could_tell_more =
            |it: &Session| it.shards.is_some_and(|it| it != Shards::NONE) && !is_watcher(it.peer);
        if is_watched || !cx.sessions.values().any(could_tell_more) {
            (self.lacking_since, cx.is_in_shards) = (None, false);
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

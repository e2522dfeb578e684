//! The light nodes that this node watches for. All of it is bounded, and never reaches the disk.
//!
//! Each of them is a *client*. It *lists* its feeds by sending its head or proof of each. On its return it sends only
//! *fingerprints*, one hash of that list for each shard. Its *cost* stands for the memory that it takes.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use rand::RngExt;
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Message, Reply, Shard, Shards, WatchReply, WatchRequest, WatchedFeed};

use super::{
    feed_watch::{FeedWatch, is_proof},
    fingerprint,
};
use crate::{
    Offence, Role, SessionId, Time,
    bucket::Bucket,
    context::Context,
    feeds::Feeds,
    limits::{PUBLISHING_FOR_ONE, SILENCE, WATCHED_FOR_ALL, WATCHED_FOR_ONE},
    queue::FeedQueue,
    session::{Outgoing, Session},
    trickle::BUSY,
};

/// What a client counts for against the limits, beside its feeds. One feed costs 1.
const CLIENT_COST: usize = 16;

/// Where an announcement comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// This peer has sent the announcement, or has had us publish it.
    Peer(PeerId),
    /// We publish the announcement, perhaps for one of the clients.
    Ourselves,
}

struct Client {
    session: Option<SessionId>,
    /// When the client was last heard, if it has no session.
    left_at: Time,
    watches: BTreeMap<FeedId, FeedWatch>,
    cost: usize,
    /// The feeds with news to send. While there are any, the client's session has an [`Outgoing::WatchedNews`]
    /// queued.
    unsent: FeedQueue,
    publishing: Bucket,
}

#[derive(Default)]
pub(crate) struct Clients {
    by_peer: BTreeMap<PeerId, Client>,
    by_feed: BTreeSet<(FeedId, PeerId)>,
    alarms: BTreeSet<(Time, PeerId, FeedId)>,
    /// The total cost of all watched feeds.
    cost: usize,
}

/// What light nodes say.
impl Clients {
    /// Answers a light node's request to watch for it. Only a node in the role of relay agrees, and only if it has
    /// room. The reply says which shards need not be listed again, and with how many other peers we gossip.
    pub(crate) fn answer(
        &mut self,
        cx: &mut Context,
        feeds: &Feeds,
        id: SessionId,
        request: &WatchRequest,
    ) -> Result<Reply, Offence> {
        let Some(session) = cx.sessions.get_mut(&id) else { return Ok(Reply::Unavailable(0)) };
        // Answering takes a pass over the client's feeds, so a peer may not ask often.
        if session.asked_to_watch_at.replace(cx.now).is_some_and(|at| cx.now < at + BUSY) {
            return Err(Offence::Flood);
        }
        let peer = session.peer;
        if cx.role != Role::Relay || !self.has_room_for(peer, request.feeds as usize) {
            self.remove(peer);
            return Ok(Reply::Unavailable(0));
        }
        let listed = self.resume(cx, feeds, (id, peer), request);
        self.keep_within_limits(cx, peer);
        let gossips = |other: &&Session| other.peer != peer && other.gossips();
        let neighbours = cx.sessions.values().filter(gossips).count() as u32;
        Ok(Reply::Watching(WatchReply { listed, neighbours }))
    }

    pub(crate) fn serves(&self, peer: PeerId, session: SessionId) -> bool {
        self.by_peer.get(&peer).is_some_and(|client| client.session == Some(session))
    }

    /// Starts or updates the watch of one feed for a client, from a verified message. For a new feed, the client is
    /// sent what we have `remembered` of it, and any fork proof that another client has.
    pub(crate) fn watch(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        watched: WatchedFeed,
        remembered: Vec<Announcement>,
    ) {
        let WatchedFeed { feed, known, publish } = watched;
        let Some(client) = self.by_peer.get_mut(&peer) else { return };
        let mut news = Vec::new();
        if self.by_feed.insert((feed, peer)) {
            client.watches.insert(feed, FeedWatch::new(cx));
            client.cost += 1;
            self.cost += 1;
            let watches = self
                .clients_of(feed)
                .into_iter()
                .filter_map(|other| self.by_peer.get(&other)?.watches.get(&feed));
            let known = watches.filter_map(|watch| watch.known.clone());
            news = known.filter(is_proof).chain(remembered).collect();
        }
        self.change(cx, peer, feed, |watch, cx| {
            watch.update(cx, known, publish);
            for announcement in &news {
                watch.note_news(cx.now, announcement, false);
            }
        });
        self.keep_within_limits(cx, peer);
    }

    pub(crate) fn unwatch(&mut self, peer: PeerId, feed: FeedId) {
        let Some(client) = self.by_peer.get_mut(&peer) else { return };
        let Some(watch) = client.watches.remove(&feed) else { return };
        client.cost -= watch.cost();
        self.cost -= watch.cost();
        self.by_feed.remove(&(feed, peer));
        if let Some(at) = watch.due {
            self.alarms.remove(&(at, peer, feed));
        }
    }

    pub(crate) fn remove(&mut self, peer: PeerId) {
        for feed in self.feeds_of(peer, |_| true) {
            self.unwatch(peer, feed);
        }
        self.by_peer.remove(&peer);
    }

    /// Marks the client of a closing session as away. Call it before the session is removed.
    pub(crate) fn note_closed(&mut self, cx: &Context, id: SessionId) {
        if let Some(session) = cx.sessions.get(&id)
            && let Some(client) = self.by_peer.get_mut(&session.peer).filter(|it| it.session == Some(id))
        {
            client.session = None;
            client.left_at = session.heard_at;
        }
    }

    /// Accepts a new or returning client. Returns the shards whose feeds the client need not list again: those where
    /// its fingerprint matches what we remember. Watches that it did not list again last time are dropped.
    fn resume(
        &mut self,
        cx: &mut Context,
        feeds: &Feeds,
        (id, peer): (SessionId, PeerId),
        request: &WatchRequest,
    ) -> Shards {
        if let Some(old) = self.by_peer.get(&peer).and_then(|client| client.session) {
            self.note_closed(cx, old);
        }
        for feed in self.feeds_of(peer, |watch| !watch.is_listed) {
            self.unwatch(peer, feed);
        }
        let client = self.by_peer.entry(peer).or_insert_with(|| Client {
            session: None,
            left_at: cx.now,
            watches: BTreeMap::new(),
            cost: 0,
            unsent: FeedQueue::default(),
            publishing: Bucket::new(PUBLISHING_FOR_ONE, cx.now),
        });
        client.session = Some(id);
        client.unsent = FeedQueue::default();
        let list = client.watches.iter().map(|(&feed, watch)| (feed, watch.known.clone()));
        let same = fingerprint(request.fingerprints.salt, list).same_as(&request.fingerprints);
        // The client offers us only the feeds that it lists, so have it list any shard with a feed that we follow and
        // do not yet share with it.
        let is_unoffered = |feed: &&FeedId| feeds.get(**feed).is_some_and(|slot| !slot.is_shared_with(id));
        let unoffered: Shards =
            client.watches.keys().filter(is_unoffered).map(|&feed| Shard::of(feed)).collect();
        let listed: Shards =
            Shard::all().filter(|&shard| same.contains(shard) && !unoffered.contains(shard)).collect();

        // What we sent shortly before the client was last heard may never have arrived.
        let lost_since = client.left_at.saturating_sub(SILENCE);
        for feed in self.feeds_of(peer, |_| true) {
            self.change(cx, peer, feed, |watch, cx| {
                watch.is_listed = listed.contains(Shard::of(feed));
                watch.resume(cx.now, lost_since);
            });
        }
        listed
    }

    fn feeds_of(&self, peer: PeerId, predicate: impl Fn(&FeedWatch) -> bool) -> Vec<FeedId> {
        let watches = self.by_peer.get(&peer).into_iter().flat_map(|client| &client.watches);
        watches.filter(|(_, watch)| predicate(watch)).map(|(&feed, _)| feed).collect()
    }
}

/// Gossiping for them.
impl Clients {
    /// Queues a verified announcement for each client that watches its feed. One that came from another peer also
    /// changes when we next publish for that client.
    pub(crate) fn notice(&mut self, cx: &mut Context, announcement: &Announcement, source: Source) {
        let feed = announcement.feed();
        for peer in self.clients_of(feed) {
            // The client's own announcement is remembered as already sent to it.
            let is_from_client = source == Source::Peer(peer);
            self.change(cx, peer, feed, |watch, cx| {
                watch.note_news(cx.now, announcement, is_from_client);
                if source != Source::Ourselves && !is_from_client {
                    watch.note_published(cx, announcement);
                }
            });
            self.keep_within_limits(cx, peer);
        }
    }

    /// The next announcement to send to the client of a session. Feeds take turns. If more is left, the session is
    /// made to ask again straight after this one.
    pub(crate) fn next_news(&mut self, cx: &mut Context, id: SessionId) -> Option<Announcement> {
        let session = cx.sessions.get_mut(&id)?;
        let client = self.by_peer.get_mut(&session.peer).filter(|client| client.session == Some(id))?;
        loop {
            let feed = client.unsent.pop()?;
            let Some(watch) = client.watches.get_mut(&feed) else { continue };
            let Some(news) = watch.take_unsent(cx.now) else { continue };
            if watch.has_unsent() {
                client.unsent.push(feed);
            }
            if client.unsent.len() > 0 {
                session.enqueue_front(Outgoing::WatchedNews);
            }
            return Some(news);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.alarms.first().map(|alarm| alarm.0)
    }

    /// Publishes the clients' heads and proofs that are due, and passes them to the feed's other clients. A client
    /// that has used up its rate is put off for a moment.
    pub(crate) fn publish_due(&mut self, cx: &mut Context) {
        while let Some(&(at, peer, feed)) = self.alarms.first()
            && at <= cx.now
            && let Some(client) = self.by_peer.get_mut(&peer)
        {
            let is_connected = client.session.is_some();
            let announcement =
                client.watches.get(&feed).and_then(|watch| watch.to_publish(is_connected)).cloned();
            if announcement.is_some() && !client.publishing.take(cx.now) {
                let delay = BUSY.mul_f64(cx.rng.random_range(0.1..1.0));
                self.change(cx, peer, feed, |watch, cx| watch.put_off(cx.now, delay));
                continue;
            }
            self.change(cx, peer, feed, |watch, cx| watch.begin_next_interval(cx, is_connected));
            if let Some(announcement) = announcement {
                self.notice(cx, &announcement, Source::Peer(peer));
                cx.outbox.pass_on(announcement);
            }
        }
    }

    /// The clients that are connected.
    pub(crate) fn connected(&self) -> impl Iterator<Item = PeerId> {
        self.by_peer.iter().filter(|(_, client)| client.session.is_some()).map(|(&peer, _)| peer)
    }

    pub(crate) fn watches_feed(&self, feed: FeedId) -> bool {
        !self.clients_of(feed).is_empty()
    }

    fn clients_of(&self, feed: FeedId) -> Vec<PeerId> {
        self.by_feed.range((feed, PeerId([0; 32]))..=(feed, PeerId([u8::MAX; 32]))).map(|it| it.1).collect()
    }

    /// Changes the watch of one feed, and keeps the alarms, the costs and the queue of news in step with it.
    fn change(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        feed: FeedId,
        change: impl FnOnce(&mut FeedWatch, &mut Context),
    ) {
        let Some(client) = self.by_peer.get_mut(&peer) else { return };
        let Some(watch) = client.watches.get_mut(&feed) else { return };
        let old_due = watch.due;
        let old_cost = watch.cost();
        change(watch, cx);
        if let Some(at) = old_due {
            self.alarms.remove(&(at, peer, feed));
        }
        if let Some(at) = watch.due {
            self.alarms.insert((at, peer, feed));
        }
        let new_cost = watch.cost();
        client.cost = client.cost - old_cost + new_cost;
        self.cost = self.cost - old_cost + new_cost;
        if let Some(session) = client.session
            && watch.has_unsent()
        {
            if client.unsent.len() == 0 {
                cx.enqueue(session, Outgoing::WatchedNews);
            }
            client.unsent.push(feed);
        }
    }
}

/// The limits.
impl Clients {
    /// Whether `peer` can be served with this many feeds. Absent clients do not count, since they can be dismissed.
    fn has_room_for(&self, peer: PeerId, feeds: usize) -> bool {
        let others =
            self.by_peer.iter().filter(|(other, client)| **other != peer && client.session.is_some());
        let taken: usize = others.map(|(_, client)| client.cost + CLIENT_COST).sum();
        feeds <= WATCHED_FOR_ONE && taken + feeds + CLIENT_COST <= WATCHED_FOR_ALL
    }

    /// Dismisses `peer` if it exceeds the limit for one client. Then dismisses clients until the total fits: first
    /// those that have been away longest, and then the largest.
    fn keep_within_limits(&mut self, cx: &mut Context, peer: PeerId) {
        // A fork proof adds to the cost. So the cost may reach twice the limit on feeds, or a proof could get the
        // client dismissed before it was passed on.
        let is_too_large =
            |client: &Client| client.watches.len() > WATCHED_FOR_ONE || client.cost > 2 * WATCHED_FOR_ONE;
        if self.by_peer.get(&peer).is_some_and(is_too_large) {
            self.dismiss(cx, peer);
        }
        let keep_priority =
            |client: &Client| (client.session.map_or(client.left_at, |_| Time::MAX), Reverse(client.cost));
        while self.cost + self.by_peer.len() * CLIENT_COST > WATCHED_FOR_ALL
            && let Some((&peer, _)) = self.by_peer.iter().min_by_key(|(_, client)| keep_priority(client))
        {
            self.dismiss(cx, peer);
        }
    }

    fn dismiss(&mut self, cx: &mut Context, peer: PeerId) {
        if let Some(session) = self.by_peer.get(&peer).and_then(|client| client.session) {
            cx.send(session, Message::EndWatch);
        }
        self.remove(peer);
    }
}

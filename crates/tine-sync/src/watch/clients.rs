//! The light nodes that this node watches for. All of it is bounded, and never reaches the disk.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use rand::RngExt;
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Message, Reply, Shard, Shards, WatchReply, WatchRequest, WatchedFeed};

use super::{duty::Duty, fingerprint};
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

/// What a client counts for beside its feeds.
const PLACES_OF_A_CLIENT: usize = 16;

/// Where an announcement comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// This peer has said it, or has had us publish it.
    Peer(PeerId),
    /// We publish it, perhaps for one of the clients.
    Ourselves,
}

struct Client {
    session: Option<SessionId>,
    /// When it was last heard, if it has no session.
    left_at: Time,
    duties: BTreeMap<FeedId, Duty>,
    places: usize,
    /// The feeds with news to send. While it has any and the client is here, the session has a turn for them.
    unsent: FeedQueue,
    publishing: Bucket,
}

#[derive(Default)]
pub(crate) struct Clients {
    by_peer: BTreeMap<PeerId, Client>,
    by_feed: BTreeSet<(FeedId, PeerId)>,
    alarms: BTreeSet<(Time, PeerId, FeedId)>,
    /// Those of all clients' duties.
    places: usize,
}

/// What light nodes say.
impl Clients {
    pub(crate) fn answer(
        &mut self,
        cx: &mut Context,
        feeds: &Feeds,
        id: SessionId,
        request: &WatchRequest,
    ) -> Result<Reply, Offence> {
        let Some(session) = cx.sessions.get_mut(&id) else { return Ok(Reply::Unavailable(0)) };
        // It costs us a pass over its feeds.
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
        let gossips = |it: &&Session| it.peer != peer && it.shards.is_some_and(|it| it != Shards::NONE);
        let neighbours = cx.sessions.values().filter(gossips).count() as u32;
        Ok(Reply::Watching(WatchReply { listed, neighbours }))
    }

    pub(crate) fn serves(&self, peer: PeerId, session: SessionId) -> bool {
        self.by_peer.get(&peer).is_some_and(|client| client.session == Some(session))
    }

    /// Takes a verified announcement of a client that is served. It is told what we have `remembered` of a new feed.
    pub(crate) fn watch(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        wish: WatchedFeed,
        remembered: Vec<Announcement>,
    ) {
        let WatchedFeed { feed, known, publish } = wish;
        let Some(client) = self.by_peer.get_mut(&peer) else { return };
        let mut news = Vec::new();
        if self.by_feed.insert((feed, peer)) {
            client.duties.insert(feed, Duty::new(cx));
            (client.places, self.places) = (client.places + 1, self.places + 1);
            let others =
                self.clients_of(feed).into_iter().filter_map(|it| self.by_peer.get(&it)?.duties.get(&feed));
            let proofs =
                others.filter_map(|duty| duty.known.clone()).filter(|it| matches!(it, Announcement::Fork(_)));
            news = proofs.chain(remembered).collect();
        }
        self.change(cx, peer, feed, |duty, cx| {
            duty.update(cx, known, publish);
            for announcement in &news {
                duty.note_news(cx.now, announcement, false);
            }
        });
        self.keep_within_limits(cx, peer);
    }

    pub(crate) fn unwatch(&mut self, peer: PeerId, feed: FeedId) {
        let Some(client) = self.by_peer.get_mut(&peer) else { return };
        let Some(duty) = client.duties.remove(&feed) else { return };
        (client.places, self.places) = (client.places - duty.places(), self.places - duty.places());
        self.by_feed.remove(&(feed, peer));
        if let Some(at) = duty.due {
            self.alarms.remove(&(at, peer, feed));
        }
    }

    pub(crate) fn remove(&mut self, peer: PeerId) {
        for feed in self.feeds_of(peer, |_| true) {
            self.unwatch(peer, feed);
        }
        self.by_peer.remove(&peer);
    }

    /// The session is about to be forgotten.
    pub(crate) fn note_closed(&mut self, cx: &Context, id: SessionId) {
        if let Some(session) = cx.sessions.get(&id)
            && let Some(client) = self.by_peer.get_mut(&session.peer).filter(|it| it.session == Some(id))
        {
            (client.session, client.left_at) = (None, session.heard_at);
        }
    }

    /// Takes a client on, or back. Gives the shards that it need not list.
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
        for feed in self.feeds_of(peer, |duty| !duty.is_listed) {
            self.unwatch(peer, feed);
        }
        let client = self.by_peer.entry(peer).or_insert_with(|| Client {
            session: None,
            left_at: cx.now,
            duties: BTreeMap::new(),
            places: 0,
            unsent: FeedQueue::default(),
            publishing: Bucket::new(PUBLISHING_FOR_ONE, cx.now),
        });
        (client.session, client.unsent) = (Some(id), FeedQueue::default());
        let list = client.duties.iter().map(|(&feed, duty)| (feed, duty.known.clone()));
        let same = fingerprint(request.fingerprints.salt, list).same_as(&request.fingerprints);
        // The client offers us only the feeds that it lists.
        let is_unoffered = |feed: &&FeedId| feeds.get(**feed).is_some_and(|slot| !slot.is_shared_with(id));
        let unoffered: Shards =
            client.duties.keys().filter(is_unoffered).map(|&feed| Shard::of(feed)).collect();
        let listed: Shards =
            Shard::all().filter(|&shard| same.contains(shard) && !unoffered.contains(shard)).collect();

        let lost_since = client.left_at.saturating_sub(SILENCE);
        for feed in self.feeds_of(peer, |_| true) {
            self.change(cx, peer, feed, |duty, cx| {
                duty.is_listed = listed.contains(Shard::of(feed));
                duty.resume(cx.now, lost_since);
            });
        }
        listed
    }

    fn feeds_of(&self, peer: PeerId, is_it: impl Fn(&Duty) -> bool) -> Vec<FeedId> {
        let duties = self.by_peer.get(&peer).into_iter().flat_map(|client| &client.duties);
        duties.filter(|(_, duty)| is_it(duty)).map(|(&feed, _)| feed).collect()
    }
}

/// Gossiping for them.
impl Clients {
    /// Takes in a verified announcement.
    pub(crate) fn notice(&mut self, cx: &mut Context, announcement: &Announcement, source: Source) {
        let feed = announcement.feed();
        for peer in self.clients_of(feed) {
            let is_from_the_node = source == Source::Peer(peer);
            self.change(cx, peer, feed, |duty, cx| {
                duty.note_news(cx.now, announcement, is_from_the_node);
                if source != Source::Ourselves && !is_from_the_node {
                    duty.note_published(cx, announcement);
                }
            });
            self.keep_within_limits(cx, peer);
        }
    }

    /// The next thing to tell a session whose turn it is.
    pub(crate) fn next_news(&mut self, cx: &mut Context, id: SessionId) -> Option<Announcement> {
        let session = cx.sessions.get_mut(&id)?;
        let client = self.by_peer.get_mut(&session.peer).filter(|client| client.session == Some(id))?;
        loop {
            let feed = client.unsent.pop()?;
            let Some(duty) = client.duties.get_mut(&feed) else { continue };
            let Some(news) = duty.take_unsent(cx.now) else { continue };
            if duty.has_unsent() {
                client.unsent.push(feed);
            }
            if client.unsent.len() > 0 {
                session.say_next(Outgoing::WatchedNews);
            }
            return Some(news);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.alarms.first().map(|alarm| alarm.0)
    }

    pub(crate) fn publish_due(&mut self, cx: &mut Context) {
        while let Some(&(at, peer, feed)) = self.alarms.first()
            && at <= cx.now
            && let Some(client) = self.by_peer.get_mut(&peer)
        {
            let is_connected = client.session.is_some();
            let announcement =
                client.duties.get(&feed).and_then(|duty| duty.to_publish(is_connected)).cloned();
            if announcement.is_some() && !client.publishing.take(cx.now) {
                let delay = BUSY.mul_f64(cx.rng.random_range(0.1..1.0));
                self.change(cx, peer, feed, |duty, cx| duty.put_off(cx.now, delay));
                continue;
            }
            self.change(cx, peer, feed, |duty, cx| duty.move_on(cx, is_connected));
            if let Some(announcement) = announcement {
                self.notice(cx, &announcement, Source::Peer(peer));
                cx.outbox.pass_on(announcement);
            }
        }
    }

    /// Those that are here.
    pub(crate) fn connected(&self) -> impl Iterator<Item = PeerId> {
        self.by_peer.iter().filter(|(_, client)| client.session.is_some()).map(|(&peer, _)| peer)
    }

    pub(crate) fn want(&self, feed: FeedId) -> bool {
        !self.clients_of(feed).is_empty()
    }

    fn clients_of(&self, feed: FeedId) -> Vec<PeerId> {
        self.by_feed.range((feed, PeerId([0; 32]))..=(feed, PeerId([u8::MAX; 32]))).map(|it| it.1).collect()
    }

    /// Changes a duty, and keeps the alarms, the places and the news to send in step with it.
    fn change(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        feed: FeedId,
        change: impl FnOnce(&mut Duty, &mut Context),
    ) {
        let Some(client) = self.by_peer.get_mut(&peer) else { return };
        let Some(duty) = client.duties.get_mut(&feed) else { return };
        let (due, places) = (duty.due, duty.places());
        change(duty, cx);
        if let Some(at) = due {
            self.alarms.remove(&(at, peer, feed));
        }
        self.alarms.extend(duty.due.map(|at| (at, peer, feed)));
        let new_places = duty.places();
        (client.places, self.places) =
            (client.places - places + new_places, self.places - places + new_places);
        if let Some(session) = client.session.filter(|_| duty.has_unsent()) {
            if client.unsent.len() == 0 {
                cx.say(session, Outgoing::WatchedNews);
            }
            client.unsent.push(feed);
        }
    }
}

/// The limits.
impl Clients {
    /// Clients that are away make room for those that are here.
    fn has_room_for(&self, peer: PeerId, feeds: usize) -> bool {
        let others =
            self.by_peer.iter().filter(|(other, client)| **other != peer && client.session.is_some());
        let taken: usize = others.map(|(_, client)| client.places + PLACES_OF_A_CLIENT).sum();
        feeds <= WATCHED_FOR_ONE && taken + feeds + PLACES_OF_A_CLIENT <= WATCHED_FOR_ALL
    }

    /// After `peer` has grown. The one that has been away longest goes first, and else the largest.
    fn keep_within_limits(&mut self, cx: &mut Context, peer: PeerId) {
        // There is room beyond its feeds, or a proof would end the watch before it had been passed on.
        let is_too_large = |it: &Client| it.duties.len() > WATCHED_FOR_ONE || it.places > 2 * WATCHED_FOR_ONE;
        if self.by_peer.get(&peer).is_some_and(is_too_large) {
            self.dismiss(cx, peer);
        }
        let worth =
            |client: &Client| (client.session.map_or(client.left_at, |_| Time::MAX), Reverse(client.places));
        while self.places + self.by_peer.len() * PLACES_OF_A_CLIENT > WATCHED_FOR_ALL
            && let Some((&peer, _)) = self.by_peer.iter().min_by_key(|(_, client)| worth(client))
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

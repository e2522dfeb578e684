//! Judging announcements, and carrying them for feeds that we do not follow.

mod memory;

use std::{cell::Cell, collections::BTreeMap};

use rand::RngExt;
use tine_feed::{
    FeedId, Head, PeerId,
    tree::{Checkpoint, Tiles},
};
use tine_proto::{Announcement, Have, Message, Shard, Shards};
use tine_store::FeedOp;

use self::memory::Memory;
use crate::{
    Action, Role, SessionId, Time, Verdict,
    bucket::Bucket,
    context::Context,
    evidence::find_conflict,
    feed::{Feed, Heard, announcement},
    feeds::Feeds,
    limits::{
        FOLLOWED_GOSSIP, REMEMBERED_FORKS, REMEMBERED_HEADS, STRANGERS_FORKS, STRANGERS_HEADS, WATCHED_GOSSIP,
    },
    session::Session,
    watch::Clients,
};

/// How an announcement reached us.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    /// By gossipsub, which forwards the announcement if we accept it.
    Gossipsub,
    /// In a session. Nobody else hears the announcement unless we publish it.
    Direct,
    /// From a light node that we watch for. That node says whether to publish the announcement.
    Watch,
}

/// One peer's rate limits. Anyone can make up feeds, so the feeds that we do not follow (*strangers*) have separate
/// limits, and cannot crowd out the others.
struct Budgets {
    followed: Bucket,
    strangers_heads: Bucket,
    strangers_forks: Bucket,
    /// A reserve for the feeds that we watch for light nodes, used once a limit for strangers is reached.
    watched: Bucket,
}

impl Budgets {
    fn new(now: Time) -> Self {
        let [followed, strangers_heads, strangers_forks, watched] =
            [FOLLOWED_GOSSIP, STRANGERS_HEADS, STRANGERS_FORKS, WATCHED_GOSSIP]
                .map(|rate| Bucket::new(rate, now));
        Self { followed, strangers_heads, strangers_forks, watched }
    }
}

#[derive(Default)]
pub(crate) struct Gossip {
    shards: Shards,
    budgets: BTreeMap<PeerId, Budgets>,
    memory: Memory,
}

impl Gossip {
    pub(crate) fn shards(&self) -> Shards {
        self.shards
    }

    /// Works out which shards we should be in. If that has changed, tells the driver, and each peer that has been
    /// told our shards before.
    pub(crate) fn resubscribe(&mut self, cx: &mut Context, feeds: &Feeds) {
        let shards = match cx.role {
            Role::Relay => Shards::ALL,
            _ if cx.is_in_shards => feeds.iter().map(|(feed, _)| Shard::of(feed)).collect(),
            _ => Shards::NONE,
        };
        if std::mem::replace(&mut self.shards, shards) != shards {
            cx.actions.push_back(Action::Subscribe(shards));
            let greeted =
                cx.sessions.values_mut().filter(|session| session.dialled || session.shards.is_some());
            for session in greeted {
                session.send(Message::Relaying(shards));
            }
        }
    }

    pub(crate) fn forget_absent_peers(&mut self, cx: &Context) {
        self.budgets.retain(|peer, _| cx.sessions.values().any(|session| session.peer == *peer));
    }

    /// Rate-limits, verifies and takes in an announcement from `peer`. `followed` is its feed, if we follow that.
    /// News that came in a session is published, if another peer relays its shard.
    pub(crate) fn hear(
        &mut self,
        cx: &mut Context,
        followed: Option<&mut Feed>,
        clients: &Clients,
        peer: PeerId,
        announcement: Announcement,
        route: Route,
    ) -> Verdict {
        let budgets = self.budgets.entry(peer).or_insert_with(|| Budgets::new(cx.now));
        let mut take_reserve = || clients.watches_feed(announcement.feed()) && budgets.watched.take(cx.now);
        let is_within_rate = match (&followed, &announcement) {
            // A light node that we watch for says each thing once, so nothing from it may be dropped.
            _ if route == Route::Watch => true,
            // A peer that shares a feed sends its proof once, so that one must not be dropped.
            (Some(_), Announcement::Fork(_)) if route == Route::Direct => true,
            // Nor may a head be dropped that ends or prolongs the recovery of an own feed.
            (Some(feed), _) if route == Route::Direct && feed.record().is_own() => true,
            (Some(_), _) => budgets.followed.take(cx.now),
            // A feed that we do not follow is carried only if we are in its shard.
            (None, _)
                if route == Route::Gossipsub && !self.shards.contains(Shard::of(announcement.feed())) =>
            {
                false
            }
            (None, Announcement::Head(..)) => budgets.strangers_heads.take(cx.now) || take_reserve(),
            (None, Announcement::Fork(_)) => budgets.strangers_forks.take(cx.now) || take_reserve(),
        };
        if !is_within_rate {
            return Verdict::Ignore;
        }
        let Heard { verdict, is_news } = match (followed, &announcement) {
            (Some(feed), Announcement::Head(_, head)) => feed.hear_head(cx, peer, *head),
            (Some(feed), Announcement::Fork(claim)) => feed.hear_fork(cx, peer, (**claim).clone()),
            (None, _) => match self.memory.remember(peer, &announcement) {
                Some(is_news) => {
                    self.look_for_fork(cx, peer, &announcement);
                    Heard { verdict: Verdict::Accept, is_news }
                }
                None => Verdict::Reject.into(),
            },
        };
        let shard = Shard::of(announcement.feed());
        let is_audience = |session: &Session| session.peer != peer && session.relays(shard);
        if is_news && route == Route::Direct && cx.sessions.values().any(is_audience) {
            cx.outbox.pass_on(announcement);
        }
        verdict
    }

    /// Sends a new peer the announcements of the feeds in its `shards` that we do not share with it, up to a limit.
    /// So two halves of a network compare their heads when they meet, without a broadcast for every new connection.
    pub(crate) fn catch_up(&self, cx: &mut Context, feeds: &Feeds, id: SessionId, shards: Shards) {
        // Start at a random feed, so that each connection gets a different part if not all fit.
        let pivot = FeedId(cx.rng.random());
        let Some(session) = cx.sessions.get_mut(&id) else { return };
        let [heads_left, forks_left] = [REMEMBERED_HEADS, 2 * REMEMBERED_FORKS].map(Cell::new);
        // Once no more heads fit, only proofs are of use, and a forked feed never sleeps.
        let followed = feeds
            .range(pivot..)
            .chain(feeds.range(..pivot))
            .filter(|(feed, slot)| shards.contains(Shard::of(*feed)) && !slot.is_shared_with(id))
            .filter(|(_, slot)| heads_left.get() > 0 || slot.is_awake())
            .filter_map(|(_, slot)| announcement(&slot.record()));
        let remembered = self.memory.announcements().filter(|it| shards.contains(Shard::of(it.feed())));
        for announcement in followed.chain(remembered) {
            let left = if matches!(announcement, Announcement::Head(..)) { &heads_left } else { &forks_left };
            if left.get() > 0 {
                left.set(left.get() - 1);
                session.send(Message::Tell(announcement));
            }
        }
    }

    /// What we remember of a feed that we did not follow. All of it has been verified.
    pub(crate) fn remembered(&self, feed: FeedId) -> Vec<Announcement> {
        self.memory.about(feed)
    }

    /// The peer that showed us the fork of a feed that we did not follow, if we remember its proof.
    pub(crate) fn fork_source(&self, feed: FeedId) -> Option<PeerId> {
        self.memory.fork_source(feed)
    }

    /// Compares a verified announcement of a feed that we do not follow with what we remember of that feed, and with
    /// what we still store of it. A new proof is passed on. If the feed has a record, the best proof is stored there.
    fn look_for_fork(&mut self, cx: &mut Context, peer: PeerId, announcement: &Announcement) {
        let feed = announcement.feed();
        let stored = cx.store.feed(feed);
        if let Announcement::Head(_, head) = announcement
            && self.memory.fork(feed).is_none()
        {
            let (head, remembered) = (head.verified_earlier(feed), self.memory.heads(feed));
            let proof = match &stored {
                Some(stored) => find_conflict(head, stored.record().heads().chain(remembered), stored),
                None => find_conflict(head, remembered, &Tiles::default()),
            };
            if let Some(proof) = proof {
                let announcement = Announcement::Fork(Box::new(proof.claim().clone()));
                self.memory.remember(peer, &announcement);
                cx.outbox.pass_on(announcement);
            }
        }
        if let Some((stored, claim)) = stored.zip(self.memory.fork(feed))
            && stored.record().fork().is_none_or(|known| claim.rank().beats(&known.proof.rank()))
            && cx.writes.has_room()
            && let Ok(proof) = claim.clone().verify()
        {
            cx.writes.push(feed, FeedOp::Fork { proof, source: Some(peer), found_at: cx.now });
        }
    }

    /// Answers the offer of a feed that we do not follow, if we know something that the peer does not: a better fork
    /// proof, a stored head at least as long as its own, or another head from gossip. The peer may be the author,
    /// restored, and we the last to know how far it had got. Nothing is added to a send queue that is already long.
    pub(crate) fn answer_stranger(&self, cx: &mut Context, id: SessionId, have: &Have) {
        if !have.ask {
            return;
        }
        let Some(session) = cx.sessions.get_mut(&id) else { return };
        let record = cx.store.record(have.feed).filter(|record| !record.is_file());
        let stored_proof = record.as_ref().and_then(|record| Some(record.fork()?.proof.claim()));
        if let Some(claim) = self.memory.fork(have.feed).or(stored_proof)
            && have.fork.is_none_or(|theirs| claim.rank().beats(&theirs.rank))
            && session.backlog() < REMEMBERED_FORKS
        {
            session.send(Message::Tell(Announcement::Fork(Box::new(claim.clone()))));
        }
        let theirs = have.head.map_or_else(Checkpoint::empty, |head| head.checkpoint);
        let longest_stored = record.iter().flat_map(|record| record.heads()).max_by_key(Head::length);
        let mut heads = Vec::from_iter(longest_stored.filter(|head| head.length() >= theirs.length));
        // Until the peer has named its shards, these are left out: `catch_up` will then send all that we remember.
        if session.shards.is_some() {
            heads.extend(self.memory.heads(have.feed));
        }
        for head in heads.into_iter().filter(|head| head.checkpoint() != theirs) {
            if session.backlog() < REMEMBERED_HEADS {
                session.send(Message::Tell(Announcement::Head(have.feed, head.signed())));
            }
        }
    }
}

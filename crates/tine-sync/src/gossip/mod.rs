//! Judging announcements, and carrying them for feeds that we do not follow.

mod bucket;
mod memory;
mod outbox;

use std::collections::BTreeMap;

use rand::RngExt;
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Have, Message, Shard, Shards};

pub(crate) use self::outbox::Outbox;
use self::{bucket::Bucket, memory::Memory};
use crate::{
    Action, SessionId, Time, Verdict,
    context::Context,
    feed::Feed,
    limits::{FOLLOWED_GOSSIP, REMEMBERED_FORKS, REMEMBERED_HEADS, STRANGERS_FORKS, STRANGERS_HEADS},
    session::Session,
};

/// How an announcement reached us.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    /// Gossipsub forwards it if we accept it.
    Gossipsub,
    /// Nobody else hears it unless we publish it.
    Direct,
}

/// Keys are free, so what strangers announce has budgets of its own and can crowd out nothing else.
struct Budgets {
    followed: Bucket,
    strangers_heads: Bucket,
    strangers_forks: Bucket,
}

impl Budgets {
    fn new(now: Time) -> Self {
        let [followed, strangers_heads, strangers_forks] =
            [FOLLOWED_GOSSIP, STRANGERS_HEADS, STRANGERS_FORKS].map(|rate| Bucket::new(rate, now));
        Self { followed, strangers_heads, strangers_forks }
    }
}

pub(crate) struct Gossip {
    relay_all: bool,
    shards: Shards,
    budgets: BTreeMap<PeerId, Budgets>,
    memory: Memory,
}

impl Gossip {
    pub(crate) fn new(relay_all: bool) -> Self {
        Self { relay_all, shards: Shards::default(), budgets: BTreeMap::new(), memory: Memory::default() }
    }

    pub(crate) fn shards(&self) -> Shards {
        self.shards
    }

    pub(crate) fn resubscribe(&mut self, cx: &mut Context, feeds: &BTreeMap<FeedId, Feed>) {
        let shards = if self.relay_all {
            Shard::all().collect()
        } else {
            feeds.keys().copied().map(Shard::of).collect()
        };
        if std::mem::replace(&mut self.shards, shards) != shards {
            cx.actions.push_back(Action::Subscribe(shards));
            let greeted =
                cx.sessions.values_mut().filter(|session| session.dialled || session.shards.is_some());
            greeted.for_each(|session| session.send(Message::Relaying(shards)));
        }
    }

    pub(crate) fn forget_absent_peers(&mut self, cx: &Context) {
        self.budgets.retain(|peer, _| cx.sessions.values().any(|session| session.peer == *peer));
    }

    pub(crate) fn hear(
        &mut self,
        cx: &mut Context,
        followed: Option<&mut Feed>,
        peer: PeerId,
        announcement: Announcement,
        route: Route,
    ) -> Verdict {
        let budgets = self.budgets.entry(peer).or_insert_with(|| Budgets::new(cx.now));
        let is_affordable = match (&followed, &announcement) {
            // A peer that shares a feed sends its proof once, so that one must not be dropped.
            (Some(_), Announcement::Fork(_)) if route == Route::Direct => true,
            (Some(_), _) => budgets.followed.take(cx.now),
            (None, _) if !self.shards.contains(Shard::of(announcement.feed())) => false,
            (None, Announcement::Head(..)) => budgets.strangers_heads.take(cx.now),
            (None, Announcement::Fork(_)) => budgets.strangers_forks.take(cx.now),
        };
        if !is_affordable {
            return Verdict::Ignore;
        }
        let (verdict, is_news) = match (followed, &announcement) {
            (Some(feed), Announcement::Head(_, head)) => feed.hear_head(cx, peer, *head),
            (Some(feed), Announcement::Fork(claim)) => (feed.hear_fork(cx, peer, (**claim).clone()), false),
            (None, _) => match self.memory.remember(&announcement) {
                Some(is_news) => (Verdict::Accept, is_news),
                None => (Verdict::Reject, false),
            },
        };
        let shard = Shard::of(announcement.feed());
        let is_audience =
            |it: &Session| it.peer != peer && it.shards.is_some_and(|shards| shards.contains(shard));
        if is_news && route == Route::Direct && cx.sessions.values().any(is_audience) {
            cx.outbox.pass_on(announcement);
        }
        verdict
    }

    /// Tells a new peer what it cannot learn from the feeds that we share. This is how two halves
    /// of a network compare notes as they meet, without every new link causing a broadcast.
    pub(crate) fn catch_up(
        &self,
        cx: &mut Context,
        feeds: &BTreeMap<FeedId, Feed>,
        id: SessionId,
        shards: Shards,
    ) {
        // With more feeds than fit, each connection gets another part.
        let pivot = FeedId(cx.rng.random());
        let own =
            feeds.range(pivot..).chain(feeds.range(..pivot)).filter(|(_, feed)| !feed.is_shared_with(id));
        let all = own.filter_map(|(_, feed)| feed.announcement()).chain(self.memory.announcements());
        let Some(session) = cx.sessions.get_mut(&id) else { return };

        let (mut heads, mut forks) = (0..REMEMBERED_HEADS, 0..2 * REMEMBERED_FORKS);
        for announcement in all.filter(|announcement| shards.contains(Shard::of(announcement.feed()))) {
            let allowance =
                if matches!(announcement, Announcement::Head(..)) { &mut heads } else { &mut forks };
            if allowance.next().is_some() {
                session.send(Message::Tell(announcement));
            }
        }
    }

    /// Warns a peer that offers a feed which we do not follow, but have heard has forked.
    pub(crate) fn answer_stranger(&self, cx: &mut Context, session: SessionId, have: &Have) {
        if let Some(claim) = self.memory.fork(have.feed)
            && have.ask
            && have.fork.is_none_or(|theirs| claim.rank().beats(&theirs.rank))
            && let Some(session) = cx.sessions.get_mut(&session).filter(|it| it.backlog() < REMEMBERED_FORKS)
        {
            session.send(Message::Tell(Announcement::Fork(Box::new(claim.clone()))));
        }
    }
}

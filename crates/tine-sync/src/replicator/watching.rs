//! Joins gossip to the two sides of [watching](crate::watch).

use tine_feed::PeerId;
use tine_proto::{Announcement, Message, WatchedFeed};
use tine_store::Update;

use super::Replicator;
use crate::{
    Action, Offence, Role, SessionId, Verdict, feed::announcement, gossip::Route, session::Outgoing,
    watch::Source,
};

impl Replicator {
    /// Judges an announcement, and passes it on to the light nodes that want it.
    pub(super) fn take_in(&mut self, peer: PeerId, announcement: Announcement, route: Route) -> Verdict {
        let id = announcement.feed();
        let feed = self.feeds.wake(id);
        let verdict = self.gossip.hear(&mut self.cx, feed, &self.clients, peer, announcement.clone(), route);
        if verdict == Verdict::Accept {
            self.clients.notice(&mut self.cx, &announcement, Source::Peer(peer));
        }
        if self.cx.role == Role::Light
            && let (Announcement::Head(_, head), Verdict::Accept) = (announcement, verdict)
            && let Some(slot) = self.feeds.get(id)
            && slot.record().length() < head.checkpoint.length
            && slot
                .report(&self.cx)
                .peers
                .iter()
                .all(|peer| !peer.connected || peer.length < head.checkpoint.length)
        {
            self.cx.actions.push_back(Action::Seek(id));
        }
        verdict
    }

    /// A light node does not leave a write that no peer would hear of until its next beat.
    pub(super) fn seek_peers_for_writes(&mut self, updates: &[Update]) {
        for Update { feed, old, new } in updates.iter().filter(|_| self.cx.role == Role::Light) {
            let has_grown = old
                .as_ref()
                .zip(new.as_ref())
                .is_some_and(|(old, new)| new.is_own() && new.log.head != old.log.head);
            if has_grown && self.feeds.get(*feed).is_some_and(|slot| slot.sessions().is_empty()) {
                self.cx.actions.push_back(Action::Seek(*feed));
            }
        }
    }

    pub(super) fn receive_watch(
        &mut self,
        id: SessionId,
        peer: PeerId,
        wish: WatchedFeed,
    ) -> Result<(), Offence> {
        // It may not have heard yet that we have refused.
        if !self.clients.serves(peer, id) {
            return Ok(());
        }
        let remembered = self.gossip.remembered(wish.feed);
        if let Some(known) = wish.known.clone() {
            let feed = self.feeds.wake(wish.feed);
            if self.gossip.hear(&mut self.cx, feed, &self.clients, peer, known, Route::Watch)
                == Verdict::Reject
            {
                return Err(Offence::Announcement);
            }
        }
        self.clients.watch(&mut self.cx, peer, wish, remembered);
        Ok(())
    }

    /// Sends out all announcements that are due, by gossipsub or through the watchers.
    pub(super) fn speak(&mut self) {
        let Self { cx, feeds, watchers, clients, gossip, .. } = self;
        let was_in_shards = cx.is_in_shards;
        watchers.review_if_due(cx, feeds);
        if cx.is_in_shards != was_in_shards {
            gossip.resubscribe(cx, feeds);
            // Its peers answer its heads with whatever contradicts them.
            let greeted = cx.sessions.iter().filter_map(|(&id, session)| Some((id, session.shards?)));
            for (id, shards) in greeted.filter(|_| cx.is_in_shards).collect::<Vec<_>>() {
                gossip.catch_up(cx, feeds, id, shards);
            }
        }
        for (feed, publish) in std::mem::take(&mut cx.for_watchers) {
            watchers.tell(cx, || Outgoing::Watch(feed, publish));
        }
        clients.publish_due(cx);
        while let Some(next) = cx.outbox.next(cx.now, |feed| announcement(&feeds.get(feed)?.record())) {
            clients.notice(cx, &next, Source::Ourselves);
            if cx.is_in_shards {
                cx.actions.push_back(Action::Publish(next));
            } else if feeds.get(next.feed()).is_some() {
                watchers.tell(cx, || Message::Tell(next.clone()).into());
            }
        }
    }
}

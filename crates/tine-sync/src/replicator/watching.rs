//! Joins gossip to the two sides of [watching](crate::watch).

use tine_feed::PeerId;
use tine_proto::{Announcement, Message, WatchedFeed};
use tine_store::Update;

use super::Replicator;
use crate::{
    Action, Offence, PeerReport, Role, SessionId, Verdict, feed::announcement, gossip::Route,
    session::Outgoing, watch::Source,
};

impl Replicator {
    /// Judges an announcement, and passes it on to the light nodes that want it. A light node that hears of a longer
    /// head which none of its peers has seeks another peer.
    pub(super) fn receive_announcement(
        &mut self,
        peer: PeerId,
        announcement: Announcement,
        route: Route,
    ) -> Verdict {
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
        {
            let has_head = |peer: &PeerReport| peer.connected && peer.length >= head.checkpoint.length;
            if !slot.report(&self.cx).peers.iter().any(has_head) {
                self.cx.actions.push_back(Action::Seek(id));
            }
        }
        verdict
    }

    /// On a light node, seeks a peer at once for each own feed that has grown and that no peer shares.
    pub(super) fn seek_peers_for_writes(&mut self, updates: &[Update]) {
        if self.cx.role != Role::Light {
            return;
        }
        for Update { feed, old, new } in updates {
            let (Some(old), Some(new)) = (old, new) else { continue };
            let has_grown = new.is_own() && new.log.head != old.log.head;
            if has_grown && self.feeds.get(*feed).is_some_and(|slot| slot.sessions().is_empty()) {
                self.cx.actions.push_back(Action::Seek(*feed));
            }
        }
    }

    /// Starts or updates the watch of one feed for a light node, after verifying the head or proof that it sent.
    pub(super) fn receive_watch(
        &mut self,
        id: SessionId,
        peer: PeerId,
        watched: WatchedFeed,
    ) -> Result<(), Offence> {
        // This is no offence: the peer may not have heard yet that we refused to watch for it.
        if !self.clients.serves(peer, id) {
            return Ok(());
        }
        let remembered = self.gossip.remembered(watched.feed);
        if let Some(known) = watched.known.clone() {
            let feed = self.feeds.wake(watched.feed);
            if self.gossip.hear(&mut self.cx, feed, &self.clients, peer, known, Route::Watch)
                == Verdict::Reject
            {
                return Err(Offence::Announcement);
            }
        }
        self.clients.watch(&mut self.cx, peer, watched, remembered);
        Ok(())
    }

    /// Sends out all announcements that are due: by gossipsub while we are in shards, and otherwise through our
    /// watchers. A light node first reviews its watchers, since it joins shards while it lacks them, and leaves them
    /// again afterwards.
    pub(super) fn send_announcements(&mut self) {
        let Self { cx, feeds, watchers, clients, gossip, .. } = self;
        let was_in_shards = cx.is_in_shards;
        watchers.review_if_due(cx, feeds);
        if cx.is_in_shards != was_in_shards {
            gossip.resubscribe(cx, feeds);
        }
        if cx.is_in_shards && !was_in_shards {
            // Tell the peers our heads. They answer with whatever contradicts them.
            let greeted = cx.sessions.iter().filter_map(|(&id, session)| Some((id, session.shards?)));
            for (id, shards) in greeted.collect::<Vec<_>>() {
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

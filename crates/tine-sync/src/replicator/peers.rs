//! Sessions: their opening and closing, and each message that comes.

use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Have, HostAnswer, Message, Reply, Request, Shards};

use super::Replicator;
use crate::{
    Action, Offence, ReplyTo, SessionId, Time, Verdict,
    branches::Branches,
    feed::withholds_head,
    feeds::{Feeds, Slot},
    gossip::Route,
    purpose::Purpose,
    resume,
    session::{Asker, Session},
};

impl Replicator {
    /// Starts a session. The side that dialled speaks first: it names its feeds, and then its shards.
    pub(super) fn open(&mut self, id: SessionId, peer: PeerId, dialled: bool) {
        let session = Session::new(peer, dialled, self.cx.revision, self.polls.latest(), self.cx.now);
        self.cx.sessions.insert(id, session);
        let watch = self.watchers.note_opened(&mut self.cx, &self.feeds, id);
        if dialled {
            resume::greet(&mut self.cx, &self.feeds, id, watch);
            self.cx.send(id, Message::Relaying(self.gossip.shards()));
        }
    }

    /// Forgets a session. Its open requests count as overdue, so that the feeds ask other peers.
    pub(super) fn close(&mut self, id: SessionId) {
        let shared =
            self.for_feeds_where(|slot| slot.is_shared_with(id), |feed, cx| feed.forget_session(cx, id));
        self.branches.catch_up(&mut self.cx, &mut self.feeds);
        self.expire_requests(id, Time::MAX);
        self.clients.note_closed(&self.cx, id);
        self.watchers.note_closed(&self.cx, id);
        if let Some(session) = self.cx.sessions.remove(&id) {
            self.cx.actions.extend(session.open_questions().map(|question| Action::Answered(question, None)));
        }
        for feed in shared {
            self.advance(feed);
        }
        self.gossip.forget_absent_peers(&self.cx);
    }

    /// Routes a message. A peer that lets too much pile up unread in our queue for it is dropped.
    pub(super) fn receive(&mut self, id: SessionId, message: Message) -> Result<(), Offence> {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return Ok(()) };
        session.note_heard(self.cx.now);
        // Enough for an offer, a state, an interest, a list of hosts and a leave of every feed, and all the gossip that we remember.
        if session.backlog() > 5 * self.most_feeds + 4096 {
            return Err(Offence::Flood);
        }
        let peer = session.peer;
        match message {
            Message::Have(have) => self.receive_have(id, *have)?,
            Message::Files(feed, tally) => self.with_feed(feed, |feed, _| feed.receive_file_tally(id, tally)),
            Message::Interest(feed, interest) => {
                self.with_feed(feed, |feed, cx| feed.receive_interest(cx, id, interest));
            }
            Message::Hosts(list) => {
                if let Some(feed) = self.feeds.wake(list.feed) {
                    feed.receive_host_list(&mut self.cx, list)?;
                }
            }
            Message::Leave(feed) => self.with_feed(feed, |feed, cx| feed.receive_leave(cx, id)),
            Message::Request(number, request) => self.receive_request(id, number, request)?,
            Message::Reply(number, reply) => self.receive_reply(id, number, reply)?,
            Message::Tell(announcement) => self.receive_tell(peer, announcement)?,
            Message::Relaying(shards) => self.receive_relaying(id, shards),
            Message::Watch(feed) => self.receive_watch(id, peer, *feed)?,
            Message::Unwatch(feed) => self.clients.unwatch(peer, feed),
            Message::EndWatch => {
                self.clients.remove(peer);
                self.watchers.note_refusal(&self.cx, id);
            }
        }
        Ok(())
    }

    /// Passes a peer's `Have` to its feed. If we do not follow the feed, tells the peer what we know of it from gossip
    /// or from an old record.
    fn receive_have(&mut self, session: SessionId, have: Have) -> Result<(), Offence> {
        let Some(feed) = self.feeds.wake(have.feed) else {
            self.gossip.answer_stranger(&mut self.cx, session, &have);
            if !have.ask {
                // We offered the feed, and unfollowed it before this answer came.
                self.cx.send(session, Message::Leave(have.feed));
            }
            return Ok(());
        };
        feed.receive_have(&mut self.cx, session, have)?;
        feed.advance(&mut self.cx);
        Ok(())
    }

    /// Answers a request, or passes it to the driver. Most are queued, and served from the store once their lane has
    /// room.
    fn receive_request(&mut self, id: SessionId, number: u64, request: Request) -> Result<(), Offence> {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return Ok(()) };
        // A recovering feed may withhold its head. A peer that shares the feed is declined, and gets a `Have` when
        // it can ask again. Any other peer would get no `Have`, so its request is postponed.
        let must_wait =
            |slot: &Slot| !slot.is_shared_with(id) && withholds_head(&slot.record(), session.peer);
        match request {
            Request::Resume(theirs) => resume::answer(&mut self.cx, &mut self.feeds, id, number, &theirs),
            Request::Certificate { feed, .. } | Request::Outline { feed, .. }
                if self.feeds.get(feed).is_some_and(must_wait) =>
            {
                session.postpone(feed, number, request)?;
                self.advance(feed);
                Ok(())
            }
            Request::Watch(request) => {
                let reply = self.clients.answer(&mut self.cx, &self.feeds, id, &request)?;
                self.cx.send(id, Message::Reply(number, reply));
                Ok(())
            }
            Request::Join(join) => {
                self.cx.actions.push_back(Action::JoinAsked(ReplyTo(id, number), join));
                Ok(())
            }
            Request::Host(request) => {
                if session.host_requests.take(self.cx.now) {
                    self.cx.actions.push_back(Action::HostAsked(ReplyTo(id, number), session.peer, request));
                } else {
                    session.send(Message::Reply(number, Reply::Host(Box::new(HostAnswer::Busy.into()))));
                }
                Ok(())
            }
            Request::Ping => {
                session.release_withheld();
                session.serve(number, request)
            }
            _ => session.serve(number, request),
        }
    }

    /// Hands a reply to whoever made the request. A late reply is still used.
    fn receive_reply(&mut self, id: SessionId, number: u64, reply: Reply) -> Result<(), Offence> {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return Ok(()) };
        let pending = session.answered(number, &reply, self.cx.now)?;
        match pending.asker {
            Asker::Resumption(guess) => resume::finish(&mut self.cx, &mut self.feeds, id, guess, reply),
            Asker::Poll(_) if reply != Reply::Pong => Err(Offence::Unasked),
            Asker::Poll(poll) => {
                self.polls.note_answer(&mut self.cx, id, poll);
                Ok(())
            }
            Asker::Watch { is_greeting } => {
                self.watchers.receive_reply(&mut self.cx, &self.feeds, id, is_greeting, &reply);
                Ok(())
            }
            Asker::Driver(question) => {
                self.cx.actions.push_back(Action::Answered(question, Some(Box::new(reply))));
                Ok(())
            }
            Asker::Feed(feed_id, purpose) => {
                // For an overdue request, this was done when it expired.
                if !pending.overdue {
                    stop_awaiting(&mut self.feeds, &mut self.branches, id, feed_id, &purpose);
                }
                let outcome = match (self.feeds.wake(feed_id), self.branches.get_mut(feed_id)) {
                    (Some(feed), _) => feed.receive_reply(&mut self.cx, id, purpose, reply),
                    (None, Some(branch)) => branch.receive_reply(&mut self.cx, id, purpose, reply),
                    (None, None) => return Ok(()),
                };
                // Feeds that were waiting go first, so that one large clone cannot starve them.
                self.advance_waiting_feeds();
                self.advance(feed_id);
                outcome
            }
        }
    }

    fn receive_tell(&mut self, peer: PeerId, announcement: Announcement) -> Result<(), Offence> {
        match self.receive_announcement(peer, announcement, Route::Direct) {
            Verdict::Reject => Err(Offence::Announcement),
            Verdict::Accept | Verdict::Ignore => Ok(()),
        }
    }

    /// Notes the shards that a peer relays. Each side sends its shards after its offers and its answers to offers,
    /// so the first such message ends the greeting.
    fn receive_relaying(&mut self, id: SessionId, shards: Shards) {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return };
        // A later message only changes the shards, which may change who should be our watchers.
        if session.shards.replace(shards).is_some() {
            return self.watchers.review_soon(&self.cx);
        }
        if !session.dialled {
            session.send(Message::Relaying(self.gossip.shards()));
        }
        let peer = session.peer;
        // Tell the feeds that the peer did not name: those that it once held, and all that are awake, since one of
        // those may be recovering.
        let may_have_left =
            |slot: &Slot| !slot.is_shared_with(id) && (slot.is_awake() || slot.was_held_by(peer));
        self.for_feeds_where(may_have_left, |feed, cx| feed.note_greeted(cx, id));
        if self.cx.is_in_shards {
            self.gossip.catch_up(&mut self.cx, &self.feeds, id, shards);
        }
        self.watchers.review_now(&self.cx);
    }

    /// Marks the replies that a session should have sent by `now` as overdue, so that other peers are asked.
    pub(super) fn expire_requests(&mut self, id: SessionId, now: Time) {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return };
        let mut affected = Vec::new();
        session.expire(now, |feed, purpose| {
            stop_awaiting(&mut self.feeds, &mut self.branches, id, feed, purpose);
            affected.push(feed);
        });
        self.cx.partials.note_change();
        for feed in affected {
            self.advance(feed);
        }
    }
}

/// Tells the feed or branch that made a request to stop waiting for the reply.
fn stop_awaiting(
    feeds: &mut Feeds,
    branches: &mut Branches,
    session: SessionId,
    asker: FeedId,
    purpose: &Purpose,
) {
    if let Some(feed) = feeds.wake(asker) {
        feed.stop_awaiting(session, purpose);
    } else if let Some(branch) = branches.get_mut(asker) {
        branch.stop_awaiting(purpose);
    }
}

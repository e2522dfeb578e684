//! Routes each input to the feeds and sessions that it concerns.

use std::collections::BTreeMap;

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Have, Lane, Message, Reply, Request, Shard};
use tine_store::{Change, Reader, Refusal, Update};

use crate::{
    Action, Config, FeedReport, Input, Offence, SessionId, Survey, Time, Verdict,
    context::Context,
    feed::Feed,
    gossip::{Gossip, Outbox, Route},
    quota::Ledger,
    resume,
    serve::serve,
    session::{Outgoing, Session},
};

/// The state machine.
///
/// Give it each [`Input`] with the time. After one or several, drain
/// [`next_action`](Self::next_action), commit [`take_changes`](Self::take_changes), send
/// [`next_message`](Self::next_message) on each lane that has room, and sleep until
/// [`deadline`](Self::deadline).
pub struct Replicator {
    feeds: BTreeMap<FeedId, Feed>,
    /// The most feeds that were ever followed at once.
    most_feeds: usize,
    gossip: Gossip,
    cx: Context,
    /// The last poll that was begun, and the last that all have answered.
    poll: u64,
    polled: u64,
}

impl Replicator {
    /// Starts from what `store` holds.
    pub fn new(config: Config, store: Reader, now: Time) -> Self {
        let mut cx = Context {
            now,
            rng: Xoshiro256PlusPlus::seed_from_u64(config.seed),
            store,
            cosigner: config.cosigner,
            sessions: BTreeMap::new(),
            writes: Default::default(),
            ledger: Ledger::new(config.quotas),
            outbox: Outbox::new(now),
            actions: Default::default(),
            alarms: Default::default(),
            offenders: Vec::new(),
            revision: 0,
        };
        let records = cx.store.records(..);
        records.iter().for_each(|record| cx.ledger.note_stored(record.id, Some(record)));
        let followed = records.into_iter().filter(|record| record.followed);
        let feeds = followed.map(|record| (record.id, Feed::new(&mut cx, record))).collect();
        let mut gossip = Gossip::new(config.relay_all);
        gossip.resubscribe(&mut cx, &feeds);
        Self { most_feeds: feeds.len(), feeds, gossip, cx, poll: 0, polled: 0 }
    }

    /// Takes in something that happened at `now`.
    pub fn handle(&mut self, now: Time, input: Input) {
        self.cx.now = now;
        match input {
            Input::Opened { session, peer, dialled } => self.open(session, peer, dialled),
            Input::Closed(session) => self.close(session),
            Input::Message(session, message) => {
                if let Err(offence) = self.receive(session, message) {
                    self.cx.offenders.push((session, offence));
                }
            }
            Input::Receiving(session) => {
                self.cx.sessions.entry(session).and_modify(|session| session.note_progress(now));
            }
            Input::Stored(updates) => self.stored(updates),
            Input::Written(outcomes) => self.written(&outcomes),
            Input::WriteFailed => {
                self.cx.writes.paused = true;
                self.written(&[]);
            }
            Input::Writable(writable) => {
                self.cx.writes.paused = !writable;
                self.feeds.values_mut().for_each(|feed| feed.resume(&mut self.cx));
            }
            Input::Demand(feed, id, range) => self.with_feed(feed, |feed, _| feed.demand(id, Some(range))),
            Input::Withdraw(feed, id) => self.with_feed(feed, |feed, _| feed.demand(id, None)),
            Input::Tick => self.tick(),
        }
        self.settle();
    }

    /// Takes in an announcement that `peer` passed on by gossipsub, and judges it.
    pub fn hear(&mut self, now: Time, peer: PeerId, announcement: Announcement) -> Verdict {
        self.cx.now = now;
        let feed = self.feeds.get_mut(&announcement.feed());
        let verdict = self.gossip.hear(&mut self.cx, feed, peer, announcement, Route::Gossipsub);
        self.settle();
        verdict
    }

    /// Asks every peer to say all that it has to say. [`Action::Polled`] gives this number back.
    pub fn poll_peers(&mut self, now: Time) -> u64 {
        self.cx.now = now;
        self.poll += 1;
        self.settle();
        self.poll
    }

    /// The next thing for the driver to do.
    pub fn next_action(&mut self) -> Option<Action> {
        self.cx.actions.pop_front()
    }

    /// Changes to commit. No more come until [`Input::Written`] or [`Input::WriteFailed`].
    pub fn take_changes(&mut self) -> Option<Vec<Change>> {
        self.cx.writes.take()
    }

    /// Changes that were put off, for a node that is about to stop.
    pub fn parting_changes(&mut self) -> Vec<Change> {
        self.feeds.values_mut().filter_map(|feed| feed.unsaved_holders(&self.cx)).collect()
    }

    /// Whether more entries may be given to it. While not, leave them with their senders.
    pub fn has_room(&self) -> bool {
        self.cx.writes.paused || self.cx.writes.has_room()
    }

    /// Whether a reply may come from this session on the bulk lane. One that has just closed is not blamed.
    pub fn is_owed_bulk(&self, session: SessionId) -> bool {
        self.cx.sessions.get(&session).is_none_or(|session| session.owes(Lane::Bulk))
    }

    /// The next message for a lane. Ask only when the lane has room for it.
    pub fn next_message(&mut self, session: SessionId, lane: Lane) -> Option<Message> {
        loop {
            let message = match self.cx.sessions.get_mut(&session)?.next_outgoing(lane)? {
                Outgoing::Message(message) => Some(message),
                Outgoing::AwaitResumption => None,
                Outgoing::Serve(id, request) => Some(Message::Reply(id, serve(&self.cx.store, request))),
                Outgoing::Offer(feed) => self.feeds.get(&feed).map(Feed::offer),
                Outgoing::Have(feed) => {
                    self.feeds.get_mut(&feed).and_then(|feed| feed.have(&mut self.cx, session))
                }
            };
            if message.is_some() {
                return message;
            }
        }
    }

    /// When to send [`Input::Tick`].
    pub fn deadline(&self) -> Option<Time> {
        let sessions = self.cx.sessions.values().filter_map(Session::deadline);
        sessions.chain(self.cx.alarms.first().map(|alarm| alarm.0)).chain(self.cx.outbox.deadline()).min()
    }

    /// The peers of a feed.
    pub fn report(&self, feed: FeedId) -> FeedReport {
        self.feeds.get(&feed).map(|feed| feed.report(&self.cx)).unwrap_or_default()
    }

    /// Who shares what.
    pub fn survey(&self) -> Survey {
        let mut counts: BTreeMap<SessionId, usize> = BTreeMap::new();
        let feeds = self
            .feeds
            .values()
            .map(|feed| feed.company(|session| *counts.entry(session).or_default() += 1))
            .collect();
        let shared_feeds =
            counts.into_iter().filter_map(|(session, count)| Some((self.cx.peer(session)?, count))).collect();
        Survey { feeds, shared_feeds }
    }

    /// Whether all that has been learned about a fork of this feed is on disk.
    pub fn is_settled(&self, feed: FeedId) -> bool {
        self.feeds.get(&feed).is_none_or(Feed::is_settled)
    }

    /// Tells a feed something, and lets it act on all that it then knows.
    fn with_feed(&mut self, feed: FeedId, tell: impl FnOnce(&mut Feed, &mut Context)) {
        if let Some(feed) = self.feeds.get_mut(&feed) {
            tell(feed, &mut self.cx);
            feed.advance(&mut self.cx);
        }
    }

    fn open(&mut self, id: SessionId, peer: PeerId, dialled: bool) {
        self.cx.sessions.insert(id, Session::new(peer, dialled, self.cx.revision, self.poll, self.cx.now));
        if dialled {
            resume::greet(&mut self.cx, &self.feeds, id);
            self.cx.sessions.entry(id).and_modify(|it| it.send(Message::Relaying(self.gossip.shards())));
        }
    }

    fn close(&mut self, id: SessionId) {
        let shared: Vec<FeedId> = self
            .feeds
            .iter_mut()
            .filter_map(|(&feed, state)| state.part(&mut self.cx, id).then_some(feed))
            .collect();
        self.give_up(id, Time::MAX);
        self.cx.sessions.remove(&id);
        shared.into_iter().for_each(|feed| self.with_feed(feed, |_, _| ()));
        self.gossip.forget_absent_peers(&self.cx);
    }

    fn receive(&mut self, id: SessionId, message: Message) -> Result<(), Offence> {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return Ok(()) };
        session.heard_at = self.cx.now;
        // Enough for an offer, a state and a leave of every feed, and all the gossip that we remember.
        if session.backlog() > 3 * self.most_feeds + 4096 {
            return Err(Offence::Flood);
        }
        match message {
            Message::Have(have) => return self.receive_have(id, *have),
            Message::Leave(feed) => self.with_feed(feed, |feed, cx| feed.receive_leave(cx, id)),
            Message::Request(number, Request::Resume(theirs)) => {
                resume::answer(&mut self.cx, &mut self.feeds, id, number, &theirs)?;
            }
            Message::Request(number, request) => session.serve(number, request)?,
            Message::Reply(number, reply) => {
                let pending = session.answered(number, self.cx.now)?;
                let Some((feed, purpose)) = pending.about else {
                    if !session.resuming.is_empty() {
                        return resume::finish(&mut self.cx, &mut self.feeds, id, reply);
                    }
                    session.polled = session.polling.take().unwrap_or(session.polled);
                    return matches!(reply, Reply::Pong).then_some(()).ok_or(Offence::Unasked);
                };
                let Some(state) = self.feeds.get_mut(&feed) else { return Ok(()) };
                if !pending.overdue {
                    state.release(id, &purpose);
                }
                let outcome = state.receive_reply(&mut self.cx, id, purpose, reply);
                // Feeds that were waiting go first, so that one large clone cannot starve them.
                self.serve_lines();
                self.with_feed(feed, |_, _| ());
                return outcome;
            }
            Message::Tell(announcement) => {
                let (peer, feed) = (session.peer, self.feeds.get_mut(&announcement.feed()));
                if self.gossip.hear(&mut self.cx, feed, peer, announcement, Route::Direct) == Verdict::Reject
                {
                    return Err(Offence::Announcement);
                }
            }
            Message::Relaying(shards) => {
                if session.shards.replace(shards).is_none() {
                    if !session.dialled {
                        session.send(Message::Relaying(self.gossip.shards()));
                    }
                    self.gossip.catch_up(&mut self.cx, &self.feeds, id, shards);
                }
            }
        }
        Ok(())
    }

    fn receive_have(&mut self, session: SessionId, have: Have) -> Result<(), Offence> {
        let Some(feed) = self.feeds.get_mut(&have.feed) else {
            self.gossip.answer_stranger(&mut self.cx, session, &have);
            if !have.ask {
                // We offered the feed, and unfollowed it before this answer came.
                self.cx.sessions.entry(session).and_modify(|it| it.send(Message::Leave(have.feed)));
            }
            return Ok(());
        };
        feed.receive_have(&mut self.cx, session, have)?;
        feed.advance(&mut self.cx);
        Ok(())
    }

    fn stored(&mut self, updates: Vec<Update>) {
        let mut shards_may_differ = false;
        for (id, record) in updates {
            self.cx.ledger.note_stored(id, record.as_deref());
            match record.filter(|record| record.followed) {
                Some(record) if self.feeds.contains_key(&id) => {
                    self.with_feed(id, |feed, cx| feed.stored(cx, record))
                }
                Some(record) => {
                    self.cx.revision += 1;
                    let mut feed = Feed::new(&mut self.cx, record);
                    feed.introduce(&mut self.cx);
                    self.feeds.insert(id, feed);
                    shards_may_differ |= !self.gossip.shards().contains(Shard::of(id));
                }
                None => {
                    self.feeds.remove(&id).into_iter().for_each(|feed| feed.leave(&mut self.cx));
                    shards_may_differ = true;
                }
            }
        }
        self.most_feeds = self.most_feeds.max(self.feeds.len());
        if shards_may_differ {
            self.gossip.resubscribe(&mut self.cx, &self.feeds);
        }
    }

    fn written(&mut self, outcomes: &[Result<u64, Refusal>]) {
        for (feed, fate) in self.cx.writes.finish(outcomes) {
            self.cx.ledger.settle(feed);
            self.with_feed(feed, |feed, cx| feed.written(cx, fate));
        }
    }

    fn tick(&mut self) {
        let now = self.cx.now;
        let due =
            self.cx.sessions.iter().filter(|(_, session)| session.deadline().is_some_and(|at| at <= now));
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            if self.cx.sessions.get(&id).is_some_and(|session| session.is_silent(now)) {
                self.cx.offenders.push((id, Offence::Silent));
            }
            self.give_up(id, now);
        }
        while let Some(&(at, feed)) = self.cx.alarms.first()
            && at <= now
        {
            self.cx.alarms.pop_first();
            self.with_feed(feed, Feed::wake);
        }
    }

    /// Lets others be asked for what a session should have sent by `now`.
    fn give_up(&mut self, id: SessionId, now: Time) {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return };
        let mut affected = Vec::new();
        session.expire(now, |feed, purpose| {
            self.feeds.entry(feed).and_modify(|feed| feed.release(id, purpose));
            affected.push(feed);
        });
        affected.into_iter().for_each(|feed| self.with_feed(feed, |_, _| ()));
    }

    /// What follows from any input: dropping offenders, and using room that has come free.
    fn settle(&mut self) {
        if self.cx.ledger.take_relief() {
            self.feeds.values_mut().for_each(|feed| feed.advance(&mut self.cx));
        }
        loop {
            self.serve_lines();
            let Some((session, offence)) = self.cx.offenders.pop() else { break };
            if self.cx.sessions.contains_key(&session) {
                self.cx.actions.push_back(Action::Drop(session, offence));
                self.close(session);
            }
        }
        while let Some(announcement) = self.cx.outbox.next(self.cx.now, &self.feeds) {
            self.cx.actions.push_back(Action::Publish(announcement));
        }
        if self.polled < self.poll {
            self.advance_poll();
        }
    }

    fn serve_lines(&mut self) {
        let lines =
            self.cx.sessions.iter().flat_map(|(&id, session)| {
                Lane::BOTH.map(|lane| (id, lane, session.lines[lane as usize].len()))
            });
        for (id, lane, length) in lines.filter(|line| line.2 > 0).collect::<Vec<_>>() {
            for _ in 0..length {
                if !self.cx.has_room(id, lane) {
                    break;
                }
                let next =
                    self.cx.sessions.get_mut(&id).and_then(|session| session.lines[lane as usize].next());
                next.into_iter().for_each(|feed| self.with_feed(feed, |_, _| ()));
            }
        }
    }

    fn advance_poll(&mut self) {
        for session in self.cx.sessions.values_mut() {
            if session.polled < self.poll && session.polling.is_none() {
                session.polling = Some(self.poll);
                session.ask(Request::Ping, None, 0, self.cx.now);
            }
        }
        let answering = self.cx.sessions.values().filter(|session| !session.is_overdue(Lane::Control));
        let polled = answering.map(|session| session.polled).min().unwrap_or(self.poll);
        if polled > self.polled {
            self.polled = polled;
            self.cx.actions.push_back(Action::Polled(polled));
        }
    }
}

//! Routes each input to the feeds and sessions that it concerns.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Have, Lane, Message, Reply, Request, Shard, Shards};
use tine_store::{Change, Reader, Refusal, Update};

use crate::{
    Action, Config, DemandId, FeedCompany, FeedReport, Input, Offence, ReplyTo, SessionId, Survey, Time,
    Verdict,
    branches::Branches,
    context::Context,
    feed::{Feed, announcement, state, withholds_head},
    feeds::{Feeds, Slot},
    files,
    gossip::{Gossip, Route},
    joins,
    outbox::Outbox,
    polls::Polls,
    purpose::Purpose,
    quota::{Ledger, Shortage},
    resume,
    serve::serve,
    session::{Asker, Outgoing, Session},
    start::may_cosign,
};

/// The state machine.
///
/// Give it each [`Input`] with the time. After one or several, drain
/// [`next_action`](Self::next_action), commit [`take_changes`](Self::take_changes), send
/// [`next_message`](Self::next_message) on each lane that has room, and sleep until
/// [`deadline`](Self::deadline).
pub struct Replicator {
    feeds: Feeds,
    branches: Branches,
    /// The most feeds that were ever followed at once.
    most_feeds: usize,
    gossip: Gossip,
    polls: Polls,
    cx: Context,
}

impl Replicator {
    /// Starts from what `store` holds.
    pub fn new(config: Config, store: Reader, now: Time) -> Self {
        let (mut cosigner, mut actions) = (config.cosigner, VecDeque::new());
        if cosigner.as_ref().is_some_and(|key| !may_cosign(&store, key.id())) {
            cosigner = None;
            actions.push_back(Action::CosigningEnded);
        }
        let mut cx = Context {
            now,
            rng: Xoshiro256PlusPlus::seed_from_u64(config.seed),
            store,
            cosigner,
            sessions: BTreeMap::new(),
            writes: Default::default(),
            ledger: Ledger::new(config.quotas),
            partials: Default::default(),
            outbox: Outbox::new(now),
            actions,
            alarms: Default::default(),
            offenders: Vec::new(),
            heard: Vec::new(),
            newly_shared: Vec::new(),
            revision: 0,
        };
        let mut feeds = Feeds::new(cx.store.clone(), config.awake_feeds);
        let mut pinned = Vec::new();
        for record in cx.store.records(..) {
            cx.ledger.note_stored(record.id, Some(&record));
            if record.as_branch().is_some() {
                pinned.extend(record.followed.then_some(record));
            } else if record.followed {
                feeds.insert(Feed::new(&mut cx, record));
            }
        }
        let mut branches = Branches::default();
        for record in pinned {
            branches.stored(&mut cx, record.id, Some(record));
        }
        feeds.shrink_to_fit();
        let mut gossip = Gossip::new(config.relay_all);
        gossip.resubscribe(&mut cx, &feeds);
        Self { most_feeds: feeds.len(), feeds, branches, gossip, polls: Polls::default(), cx }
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
                if let Some(session) = self.cx.sessions.get_mut(&session) {
                    session.note_heard(now);
                }
            }
            Input::Stored(updates) => self.stored(updates),
            Input::Written(outcomes) => self.written(&outcomes),
            Input::WriteFailed => {
                self.cx.writes.paused = true;
                self.written(&[]);
            }
            Input::Writable(writable) => {
                self.cx.writes.paused = !writable;
                self.for_feeds_where(|_| true, Feed::resume);
                self.branches.advance_all(&mut self.cx);
            }
            Input::Demand(feed, id, range) => {
                self.demand(feed, id, Some(range));
                files::offer(&mut self.cx, &self.feeds, feed);
            }
            Input::AskAbout(file) => files::offer(&mut self.cx, &self.feeds, file),
            Input::Withdraw(feed, id) => self.demand(feed, id, None),
            Input::Join(id, peer, join) => joins::ask(&mut self.cx, id, peer, join),
            Input::JoinAnswered(ReplyTo(session, number), answer) => {
                self.cx.send(session, Message::Reply(number, Reply::Joined(answer)))
            }
            Input::Tick => self.tick(),
        }
        self.settle();
    }

    /// Takes in an announcement that `peer` passed on by gossipsub, and judges it.
    pub fn hear(&mut self, now: Time, peer: PeerId, announcement: Announcement) -> Verdict {
        self.cx.now = now;
        let feed = self.feeds.wake_for_gossip(announcement.feed());
        let verdict = self.gossip.hear(&mut self.cx, feed, peer, announcement, Route::Gossipsub);
        self.settle();
        verdict
    }

    /// Asks every peer to say all that it has to say. [`Action::Polled`] gives this number back.
    pub fn poll_peers(&mut self, now: Time) -> u64 {
        self.cx.now = now;
        let poll = self.polls.begin();
        self.settle();
        poll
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
        let mut changes = self.cx.writes.take_the_rest();
        let may_have_some = |slot: &Slot| slot.is_awake() || slot.summary().has_unsaved_holders;
        self.for_feeds_where(may_have_some, |feed, cx| changes.extend(feed.parting_changes(cx)));
        changes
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
                Outgoing::Message(message) => Some(*message),
                Outgoing::AwaitResumption => None,
                Outgoing::Serve(id, request) => {
                    Some(Message::Reply(id, serve(&self.cx.store, self.cx.peer(session)?, *request)))
                }
                Outgoing::Offer(feed) => self
                    .feeds
                    .get(feed)
                    .map(|slot| Message::Have(Box::new(Have { ask: true, ..state(&slot.record()) }))),
                Outgoing::Have(feed) => {
                    self.feeds.wake(feed).and_then(|feed| feed.next_have(&mut self.cx, session))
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
        let of_branch = || self.branches.get(feed).map(|branch| branch.report(&self.cx));
        let report = self.feeds.get(feed).map(|slot| slot.report(&self.cx)).or_else(of_branch);
        FeedReport {
            files_paused: files::paused_by(&self.cx, &self.feeds, feed),
            ..report.unwrap_or_default()
        }
    }

    /// Who shares what.
    pub fn survey(&self) -> Survey {
        let mut survey = Survey::default();
        survey.feeds.reserve_exact(self.feeds.len());
        for (feed, slot) in self.feeds.iter() {
            let (summary, sessions) = (slot.summary(), slot.sessions());
            let peers = if summary.has_help && !files::lack_help(&self.cx, &self.feeds, feed) {
                sessions.len()
            } else {
                0
            };
            survey.feeds.push(FeedCompany { feed, has_head: summary.has_head || summary.is_own, peers });
            for peer in sessions.into_iter().filter_map(|session| self.cx.peer(session)) {
                *survey.shared_feeds.entry(peer).or_default() += 1;
            }
        }
        survey
    }

    /// Tells a feed something, and lets it act on all that it then knows.
    fn with_feed(&mut self, feed: FeedId, tell: impl FnOnce(&mut Feed, &mut Context)) {
        if let Some(feed) = self.feeds.wake(feed) {
            tell(feed, &mut self.cx);
            feed.advance(&mut self.cx);
        }
    }

    /// Wakes only the feeds that `is_concerned`, and gives their ids.
    fn for_feeds_where(
        &mut self,
        is_concerned: impl Fn(&Slot) -> bool,
        mut tell: impl FnMut(&mut Feed, &mut Context),
    ) -> Vec<FeedId> {
        let ids = self.feeds.ids_where(is_concerned);
        for &id in &ids {
            if let Some(feed) = self.feeds.wake(id) {
                tell(feed, &mut self.cx);
            }
        }
        ids
    }

    /// Lets a feed act on all that it knows.
    fn advance(&mut self, feed: FeedId) {
        self.with_feed(feed, |_, _| ());
        self.branches.tell(&mut self.cx, feed, |_, _| ());
    }

    fn demand(&mut self, feed: FeedId, id: DemandId, range: Option<Range<u64>>) {
        self.branches.tell(&mut self.cx, feed, |branch, _| branch.demand(id, range.clone()));
        self.with_feed(feed, |feed, _| feed.demand(id, range));
    }

    fn open(&mut self, id: SessionId, peer: PeerId, dialled: bool) {
        let session = Session::new(peer, dialled, self.cx.revision, self.polls.latest(), self.cx.now);
        self.cx.sessions.insert(id, session);
        if dialled {
            resume::greet(&mut self.cx, &self.feeds, id);
            self.cx.send(id, Message::Relaying(self.gossip.shards()));
        }
    }

    fn close(&mut self, id: SessionId) {
        let shared =
            self.for_feeds_where(|slot| slot.is_shared_with(id), |feed, cx| feed.forget_session(cx, id));
        self.branches.catch_up(&mut self.cx, &mut self.feeds);
        self.give_up(id, Time::MAX);
        if let Some(session) = self.cx.sessions.remove(&id) {
            self.cx.actions.extend(session.open_joins().map(|join| Action::Joined(join, None)));
        }
        for feed in shared {
            self.advance(feed);
        }
        self.gossip.forget_absent_peers(&self.cx);
    }

    fn receive(&mut self, id: SessionId, message: Message) -> Result<(), Offence> {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return Ok(()) };
        session.note_heard(self.cx.now);
        // Enough for an offer, a state and a leave of every feed, and all the gossip that we remember.
        if session.backlog() > 3 * self.most_feeds + 4096 {
            return Err(Offence::Flood);
        }
        let peer = session.peer;
        match message {
            Message::Have(have) => self.receive_have(id, *have)?,
            Message::Leave(feed) => self.with_feed(feed, |feed, cx| feed.receive_leave(cx, id)),
            Message::Request(number, request) => self.receive_request(id, number, request)?,
            Message::Reply(number, reply) => self.receive_reply(id, number, reply)?,
            Message::Tell(announcement) => self.receive_tell(peer, announcement)?,
            Message::Relaying(shards) => self.receive_relaying(id, shards),
        }
        Ok(())
    }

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

    fn receive_request(&mut self, id: SessionId, number: u64, request: Request) -> Result<(), Offence> {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return Ok(()) };
        // Those who share the feed are declined, and told when to ask again. Others would not be.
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
            Request::Join(join) => {
                self.cx.actions.push_back(Action::JoinAsked(ReplyTo(id, number), join));
                Ok(())
            }
            _ => session.serve(number, request),
        }
    }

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
            Asker::Join(join) => {
                joins::receive(&mut self.cx, join, reply);
                Ok(())
            }
            Asker::Feed(feed_id, purpose) => {
                if !pending.overdue {
                    release(&mut self.feeds, &mut self.branches, id, feed_id, &purpose);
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
        let feed = self.feeds.wake_for_gossip(announcement.feed());
        match self.gossip.hear(&mut self.cx, feed, peer, announcement, Route::Direct) {
            Verdict::Reject => Err(Offence::Announcement),
            Verdict::Accept | Verdict::Ignore => Ok(()),
        }
    }

    /// Each side sends its shards after its offers, and after its answers to those. So the first
    /// such message ends the greeting.
    fn receive_relaying(&mut self, id: SessionId, shards: Shards) {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return };
        if session.shards.replace(shards).is_some() {
            return;
        }
        if !session.dialled {
            session.send(Message::Relaying(self.gossip.shards()));
        }
        let peer = session.peer;
        let may_miss_it =
            |slot: &Slot| !slot.is_shared_with(id) && (slot.is_awake() || slot.was_held_by(peer));
        self.for_feeds_where(may_miss_it, |feed, cx| feed.note_greeted(cx, id));
        self.gossip.catch_up(&mut self.cx, &self.feeds, id, shards);
    }

    fn stored(&mut self, updates: Vec<Update>) {
        let mut shards_may_differ = false;
        // First for all of them, since one feed may fetch into the room that another has left.
        for Update { feed, new, .. } in &updates {
            self.cx.ledger.note_stored(*feed, new.as_deref());
        }
        for Update { feed: id, old, new } in updates {
            let is_branch = new.iter().chain(&old).any(|record| record.as_branch().is_some());
            let record = new.filter(|record| record.followed);
            if is_branch {
                self.branches.stored(&mut self.cx, id, record);
                continue;
            }
            // A purge and a new follow may have fallen into one commit.
            let has_ended =
                |feed: &mut Feed| record.as_ref().is_none_or(|record| !feed.record().is_same_copy(record));
            if self.feeds.wake(id).is_some_and(has_ended)
                && let Some(feed) = self.feeds.remove(id)
            {
                feed.leave(&mut self.cx);
                shards_may_differ = true;
            }
            let Some(record) = record else { continue };
            if self.feeds.get(id).is_some() {
                let is_newly_wanted = old.is_some_and(|old| old.mode < record.mode);
                self.with_feed(id, |feed, cx| feed.stored(cx, record));
                if is_newly_wanted {
                    files::offer(&mut self.cx, &self.feeds, id);
                }
                continue;
            }
            self.cx.revision += 1;
            let mut feed = Feed::new(&mut self.cx, record);
            if feed.record().is_file() {
                self.feeds.insert(feed);
                files::offer(&mut self.cx, &self.feeds, id);
                continue;
            }
            feed.introduce(&mut self.cx, self.gossip.remembered(id));
            self.feeds.insert(feed);
            shards_may_differ |= !self.gossip.shards().contains(Shard::of(id));
        }
        self.most_feeds = self.most_feeds.max(self.feeds.len());
        if shards_may_differ {
            self.gossip.resubscribe(&mut self.cx, &self.feeds);
        }
    }

    fn written(&mut self, outcomes: &[Result<u64, Refusal>]) {
        for (feed, fate) in self.cx.writes.finish(outcomes) {
            if fate.is_final() {
                self.cx.ledger.settle(feed);
            }
            self.branches.tell(&mut self.cx, feed, |branch, cx| branch.written(cx, fate));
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
            self.with_feed(feed, Feed::ring);
        }
    }

    /// Lets others be asked for what a session should have sent by `now`.
    fn give_up(&mut self, id: SessionId, now: Time) {
        let Some(session) = self.cx.sessions.get_mut(&id) else { return };
        let mut affected = Vec::new();
        session.expire(now, |feed, purpose| {
            release(&mut self.feeds, &mut self.branches, id, feed, purpose);
            affected.push(feed);
        });
        self.cx.partials.note_change();
        for feed in affected {
            self.advance(feed);
        }
    }

    /// What follows from any input: dropping offenders, and using room that has come free.
    fn settle(&mut self) {
        self.branches.catch_up(&mut self.cx, &mut self.feeds);
        for (feed, session) in std::mem::take(&mut self.cx.newly_shared) {
            files::offer_wanted(&mut self.cx, &self.feeds, feed, session);
        }
        if let Some(shortage) = self.cx.ledger.take_shortage() {
            self.relieve(shortage);
        }
        if self.cx.ledger.take_relief() {
            self.for_feeds_where(|slot| slot.is_awake() || slot.summary().lacks_entries, Feed::advance);
            self.branches.advance_all(&mut self.cx);
        }
        self.advance_waiting_feeds();
        for feed in self.cx.partials.take_feeds_to_advance() {
            self.advance(feed);
        }
        while let Some((session, offence)) = self.cx.offenders.pop() {
            if self.cx.sessions.contains_key(&session) {
                self.cx.actions.push_back(Action::Drop(session, offence));
                self.close(session);
            }
            self.advance_waiting_feeds();
        }
        let announce = |feed: FeedId| announcement(&self.feeds.get(feed)?.record());
        while let Some(announcement) = self.cx.outbox.next(self.cx.now, announce) {
            self.cx.actions.push_back(Action::Publish(announcement));
        }
        self.polls.advance(&mut self.cx);
        self.feeds.let_sleep();
    }

    /// Finds room for a tail: in what no tail needs, or else at the start of the largest other tail that can yield.
    fn relieve(&mut self, shortage: Shortage) {
        let mut has_freed_some = false;
        let mut tails = Vec::new();
        self.for_feeds_where(
            |slot| slot.summary().keeps_tail,
            |feed, cx| {
                if cx.ledger.can_ease(feed.record().id, shortage) {
                    has_freed_some |= feed.evict_spare_entries(cx);
                    tails.push((Reverse(feed.record().bytes), feed.record().id));
                }
            },
        );
        if has_freed_some {
            return;
        }
        tails.sort();
        for (_, tail) in tails.into_iter().filter(|(_, tail)| *tail != shortage.feed) {
            if self.feeds.wake(tail).is_some_and(|tail| tail.yield_room(&mut self.cx, shortage)) {
                break;
            }
        }
    }

    /// Gives each feed that waits for room on a lane one turn, while the lane has room.
    fn advance_waiting_feeds(&mut self) {
        let mut queues = Vec::new();
        for (&id, session) in &mut self.cx.sessions {
            for lane in Lane::BOTH {
                let count = session.waiting_feeds(lane).len();
                if count > 0 {
                    queues.push((id, lane, count));
                }
            }
        }
        for (id, lane, count) in queues {
            for _ in 0..count {
                if !self.cx.has_room(id, lane) {
                    break;
                }
                if let Some(feed) = self.cx.sessions.get_mut(&id).and_then(|it| it.waiting_feeds(lane).pop())
                {
                    self.advance(feed);
                }
            }
        }
    }
}

/// Tells whoever made a request not to count on it any more.
fn release(feeds: &mut Feeds, branches: &mut Branches, session: SessionId, asker: FeedId, purpose: &Purpose) {
    if let Some(feed) = feeds.wake(asker) {
        feed.release(session, purpose);
    } else if let Some(branch) = branches.get_mut(asker) {
        branch.release(purpose);
    }
}

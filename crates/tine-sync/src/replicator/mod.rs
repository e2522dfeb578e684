//! Routes each input to the feeds and sessions that it concerns.

mod peers;
mod store;
mod watching;

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Have, Lane, Message, WatchedFeed};
use tine_store::{Change, Reader};

use crate::{
    Action, Config, DemandId, FeedConnectivity, FeedReport, Input, Offence, PeerReport, ReplyTo, Role,
    SessionId, Survey, Time, Verdict, WatchReport,
    branches::Branches,
    context::Context,
    feed::{Feed, announcement, have_of},
    feeds::{Feeds, Slot},
    files,
    gossip::{Gossip, Route},
    outbox::Outbox,
    polls::Polls,
    questions,
    quota::Ledger,
    serve::serve,
    session::{Outgoing, Session},
    start::may_cosign,
    watch::{Clients, Watchers},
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
    watchers: Watchers,
    clients: Clients,
    polls: Polls,
    cx: Context,
}

impl Replicator {
    /// Starts from what `store` holds, with each followed feed and pinned branch. Cosigning is turned off if the store
    /// may have forgotten what this node has cosigned.
    pub fn new(config: Config, store: Reader, now: Time) -> Self {
        let mut cosigner = config.cosigner;
        let mut actions = VecDeque::new();
        if cosigner.as_ref().is_some_and(|key| !may_cosign(&store, key.id())) {
            cosigner = None;
            actions.push_back(Action::CosigningEnded);
        }
        let mut cx = Context {
            now,
            role: config.role,
            rng: Xoshiro256PlusPlus::seed_from_u64(config.seed),
            store,
            cosigner,
            sessions: BTreeMap::new(),
            writes: Default::default(),
            ledger: Ledger::new(config.quotas),
            awaiting_room: None,
            partials: Default::default(),
            outbox: Outbox::new(now),
            actions,
            alarms: Default::default(),
            offenders: Vec::new(),
            news_for_branches: Vec::new(),
            newly_shared: Vec::new(),
            is_in_shards: config.role != Role::Light,
            for_watchers: Vec::new(),
            revision: 0,
        };
        let mut feeds = Feeds::new(cx.store.clone(), config.awake_feeds);
        let mut second_records = Vec::new();
        for record in cx.store.records(..) {
            cx.ledger.note_stored(record.id, Some(&record));
            if !record.followed {
                continue;
            }
            if record.as_branch().is_some() {
                second_records.push(record);
            } else {
                feeds.insert(Feed::new(&mut cx, record));
            }
        }
        let mut branches = Branches::default();
        for record in second_records {
            branches.stored(&mut cx, record.id, Some(record));
        }
        feeds.shrink_to_fit();
        let mut gossip = Gossip::default();
        gossip.resubscribe(&mut cx, &feeds);
        let (watchers, clients, polls) = Default::default();
        Self { most_feeds: feeds.len(), feeds, branches, gossip, watchers, clients, polls, cx }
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
            Input::Stored(updates) => {
                self.seek_peers_for_writes(&updates);
                self.stored(updates);
            }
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
            Input::Quotas(quotas) => self.set_quotas(quotas),
            Input::Demand(feed, id, range) => {
                self.demand(feed, id, Some(range));
                files::offer(&mut self.cx, &self.feeds, feed);
            }
            Input::AskAbout(file) => files::offer(&mut self.cx, &self.feeds, file),
            Input::Withdraw(feed, id) => self.demand(feed, id, None),
            Input::Ask(id, peer, request) => questions::ask(&mut self.cx, id, peer, *request),
            Input::Answer(ReplyTo(session, number), reply) => {
                self.cx.send(session, Message::Reply(number, *reply))
            }
            Input::Hosts(hosts) => self.watchers.set_hosts(&self.cx, hosts),
            Input::FoundForFeed(peer) => self.watchers.note_found(peer),
            Input::Tick => self.tick(),
        }
        self.follow_up();
    }

    /// Takes in an announcement that `peer` passed on by gossipsub, and judges it.
    pub fn hear(&mut self, now: Time, peer: PeerId, announcement: Announcement) -> Verdict {
        self.cx.now = now;
        let verdict = self.receive_announcement(peer, announcement, Route::Gossipsub);
        self.follow_up();
        verdict
    }

    /// Asks every peer to say all that it has to say. [`Action::Polled`] gives this number back.
    pub fn poll_peers(&mut self, now: Time) -> u64 {
        self.cx.now = now;
        let poll = self.polls.begin();
        // Review the watchers too, since the poll wakes the device's radio anyway.
        self.watchers.review_soon(&self.cx);
        self.follow_up();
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
        let may_have_changes = |slot: &Slot| slot.is_awake() || slot.summary().has_unsaved_holders;
        self.for_feeds_where(may_have_changes, |feed, cx| changes.extend(feed.parting_changes(cx)));
        changes
    }

    /// Whether the state machine can take more entries. While it cannot, stop reading them from peers.
    pub fn has_room(&self) -> bool {
        self.cx.writes.paused || self.cx.writes.has_room()
    }

    /// Whether a reply may come from this session on the bulk lane. True for a session that has just closed, so that
    /// its peer is not blamed.
    pub fn is_owed_bulk(&self, session: SessionId) -> bool {
        self.cx.sessions.get(&session).is_none_or(|session| session.owes(Lane::Bulk))
    }

    /// The next message for a lane. Ask only when the lane has room for it. Most messages are made only now, from the
    /// newest state. A queued item that has nothing to say any more, as for an unfollowed feed, is skipped.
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
                    .map(|slot| Message::Have(Box::new(Have { ask: true, ..have_of(&slot.record()) }))),
                Outgoing::Watch(feed, publish) => self.feeds.get(feed).map(|slot| {
                    Message::Watch(Box::new(WatchedFeed {
                        feed,
                        known: announcement(&slot.record()),
                        publish,
                    }))
                }),
                Outgoing::WatchedNews => self.clients.next_news(&mut self.cx, session).map(Message::Tell),
                Outgoing::Have(feed) => {
                    self.feeds.wake(feed).and_then(|feed| feed.next_have(&mut self.cx, session))
                }
                Outgoing::FileTally(feed) => {
                    self.feeds.wake(feed).and_then(|feed| feed.next_file_tally(&self.cx, session))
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
        let alarm = self.cx.alarms.first().map(|alarm| alarm.0);
        let others = [alarm, self.cx.outbox.deadline(), self.watchers.deadline(), self.clients.deadline()];
        sessions.chain(others.into_iter().flatten()).min()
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

    /// On a host, what the entries and files of each client count for against its quota.
    pub fn usage_of_clients(&self) -> BTreeMap<PeerId, u64> {
        self.cx.ledger.usage_of_clients()
    }

    /// Who watches for whom.
    pub fn watch_report(&self) -> WatchReport {
        WatchReport { clients: self.clients.connected().collect(), ..self.watchers.report(&self.cx) }
    }

    /// Sums up how well each feed is connected and how many feeds each peer shares, for choosing peers.
    pub fn survey(&self) -> Survey {
        let mut survey = Survey { watch: self.watch_report(), ..Survey::default() };
        survey.feeds.reserve_exact(self.feeds.len());
        for (feed, slot) in self.feeds.iter() {
            let (summary, sessions) = (slot.summary(), slot.sessions());
            let lacks_file = files::lack_useful_peer(&self.feeds, feed);
            // Peers that cannot supply what we lack count as none, so that the driver looks for others.
            let peers = if summary.has_useful_peer && !lacks_file { sessions.len() } else { 0 };
            survey.feeds.push(FeedConnectivity {
                feed,
                has_head: summary.has_head || summary.is_own,
                is_written_here: summary.is_own || self.manages(feed),
                is_only_for_clients: summary.is_only_for_clients,
                lacks_file,
                peers,
            });
            // A light node also reports whether it has appended something that no peer has taken yet.
            if self.cx.role == Role::Light && summary.is_own && summary.has_head {
                let length = slot.record().length();
                let has_heard =
                    |peer: &PeerReport| peer.length >= length || peer.delivered.contains(&(length - 1));
                survey.has_unsent |= !slot.report(&self.cx).peers.iter().any(has_heard);
            }
            for peer in sessions.into_iter().filter_map(|session| self.cx.peer(session)) {
                *survey.shared_feeds.entry(peer).or_default() += 1;
            }
        }
        // Watching, in either direction, counts as one shared feed.
        for peer in survey.watch.watchers.iter().map(|watcher| &watcher.peer).chain(&survey.watch.clients) {
            *survey.shared_feeds.entry(*peer).or_default() += 1;
        }
        survey
    }

    /// Whether `root` is that of an identity whose roster this node writes. No node has the key of a root.
    fn manages(&self, root: FeedId) -> bool {
        let store = &self.cx.store;
        let roster = store.record_if_unusual(root).and_then(|root| root.identity()?.roster);
        roster.and_then(|roster| store.record(roster)).is_some_and(|roster| roster.is_own())
    }

    /// Applies `update` to a feed, and then lets the feed act on the result.
    fn with_feed(&mut self, feed: FeedId, update: impl FnOnce(&mut Feed, &mut Context)) {
        if let Some(feed) = self.feeds.wake(feed) {
            update(feed, &mut self.cx);
            feed.advance(&mut self.cx);
        }
    }

    /// Applies `update` to the feeds that `is_concerned` picks, without waking any other. Returns their ids.
    fn for_feeds_where(
        &mut self,
        is_concerned: impl Fn(&Slot) -> bool,
        mut update: impl FnMut(&mut Feed, &mut Context),
    ) -> Vec<FeedId> {
        let ids = self.feeds.ids_where(is_concerned);
        for &id in &ids {
            if let Some(feed) = self.feeds.wake(id) {
                update(feed, &mut self.cx);
            }
        }
        ids
    }

    /// Lets a feed act on all that it knows.
    fn advance(&mut self, feed: FeedId) {
        self.with_feed(feed, |_, _| ());
        self.branches.with_branch(&mut self.cx, feed, |_, _| ());
    }

    fn demand(&mut self, feed: FeedId, id: DemandId, range: Option<Range<u64>>) {
        self.branches.with_branch(&mut self.cx, feed, |branch, _| branch.demand(id, range.clone()));
        self.with_feed(feed, |feed, _| feed.demand(id, range));
    }

    /// Drops silent peers, gives up on overdue replies, and handles the feeds' alarms that are due.
    fn tick(&mut self) {
        let now = self.cx.now;
        let due =
            self.cx.sessions.iter().filter(|(_, session)| session.deadline().is_some_and(|at| at <= now));
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            if self.cx.sessions.get(&id).is_some_and(|session| session.is_silent(now)) {
                self.cx.offenders.push((id, Offence::Silent));
            }
            self.expire_requests(id, now);
        }
        while let Some(&(at, feed)) = self.cx.alarms.first()
            && at <= now
        {
            self.cx.alarms.pop_first();
            self.with_feed(feed, Feed::handle_alarm);
        }
    }

    /// Does the work that any input may leave behind. It updates second records, offers files to peers that now share
    /// their feed, makes room under the quotas, resumes the feeds that waited for room, drops peers that misbehaved,
    /// and sends the announcements and pings that are due.
    fn follow_up(&mut self) {
        self.branches.catch_up(&mut self.cx, &mut self.feeds);
        for (feed, session) in std::mem::take(&mut self.cx.newly_shared) {
            files::offer_wanted(&mut self.cx, &self.feeds, feed, session);
            self.watchers.review_soon(&self.cx);
        }
        if let Some(shortage) = self.cx.ledger.take_shortage() {
            self.make_room_for(shortage);
        }
        // A sleeping feed that lacks no entries has no use for the room, and is not woken.
        if self.cx.ledger.take_room_gained() {
            self.for_feeds_where(|slot| slot.is_awake() || slot.summary().lacks_entries, Feed::advance);
            self.branches.advance_all(&mut self.cx);
        }
        for (file, last_chunk) in self.cx.ledger.take_blocked_files() {
            files::make_room_in_tail(&mut self.cx, &mut self.feeds, file, last_chunk);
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
        self.send_announcements();
        self.polls.advance(&mut self.cx);
        self.feeds.let_sleep();
    }

    /// Advances each feed that waits for room on a lane once, for as long as the lane has room.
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
                if let Some(session) = self.cx.sessions.get_mut(&id)
                    && let Some(feed) = session.waiting_feeds(lane).pop()
                {
                    self.advance(feed);
                }
            }
        }
    }
}

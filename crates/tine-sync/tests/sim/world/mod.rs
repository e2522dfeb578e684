//! Nodes, links and a clock.
//!
//! A link has two ordered lanes each way, which overtake each other. Commits take time, and are lost
//! in a kill. A node's links may be slow, and then both lanes queue for them. Gossipsub is modelled as a flood that validates, drops duplicates, and loses some.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::{Arc, LazyLock},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::{Batch, FeedId, NodeKey, PeerId};
use tine_proto::{Announcement, Lane, Message, Request, Shard, Shards};
use tine_store::{Change, FeedRecord, Following, Mode, Op, Store, Terms, Update};
use tine_sync::*;

use crate::{
    history::Story,
    home::Home,
    liar::Conduct,
    promises::{Commit, Promises},
};

pub type Dice = Xoshiro256PlusPlus;

pub struct Node {
    pub key: NodeKey,
    pub store: Store,
    pub replicator: Replicator,
    pub conduct: Conduct,
    pub links: BTreeMap<SessionId, usize>,
    pub bytes_sent: usize,
    pub bytes_received: usize,
    /// How many bytes a second each of its links carries, in each direction.
    pub rate: Option<u64>,
    /// Whether it sends whole entries whatever it is asked, and watches for nobody, as the first release does.
    pub is_old: bool,
    pub config: Config,
    pub home: Home,
    /// The gossip that it has had.
    pub seen: HashSet<blake3::Hash>,
    /// The state machine's changes that are on their way to disk.
    pub committing: Option<Vec<Change>>,
    /// Counts its starts.
    pub life: u32,
    shards: Shards,
    tick_at: Option<Time>,
}

enum Event {
    Frame(SessionId, Lane, Vec<u8>),
    Gossip(SessionId, Arc<[u8]>),
    Receiving(SessionId),
    Closed(SessionId),
    Commit { life: u32 },
    Tick,
}

#[derive(Default)]
pub struct Traffic {
    pub messages: usize,
    pub requests: usize,
    pub commits: usize,
    pub published: BTreeMap<FeedId, usize>,
    /// Who was dropped, and why.
    pub drops: Vec<(usize, Offence)>,
}

pub struct World {
    pub dice: Dice,
    pub now: Time,
    pub nodes: Vec<Node>,
    /// Every history that was ever written. Each accepted head must lie on one.
    pub stories: Vec<Story>,
    pub delay_ms: Range<u64>,
    pub gossip_loss: f64,
    /// For the nodes that are added. With none, every feed sleeps whenever it can.
    pub awake_feeds: usize,
    pub traffic: Traffic,
    pub promises: Promises,
    agenda: BTreeMap<(Time, u64), (usize, Event)>,
    lane_free_at: BTreeMap<(SessionId, usize, Lane), Time>,
    wire_free_at: BTreeMap<(SessionId, usize), Time>,
    counter: u64,
}

impl World {
    pub fn new(seed: u64) -> Self {
        Self {
            dice: Dice::seed_from_u64(seed),
            now: Duration::from_secs(1_800_000_000),
            nodes: Vec::new(),
            stories: Vec::new(),
            delay_ms: 10..50,
            gossip_loss: 0.0,
            awake_feeds: 0,
            traffic: Traffic::default(),
            promises: Promises::default(),
            agenda: BTreeMap::new(),
            lane_free_at: BTreeMap::new(),
            wire_free_at: BTreeMap::new(),
            counter: 0,
        }
    }

    pub fn add(&mut self, conduct: Conduct) -> usize {
        let home = Home::default();
        let (store, key) = (home.open(), NodeKey::from_seed(self.dice.random()));
        let config = Config {
            role: Role::Relay,
            cosigner: None,
            quotas: Quotas::default(),
            awake_feeds: self.awake_feeds,
            seed: self.dice.random(),
        };
        self.nodes.push(Node {
            replicator: Replicator::new(config.clone(), store.reader().clone(), self.now),
            key,
            store,
            conduct,
            links: BTreeMap::new(),
            bytes_sent: 0,
            bytes_received: 0,
            rate: None,
            is_old: false,
            config,
            shards: Shards::default(),
            seen: HashSet::new(),
            tick_at: None,
            home,
            committing: None,
            life: 0,
        });
        self.start(self.nodes.len() - 1, true);
        self.nodes.len() - 1
    }

    pub fn start_cosigning(&mut self, node: usize) {
        self.nodes[node].config.cosigner = Some(self.nodes[node].key.clone());
        self.restart(node);
    }

    pub fn make_light(&mut self, node: usize) {
        self.nodes[node].config.role = Role::Light;
        self.nodes[node].shards = Shards::NONE;
        self.restart(node);
    }

    pub fn is_light(&self, node: usize) -> bool {
        self.nodes[node].config.role == Role::Light
    }

    pub fn id(&self, node: usize) -> PeerId {
        self.nodes[node].key.id()
    }

    pub fn record(&self, node: usize, feed: FeedId) -> Arc<FeedRecord> {
        self.nodes[node].store.reader().record(feed).unwrap()
    }

    /// The entries that a node holds of a feed, up to the first gap.
    pub fn held_entries(&self, node: usize, feed: FeedId) -> Vec<Vec<u8>> {
        let (stored, mut entries) = (self.nodes[node].store.reader().feed(feed).unwrap(), Vec::new());
        while stored.record().held.contains(&(entries.len() as u64)) {
            let batch = stored.entries(entries.len() as u64..u64::MAX, 1 << 20).unwrap();
            entries.extend(batch.iter().map(<[u8]>::to_vec));
        }
        entries
    }

    pub fn follow(&mut self, node: usize, feed: FeedId, mode: Mode) {
        self.change(node, feed, Op::Follow(Following { mode: Some(mode), ..Default::default() }));
    }

    /// A new node that writes the first `length` entries of `story`.
    pub fn author(&mut self, conduct: Conduct, story: &Story, length: u64) -> usize {
        let node = self.add(conduct);
        self.stories.push(story.clone());
        self.own(node, story.feed(), None);
        self.write(node, story, length);
        node
    }

    /// Appends the next `count` entries of `story`, if that is what the node has so far.
    pub fn write(&mut self, node: usize, story: &Story, count: u64) {
        let record = self.record(node, story.feed());
        if story.has(record.checkpoint()) {
            let next = story.entries.iter().skip(record.length() as usize).take(count as usize);
            self.change(
                node,
                story.feed(),
                Op::Append {
                    key: story.key(),
                    batch: Batch::from_entries(next).unwrap(),
                    terms: Terms { at: Some(record.length()), ..Terms::default() },
                },
            );
        }
    }

    pub fn change(&mut self, node: usize, feed: FeedId, op: Op) {
        self.commit(node, vec![Change::Feed(feed, op)]);
    }

    pub fn connect(&mut self, from: usize, to: usize) {
        if from != to && !self.nodes[from].links.values().any(|&other| other == to) {
            self.counter += 1;
            let session = SessionId(self.counter);
            self.nodes[from].links.insert(session, to);
            self.nodes[to].links.insert(session, from);
            self.input(to, Input::Opened { session, peer: self.id(from), dialled: false });
            self.input(from, Input::Opened { session, peer: self.id(to), dialled: true });
        }
    }

    /// `node` knows at once, and the other end a little later.
    pub fn cut(&mut self, node: usize, session: SessionId) {
        if let Some(other) = self.nodes[node].links.remove(&session) {
            let at = self.later();
            self.plan(at, other, Event::Closed(session));
            self.input(node, Input::Closed(session));
        }
    }

    pub fn isolate(&mut self, node: usize) {
        self.nodes[node].links.clone().into_keys().for_each(|session| self.cut(node, session));
    }

    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    /// Says whether `done` came true within `patience`.
    pub fn run_until(&mut self, patience: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.now + patience;
        let mut has_changed = true;
        while !(has_changed && done(self)) {
            let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) else {
                self.now = end;
                return done(self);
            };
            let ((at, _), (node, event)) = next.remove_entry();
            (self.now, has_changed) = (at.max(self.now), matches!(event, Event::Commit { .. }));
            self.deliver(node, event);
            self.promises.check_step(node, &self.nodes, self.now);
        }
        true
    }

    pub fn input(&mut self, node: usize, input: Input) {
        if let Input::Demand(feed, _, range) = &input
            && !range.is_empty()
        {
            self.promises.asked.entry((node, *feed)).or_default().insert(range.clone());
        }
        self.nodes[node].replicator.handle(self.now, input);
        self.drain(node);
    }

    fn deliver(&mut self, node: usize, event: Event) {
        match event {
            Event::Frame(session, lane, frame) => {
                let mut message = Message::decode(lane, frame[4..].to_vec().into()).unwrap().unwrap();
                if let Message::Request(_, Request::Entries { portion, .. }) = &mut message {
                    portion.take_if(|_| self.nodes[node].is_old);
                }
                if let Message::Request(_, request @ Request::Watch(_)) = &mut message
                    && self.nodes[node].is_old
                {
                    *request = Request::Unknown;
                }
                if self.nodes[node]
                    .links
                    .get(&session)
                    .is_some_and(|&from| self.nodes[from].conduct != Conduct::Tampers)
                {
                    self.promises.note_message(node, &self.nodes, &message, self.now);
                }
                for message in self.nodes[node].conduct.hearing(message) {
                    self.input(node, Input::Message(session, message));
                }
            }
            Event::Gossip(session, bytes) => {
                let Some(&from) = self.nodes[node].links.get(&session) else { return };
                if self.nodes[node].seen.insert(blake3::hash(&bytes)) {
                    let (peer, announcement) =
                        (self.id(from), Announcement::decode(&bytes).unwrap().unwrap());
                    match self.nodes[node].replicator.hear(self.now, peer, announcement.clone()) {
                        Verdict::Accept => {
                            self.promises.note_announcement(node, &self.nodes, &announcement, self.now);
                            self.flood(node, announcement, Some((session, bytes)));
                        }
                        Verdict::Ignore => {}
                        Verdict::Reject => self.blame(from, Offence::Announcement),
                    }
                    self.drain(node);
                }
            }
            Event::Receiving(session) => self.input(node, Input::Receiving(session)),
            Event::Closed(session) => {
                self.nodes[node].links.remove(&session);
                self.input(node, Input::Closed(session));
            }
            Event::Commit { life } if life == self.nodes[node].life => self.finish_commit(node),
            Event::Tick if self.nodes[node].tick_at.take_if(|at| *at <= self.now).is_some() => {
                self.input(node, Input::Tick)
            }
            Event::Commit { .. } | Event::Tick => {}
        }
    }

    /// Commits for the user of a running node.
    pub fn commit(&mut self, node: usize, changes: Vec<Change>) {
        let updates = self.store(node, changes).updates;
        self.input(node, Input::Stored(updates));
        self.promises.check_step(node, &self.nodes, self.now);
    }

    /// Commits what the state machine last asked for.
    pub fn finish_commit(&mut self, node: usize) {
        if let Some(changes) = self.nodes[node].committing.take() {
            let commit = self.checked_commit(node, changes, true);
            self.input(node, Input::Stored(commit.updates));
            self.input(node, Input::Written(commit.outcomes));
        }
    }

    /// Commits without telling the state machine.
    pub fn store(&mut self, node: usize, changes: Vec<Change>) -> tine_store::Commit {
        self.checked_commit(node, changes, false)
    }

    fn checked_commit(
        &mut self,
        node: usize,
        changes: Vec<Change>,
        is_automatic: bool,
    ) -> tine_store::Commit {
        self.trace(node, || format!("commits, by itself: {is_automatic}: {changes:?}"));
        let this = &mut self.nodes[node];
        let before: Vec<_> = this.store.reader().records(..).collect();
        let is_forced = changes.iter().any(|it| matches!(it, Change::Feed(_, Op::Unlock { force: true })));
        let commit = this.store.commit(changes).unwrap();
        self.traffic.commits += 1;
        this.home.tally = this.store.reader().tally();
        let updates = &commit.updates;
        // What is appended to a group is known only once it is encrypted.
        for record in
            updates.iter().filter_map(|it| it.new.as_ref()).filter(|it| it.group.is_some() && !is_automatic)
        {
            let entries = self.held_entries(node, record.id);
            if entries.len() as u64 == record.length() {
                self.tell(Story::without_key(record.id, entries));
            }
        }
        let is_purged = |it: &&Update| {
            it.old.as_ref().is_some_and(|old| it.new.as_ref().is_none_or(|new| !new.is_same_copy(old)))
        };
        let purged: Vec<FeedId> = updates.iter().filter(is_purged).map(|update| update.feed).collect();
        let seen = Commit {
            node,
            now: self.now,
            is_automatic,
            is_forced: is_forced && !is_automatic,
            purged,
            before,
            updates,
        };
        self.promises.check_commit(&seen, &self.nodes, &self.stories);
        commit
    }

    fn blame(&mut self, node: usize, offence: Offence) {
        assert!(
            self.nodes[node].conduct != Conduct::Honest,
            "no false blame: honest node {node} was dropped: {offence}"
        );
        self.traffic.drops.push((node, offence));
    }

    /// Does all that the state machine wants, as a driver does after each input.
    pub fn drain(&mut self, node: usize) {
        while let Some(action) = self.nodes[node].replicator.next_action() {
            match action {
                Action::Drop(session, offence) => {
                    self.nodes[node]
                        .links
                        .get(&session)
                        .copied()
                        .into_iter()
                        .for_each(|other| self.blame(other, offence));
                    self.cut(node, session);
                }
                Action::Publish(announcement) => {
                    *self.traffic.published.entry(announcement.feed()).or_default() += 1;
                    self.flood(node, announcement, None);
                }
                Action::Subscribe(shards) => self.nodes[node].shards = shards,
                Action::PeersChanged(_)
                | Action::Confirmed(..)
                | Action::Polled(_)
                | Action::Unanswered(_)
                | Action::JoinAsked(..)
                | Action::Joined(..)
                | Action::Seek(_)
                | Action::CosigningEnded => {}
            }
        }
        if let Some(changes) = self.nodes[node].replicator.take_changes() {
            let at = self.now + Duration::from_millis(self.dice.random_range(1..20));
            self.nodes[node].committing = Some(changes);
            self.plan(at, node, Event::Commit { life: self.nodes[node].life });
        }
        for (session, other) in self.nodes[node].links.clone() {
            for lane in Lane::BOTH {
                while let Some(message) = self.nodes[node].replicator.next_message(session, lane) {
                    if let Some(message) = self.nodes[node].conduct.message(&mut self.dice, message) {
                        self.send(node, other, session, lane, message);
                    }
                }
            }
        }
        if let Some(at) = self.nodes[node].replicator.deadline()
            && self.nodes[node].tick_at.is_none_or(|planned| at < planned)
        {
            self.nodes[node].tick_at = Some(at);
            self.plan(at, node, Event::Tick);
        }
    }

    pub fn send(&mut self, node: usize, to: usize, session: SessionId, lane: Lane, message: Message) {
        self.trace(node, || format!("to {to}: {message:?}"));
        let mut frame = Vec::new();
        message.write_frame(&mut frame);
        assert!(frame.len() - 4 <= lane.max_frame());
        self.nodes[node].bytes_sent += frame.len();
        self.nodes[to].bytes_received += frame.len();
        self.traffic.messages += 1;
        self.traffic.requests += usize::from(matches!(message, Message::Request(..)));
        let at = self.later() + self.carry(node, to, session, frame.len());
        let at = *self
            .lane_free_at
            .entry((session, node, lane))
            .and_modify(|free| *free = at.max(*free))
            .or_insert(at);
        self.plan(at, to, Event::Frame(session, lane, frame));
    }

    /// How long a slow link takes for `size` more bytes. Meanwhile both ends see that it is alive, as the
    /// network's heartbeats let them.
    fn carry(&mut self, from: usize, to: usize, session: SessionId, size: usize) -> Duration {
        const HEARTBEAT: Duration = Duration::from_secs(5);
        let Some(rate) = [from, to].iter().filter_map(|&node| self.nodes[node].rate).min() else {
            return Duration::ZERO;
        };
        let free_at = self.wire_free_at.entry((session, from)).or_default();
        let start = self.now.max(*free_at);
        let end = start + Duration::from_secs_f64(size as f64 / rate as f64);
        *free_at = end;
        for beat in start.as_secs() / HEARTBEAT.as_secs() + 1..=end.as_secs() / HEARTBEAT.as_secs() {
            for node in [from, to] {
                self.plan(HEARTBEAT * beat as u32, node, Event::Receiving(session));
            }
        }
        end - self.now
    }

    /// Publishes an announcement, or forwards the bytes in which it came.
    pub fn flood(&mut self, node: usize, announcement: Announcement, came: Option<(SessionId, Arc<[u8]>)>) {
        let Some(told) = self.nodes[node].conduct.announcement(&mut self.dice, announcement.clone()) else {
            return;
        };
        let (source, bytes) = came.filter(|_| told == announcement).unzip();
        let bytes = bytes.unwrap_or_else(|| told.encode(self.now.as_secs()).into());
        if source.is_none() && !self.nodes[node].seen.insert(blake3::hash(&bytes)) {
            return;
        }
        for (session, other) in self.nodes[node].links.clone() {
            if Some(session) != source && self.nodes[other].shards.contains(Shard::of(told.feed())) {
                self.nodes[node].bytes_sent += bytes.len();
                self.nodes[other].bytes_received += bytes.len();
                if !self.dice.random_bool(self.gossip_loss) {
                    let at = self.later();
                    self.plan(at, other, Event::Gossip(session, bytes.clone()));
                }
            }
        }
    }

    /// Prints the start of what happened, if `TINE_TRACE` is set.
    pub fn trace(&self, node: usize, what: impl FnOnce() -> String) {
        static IS_ON: LazyLock<bool> = LazyLock::new(|| std::env::var_os("TINE_TRACE").is_some());
        if *IS_ON {
            println!("{:.3} node {node} {:.2000}", self.now.as_secs_f64() % 1e6, what());
        }
    }

    fn later(&mut self) -> Time {
        self.now + Duration::from_millis(self.dice.random_range(self.delay_ms.clone()))
    }

    fn plan(&mut self, at: Time, node: usize, event: Event) {
        self.counter += 1;
        self.agenda.insert((at, self.counter), (node, event));
    }
}

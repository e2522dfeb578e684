//! Nodes, links and a clock.
//!
//! A link has two ordered lanes each way, which overtake each other. Commits take time, and are lost
//! in a restart. Gossipsub is modelled as a flood that validates, drops duplicates, and loses some.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::Arc,
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::{Batch, FeedId, NodeKey, PeerId};
use tine_proto::{Announcement, Lane, Message, Shard, Shards};
use tine_store::{Change, FeedRecord, Following, Mode, Op, Store};
use tine_sync::*;

use crate::{history::Story, liar::Conduct};

pub type Dice = Xoshiro256PlusPlus;

pub struct Node {
    pub key: NodeKey,
    pub store: Store,
    pub replicator: Replicator,
    pub conduct: Conduct,
    pub links: BTreeMap<SessionId, usize>,
    pub bytes_sent: usize,
    config: Config,
    shards: Shards,
    seen: HashSet<blake3::Hash>,
    tick_at: Option<Time>,
    restarts: u32,
}

enum Event {
    Frame(SessionId, Lane, Vec<u8>),
    Gossip(SessionId, Arc<[u8]>),
    Closed(SessionId),
    Commit(u32, Vec<Change>),
    Tick,
}

#[derive(Default)]
pub struct Traffic {
    pub messages: usize,
    pub requests: usize,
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
    pub traffic: Traffic,
    agenda: BTreeMap<(Time, u64), (usize, Event)>,
    lane_free_at: BTreeMap<(SessionId, usize, Lane), Time>,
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
            traffic: Traffic::default(),
            agenda: BTreeMap::new(),
            lane_free_at: BTreeMap::new(),
            counter: 0,
        }
    }

    pub fn add(&mut self, conduct: Conduct) -> usize {
        let (store, key) = (Store::in_memory().unwrap(), NodeKey::from_seed(self.dice.random()));
        let config =
            Config { relay_all: true, cosigner: None, quotas: Quotas::default(), seed: self.dice.random() };
        self.nodes.push(Node {
            replicator: Replicator::new(config.clone(), store.reader().clone(), self.now),
            key,
            store,
            conduct,
            links: BTreeMap::new(),
            bytes_sent: 0,
            config,
            shards: Shards::default(),
            seen: HashSet::new(),
            tick_at: None,
            restarts: 0,
        });
        self.drain(self.nodes.len() - 1);
        self.nodes.len() - 1
    }

    pub fn start_cosigning(&mut self, node: usize) {
        self.nodes[node].config.cosigner = Some(self.nodes[node].key.clone());
        self.restart(node);
    }

    pub fn id(&self, node: usize) -> PeerId {
        self.nodes[node].key.id()
    }

    pub fn record(&self, node: usize, feed: FeedId) -> Arc<FeedRecord> {
        self.nodes[node].store.reader().record(feed).unwrap()
    }

    pub fn follow(&mut self, node: usize, feed: FeedId, mode: Mode) {
        self.change(node, feed, Op::Follow(Following { mode: Some(mode), ..Default::default() }));
    }

    /// A new node that writes the first `length` entries of `story`.
    pub fn author(&mut self, conduct: Conduct, story: &Story, length: u64) -> usize {
        let node = self.add(conduct);
        self.stories.push(story.clone());
        self.change(node, story.feed(), Op::Own(Default::default()));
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
                Op::Append { key: story.key.clone(), batch: Batch::from_entries(next).unwrap() },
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

    pub fn restart(&mut self, node: usize) {
        self.isolate(node);
        let Node { replicator, config, store, seen, restarts, .. } = &mut self.nodes[node];
        (config.seed, *restarts) = (config.seed.wrapping_add(1), *restarts + 1);
        *replicator = Replicator::new(config.clone(), store.reader().clone(), self.now);
        seen.clear();
        self.drain(node);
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
            (self.now, has_changed) = (at.max(self.now), matches!(event, Event::Commit(..)));
            self.deliver(node, event);
        }
        true
    }

    pub fn input(&mut self, node: usize, input: Input) {
        self.nodes[node].replicator.handle(self.now, input);
        self.drain(node);
    }

    fn deliver(&mut self, node: usize, event: Event) {
        match event {
            Event::Frame(session, lane, frame) => {
                let message = Message::decode(lane, frame[4..].to_vec().into()).unwrap().unwrap();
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
                        Verdict::Accept => self.flood(node, announcement, Some((session, bytes))),
                        Verdict::Ignore => {}
                        Verdict::Reject => self.blame(from, Offence::Announcement),
                    }
                    self.drain(node);
                }
            }
            Event::Closed(session) => {
                self.nodes[node].links.remove(&session);
                self.input(node, Input::Closed(session));
            }
            Event::Commit(restarts, changes) if restarts == self.nodes[node].restarts => {
                let outcomes = self.commit(node, changes);
                self.input(node, Input::Written(outcomes));
            }
            Event::Tick if self.nodes[node].tick_at.take_if(|at| *at <= self.now).is_some() => {
                self.input(node, Input::Tick)
            }
            Event::Commit(..) | Event::Tick => {}
        }
    }

    fn commit(&mut self, node: usize, changes: Vec<Change>) -> Vec<Result<u64, tine_store::Refusal>> {
        let before = self.nodes[node].store.reader().records(..);
        let commit = self.nodes[node].store.commit(changes).unwrap();
        for new in commit.updates.iter().filter_map(|(_, record)| record.as_ref()) {
            let stories = || self.stories.iter().filter(|story| story.feed() == new.id);
            let old = before.iter().find(|old| old.id == new.id).unwrap_or(new);
            let is_continued =
                stories().any(|story| story.has(old.checkpoint()) && story.has(new.checkpoint()));
            assert!(
                (is_continued || new.head.is_none()) && old.length() <= new.length(),
                "node {node} changed its prefix"
            );
            assert!(new.fork.is_none() || stories().count() > 1, "node {node} accused an honest author");
            assert!(old.fork.is_none() || old.head.is_none() || old.head == new.head, "a forked feed grew");
        }
        self.input(node, Input::Stored(commit.updates));
        commit.outcomes
    }

    fn blame(&mut self, node: usize, offence: Offence) {
        assert!(self.nodes[node].conduct != Conduct::Honest, "honest node {node} was blamed: {offence}");
        self.traffic.drops.push((node, offence));
    }

    /// Does all that the state machine wants, as a driver does after each input.
    fn drain(&mut self, node: usize) {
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
                Action::PeersChanged(_) | Action::Confirmed(..) | Action::Polled(_) => {}
            }
        }
        if let Some(changes) = self.nodes[node].replicator.take_changes() {
            let at = self.now + Duration::from_millis(self.dice.random_range(1..20));
            self.plan(at, node, Event::Commit(self.nodes[node].restarts, changes));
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
        let mut frame = Vec::new();
        message.write_frame(&mut frame);
        assert!(frame.len() - 4 <= lane.max_frame());
        self.nodes[node].bytes_sent += frame.len();
        self.traffic.messages += 1;
        self.traffic.requests += usize::from(matches!(message, Message::Request(..)));
        let at = self.later();
        let at = *self
            .lane_free_at
            .entry((session, node, lane))
            .and_modify(|free| *free = at.max(*free))
            .or_insert(at);
        self.plan(at, to, Event::Frame(session, lane, frame));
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
                if !self.dice.random_bool(self.gossip_loss) {
                    let at = self.later();
                    self.plan(at, other, Event::Gossip(session, bytes.clone()));
                }
            }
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

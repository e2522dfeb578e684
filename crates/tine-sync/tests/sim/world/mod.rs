//! Nodes, links and a clock.

mod commits;
mod driver;
mod links;

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
    sync::{Arc, LazyLock},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::{Batch, FeedId, NodeKey, PeerId};
use tine_proto::{Lane, Shards};
use tine_store::{AppendTerms, AuthorOp, Change, FeedOp, FollowUpdate, Mode, Op, Record, Store};
use tine_sync::*;

use crate::{history::Story, home::Home, liar::Conduct, promises::Promises};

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
    /// The size of those, which leaves out gossip.
    pub message_bytes: usize,
    pub requests: usize,
    /// Each different message that stands in for gossip to or from a light node, as the two nodes and the frame.
    pub light_gossip: HashSet<(usize, usize, Vec<u8>)>,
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

    pub fn record(&self, node: usize, feed: FeedId) -> Arc<Record> {
        self.nodes[node].store.reader().record(feed).unwrap()
    }

    pub fn follow(&mut self, node: usize, feed: FeedId, mode: Mode) {
        self.change(node, feed, FeedOp::Follow(FollowUpdate { mode: Some(mode), ..Default::default() }));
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
                AuthorOp::Append {
                    key: story.key(),
                    batch: Batch::from_entries(next).unwrap(),
                    terms: AppendTerms { at: Some(record.length()), ..AppendTerms::default() },
                },
            );
        }
    }

    pub fn change(&mut self, node: usize, feed: FeedId, op: impl Into<Op>) {
        self.commit(node, vec![Change::new(feed, op)]);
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

    /// Prints the start of what happened, if `TINE_TRACE` is set.
    pub fn trace(&self, node: usize, what: impl FnOnce() -> String) {
        static IS_ON: LazyLock<bool> = LazyLock::new(|| std::env::var_os("TINE_TRACE").is_some());
        if *IS_ON {
            println!("{:.3} node {node} {:.2000}", self.now.as_secs_f64() % 1e6, what());
        }
    }

    fn plan(&mut self, at: Time, node: usize, event: Event) {
        self.counter += 1;
        self.agenda.insert((at, self.counter), (node, event));
    }
}

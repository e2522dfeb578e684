//! When each followed feed is looked up in the DHT, and when it is published there.
//!
//! A *plan* is the schedule of one feed. The *survey* is the engine's report, each second, of how many peers each
//! feed has. A node has *joined* a network if it has some way to meet peers: mDNS, a bootstrap peer, or peers from an
//! earlier run. Each feed is published once in each *generation*, so starting a new one publishes all of them again.

use std::{collections::VecDeque, time::Duration};

use libp2p::kad::K_VALUE;
use tine_feed::FeedId;
use tine_sync::FeedConnectivity;
use tokio::time::Instant;

use crate::stack::Dht;

/// A feed with fewer peers than this is looked up, ever more rarely.
const ENOUGH_PEERS: usize = 3;
const FIRST_LOOKUP_RETRY: Duration = Duration::from_secs(1);
/// The longest time between lookups of a feed that has no peer, except on a light node.
const PEERLESS_LOOKUP: Duration = Duration::from_secs(10 * 60);
/// Even a feed with enough peers is looked up this often, in case other holders know more than those peers.
const ROUTINE_LOOKUP: Duration = Duration::from_secs(6 * 3600);
const REPUBLISH: Duration = Duration::from_secs(12 * 3600);
const MAX_LOOKUPS: usize = 8;
const MAX_PUBLICATIONS: usize = 4;
/// How many lookups that nobody waits for start in each survey.
const BACKGROUND_LOOKUPS: usize = 4;
/// How many first lookups start in each survey. Somebody may be waiting for these.
const FIRST_LOOKUPS: usize = 256;

struct Plan {
    feed: FeedId,
    peers: usize,
    look_at: Instant,
    /// How long to wait after the next lookup, while the feed has few peers.
    retry_delay: Duration,
    /// The generation under which the feed was last published.
    published: Option<u64>,
}

impl Plan {
    fn look_now(&mut self) {
        self.look_at = Instant::now();
        self.retry_delay = FIRST_LOOKUP_RETRY;
    }

    fn is_first_try(&self) -> bool {
        self.peers == 0 && self.retry_delay == FIRST_LOOKUP_RETRY
    }

    /// Schedules the next lookup: after a growing delay while the feed has few peers, and otherwise after the
    /// longest. A light node backs off fast even without peers, since its watchers tell it when a feed is worth
    /// looking for.
    fn note_lookup(&mut self, is_light: bool) {
        let (longest_delay, growth) =
            if self.peers == 0 && !is_light { (PEERLESS_LOOKUP, 2) } else { (ROUTINE_LOOKUP, 8) };
        let delay = if self.peers < ENOUGH_PEERS { self.retry_delay } else { longest_delay };
        self.look_at = Instant::now() + delay;
        self.retry_delay = (self.retry_delay * growth).min(longest_delay);
    }
}

/// A plan for each followed feed, in order of id.
struct ByFeed(Vec<Plan>);

impl ByFeed {
    fn get(&self, feed: &FeedId) -> Option<&Plan> {
        self.0.get(self.position(feed)?)
    }

    fn get_mut(&mut self, feed: &FeedId) -> Option<&mut Plan> {
        self.position(feed).and_then(|position| self.0.get_mut(position))
    }

    fn position(&self, feed: &FeedId) -> Option<usize> {
        self.0.binary_search_by_key(feed, |plan| plan.feed).ok()
    }

    /// Makes the plans match `feeds`, one for one: keeps those that exist, and adds one for each new feed, due at
    /// once. Both lists are in order of id. Returns the feeds that had a plan and are no longer followed.
    fn align_with(&mut self, feeds: &[FeedConnectivity]) -> Vec<FeedId> {
        if self.0.iter().map(|plan| plan.feed).eq(feeds.iter().map(|it| it.feed)) {
            return Vec::new();
        }
        let is_gone = |plan: &mut Plan| feeds.binary_search_by_key(&plan.feed, |it| it.feed).is_err();
        let gone = self.0.extract_if(.., is_gone).map(|plan| plan.feed).collect();
        let mut old_plans = std::mem::take(&mut self.0).into_iter().peekable();
        let look_at = Instant::now();
        let plan_for = |&FeedConnectivity { feed, .. }| {
            let fresh = Plan { feed, peers: 0, look_at, retry_delay: FIRST_LOOKUP_RETRY, published: None };
            old_plans.next_if(|plan| plan.feed == feed).unwrap_or(fresh)
        };
        self.0 = feeds.iter().map(plan_for).collect();
        gone
    }
}

/// A span of time in which what we have published stays good.
struct Generation {
    number: u64,
    began: Instant,
    /// How many peers the routing table had when the generation began.
    table_size: usize,
}

pub(super) struct Plans {
    has_joined: bool,
    /// A light node publishes only its own feeds, and looks up only those that no peer shares.
    is_light: bool,
    by_feed: ByFeed,
    to_look_up: VecDeque<FeedId>,
    to_publish: VecDeque<FeedId>,
    /// How many lookups and publications are under way.
    lookups: usize,
    publications: usize,
    generation: Generation,
}

impl Plans {
    pub(super) fn new(has_joined: bool, is_light: bool) -> Self {
        Self {
            has_joined,
            is_light,
            by_feed: ByFeed(Vec::new()),
            to_look_up: VecDeque::new(),
            to_publish: VecDeque::new(),
            lookups: 0,
            publications: 0,
            generation: Generation { number: 0, began: Instant::now(), table_size: 0 },
        }
    }

    pub(super) fn republish(&mut self) {
        self.generation.number += 1;
        self.generation.began = Instant::now();
    }

    pub(super) fn hurry(&mut self, feed: FeedId) {
        if let Some(plan) = self.by_feed.get_mut(&feed).filter(|plan| plan.peers == 0) {
            plan.look_now();
        }
    }

    /// The feed is looked up with the next background lookups.
    pub(super) fn seek(&mut self, feed: FeedId) {
        if let Some(plan) = self.by_feed.get_mut(&feed) {
            plan.look_at = Instant::now();
        }
    }

    /// Updates the plans for the followed `feeds`, which are in order of id, and starts the queries that are
    /// due. Returns whether any feed is due to be looked up.
    pub(super) fn survey(
        &mut self,
        dht: &mut dyn Dht,
        feeds: &[FeedConnectivity],
        is_radio_awake: bool,
    ) -> bool {
        let table_size = dht.table_size();
        let old_table_size = self.generation.table_size;
        // Records are stored on the `K_VALUE` servers nearest to their key. Once a small routing table has doubled,
        // those are probably other servers. Republishing can wait until a light node's radio is awake.
        let has_table_doubled = table_size > 2 * old_table_size && old_table_size < 2 * K_VALUE.get();
        if is_radio_awake && (has_table_doubled || self.generation.began.elapsed() > REPUBLISH) {
            self.republish();
            self.generation.table_size = table_size;
        }
        for feed in self.by_feed.align_with(feeds) {
            dht.withdraw(feed);
        }
        let mut due_for_lookup = self.update(feeds);
        // Queue more lookups only if there is a server to ask and the last batch has started. Feeds with the fewest
        // peers go first. Somebody may be waiting for a first try, so only retries wait for the radio.
        if table_size > 0 && self.to_look_up.is_empty() {
            due_for_lookup.sort_by_key(|feed| self.by_feed.get(feed).map(|plan| (plan.peers, plan.look_at)));
            let (first_tries, retries): (Vec<FeedId>, Vec<FeedId>) = due_for_lookup
                .iter()
                .partition(|feed| self.by_feed.get(feed).is_some_and(Plan::is_first_try));
            self.to_look_up.extend(first_tries.into_iter().take(FIRST_LOOKUPS));
            if is_radio_awake {
                self.to_look_up.extend(retries.into_iter().take(BACKGROUND_LOOKUPS));
            }
        }
        self.start_queries(dht);
        !due_for_lookup.is_empty()
    }

    /// Gives each plan its feed's number of peers, and queues what is to be published. Returns the feeds that are
    /// due to be looked up. `feeds` must match the plans, one for one.
    fn update(&mut self, feeds: &[FeedConnectivity]) -> Vec<FeedId> {
        let now = Instant::now();
        let generation = self.generation.number;
        let may_republish = self.to_publish.is_empty();
        let mut due_for_lookup = Vec::new();
        for (
            &FeedConnectivity { feed, has_head, is_written_here, is_only_for_clients, lacks_file, peers },
            plan,
        ) in feeds.iter().zip(&mut self.by_feed.0)
        {
            // A feed that has just lost its last peer is looked up at once.
            if peers == 0 && plan.peers > 0 {
                plan.look_at = now;
                plan.retry_delay = FIRST_LOOKUP_RETRY;
            }
            // We have nothing of the feed, or lack a file of it, and no peer can supply that. Peers may not have
            // answered about a new file yet, so for a file the last survey (`plan.peers`) must also have had no peer.
            let has_no_source = peers == 0 && (!has_head || (lacks_file && plan.peers == 0));
            plan.peers = peers;
            // A light node serves nobody, so it publishes only the feeds that it writes.
            let should_publish = if self.is_light { is_written_here } else { has_head };
            // A first publication jumps the queue. Republishing waits until the queue has emptied.
            if should_publish && plan.published.is_none() {
                plan.published = Some(generation);
                self.to_publish.push_front(feed);
            } else if should_publish && may_republish && plan.published != Some(generation) {
                plan.published = Some(generation);
                self.to_publish.push_back(feed);
            }
            // A node that has joined keeps looking, but a light one only while the feed has no peer. A node that has
            // not joined looks only for a feed that it has no other way to get.
            let wants_more_peers = self.has_joined && (!self.is_light || peers == 0);
            // A client could publish any address for its feed, and must not make its host dial that.
            if plan.look_at <= now && (wants_more_peers || has_no_source) && !is_only_for_clients {
                due_for_lookup.push(feed);
            }
        }
        due_for_lookup
    }

    /// How many of the providers that a lookup has found are worth a session.
    pub(super) fn peers_wanted(&self, feed: FeedId) -> usize {
        ENOUGH_PEERS.saturating_sub(self.by_feed.get(&feed).map_or(0, |plan| plan.peers)).max(1)
    }

    pub(super) fn note_lookup_ended(&mut self) {
        self.lookups = self.lookups.saturating_sub(1);
    }

    pub(super) fn note_published(&mut self) {
        self.publications = self.publications.saturating_sub(1);
    }

    /// Starts queued lookups and publications, as many as may run at once. Skips feeds that are no longer followed.
    /// A node that has not joined publishes nothing, and only keeps the record for peers that ask.
    pub(super) fn start_queries(&mut self, dht: &mut dyn Dht) {
        while self.lookups < MAX_LOOKUPS
            && let Some(feed) = self.to_look_up.pop_front()
        {
            if let Some(plan) = self.by_feed.get_mut(&feed) {
                plan.note_lookup(self.is_light);
                dht.look_up(feed);
                self.lookups += 1;
            }
        }
        while self.publications < MAX_PUBLICATIONS
            && let Some(feed) = self.to_publish.pop_front()
        {
            if self.by_feed.get(&feed).is_none() {
                continue;
            }
            if !self.has_joined {
                dht.offer(feed);
            } else if dht.publish(feed) {
                self.publications += 1;
            }
        }
        if self.to_publish.is_empty() {
            self.to_publish.shrink_to_fit();
        }
    }
}

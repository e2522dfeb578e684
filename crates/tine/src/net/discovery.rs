//! Finding the holders of a feed through the DHT, and being found.
//!
//! A node that has *joined* publishes what it holds, and keeps looking for company. Any other only
//! answers, and looks up a feed that it has no other way to get.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    time::Duration,
};

use libp2p::{
    StreamProtocol,
    core::Endpoint,
    kad::{self, GetProvidersOk, ProviderRecord, QueryId, QueryResult, RecordKey, store::RecordStore},
    swarm::{ConnectionId, NetworkBehaviour},
};
use tine_feed::{FeedId, PeerId};
use tine_sync::FeedCompany;
use tokio::time::Instant;

use super::{from_libp2p, providers::Providers, to_libp2p};
use crate::Address;

pub(super) const PROTOCOL: StreamProtocol = StreamProtocol::new("/tine/kad/1");
/// A feed with fewer peers than this is looked up, ever more rarely.
const COMPANY: usize = 3;
const FIRST_LOOKUP_RETRY: Duration = Duration::from_secs(1);
const LONELY_LOOKUP: Duration = Duration::from_secs(10 * 60);
/// Even a feed in good company is looked up this often, in case that company is not the whole story.
const ROUTINE_LOOKUP: Duration = Duration::from_secs(6 * 3600);
const REPUBLISH: Duration = Duration::from_secs(12 * 3600);
const MAX_LOOKUPS: usize = 8;
const MAX_PUBLICATIONS: usize = 4;
/// How many lookups that nobody waits for start in each survey.
const BACKGROUND_LOOKUPS: usize = 4;

pub(super) type Kademlia = kad::Behaviour<Providers>;

pub(super) fn kademlia(me: libp2p::PeerId) -> Kademlia {
    let mut config = kad::Config::new(PROTOCOL);
    config
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_query_timeout(Duration::from_secs(30))
        .set_max_packet_size(64 << 10)
        .set_provider_publication_interval(None)
        .set_publication_interval(None)
        .set_replication_interval(None);
    kad::Behaviour::with_config(me, Providers::new(me), config)
}

/// A hash, so that the DHT does not learn the id that it takes to follow the feed.
fn key(feed: FeedId) -> RecordKey {
    RecordKey::new(&blake3::derive_key("tine/1/provider", &feed.0))
}

struct Plan {
    peers: usize,
    look_at: Instant,
    patience: Duration,
    /// The generation of our addresses under which it was last published.
    published: Option<u64>,
}

pub(super) struct Discovery {
    me: PeerId,
    pub(super) has_joined: bool,
    /// Whether peers are put in the routing table, which makes libp2p explore from them.
    pub(super) is_awake: bool,
    plans: BTreeMap<FeedId, Plan>,
    to_look_up: VecDeque<FeedId>,
    to_publish: VecDeque<FeedId>,
    lookups: HashMap<QueryId, FeedId>,
    publications: usize,
    generation: u64,
    /// When that generation began, and how many peers the routing table had then.
    generation_began: (Instant, usize),
}

impl Discovery {
    pub(super) fn new(me: PeerId, has_joined: bool) -> Self {
        Self {
            me,
            has_joined,
            is_awake: has_joined,
            plans: BTreeMap::new(),
            to_look_up: VecDeque::new(),
            to_publish: VecDeque::new(),
            lookups: HashMap::new(),
            publications: 0,
            generation: 0,
            generation_began: (Instant::now(), 0),
        }
    }

    /// What was published no longer reaches us, or no longer lies where others will look.
    pub(super) fn republish(&mut self) {
        self.generation += 1;
        self.generation_began.0 = Instant::now();
    }

    /// Somebody is waiting for this feed.
    pub(super) fn hurry(&mut self, feed: FeedId) {
        if let Some(plan) = self.plans.get_mut(&feed).filter(|plan| plan.peers == 0) {
            (plan.look_at, plan.patience) = (Instant::now(), FIRST_LOOKUP_RETRY);
        }
    }

    /// Brings the plans up to date with the feeds that are followed, in order of id.
    pub(super) fn survey(&mut self, kad: &mut Kademlia, feeds: &[FeedCompany]) {
        let (now, table) = (Instant::now(), kad.kbuckets().map(|bucket| bucket.num_entries()).sum::<usize>());
        let has_outgrown =
            table > 2 * self.generation_began.1 && self.generation_began.1 < 2 * kad::K_VALUE.get();
        if has_outgrown || self.generation_began.0.elapsed() > REPUBLISH {
            self.republish();
            self.generation_began.1 = table;
        }
        for (feed, _) in
            self.plans.extract_if(.., |feed, _| feeds.binary_search_by_key(feed, |it| it.feed).is_err())
        {
            kad.stop_providing(&key(feed));
        }

        let mut due = Vec::new();
        let may_queue = self.to_publish.is_empty();
        for company in feeds {
            let fresh = Plan { peers: 0, look_at: now, patience: FIRST_LOOKUP_RETRY, published: None };
            let plan = self.plans.entry(company.feed).or_insert(fresh);
            if company.peers == 0 && plan.peers > 0 {
                (plan.look_at, plan.patience) = (now, FIRST_LOOKUP_RETRY);
            }
            plan.peers = company.peers;
            if company.has_head
                && plan.published != Some(self.generation)
                && (may_queue || plan.published.is_none())
            {
                let place =
                    if plan.published.replace(self.generation).is_none() { 0 } else { self.to_publish.len() };
                self.to_publish.insert(place, company.feed);
            }
            let is_stranded = company.peers == 0 && !company.has_head;
            if plan.look_at <= now && (self.has_joined || is_stranded) {
                due.push((company.peers, plan.look_at, company.feed));
                self.is_awake = true;
            }
        }
        if table > 0 && self.to_look_up.is_empty() {
            due.sort();
            let is_first_try = |feed: &FeedId| {
                self.plans.get(feed).is_some_and(|it| it.peers == 0 && it.patience == FIRST_LOOKUP_RETRY)
            };
            let (first, again): (Vec<_>, Vec<_>) =
                due.into_iter().map(|(.., feed)| feed).partition(is_first_try);
            self.to_look_up
                .extend(first.into_iter().take(256).chain(again.into_iter().take(BACKGROUND_LOOKUPS)));
        }
        self.start_queries(kad);
    }

    fn start_queries(&mut self, kad: &mut Kademlia) {
        while self.lookups.len() < MAX_LOOKUPS
            && let Some(feed) = self.to_look_up.pop_front()
        {
            let Some(plan) = self.plans.get_mut(&feed) else { continue };
            let longest = if plan.peers == 0 { LONELY_LOOKUP } else { ROUTINE_LOOKUP };
            plan.look_at = Instant::now() + if plan.peers < COMPANY { plan.patience } else { longest };
            plan.patience = (plan.patience * if plan.peers == 0 { 2 } else { 8 }).min(longest);
            self.lookups.insert(kad.get_providers(key(feed)), feed);
        }
        while self.publications < MAX_PUBLICATIONS
            && let Some(feed) = self.to_publish.pop_front()
        {
            match to_libp2p(self.me).filter(|_| self.plans.contains_key(&feed)) {
                None => {}
                Some(_) if self.has_joined => {
                    self.publications += usize::from(kad.start_providing(key(feed)).is_ok())
                }
                Some(me) => _ = kad.store_mut().add_provider(ProviderRecord::new(key(feed), me, Vec::new())),
            }
        }
    }

    /// Returns the addresses of each provider that is worth a session.
    pub(super) fn on_event(
        &mut self,
        kad: &mut Kademlia,
        event: kad::Event,
        is_new: impl Fn(PeerId) -> bool,
    ) -> Vec<Vec<Address>> {
        let kad::Event::OutboundQueryProgressed { id, result, step, .. } = event else {
            self.is_awake |= matches!(event, kad::Event::InboundRequest { .. });
            return Vec::new();
        };
        let mut found = Vec::new();
        match result {
            QueryResult::StartProviding(_) => self.publications = self.publications.saturating_sub(1),
            QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders { key, providers })) => {
                let peers =
                    self.lookups.get(&id).and_then(|feed| self.plans.get(feed)).map_or(0, |plan| plan.peers);
                // The set's order is random, so each lookup tries others.
                let new = providers
                    .into_iter()
                    .filter(|&it| from_libp2p(it).is_some_and(|peer| peer != self.me && is_new(peer)));
                let reachable =
                    new.map(|provider| addresses_of(kad, &key, provider)).filter(|it| !it.is_empty());
                found.extend(reachable.take(COMPANY.saturating_sub(peers).max(1)));
            }
            _ => {}
        }
        if step.last {
            self.lookups.remove(&id);
        }
        self.start_queries(kad);
        found
    }
}

/// A lookup reports only ids. Kademlia knows their addresses while it runs, and tells whoever dials.
fn addresses_of(kad: &mut Kademlia, key: &RecordKey, provider: libp2p::PeerId) -> Vec<Address> {
    let heard = kad.handle_pending_outbound_connection(
        ConnectionId::new_unchecked(0),
        Some(provider),
        &[],
        Endpoint::Dialer,
    );
    let kept = kad.store_mut().providers(key).into_iter().filter(|record| record.provider == provider);
    let all = heard.unwrap_or_default().into_iter().chain(kept.flat_map(|record| record.addresses));
    from_libp2p(provider).map(|peer| Address::usable(peer, all)).unwrap_or_default()
}

/// Replaces a peer's addresses in the routing table, which by itself only ever adds to them.
pub(super) fn route(kad: &mut Kademlia, peer: libp2p::PeerId, addresses: &[Address]) {
    addresses.iter().for_each(|address| _ = kad.add_address(&peer, address.0.clone()));
    let Some(bucket) = kad.kbucket(peer) else { return };
    let entry = bucket.iter().find(|entry| *entry.node.key.preimage() == peer);
    let known = entry.map(|entry| entry.node.value.clone().into_vec()).unwrap_or_default();
    for stale in known.iter().filter(|&known| addresses.iter().all(|address| address.0 != *known)) {
        kad.remove_address(&peer, stale);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_keeps_moving_has_only_its_newest_address_in_the_routing_table() {
        let (mut kad, peer) =
            (kademlia(libp2p::PeerId::random()), tine_feed::NodeKey::from_seed([1; 32]).id());
        let id = super::super::to_libp2p(peer).unwrap();
        let at = |port: u16| format!("/ip4/127.0.0.1/tcp/{port}").parse::<Address>().unwrap().with_peer(peer);
        (1..=100).for_each(|port| route(&mut kad, id, &[at(port)]));
        let bucket = kad.kbucket(id).unwrap();
        assert_eq!(bucket.iter().next().unwrap().node.value.clone().into_vec(), [at(100).0]);
    }
}

//! The DHT, on libp2p's Kademlia.
//!
//! A *provider* is a peer that has published that it holds a feed.

use libp2p::{
    core::Endpoint,
    kad::{self, GetProvidersOk, ProviderRecord, QueryResult, RecordKey, store::RecordStore},
    swarm::{ConnectionId, NetworkBehaviour},
};
use tine_feed::{FeedId, PeerId};

use super::Libp2p;
use crate::{
    Address,
    ids::{from_libp2p, to_libp2p},
    providers::Kademlia,
    stack::{Dht, DhtEvent, Event},
};

/// A feed's key in the DHT. It is a hash, because the feed's id would let any DHT server follow the feed.
fn key(feed: FeedId) -> RecordKey {
    RecordKey::new(&blake3::derive_key("tine/1/provider", &feed.0))
}

impl Libp2p {
    fn kad(&mut self) -> Option<&mut Kademlia> {
        self.swarm.behaviour_mut().kad.as_mut()
    }

    /// Queues the events of Kademlia that discovery needs: a peer's query to us, the results of our own queries, and
    /// the end of each lookup of a feed.
    pub(super) fn handle_dht_event(&mut self, event: kad::Event) {
        match event {
            kad::Event::InboundRequest { .. } => self.events.push_back(Event::Dht(DhtEvent::Queried)),
            kad::Event::OutboundQueryProgressed { id, result, step, .. } => {
                let progress = self.progress_of(id, result);
                self.events.extend(progress.map(Event::Dht));
                if step.last && self.lookups.remove(&id).is_some() {
                    self.events.push_back(Event::Dht(DhtEvent::LookupEnded));
                }
            }
            _ => {}
        }
    }

    /// What a query's result means for discovery: a publication has ended, or a lookup has found providers. Other
    /// results give `None`.
    fn progress_of(&mut self, query: kad::QueryId, result: QueryResult) -> Option<DhtEvent> {
        match result {
            QueryResult::StartProviding(_) => Some(DhtEvent::Published),
            QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders { key, providers })) => {
                let feed = *self.lookups.get(&query)?;
                let me = *self.swarm.local_peer_id();
                let kad = self.kad()?;
                // The set's order is random, so the first few, which get dialled, differ from one lookup to the next.
                let others = providers.into_iter().filter(|&provider| provider != me);
                Some(DhtEvent::Found(
                    feed,
                    others.map(|provider| addresses_of(kad, &key, provider)).collect(),
                ))
            }
            _ => None,
        }
    }
}

impl Dht for Libp2p {
    fn table_size(&mut self) -> usize {
        self.kad().map_or(0, |kad| kad.kbuckets().map(|bucket| bucket.num_entries()).sum())
    }

    fn route(&mut self, peer: PeerId, addresses: &[Address]) {
        if let Some((kad, peer)) = self.kad().zip(to_libp2p(peer)) {
            route(kad, peer, addresses);
        }
    }

    fn unroute(&mut self, peer: PeerId) {
        if let Some((kad, peer)) = self.kad().zip(to_libp2p(peer)) {
            kad.remove_peer(&peer);
        }
    }

    fn explore(&mut self) {
        if let Some(kad) = self.kad() {
            kad.get_closest_peers(libp2p::PeerId::random());
        }
    }

    fn look_up(&mut self, feed: FeedId) {
        if let Some(query) = self.kad().map(|kad| kad.get_providers(key(feed))) {
            self.lookups.insert(query, feed);
        }
    }

    fn publish(&mut self, feed: FeedId) -> bool {
        self.kad().is_some_and(|kad| kad.start_providing(key(feed)).is_ok())
    }

    fn offer(&mut self, feed: FeedId) {
        let record = ProviderRecord::new(key(feed), *self.swarm.local_peer_id(), Vec::new());
        if let Some(kad) = self.kad() {
            _ = kad.store_mut().add_provider(record);
        }
    }

    fn withdraw(&mut self, feed: FeedId) {
        if let Some(kad) = self.kad() {
            kad.stop_providing(&key(feed));
        }
    }
}

/// A provider's addresses, from the running lookup and from the records that we store. A lookup reports only ids, but
/// Kademlia knows the addresses while the lookup runs and offers them for a dial. So this pretends to dial.
fn addresses_of(kad: &mut Kademlia, key: &RecordKey, provider: libp2p::PeerId) -> Vec<Address> {
    let from_lookup = kad.handle_pending_outbound_connection(
        ConnectionId::new_unchecked(0),
        Some(provider),
        &[],
        Endpoint::Dialer,
    );
    let stored_records =
        kad.store_mut().providers(key).into_iter().filter(|record| record.provider == provider);
    let all =
        from_lookup.unwrap_or_default().into_iter().chain(stored_records.flat_map(|record| record.addresses));
    from_libp2p(provider).map(|peer| Address::usable(peer, all)).unwrap_or_default()
}

/// Replaces a peer's addresses in the routing table, which by itself only ever adds to them.
fn route(kad: &mut Kademlia, peer: libp2p::PeerId, addresses: &[Address]) {
    for address in addresses {
        kad.add_address(&peer, address.0.clone());
    }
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
    use crate::providers::kademlia;

    #[test]
    fn a_peer_that_keeps_moving_has_only_its_newest_address_in_the_routing_table() {
        let (mut kad, peer) =
            (kademlia(libp2p::PeerId::random(), false), tine_feed::NodeKey::from_seed([1; 32]).id());
        let id = to_libp2p(peer).unwrap();
        let at = |port: u16| format!("/ip4/127.0.0.1/tcp/{port}").parse::<Address>().unwrap().with_peer(peer);
        (1..=100).for_each(|port| route(&mut kad, id, &[at(port)]));
        let bucket = kad.kbucket(id).unwrap();
        assert_eq!(bucket.iter().next().unwrap().node.value.clone().into_vec(), [at(100).0]);
    }
}

//! Finding the holders of a feed through the DHT, and being found.
//!
//! A node that has *joined* a network publishes what it holds, and keeps looking for company. Any other
//! only answers, and looks up a feed that it has no other way to get.

mod plans;
mod providers;

use std::collections::HashMap;

use libp2p::{
    core::Endpoint,
    kad::{self, GetProvidersOk, QueryResult, RecordKey, store::RecordStore},
    swarm::{ConnectionId, NetworkBehaviour},
};
use tine_feed::{FeedId, PeerId};
use tine_sync::FeedCompany;

pub(crate) use self::providers::Kademlia;
use self::{plans::Plans, providers::Providers};
use crate::{
    Address, Notes, Settings,
    ids::{from_libp2p, to_libp2p},
    notes::KNOWN_PEERS,
    peer_list::PeerList,
    tuning,
};

pub(crate) fn kademlia(me: libp2p::PeerId, is_light: bool) -> Kademlia {
    kad::Behaviour::with_config(me, Providers::new(me), tuning::kademlia(is_light))
}

pub(crate) struct Discovery {
    me: libp2p::PeerId,
    pub(crate) has_joined: bool,
    /// Whether it would answer queries, if it can be reached.
    pub(crate) is_willing_to_serve: bool,
    /// Whether peers are put in the routing table, which makes libp2p explore from them.
    is_awake: bool,
    /// The connected DHT servers that are not in the routing table yet.
    unrouted: HashMap<PeerId, Vec<Address>>,
    /// The peers met in a network that it joined, so that it can rejoin without help.
    pub(crate) known: PeerList,
    plans: Plans,
}

impl Discovery {
    pub(crate) fn new(me: libp2p::PeerId, settings: &Settings, stored: &Notes, seed: u64) -> Self {
        let known =
            PeerList::decode(KNOWN_PEERS, if settings.dht { stored.get(KNOWN_PEERS) } else { &[] }, seed);
        let has_joined =
            settings.dht && (settings.mdns || !settings.bootstrap.is_empty() || !known.is_empty());
        Self {
            me,
            has_joined,
            is_willing_to_serve: !settings.is_light && (has_joined || settings.serves_others),
            is_awake: has_joined,
            unrouted: HashMap::new(),
            known,
            plans: Plans::new(me, has_joined, settings.is_light),
        }
    }

    /// What was published no longer reaches us, or no longer lies where others will look.
    pub(crate) fn republish(&mut self) {
        self.plans.republish();
    }

    /// Somebody is waiting for this feed.
    pub(crate) fn hurry(&mut self, feed: FeedId) {
        self.plans.hurry(feed);
    }

    /// Somebody has more of this feed than we do.
    pub(crate) fn seek(&mut self, feed: FeedId) {
        self.plans.seek(feed);
    }

    /// Takes in the feeds that are followed, in order of id. While the radio sleeps, all that can wait does.
    pub(crate) fn survey(&mut self, kad: &mut Kademlia, feeds: &[FeedCompany], is_radio_awake: bool) {
        kad.store_mut().remove_expired(std::time::Instant::now());
        self.is_awake |= self.plans.survey(kad, feeds, is_radio_awake);
        self.fill_routing_table(kad);
    }

    /// A connected peer answers queries at these addresses.
    pub(crate) fn add_server(&mut self, kad: &mut Kademlia, peer: PeerId, addresses: Vec<Address>) {
        self.unrouted.insert(peer, addresses);
        self.fill_routing_table(kad);
    }

    pub(crate) fn remove_server(&mut self, kad: &mut Kademlia, peer: PeerId) {
        self.unrouted.remove(&peer);
        if let Some(peer) = to_libp2p(peer) {
            kad.remove_peer(&peer);
        }
    }

    /// The peer's last connection has closed.
    pub(crate) fn note_gone(&mut self, peer: PeerId) {
        self.unrouted.remove(&peer);
    }

    /// Returns the addresses of each provider that `is_new` and is worth a session.
    pub(crate) fn on_event(
        &mut self,
        kad: &mut Kademlia,
        event: kad::Event,
        is_new: impl Fn(PeerId) -> bool,
    ) -> Vec<Vec<Address>> {
        let mut found = Vec::new();
        match event {
            kad::Event::InboundRequest { .. } => self.is_awake = true,
            kad::Event::OutboundQueryProgressed { id, result, step, .. } => {
                match result {
                    QueryResult::StartProviding(_) => self.plans.note_published(),
                    QueryResult::GetProviders(Ok(GetProvidersOk::FoundProviders { key, providers })) => {
                        // The set's order is random, so each lookup tries others.
                        let others = providers.into_iter().filter(|&it| it != self.me);
                        let new = others.filter(|&it| from_libp2p(it).is_some_and(&is_new));
                        let addresses = new.map(|provider| addresses_of(kad, &key, provider));
                        found.extend(addresses.filter(|it| !it.is_empty()).take(self.plans.peers_wanted(id)));
                    }
                    _ => {}
                }
                if step.last {
                    self.plans.note_ended(id);
                }
                self.plans.start_queries(kad);
            }
            _ => {}
        }
        self.fill_routing_table(kad);
        found
    }

    fn fill_routing_table(&mut self, kad: &mut Kademlia) {
        if !self.is_awake {
            return;
        }
        for (peer, addresses) in self.unrouted.drain() {
            if let Some(peer) = to_libp2p(peer) {
                route(kad, peer, &addresses);
            }
        }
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

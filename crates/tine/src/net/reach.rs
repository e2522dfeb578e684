//! Being reachable: finding out whether we are, and going through relays while we are not.

use std::{collections::HashMap, time::Duration};

use libp2p::{
    autonat::{self, NatStatus},
    core::transport::ListenerId,
    multiaddr::Protocol,
    relay,
};
use tine_feed::PeerId;
use tokio::time::Instant;

use super::swarm::Swarm;
use crate::{Address, Reachability, Transport};

const RELAYS: usize = 2;
/// How long a relay that refused us is left alone.
const RELAY_RETRY: Duration = Duration::from_secs(30);

pub(super) fn autonat(me: libp2p::PeerId) -> autonat::Behaviour {
    let config = autonat::Config {
        boot_delay: Duration::from_secs(2),
        retry_interval: Duration::from_secs(5),
        throttle_server_period: Duration::from_secs(60),
        // A network may be all on one LAN. A server dials back only the IP address that asked.
        only_global_ips: false,
        ..Default::default()
    };
    autonat::Behaviour::new(me, config)
}

/// libp2p's defaults end a circuit after 128 KiB or two minutes, which is too little to sync through.
pub(super) fn relay_server(me: libp2p::PeerId, max_peers: usize) -> relay::Behaviour {
    let config = relay::Config {
        max_reservations: max_peers,
        max_circuits: max_peers.saturating_mul(4),
        max_circuits_per_peer: 32,
        max_circuit_duration: Duration::from_secs(24 * 3600),
        max_circuit_bytes: 16 << 30,
        ..Default::default()
    };
    let mut server = relay::Behaviour::new(me, config);
    server.set_status(Some(relay::Status::Enable));
    server
}

struct Relay {
    address: Address,
    listener: Option<ListenerId>,
    try_at: Instant,
}

pub(super) struct Reach {
    me: PeerId,
    /// What the operator said, which is taken as true.
    declared: Vec<Address>,
    probed: NatStatus,
    is_relay: bool,
    /// The connected peers that offer to relay.
    relays: HashMap<PeerId, Relay>,
}

impl Reach {
    pub(super) fn new(me: PeerId, declared: Vec<Address>, is_relay: bool) -> Self {
        Self { me, declared, probed: NatStatus::Unknown, is_relay, relays: HashMap::new() }
    }

    pub(super) fn reachability(&self) -> Reachability {
        match &self.probed {
            _ if !self.declared.is_empty() => Reachability::Public,
            NatStatus::Public(address) if Address(address.clone()).is_local() => Reachability::Local,
            NatStatus::Public(_) => Reachability::Public,
            _ if self.relays.values().any(|relay| relay.listener.is_some()) => Reachability::Relayed,
            NatStatus::Private => Reachability::Unreachable,
            NatStatus::Unknown => Reachability::Unknown,
        }
    }

    pub(super) fn is_behind_nat(&self) -> bool {
        self.declared.is_empty() && self.probed == NatStatus::Private
    }

    pub(super) fn note_probe(&mut self, status: NatStatus) {
        self.probed = status;
    }

    /// Declared addresses first, then others that work from outside, then local ones.
    pub(super) fn addresses(&self, swarm: &Swarm) -> Vec<Address> {
        let probed = if let NatStatus::Public(address) = &self.probed { Some(address) } else { None };
        let mut all: Vec<Address> =
            swarm.listeners().chain(probed).map(|it| Address(it.clone()).with_peer(self.me)).collect();
        all.extend(self.declared.iter().map(|address| address.with_peer(self.me)));
        let is_declared =
            |address: &Address| self.declared.iter().any(|it| it.without_peer() == address.without_peer());
        all.sort_by_key(|it| (!is_declared(it), it.is_local(), it.transport() as u8, it.clone()));
        all.dedup();
        all
    }

    /// Those of our addresses that are worth giving to others.
    pub(super) fn advertised(&self, swarm: &Swarm) -> Vec<Address> {
        let mut addresses = self.addresses(swarm);
        let ip = |address: &Address| address.socket().map(|socket| socket.ip());
        addresses
            .retain(|it| !matches!(ip(it), Some(std::net::IpAddr::V6(ip)) if ip.is_unicast_link_local()));
        let is_loopback = |address: &Address| ip(address).is_some_and(|ip| ip.is_loopback());
        if !addresses.iter().all(is_loopback) {
            addresses.retain(|address| !is_loopback(address));
        }
        addresses
    }

    /// Tells libp2p's behaviours what to advertise, and says whether that has changed.
    pub(super) fn publish(&self, swarm: &mut Swarm) -> bool {
        let mut wanted = self.advertised(swarm);
        // Local addresses help on a LAN, but a relay's clients would pass them on to the world.
        if wanted.iter().any(|it| !it.is_local()) && (self.is_relay || self.is_behind_nat()) {
            wanted.retain(|address| !address.is_local());
        }
        let mut wanted: Vec<_> = wanted.iter().take(12).map(|address| address.without_peer().0).collect();
        let stale: Vec<_> = swarm.external_addresses().filter(|it| !wanted.contains(it)).cloned().collect();
        wanted.retain(|address| swarm.external_addresses().all(|it| it != address));
        stale.iter().for_each(|address| swarm.remove_external_address(address));
        wanted.iter().for_each(|address| swarm.add_external_address(address.clone()));
        !wanted.is_empty()
    }

    pub(super) fn note_relay(&mut self, peer: PeerId, address: Address) {
        if address.transport() != Transport::Relay {
            self.relays.entry(peer).or_insert(Relay {
                address: address.with_peer(peer),
                listener: None,
                try_at: Instant::now(),
            });
        }
    }

    pub(super) fn relays_through(&self, peer: PeerId) -> bool {
        self.relays.get(&peer).is_some_and(|relay| relay.listener.is_some())
    }

    pub(super) fn forget_relay(&mut self, swarm: &mut Swarm, peer: PeerId) {
        self.relays
            .remove(&peer)
            .and_then(|relay| relay.listener)
            .map(|listener| swarm.remove_listener(listener));
    }

    /// Says whether it was a relay's.
    pub(super) fn listener_closed(&mut self, listener: ListenerId) -> bool {
        let relay = self.relays.values_mut().find(|relay| relay.listener == Some(listener));
        relay.map(|relay| (relay.listener, relay.try_at) = (None, Instant::now() + RELAY_RETRY)).is_some()
    }

    /// Holds a place on a few relays until we are known to be public.
    pub(super) fn use_relays(&mut self, swarm: &mut Swarm) {
        let wanted = if self.is_relay || self.reachability() == Reachability::Public { 0 } else { RELAYS };
        let mut held = self.relays.values().filter(|relay| relay.listener.is_some()).count();
        for relay in self.relays.values_mut() {
            if let Some(listener) = relay.listener.take_if(|_| wanted == 0) {
                swarm.remove_listener(listener);
            } else if held < wanted && relay.listener.is_none() && relay.try_at <= Instant::now() {
                relay.listener = swarm.listen_on(relay.address.0.clone().with(Protocol::P2pCircuit)).ok();
                held += 1;
            }
        }
    }
}

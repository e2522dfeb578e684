//! Being reachable: finding out whether we are, and going through relays while we are not.
//!
//! A *probe* is a peer's attempt to dial us back, by libp2p's AutoNAT. A *reservation* is a relay's agreement to
//! carry connections to us.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use libp2p::{Multiaddr, autonat::NatStatus, core::transport::ListenerId, multiaddr::Protocol};
use tine_feed::PeerId;
use tokio::time::Instant;

use crate::{Address, MAX_ADDRESSES, Reachability, Transport, swarm::Swarm};

const RELAYS: usize = 2;
/// How long a relay that refused us is left alone. That doubles with each refusal, since a host refuses all but its
/// clients.
const RELAY_RETRY: Duration = Duration::from_secs(30);
const LONGEST_RELAY_RETRY: Duration = Duration::from_secs(4 * 3600);

struct Relay {
    address: Address,
    listener: Option<ListenerId>,
    try_at: Instant,
    retry_delay: Duration,
}

pub(crate) struct Reach {
    me: PeerId,
    /// The external addresses that the operator has configured. They are trusted without a probe.
    declared: Vec<Address>,
    probed: NatStatus,
    is_relay: bool,
    /// The connected peers that offer to relay.
    relays: HashMap<PeerId, Relay>,
    hosts: BTreeSet<PeerId>,
}

impl Reach {
    pub(crate) fn new(me: PeerId, declared: Vec<Address>, is_relay: bool) -> Self {
        Self {
            me,
            declared,
            probed: NatStatus::Unknown,
            is_relay,
            relays: HashMap::new(),
            hosts: BTreeSet::new(),
        }
    }

    /// Whether others can dial us. An address that the operator has declared counts most, then a probe that got
    /// through, then a reservation on a relay.
    pub(crate) fn reachability(&self) -> Reachability {
        match &self.probed {
            _ if !self.declared.is_empty() => Reachability::Public,
            NatStatus::Public(address) if Address(address.clone()).is_local() => Reachability::Local,
            NatStatus::Public(_) => Reachability::Public,
            _ if self.relays.values().any(|relay| relay.listener.is_some()) => Reachability::Relayed,
            NatStatus::Private => Reachability::Unreachable,
            NatStatus::Unknown => Reachability::Unknown,
        }
    }

    pub(crate) fn is_behind_nat(&self) -> bool {
        self.declared.is_empty() && self.probed == NatStatus::Private
    }

    pub(crate) fn note_probe(&mut self, status: NatStatus) {
        self.probed = status;
    }

    /// All our addresses: declared ones first, then others that work from outside, then local ones.
    pub(crate) fn addresses(&self, swarm: &Swarm) -> Vec<Address> {
        let probed = if let NatStatus::Public(address) = &self.probed { Some(address) } else { None };
        let mut all: Vec<Address> = swarm
            .listeners()
            .chain(probed)
            .map(|address| Address(address.clone()).with_peer(self.me))
            .collect();
        all.extend(self.declared.iter().map(|address| address.with_peer(self.me)));
        let is_declared = |address: &Address| {
            self.declared.iter().any(|declared| declared.without_peer() == address.without_peer())
        };
        all.sort_by_key(|address| {
            (!is_declared(address), address.is_local(), address.transport() as u8, address.clone())
        });
        all.dedup();
        all
    }

    /// Those of our addresses that are worth giving to others: no link-local IPv6 address, and loopback ones only
    /// if there are no others.
    pub(crate) fn advertised(&self, swarm: &Swarm) -> Vec<Address> {
        let mut addresses = self.addresses(swarm);
        let ip = |address: &Address| address.socket().map(|socket| socket.ip());
        addresses.retain(
            |address| !matches!(ip(address), Some(std::net::IpAddr::V6(ip)) if ip.is_unicast_link_local()),
        );
        let is_loopback = |address: &Address| ip(address).is_some_and(|ip| ip.is_loopback());
        if !addresses.iter().all(is_loopback) {
            addresses.retain(|address| !is_loopback(address));
        }
        addresses
    }

    /// Makes the swarm's external addresses, which libp2p passes on to peers, match those worth advertising. Returns
    /// whether any address is new.
    pub(crate) fn publish(&self, swarm: &mut Swarm) -> bool {
        let mut wanted = self.advertised(swarm);
        // Local addresses help on a LAN. They are left out, if there are others, on a node behind a NAT and on a
        // relay, whose clients would pass them on to the world.
        if wanted.iter().any(|it| !it.is_local()) && (self.is_relay || self.is_behind_nat()) {
            wanted.retain(|address| !address.is_local());
        }
        let wanted: Vec<Multiaddr> =
            wanted.iter().take(MAX_ADDRESSES).map(|address| address.without_peer().0).collect();
        let published: Vec<Multiaddr> = swarm.external_addresses().cloned().collect();
        for stale in published.iter().filter(|it| !wanted.contains(it)) {
            swarm.remove_external_address(stale);
        }
        let mut has_new = false;
        for new in wanted.into_iter().filter(|it| !published.contains(it)) {
            swarm.add_external_address(new);
            has_new = true;
        }
        has_new
    }

    /// Notes a connected peer that offers to relay. One that we reach only through another relay is of no use as one.
    pub(crate) fn note_relay(&mut self, peer: PeerId, address: Address) {
        if address.transport() != Transport::Relay {
            self.relays.entry(peer).or_insert(Relay {
                address: address.with_peer(peer),
                listener: None,
                try_at: Instant::now(),
                retry_delay: RELAY_RETRY,
            });
        }
    }

    /// A new host may have refused us as a stranger a moment ago, and is asked again at once.
    pub(crate) fn set_hosts(&mut self, hosts: BTreeSet<PeerId>) {
        for new in hosts.difference(&self.hosts) {
            if let Some(relay) = self.relays.get_mut(new) {
                (relay.try_at, relay.retry_delay) = (Instant::now(), RELAY_RETRY);
            }
        }
        self.hosts = hosts;
    }

    pub(crate) fn relays_through(&self, peer: PeerId) -> bool {
        self.relays.get(&peer).is_some_and(|relay| relay.listener.is_some())
    }

    pub(crate) fn forget_relay(&mut self, swarm: &mut Swarm, peer: PeerId) {
        if let Some(Relay { listener: Some(listener), .. }) = self.relays.remove(&peer) {
            swarm.remove_listener(listener);
        }
    }

    /// Notes that a listener has closed. Returns whether it was a reservation on a relay.
    pub(crate) fn listener_closed(&mut self, listener: ListenerId) -> bool {
        let Some(relay) = self.relays.values_mut().find(|relay| relay.listener == Some(listener)) else {
            return false;
        };
        relay.listener = None;
        // A reservation that has lasted was no refusal.
        if relay.try_at.elapsed() > 2 * RELAY_RETRY.max(relay.retry_delay) {
            relay.retry_delay = RELAY_RETRY;
        }
        relay.try_at = Instant::now() + relay.retry_delay;
        relay.retry_delay = LONGEST_RELAY_RETRY.min(2 * relay.retry_delay);
        true
    }

    /// Holds reservations on our hosts and a few other relays, or gives them all up once we are known to be public. A node that is a
    /// relay itself holds none. A reservation is made by listening on a circuit through its relay.
    pub(crate) fn use_relays(&mut self, swarm: &mut Swarm) {
        let wanted_reservations =
            if self.is_relay || self.reachability() == Reachability::Public { 0 } else { RELAYS };
        let mut held_reservations = self.relays.values().filter(|relay| relay.listener.is_some()).count();
        for (peer, relay) in &mut self.relays {
            let is_wanted = held_reservations < wanted_reservations
                || wanted_reservations > 0 && self.hosts.contains(peer);
            if wanted_reservations == 0
                && let Some(listener) = relay.listener.take()
            {
                swarm.remove_listener(listener);
            } else if is_wanted && relay.listener.is_none() && relay.try_at <= Instant::now() {
                relay.listener = swarm.listen_on(relay.address.0.clone().with(Protocol::P2pCircuit)).ok();
                held_reservations += 1;
            }
        }
    }
}

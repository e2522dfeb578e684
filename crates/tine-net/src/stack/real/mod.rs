//! The stack that runs on real sockets.

mod dht;

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::StreamExt;
use libp2p::{
    Multiaddr, autonat, dcutr, gossipsub, identify, kad, mdns, ping, relay,
    swarm::{ConnectionId, SwarmEvent},
};
use tine_feed::{FeedId, NodeKey, PeerId};
use tine_proto::{Announcement, Shards};
use tine_sync::Verdict;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Dht, Duplex, Event, Gossiping, Identification, Presence, Stack};
use crate::{
    Address, GossipId, IsFollowed, ListenError, Note, Notes, Reachability, Settings, Transport,
    connections::Connection,
    duplicate_keys::Instance,
    explain,
    ids::{from_libp2p, to_libp2p},
    interfaces::Interfaces,
    listeners::{Listeners, Ports},
    messages::ToEngine,
    notes::PORTS,
    panics::{self, Panics},
    reach::Reach,
    relaying::Relaying,
    session::Opened,
    swarm::{self, BehaviourEvent, BuildError, Swarm},
    tuning::{self, KAD_PROTOCOL},
};

/// How long a listener on all interfaces gets to report its first address.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Libp2p {
    swarm: Swarm,
    listeners: Listeners,
    reach: Reach,
    relaying: Relaying,
    interfaces: Interfaces,
    panics: Panics,
    /// Announcements go straight to the engine, without becoming an `Event`.
    engine: ToEngine,
    blocked: BTreeSet<PeerId>,
    lookups: HashMap<kad::QueryId, FeedId>,
    /// The events that are ready, oldest first.
    events: VecDeque<Event>,
}

impl Libp2p {
    pub(crate) fn new(
        key: &NodeKey,
        settings: &Settings,
        notes: &Notes,
        is_followed: IsFollowed,
        engine: ToEngine,
    ) -> Result<Self, BuildError> {
        let (spawner, panics) = panics::channel();
        let relaying = Relaying::new(settings);
        Ok(Self {
            swarm: swarm::build(key, settings, is_followed, &relaying, spawner)?,
            relaying,
            listeners: Listeners::new(settings.listen.clone(), Ports::decode(notes.get(PORTS))),
            reach: Reach::new(key.id(), settings.external.clone(), settings.relay_server),
            interfaces: Interfaces::watch(),
            panics,
            engine,
            blocked: BTreeSet::new(),
            lookups: HashMap::new(),
            events: Default::default(),
        })
    }

    /// Opens the listeners, and returns once their addresses are known or `REPORT_TIMEOUT` has passed.
    pub(crate) async fn listen(&mut self) -> Result<(), ListenError> {
        let mut unreported = self.listeners.open_all(&mut self.swarm)?;
        let deadline = Instant::now() + REPORT_TIMEOUT;
        while !unreported.is_empty()
            && let Ok(event) = timeout_at(deadline, self.swarm.select_next_some()).await
        {
            if let SwarmEvent::NewListenAddr { listener_id, .. } = &event {
                unreported.retain(|listener| listener != listener_id);
            }
            self.handle_event(event);
        }
        // A listener on all interfaces has several addresses, and reports the rest right behind the first.
        while let Ok(event) = timeout(Duration::from_millis(1), self.swarm.select_next_some()).await {
            self.handle_event(event);
            if Instant::now() > deadline {
                break;
            }
        }
        Ok(())
    }

    /// Queues what the network must hear of a swarm's event, and keeps track of the listeners. Closes a connection
    /// to a peer whose key is not Ed25519.
    fn handle_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id: id, endpoint, .. } => {
                match from_libp2p(peer_id) {
                    Some(peer) => self.events.push_back(Event::Connected { id, peer, endpoint }),
                    None => self.close(id),
                }
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => {
                self.events.push_back(Event::Closed(connection_id));
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.events.push_back(Event::DialFailed(connection_id, explain::dial_failure(&error)));
            }
            SwarmEvent::NewListenAddr { listener_id, address } => {
                self.listeners.note_address(listener_id, &Address(address));
            }
            SwarmEvent::ListenerClosed { listener_id, reason, addresses } => {
                self.listeners.note_closed(listener_id);
                let was_relay = self.reach.listener_closed(listener_id);
                if !was_relay && let Err(error) = reason {
                    tracing::warn!(?addresses, %error, "stopped listening");
                }
            }
            SwarmEvent::Behaviour(event) => {
                let event = self.translate(event);
                self.events.extend(event);
            }
            _ => {}
        }
    }

    /// Turns a behaviour's event into one for the network. Gives `None` for an event that is dealt with here, or
    /// ignored.
    fn translate(&mut self, event: BehaviourEvent) -> Option<Event> {
        match event {
            BehaviourEvent::Streams(Opened { connection, streams }) => {
                let boxed = |stream: libp2p::Stream| Box::new(stream) as Box<dyn Duplex>;
                return Some(Event::Streams(connection, streams.map(|both| both.map(boxed))));
            }
            BehaviourEvent::Gossip(gossipsub::Event::Subscribed { peer_id, .. }) => {
                return from_libp2p(peer_id).map(Event::Subscribed);
            }
            BehaviourEvent::Ping(ping::Event { connection, result: Err(failure), .. }) => {
                return Some(match failure {
                    ping::Failure::Unsupported => Event::PingsDeclined(connection),
                    ping::Failure::Timeout | ping::Failure::Other { .. } => Event::PingFailed(connection),
                });
            }
            BehaviourEvent::Identify(identify::Event::Received { connection_id, peer_id, info }) => {
                return Some(Event::Identified(connection_id, identification(from_libp2p(peer_id)?, info)));
            }
            BehaviourEvent::Mdns(mdns::Event::Discovered(found)) => {
                return Some(Event::LanPeers(by_peer(found)));
            }
            BehaviourEvent::Gossip(event) => self.swarm.behaviour_mut().gossip.receive(&self.engine, event),
            BehaviourEvent::Kad(event) => self.handle_dht_event(event),
            BehaviourEvent::Autonat(autonat::Event::StatusChanged { new, .. }) => {
                self.reach.note_probe(new);
                tracing::debug!(reachability = %self.reach.reachability(), "a peer has tried to dial us back");
            }
            BehaviourEvent::RelayClient(relay::client::Event::ReservationReqAccepted {
                relay_peer_id,
                renewal: false,
                ..
            }) => {
                tracing::info!(relay = %relay_peer_id, "reachable through a relay");
            }
            BehaviourEvent::Dcutr(dcutr::Event { remote_peer_id: peer, result }) => match result {
                Ok(_) => tracing::info!(%peer, "punched a hole"),
                Err(error) => tracing::debug!(%peer, %error, "could not punch a hole"),
            },
            _ => {}
        }
        None
    }
}

fn identification(peer: PeerId, info: identify::Info) -> Identification {
    Identification {
        instance: Instance::of(&info),
        takes_pings: info.protocols.contains(&ping::PROTOCOL_NAME),
        serves_dht: info.protocols.contains(&KAD_PROTOCOL),
        offers_relay: info.protocols.contains(&relay::HOP_PROTOCOL_NAME),
        is_first_release: !tuning::has_run_number(&info.agent_version),
        addresses: Address::usable(peer, info.listen_addrs),
    }
}

/// Groups the addresses that mDNS has found by peer, and keeps the usable ones.
fn by_peer(mut found: Vec<(libp2p::PeerId, Multiaddr)>) -> Vec<Vec<Address>> {
    found.sort_by_key(|(peer, _)| *peer);
    let addresses = |of_one_peer: &[(libp2p::PeerId, Multiaddr)]| {
        let peer = from_libp2p(of_one_peer.first()?.0)?;
        Some(Address::usable(peer, of_one_peer.iter().map(|(_, address)| address.clone())))
    };
    found.chunk_by(|(a, _), (b, _)| a == b).filter_map(addresses).collect()
}

impl Stack for Libp2p {
    /// Gives the next event, handling at most one of the swarm's in each call. If any of libp2p's tasks has
    /// panicked, so does this.
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Event> {
        self.panics.resume_first(cx);
        if self.interfaces.poll_changed(cx).is_ready() {
            return Poll::Ready(Event::Moved);
        }
        if self.events.is_empty()
            && let Some(event) = ready!(self.swarm.poll_next_unpin(cx))
        {
            self.handle_event(event);
        }
        match self.events.pop_front() {
            Some(event) => Poll::Ready(event),
            None => {
                // The network's other work gets a turn, even in a flood of gossip.
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn dial(&mut self, addresses: &[&Address]) -> Result<ConnectionId, String> {
        swarm::dial(&mut self.swarm, addresses)
    }

    fn open_streams(&mut self, peer: PeerId, connection: ConnectionId) {
        if let Some(peer) = to_libp2p(peer) {
            self.swarm.behaviour_mut().streams.open(peer, connection);
        }
    }

    fn close(&mut self, connection: ConnectionId) {
        self.swarm.close_connection(connection);
    }

    fn disconnect(&mut self, peer: PeerId) -> bool {
        to_libp2p(peer).is_some_and(|peer| self.swarm.disconnect_peer_id(peer).is_ok())
    }

    /// Blocks exactly these peers, and unblocks all others.
    fn set_blocked(&mut self, blocked: &BTreeSet<PeerId>) {
        let block_list = &mut self.swarm.behaviour_mut().blocked;
        for peer in self.blocked.difference(blocked).filter_map(|&peer| to_libp2p(peer)) {
            block_list.unblock_peer(peer);
        }
        for peer in blocked.iter().filter_map(|&peer| to_libp2p(peer)) {
            block_list.block_peer(peer);
        }
        self.blocked = blocked.clone();
    }

    fn set_offline(&mut self, is_offline: bool) {
        self.swarm.behaviour_mut().streams.refuse_all = is_offline;
        if !is_offline {
            self.listeners.reopen_closed(&mut self.swarm);
        }
    }

    fn gossip(&mut self) -> &mut dyn Gossiping {
        self
    }

    fn dht(&mut self) -> Option<&mut dyn Dht> {
        if self.swarm.behaviour().kad.is_enabled() { Some(self) } else { None }
    }

    fn presence(&mut self) -> &mut dyn Presence {
        self
    }
}

impl Gossiping for Libp2p {
    fn subscribe(&mut self, shards: Shards) {
        self.swarm.behaviour_mut().gossip.subscribe(shards);
    }

    fn publish(&mut self, announcement: &Announcement, round: u64) {
        self.swarm.behaviour_mut().gossip.publish(announcement, round);
    }

    fn judge(&mut self, id: GossipId, peer: PeerId, verdict: Verdict) {
        if let Some(peer) = to_libp2p(peer) {
            self.swarm.behaviour_mut().gossip.judge(&id.0, peer, verdict, &self.engine.traffic);
        }
    }

    fn send_subscriptions(&mut self, connection: &Connection) {
        self.swarm.behaviour_mut().gossip.send_subscriptions(connection);
    }

    fn note_light(&mut self, peer: PeerId) {
        self.swarm.behaviour_mut().gossip.note_light(peer);
    }

    fn note_subscribed(&mut self, connection: &Connection) {
        self.swarm.behaviour_mut().gossip.note_subscribed(connection);
    }
}

impl Presence for Libp2p {
    fn listening(&self) -> BTreeSet<Address> {
        let all = self.swarm.listeners().map(|address| Address(address.clone()));
        all.filter(|address| address.transport() != Transport::Relay).collect()
    }

    fn addresses(&self) -> Vec<Address> {
        self.reach.addresses(&self.swarm)
    }

    fn advertised(&self) -> Vec<Address> {
        self.reach.advertised(&self.swarm)
    }

    fn reachability(&self) -> Reachability {
        self.reach.reachability()
    }

    fn new_ports(&self) -> Option<Note> {
        self.listeners.new_ports()
    }

    fn relays_through(&self, peer: PeerId) -> bool {
        self.reach.relays_through(peer)
    }

    fn set_hosting(&mut self, clients: BTreeSet<PeerId>, hosts: BTreeSet<PeerId>) {
        if let Some(server) = self.swarm.behaviour_mut().relay_server.as_mut() {
            self.relaying.set_clients(server, clients);
        }
        self.reach.set_hosts(hosts);
        self.reach.use_relays(&mut self.swarm);
    }

    fn note_relay(&mut self, peer: PeerId, address: Address) {
        self.reach.note_relay(peer, address);
        self.reach.use_relays(&mut self.swarm);
    }

    fn forget_relay(&mut self, peer: PeerId) {
        self.reach.forget_relay(&mut self.swarm, peer);
    }

    fn probe_again(&mut self) {
        self.swarm.behaviour_mut().autonat.ask_again();
    }

    /// Brings our relays and advertised addresses up to date, and returns whether any address is new. Also drops the
    /// DHT's expired records, and makes this node a DHT server if it is willing, listens, and is not known to be
    /// behind a NAT.
    fn refresh(&mut self, is_willing_to_serve_dht: bool) -> bool {
        self.reach.note_probe(self.swarm.behaviour().autonat.inner.nat_status());
        self.reach.use_relays(&mut self.swarm);
        let has_new_addresses = self.reach.publish(&mut self.swarm);
        let serves_dht =
            is_willing_to_serve_dht && self.listeners.any_configured() && !self.reach.is_behind_nat();
        let mode = if serves_dht { kad::Mode::Server } else { kad::Mode::Client };
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut() {
            kad.store_mut().remove_expired(std::time::Instant::now());
            if kad.mode() != mode {
                kad.set_mode(Some(mode));
            }
        }
        has_new_addresses
    }
}

//! What the network does about each thing that libp2p reports.

use std::time::Duration;

use libp2p::{
    Multiaddr, autonat, dcutr, gossipsub, identify, kad, mdns, ping, relay,
    swarm::{ConnectionId, SwarmEvent},
};
use tine_sync::Offence;

use super::Network;
use crate::{
    Address, Arrival, Transport,
    clones::Instance,
    connections::{Connection, Contest, Introduction, SIMULTANEOUS},
    explain,
    ids::{from_libp2p, to_libp2p},
    session::{Ended, Opened},
    swarm::{self, BehaviourEvent},
    tuning::{self, KAD_PROTOCOL},
};

/// Pings queue behind entries on a slow link, so a session that has heard something within this long is spared.
const STILL_HEARD: Duration = Duration::from_secs(20);

/// Sorting the events.
impl Network {
    pub(super) fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id: id, endpoint, .. } => {
                match from_libp2p(peer_id).filter(|&peer| !self.admission.is_banned(peer)) {
                    Some(peer) => self.on_connected(Connection {
                        id,
                        peer,
                        endpoint,
                        session: None,
                        introduction: None,
                        declines_pings: false,
                        has_subscribed: false,
                    }),
                    None => _ = self.swarm.close_connection(id),
                }
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => self.on_closed(connection_id),
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.dialer.dial_failed(connection_id, &explain::dial_failure(&error));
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
            SwarmEvent::Behaviour(event) => self.on_behaviour_event(event),
            _ => {}
        }
    }

    fn on_behaviour_event(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Streams(opened) => self.on_streams(opened),
            BehaviourEvent::Gossip(gossipsub::Event::Subscribed { peer_id, .. }) => {
                self.on_subscribed(peer_id)
            }
            BehaviourEvent::Gossip(event) => self.swarm.behaviour_mut().gossip.receive(&self.engine, event),
            BehaviourEvent::Ping(ping::Event {
                connection,
                result: Err(ping::Failure::Timeout | ping::Failure::Other { .. }),
                ..
            }) if !self.connections.get(connection).is_some_and(|it| it.has_heard_within(STILL_HEARD)) => {
                self.close(connection);
            }
            BehaviourEvent::Ping(ping::Event {
                connection, result: Err(ping::Failure::Unsupported), ..
            }) => {
                self.on_pings_declined(connection);
            }
            BehaviourEvent::Identify(identify::Event::Received { connection_id, info, .. }) => {
                self.on_identified(connection_id, info)
            }
            BehaviourEvent::Kad(event) => self.on_dht_event(event),
            BehaviourEvent::Mdns(mdns::Event::Discovered(found)) => self.on_lan_peers(found),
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
    }
}

/// A connection's life, in order.
impl Network {
    /// Most connections are for a lookup or a probe. Ours that were dialled for a session get one, and
    /// so does a direct one that can take over from a relayed one.
    fn on_connected(&mut self, connection: Connection) {
        let id = connection.id;
        let wants_session = match self.connections.session_with(connection.peer) {
            Some(current) => {
                let is_upgrade = current.is_relayed() && !connection.is_relayed() && connection.is_dialler();
                is_upgrade
                    || current.session.as_ref().is_some_and(|it| self.dialer.is_replacing(id, it.since))
            }
            None => self.dialer.is_dialling(id),
        };
        if wants_session && let Some(peer) = to_libp2p(connection.peer) {
            self.swarm.behaviour_mut().streams.open(peer, id);
        } else {
            self.dialer.dial_needless(id, connection.peer);
        }
        self.connections.insert(connection);
    }

    fn on_streams(&mut self, Opened { connection: id, streams }: Opened) {
        let Some(connection) = self.connections.get(id) else { return };
        let (peer, transport) = (connection.peer, connection.address().transport());
        let Some(streams) = streams.filter(|_| !self.admission.is_banned(peer)) else {
            self.swarm.close_connection(id);
            return;
        };
        self.dialer.session_opened(id, peer);
        match self.connections.begin_session(id) {
            Contest::First => {
                tracing::info!(%peer, %transport, "connected");
                self.tell_engine(Arrival::Connected(peer));
            }
            Contest::Replaces { connection, session } => {
                tracing::debug!(%peer, %transport, "a new connection has taken over");
                self.tell_engine(Arrival::Closed(session));
                self.swarm.close_connection(connection);
            }
            Contest::Lost => {
                self.swarm.close_connection(id);
                return;
            }
        }
        if let Some(connection) = self.connections.get(id) {
            self.sessions.spawn(connection, streams, self.engine.clone());
            self.swarm.behaviour_mut().gossip.welcome(connection);
        }
        self.learn_from_session(id);
    }

    /// Once a connection has both a session and its peer's introduction, whichever comes last.
    fn learn_from_session(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get(id).filter(|it| it.session.is_some()) else { return };
        let (peer, Some(introduction)) = (connection.peer, &connection.introduction) else { return };
        if self.clones.note(peer, introduction.instance) {
            tracing::warn!(
                %peer,
                "two nodes have this same node key, and keep replacing each other; remove node.key from the home of one"
            );
        }
        if !connection.is_dialler() {
            tracing::debug!(%peer, addresses = ?introduction.addresses, "a peer that dialled us says where it listens");
            self.dialer.note_call(peer, &introduction.addresses);
            self.contacts.peers.learn(introduction.addresses.clone());
        }
    }

    fn on_identified(&mut self, id: ConnectionId, info: identify::Info) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        let (peer, seen_at, is_dialler) = (connection.peer, connection.address(), connection.is_dialler());
        let instance = Instance::of(&info);
        let mut addresses = Address::usable(peer, info.listen_addrs);
        // Another network's local addresses would be somebody else in ours.
        addresses.retain(|address| address.is_within_reach_of(&seen_at));
        connection.introduction = Some(Introduction { addresses: addresses.clone(), instance });
        self.learn_from_session(id);
        if info.protocols.contains(&relay::HOP_PROTOCOL_NAME) && is_dialler {
            self.dialer.circuits.note_relay(peer, !tuning::names_its_run(&info.agent_version));
            self.reach.note_relay(peer, seen_at);
            self.reach.use_relays(&mut self.swarm);
        }
        // A light node takes no pings, and is of no use for gossip.
        if !info.protocols.contains(&ping::PROTOCOL_NAME) {
            self.discovery.known.forget(peer);
        } else if self.discovery.has_joined {
            self.discovery.known.learn(addresses.clone());
        }
        let Some(kad) = self.swarm.behaviour_mut().kad.as_mut() else { return };
        if info.protocols.contains(&KAD_PROTOCOL) && !self.admission.dismissed.contains(&peer) {
            addresses.retain(|address| address.transport() != Transport::Relay);
            self.discovery.add_server(kad, peer, addresses);
        } else {
            self.discovery.remove_server(kad, peer);
        }
    }

    pub(super) fn on_session_ended(&mut self, Ended { connection, peer, offence }: Ended) {
        if let Some(offence) = offence {
            tracing::warn!(%peer, "dropping this peer: {offence}");
            if offence != Offence::Silent {
                self.engine.traffic.note_rejected();
                self.admission.ban(peer);
                swarm::disconnect(&mut self.swarm, peer);
            }
        }
        self.close(connection);
    }

    /// The session ends at once, since a dead connection can take long to close.
    pub(super) fn close(&mut self, id: ConnectionId) {
        self.end_session(id);
        self.swarm.close_connection(id);
    }

    fn end_session(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get(id) else { return };
        let (peer, age, address) =
            (connection.peer, connection.session_age(), self.found_address(connection));
        let Some(session) = self.connections.end_session(id) else { return };
        tracing::info!(%peer, "disconnected");
        self.tell_engine(Arrival::Disconnected { peer, session });
        self.dialer.disconnected(peer);
        self.note_lost(address, age);
        // Gossip would keep any other connection open.
        for other in self.connections.all().filter(|it| it.peer == peer && !self.dialer.is_dialling(it.id)) {
            self.swarm.close_connection(other.id);
        }
    }

    fn on_closed(&mut self, id: ConnectionId) {
        self.end_session(id);
        let Some(Connection { peer, .. }) = self.connections.remove(id) else {
            return self.dialer.dial_failed(id, "it has just misbehaved, and is refused for a minute");
        };
        match self.connections.session_with(peer) {
            // The peer has dialled us at the same moment, and prefers that connection.
            Some(survivor) if survivor.session_age() < SIMULTANEOUS => self.dialer.dial_needless(id, peer),
            _ => self.dialer.dial_cut_short(id, "it refused us, is full, or does not speak tine's protocol"),
        }
        if let Some(survivor) = self.connections.session_with(peer) {
            // Gossipsub may have handed our subscriptions to the connection that closed.
            self.swarm.behaviour_mut().gossip.welcome(survivor);
        }
        if self.connections.all().all(|connection| connection.peer != peer) {
            self.discovery.note_gone(peer);
            self.reach.forget_relay(&mut self.swarm, peer);
        }
    }
}

/// Peers that were found.
impl Network {
    fn on_dht_event(&mut self, event: kad::Event) {
        let Some(kad) = self.swarm.behaviour_mut().kad.as_mut() else { return };
        for addresses in
            self.discovery.on_event(kad, event, |peer| self.dialer.is_new(peer, &self.connections))
        {
            if let Some(peer) = addresses.first().and_then(Address::peer) {
                self.tell_engine(Arrival::FoundForFeed(peer));
            }
            self.consider(addresses);
        }
    }

    fn on_lan_peers(&mut self, mut found: Vec<(libp2p::PeerId, Multiaddr)>) {
        found.sort_by_key(|(peer, _)| *peer);
        for of_one_peer in found.chunk_by(|(a, _), (b, _)| a == b) {
            if let Some(peer) = of_one_peer.first().and_then(|(peer, _)| from_libp2p(*peer)) {
                self.consider(Address::usable(peer, of_one_peer.iter().map(|(_, address)| address.clone())));
            }
        }
    }

    pub(super) fn consider(&mut self, addresses: Vec<Address>) {
        if let Some(peer) = addresses.first().and_then(Address::peer)
            && self.admission.may_seek(peer)
            && self.dialer.is_new(peer, &self.connections)
        {
            self.dialer.try_found(addresses);
        }
    }
}

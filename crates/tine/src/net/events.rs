//! What the network does about each thing that libp2p reports.

use libp2p::{
    autonat, dcutr, identify, mdns, ping, relay,
    swarm::{ConnectionId, SwarmEvent},
};
use tine_feed::PeerId;
use tine_sync::{Input, Offence, SessionId};

use super::{
    Network, connections::Connection, dialer, discovery, from_libp2p, lanes::Opened, session::Session,
    swarm::BehaviourEvent, to_libp2p,
};
use crate::{Address, Event, Transport, engine::Command};

impl Network {
    pub(super) fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                match from_libp2p(peer_id).filter(|&peer| !self.connections.is_banned(peer)) {
                    Some(peer) => self.connected(
                        connection_id,
                        Connection { peer, endpoint, session_since: None, session: None },
                    ),
                    None => _ = self.swarm.close_connection(connection_id),
                }
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => self.closed(connection_id),
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.dialer.dial_failed(connection_id, &dialer::explain(&error));
            }
            SwarmEvent::ListenerClosed { listener_id, reason, addresses } => {
                self.listeners.remove(&listener_id);
                if let (false, Err(error)) = (self.reach.listener_closed(listener_id), reason) {
                    tracing::warn!(?addresses, %error, "stopped listening");
                }
            }
            SwarmEvent::Behaviour(event) => self.on_behaviour_event(event),
            _ => {}
        }
    }

    fn on_behaviour_event(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Lanes(opened) => self.open_session(opened),
            BehaviourEvent::Gossip(event) => self.swarm.behaviour_mut().gossip.receive(&self.engine, event),
            BehaviourEvent::Ping(ping::Event {
                connection,
                result: Err(ping::Failure::Timeout | ping::Failure::Other { .. }),
                ..
            }) => {
                self.swarm.close_connection(connection);
            }
            BehaviourEvent::Identify(identify::Event::Received { connection_id, info, .. }) => {
                self.identified(connection_id, info)
            }
            BehaviourEvent::Kad(event) => {
                let Self { swarm, discovery, connections, dialer, .. } = self;
                let is_new = |peer| connections.session_with(peer).is_none() && !dialer.is_trying(peer);
                let found =
                    swarm.behaviour_mut().kad.as_mut().map(|kad| discovery.on_event(kad, event, is_new));
                found.into_iter().flatten().for_each(|addresses| self.consider(addresses));
                self.fill_routing_table();
            }
            BehaviourEvent::Mdns(mdns::Event::Discovered(mut found)) => {
                found.sort_by_key(|(peer, _)| *peer);
                for same in found.chunk_by(|a, b| a.0 == b.0) {
                    let addresses = same.iter().map(|(_, address)| address.clone());
                    self.consider(
                        from_libp2p(same[0].0)
                            .map(|peer| Address::usable(peer, addresses))
                            .unwrap_or_default(),
                    );
                }
            }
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

    pub(super) fn is_worth_dialling(&self, peer: PeerId) -> bool {
        let is_refused = self.blocked.contains(&peer)
            || self.settings.allowed.as_ref().is_some_and(|it| !it.contains(&peer));
        let is_taken =
            peer == self.me || self.connections.session_with(peer).is_some() || self.dialer.is_trying(peer);
        !is_refused && !is_taken && !self.dismissed.contains(&peer) && !self.connections.is_banned(peer)
    }

    /// Discovery has found a peer at these addresses.
    fn consider(&mut self, addresses: Vec<Address>) {
        if addresses.first().and_then(Address::peer).is_some_and(|peer| self.is_worth_dialling(peer)) {
            self.dialer.try_found(addresses);
        }
    }

    /// Most connections are for a lookup or a probe. Ours that were dialled for a session get one, and
    /// so does a direct one that can take over from a relayed one.
    fn connected(&mut self, id: ConnectionId, connection: Connection) {
        let is_relayed = |connection: &Connection| connection.endpoint.is_relayed();
        let wants_session = match self.connections.session_with(connection.peer) {
            Some((_, current)) => is_relayed(current) && !is_relayed(&connection) && connection.is_dialler(),
            None => self.dialer.is_dialling(id),
        };
        if let Some(peer) = to_libp2p(connection.peer).filter(|_| wants_session) {
            self.swarm.behaviour_mut().lanes.open(peer, id);
        } else if self.dialer.is_dialling(id) {
            self.dialer.session_opened(id, connection.peer);
        }
        self.connections.open.insert(id, connection);
    }

    fn identified(&mut self, id: ConnectionId, info: identify::Info) {
        let Some(connection) = self.connections.open.get(&id) else { return };
        let (peer, seen_at) = (connection.peer, connection.address());
        let mut addresses = Address::usable(peer, info.listen_addrs);
        // Another network's local addresses would be somebody else in ours.
        addresses.retain(|address| address.is_within_reach_of(&seen_at));
        if info.protocols.contains(&relay::HOP_PROTOCOL_NAME) && connection.is_dialler() {
            self.reach.note_relay(peer, seen_at);
            self.reach.use_relays(&mut self.swarm);
        }
        if self.discovery.has_joined {
            self.known.learn(addresses.clone(), &mut self.rng);
        }
        addresses.retain(|address| address.transport() != Transport::Relay);
        if info.protocols.contains(&discovery::PROTOCOL) && !self.dismissed.contains(&peer) {
            self.unrouted.insert(peer, addresses);
            self.fill_routing_table();
        } else {
            self.unroute(peer);
        }
    }

    pub(super) fn unroute(&mut self, peer: PeerId) {
        self.unrouted.remove(&peer);
        self.swarm
            .behaviour_mut()
            .kad
            .as_mut()
            .zip(to_libp2p(peer))
            .map(|(kad, peer)| kad.remove_peer(&peer));
    }

    fn open_session(&mut self, Opened { connection: id, streams }: Opened) {
        let Some(peer) = self.connections.open.get(&id).map(|connection| connection.peer) else { return };
        let was_connected = self.connections.session_with(peer).is_some();
        let loser = if streams.is_some() { self.connections.begin_session(id) } else { Some(id) };
        loser.map(|loser| self.swarm.close_connection(loser));
        if self.connections.session_with(peer).is_some() {
            self.dialer.session_opened(id, peer);
        }
        let Some((streams, connection)) =
            streams.zip(self.connections.open.get_mut(&id)).filter(|_| loser != Some(id))
        else {
            return;
        };

        self.sessions_opened += 1;
        let (dialled, engine) = (connection.is_dialler(), self.engine.clone());
        let session = Session { id: SessionId(self.sessions_opened), peer, dialled, engine };
        connection.session = Some(session.id);
        self.sessions.spawn(async move { (id, peer, session.run(streams).await) });
        self.swarm.behaviour_mut().gossip.welcome(id, connection);
        if !was_connected {
            tracing::info!(%peer, transport = %connection.address().transport(), "connected");
            self.engine.hub.emit(Event::Connected { peer });
        }
    }

    pub(super) fn session_ended(&mut self, connection: ConnectionId, peer: PeerId, offence: Option<Offence>) {
        if let Some(offence) = offence {
            tracing::warn!(%peer, "dropping this peer: {offence}");
            if offence != Offence::Silent {
                self.engine.hub.counters.reject();
                self.connections.ban(peer);
                to_libp2p(peer).map(|peer| self.swarm.disconnect_peer_id(peer));
            }
        }
        self.swarm.close_connection(connection);
    }

    /// By way of the engine, so that whoever hears of it finds the peer gone from the feeds too.
    fn report_gone(&self, peer: PeerId, session: Option<SessionId>) {
        let hub = self.engine.hub.clone();
        let report = Command::Query(Box::new(move |replicator, now| {
            session.into_iter().for_each(|session| replicator.handle(now, Input::Closed(session)));
            hub.emit(Event::Disconnected { peer });
        }));
        if self.engine.commands.try_send(report).is_err() {
            self.engine.hub.emit(Event::Disconnected { peer });
        }
    }

    fn closed(&mut self, id: ConnectionId) {
        self.dialer.dial_cut_short(id, "it refused us, is full, or does not speak tine's protocol");
        let Some(Connection { peer, session_since, session, .. }) = self.connections.open.remove(&id) else {
            return;
        };
        if let Some((survivor, connection)) = self.connections.session_with(peer) {
            // Gossipsub may have handed our subscriptions to the connection that closed.
            self.swarm.behaviour_mut().gossip.welcome(survivor, connection);
        } else if session_since.is_some() {
            tracing::info!(%peer, "disconnected");
            self.report_gone(peer, session);
            self.dialer.disconnected(peer);
            // Gossip would keep any other connection open.
            to_libp2p(peer).map(|peer| self.swarm.disconnect_peer_id(peer));
        }
        if self.connections.open.values().all(|connection| connection.peer != peer) {
            self.unrouted.remove(&peer);
            self.reach.forget_relay(&mut self.swarm, peer);
        }
    }
}

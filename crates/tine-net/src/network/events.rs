//! What the network does about each thing that its stack reports.

use std::time::Duration;

use libp2p::swarm::ConnectionId;
use tine_sync::Offence;

use super::Network;
use crate::{
    Address, Arrival, Transport,
    connections::{Connection, Introduction, SIMULTANEOUS, SessionStart},
    session::Ended,
    stack::{DhtEvent, Duplex, Event, Identification},
};

/// Pings queue behind entries on a slow link, so a session that has heard something within this long is spared.
const PING_GRACE: Duration = Duration::from_secs(20);

/// Sorting the events.
impl Network {
    /// Hands each event to the part that deals with it. Closes at once a connection to a banned peer, and one whose
    /// pings have failed, unless its session still hears from the peer.
    pub(super) fn on_event(&mut self, event: Event) {
        match event {
            Event::Connected { id, peer, .. } if self.admission.is_banned(peer) => self.stack.close(id),
            Event::Connected { id, peer, endpoint } => self.on_connected(Connection {
                id,
                peer,
                endpoint,
                session: None,
                introduction: None,
                declines_pings: false,
                has_subscribed: false,
            }),
            Event::Closed(id) => self.on_closed(id),
            Event::DialFailed(id, cause) => self.dialer.dial_failed(id, &cause),
            Event::Streams(id, streams) => self.on_streams(id, streams),
            Event::Identified(id, identification) => self.on_identified(id, identification),
            Event::PingFailed(id) => {
                if !self.connections.get(id).is_some_and(|connection| connection.has_heard_within(PING_GRACE))
                {
                    self.close(id);
                }
            }
            Event::PingsDeclined(id) => self.on_pings_declined(id),
            Event::Subscribed(peer) => self.on_subscribed(peer),
            Event::Dht(event) => self.on_dht_event(event),
            Event::LanPeers(found) => found.into_iter().for_each(|addresses| self.dial_if_new(addresses)),
            Event::Moved => self.on_moved(),
        }
    }
}

/// A connection's life, in order.
impl Network {
    /// Records a new connection, and opens a session on it in three cases:
    /// - The peer has no session, and the dialer made this connection for one.
    /// - The dialer made it to replace the peer's session, which may be dead.
    /// - The peer's session is relayed, and this is a direct connection that our side dialled.
    ///
    /// Any other connection is for a DHT lookup or a reachability probe, or it is the peer's to open a session on.
    fn on_connected(&mut self, connection: Connection) {
        let id = connection.id;
        let wants_session = match self.connections.session_with(connection.peer) {
            Some(current) => {
                let is_upgrade = current.is_relayed() && !connection.is_relayed() && connection.is_dialler();
                is_upgrade
                    || current
                        .session
                        .as_ref()
                        .is_some_and(|session| self.dialer.is_replacing(id, session.since))
            }
            None => self.dialer.is_dialling(id),
        };
        if wants_session {
            self.stack.open_streams(connection.peer, id);
        } else {
            self.dialer.dial_needless(id, connection.peer);
        }
        self.connections.insert(connection);
    }

    /// Starts a session on a connection whose streams have opened, and closes the connection of any session that it
    /// replaces. Closes the new connection instead if the streams failed, the peer is banned, or its old session is
    /// preferred.
    fn on_streams(&mut self, id: ConnectionId, streams: Option<[Box<dyn Duplex>; 2]>) {
        let Some(connection) = self.connections.get(id) else { return };
        let peer = connection.peer;
        let transport = connection.address().transport();
        let streams = match streams {
            Some(streams) if !self.admission.is_banned(peer) => streams,
            _ => return self.stack.close(id),
        };
        self.dialer.session_opened(id, peer);
        match self.connections.begin_session(id) {
            SessionStart::First => {
                tracing::info!(%peer, %transport, "connected");
                self.tell_engine(Arrival::Connected(peer));
            }
            SessionStart::Replaces { connection, session } => {
                tracing::debug!(%peer, %transport, "a new connection has taken over");
                self.tell_engine(Arrival::Closed(session));
                self.stack.close(connection);
            }
            SessionStart::Rejected => {
                self.stack.close(id);
                return;
            }
        }
        if let Some(connection) = self.connections.get(id) {
            self.sessions.spawn(connection, streams, self.engine.clone());
            self.stack.gossip().send_subscriptions(connection);
        }
        self.learn_from_session(id);
    }

    /// Warns if two running nodes use this peer's key. If the peer dialled us, also notes where it listens, so that
    /// we can dial it later. This needs both a session and the peer's *introduction* (what it says of itself by
    /// libp2p's identify), which may come in either order. So it is called after each.
    fn learn_from_session(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get(id).filter(|it| it.session.is_some()) else { return };
        let Some(introduction) = &connection.introduction else { return };
        let peer = connection.peer;
        if self.duplicate_keys.note(peer, introduction.instance) {
            tracing::warn!(
                %peer,
                "two nodes have this same node key, and keep replacing each other; remove node.key from the home of one"
            );
        }
        if !connection.is_dialler() {
            tracing::debug!(%peer, addresses = ?introduction.addresses, "a peer that dialled us says where it listens");
            self.dialer.note_reported_addresses(peer, &introduction.addresses);
            self.contacts.peers.learn(introduction.addresses.clone());
        }
    }

    /// Uses what a peer says of itself by libp2p's identify: notes it as a relay, as a peer to gossip with and as a
    /// DHT server, as far as it is each of those.
    fn on_identified(&mut self, id: ConnectionId, identification: Identification) {
        let Identification {
            mut addresses,
            instance,
            takes_pings,
            serves_dht,
            offers_relay,
            is_first_release,
        } = identification;
        let Some(connection) = self.connections.get_mut(id) else { return };
        let peer = connection.peer;
        let seen_at = connection.address();
        let is_dialler = connection.is_dialler();
        // A local address from another network would lead to some other machine in ours.
        addresses.retain(|address| address.is_within_reach_of(&seen_at));
        connection.introduction = Some(Introduction { addresses: addresses.clone(), instance, serves_dht });
        self.learn_from_session(id);
        // We know an address at which the relay listens only if we dialled it.
        if offers_relay && is_dialler {
            self.dialer.circuits.note_relay(peer, is_first_release);
            self.stack.presence().note_relay(peer, seen_at);
        }
        // `known` lists the peers to dial for gossip, and grows only on a node that has joined a network. A peer that
        // takes no pings is a light node, and of no use for gossip.
        if !takes_pings {
            self.discovery.known.forget(peer);
        } else if self.discovery.has_joined {
            self.discovery.known.learn(addresses);
        }
        self.update_routing_table(id);
    }

    /// Puts a connection's peer in the DHT's routing table or takes it out, once it has introduced itself.
    pub(super) fn update_routing_table(&mut self, id: ConnectionId) {
        let Some(Connection { peer, introduction: Some(introduction), .. }) = self.connections.get(id) else {
            return;
        };
        let Some(dht) = self.stack.dht() else { return };
        // The DHT dials the servers in its table, so a peer that the user has disconnected must stay out of it.
        if introduction.serves_dht && !self.admission.disconnected_by_user.contains(peer) {
            let direct = introduction.addresses.iter().filter(|it| it.transport() != Transport::Relay);
            self.discovery.add_server(dht, *peer, direct.cloned().collect());
        } else {
            self.discovery.remove_server(dht, *peer);
        }
    }

    /// Closes the connection of a session whose task has returned. A peer that misbehaved is also banned for a
    /// while, unless it was only silent.
    pub(super) fn on_session_ended(&mut self, Ended { connection, peer, offence }: Ended) {
        if let Some(offence) = offence {
            tracing::warn!(%peer, "dropping this peer: {offence}");
            if offence != Offence::Silent {
                self.engine.traffic.note_rejected();
                self.admission.ban(peer);
                self.stack.disconnect(peer);
            }
        }
        self.close(connection);
    }

    /// Closes a connection. Its session ends at once, since a dead connection can take long to close.
    pub(super) fn close(&mut self, id: ConnectionId) {
        self.end_session(id);
        self.stack.close(id);
    }

    /// Ends the session on a connection, if it has one: tells the engine, arranges any redial, and closes the
    /// peer's connections, except those that the dialer is still waiting on.
    fn end_session(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get(id) else { return };
        let peer = connection.peer;
        let session_age = connection.session_age();
        // Set only on a light node, for a peer that it has dialled and does not keep. The dialer redials only kept
        // peers.
        let stranger_address = self.stranger_address(connection);
        let Some(session) = self.connections.end_session(id) else { return };
        tracing::info!(%peer, "disconnected");
        self.tell_engine(Arrival::Disconnected { peer, session });
        self.dialer.disconnected(peer);
        if let Some(address) = stranger_address {
            self.redial_stranger(address, session_age);
        }
        // Gossip would keep any other connection open.
        for other in self.connections.all() {
            if other.peer == peer && !self.dialer.is_dialling(other.id) {
                self.stack.close(other.id);
            }
        }
    }

    /// Cleans up after a connection: ends its session, and tells the dialer, in case that still waits for a session
    /// on it. If it was the last connection to its peer, the peer can no longer be our relay, nor wait for a place in
    /// the DHT's routing table.
    fn on_closed(&mut self, id: ConnectionId) {
        self.end_session(id);
        let Some(Connection { peer, .. }) = self.connections.remove(id) else {
            // A connection to a banned peer is closed without ever being recorded.
            return self.dialer.dial_failed(id, "it has just misbehaved, and is refused for a minute");
        };
        match self.connections.session_with(peer) {
            // The peer has dialled us at the same moment, and prefers that connection.
            Some(survivor) if survivor.session_age() < SIMULTANEOUS => self.dialer.dial_needless(id, peer),
            _ => self.dialer.dial_cut_short(id, "it refused us, is full, or does not speak tine's protocol"),
        }
        if let Some(survivor) = self.connections.session_with(peer) {
            // Gossipsub may have handed our subscriptions to the connection that closed.
            self.stack.gossip().send_subscriptions(survivor);
        }
        if self.connections.all().all(|connection| connection.peer != peer) {
            self.discovery.note_gone(peer);
            self.stack.presence().forget_relay(peer);
        }
    }
}

/// Peers that were found.
impl Network {
    /// Passes an event to discovery, and dials the peers that it picks among those that a lookup has found for a
    /// feed. The engine is told of each: a light node wants watchers that the feed's author cannot have chosen, and
    /// so must know which peers came through a feed.
    fn on_dht_event(&mut self, event: DhtEvent) {
        let Some(dht) = self.stack.dht() else { return };
        for addresses in
            self.discovery.on_event(dht, event, |peer| self.dialer.is_new(peer, &self.connections))
        {
            if let Some(peer) = addresses.first().and_then(Address::peer) {
                self.tell_engine(Arrival::FoundForFeed(peer));
            }
            self.dial_if_new(addresses);
        }
    }

    /// Dials a discovered peer once, unless it is refused, connected or being dialled.
    pub(super) fn dial_if_new(&mut self, addresses: Vec<Address>) {
        if let Some(peer) = addresses.first().and_then(Address::peer)
            && self.admission.may_seek(peer)
            && self.dialer.is_new(peer, &self.connections)
        {
            self.dialer.try_found(addresses);
        }
    }
}

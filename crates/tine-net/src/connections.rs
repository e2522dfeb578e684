//! The connections that are open, and which of them carries each peer's one session.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use libp2p::{core::ConnectedPoint, swarm::ConnectionId};
use tine_feed::PeerId;
use tine_sync::SessionId;
use tokio::time::Instant;

use crate::{Address, ConnectedPeer, Transport, duplicate_keys::Instance, shared_instant::SharedInstant};

/// Two sessions begun within this long are taken for two peers dialling each other at once.
pub(crate) const SIMULTANEOUS: Duration = Duration::from_secs(2);

pub(crate) struct Connection {
    pub(crate) id: ConnectionId,
    pub(crate) peer: PeerId,
    pub(crate) endpoint: ConnectedPoint,
    /// `None` on a connection for a lookup or a probe, and once another has taken the session over.
    pub(crate) session: Option<SessionState>,
    /// `None` until the peer has identified itself.
    pub(crate) introduction: Option<Introduction>,
    /// Whether the peer has turned out not to take pings, as a light node does not.
    pub(crate) declines_pings: bool,
    /// Whether the peer has joined a shard.
    pub(crate) has_subscribed: bool,
}

/// What a peer says of itself.
pub(crate) struct Introduction {
    pub(crate) addresses: Vec<Address>,
    pub(crate) instance: Instance,
    pub(crate) serves_dht: bool,
}

/// The session that a connection carries.
pub(crate) struct SessionState {
    pub(crate) id: SessionId,
    pub(crate) since: Instant,
    pub(crate) last_heard: SharedInstant,
}

impl Connection {
    /// The peer's address on this connection. For an inbound relayed connection that is libp2p's local address,
    /// which names the relay.
    pub(crate) fn address(&self) -> Address {
        let address = match &self.endpoint {
            ConnectedPoint::Listener { local_addr, .. } if self.is_relayed() => local_addr,
            endpoint => endpoint.get_remote_address(),
        };
        Address(address.clone()).with_peer(self.peer)
    }

    pub(crate) fn is_relayed(&self) -> bool {
        self.endpoint.is_relayed()
    }

    /// Whether our side dialled, and so is the one to open the streams. When TCP punches a hole through a NAT, both
    /// sides dial one connection, and libp2p's `role_override` says which of them counts as the dialler.
    pub(crate) fn is_dialler(&self) -> bool {
        matches!(self.endpoint, ConnectedPoint::Dialer { role_override, .. }
            if role_override.is_dialer() || self.address().transport() == Transport::Quic)
    }

    pub(crate) fn session_age(&self) -> Duration {
        self.session.as_ref().map_or(Duration::ZERO, |session| session.since.elapsed())
    }

    pub(crate) fn has_heard_within(&self, time: Duration) -> bool {
        self.session.as_ref().is_some_and(|session| session.last_heard.get().elapsed() < time)
    }
}

/// What becomes of a connection on which a session's streams have opened.
pub(crate) enum SessionStart {
    /// The connection carries the peer's only session.
    First,
    /// The connection takes over from this other one, whose session has ended.
    Replaces { connection: ConnectionId, session: SessionId },
    /// The connection gets no session, because the peer has a better one or the connection has closed.
    Rejected,
}

pub(crate) struct Connections {
    me: PeerId,
    open: BTreeMap<ConnectionId, Connection>,
    sessions_begun: u64,
}

impl Connections {
    pub(crate) fn new(me: PeerId) -> Self {
        Self { me, open: BTreeMap::new(), sessions_begun: 0 }
    }

    pub(crate) fn insert(&mut self, connection: Connection) {
        self.open.insert(connection.id, connection);
    }

    pub(crate) fn remove(&mut self, id: ConnectionId) -> Option<Connection> {
        self.open.remove(&id)
    }

    pub(crate) fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.open.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.open.get_mut(&id)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Connection> {
        self.open.values()
    }

    pub(crate) fn all_mut(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.open.values_mut()
    }

    /// The connections that carry a session.
    pub(crate) fn sessions(&self) -> impl Iterator<Item = &Connection> {
        self.all().filter(|connection| connection.session.is_some())
    }

    pub(crate) fn session_with(&self, peer: PeerId) -> Option<&Connection> {
        self.sessions().find(|connection| connection.peer == peer)
    }

    /// How many sessions we have dialled.
    pub(crate) fn outbound(&self) -> usize {
        self.sessions().filter(|connection| connection.is_dialler()).count()
    }

    /// Begins a session on a connection, and ends the peer's old session if it has one. Does neither if the old
    /// session is preferred.
    pub(crate) fn begin_session(&mut self, id: ConnectionId) -> SessionStart {
        let Some(new) = self.get(id) else { return SessionStart::Rejected };
        let current = self.session_with(new.peer);
        if current.is_some_and(|old| self.prefers_old(old, new)) {
            return SessionStart::Rejected;
        }
        let mut outcome = SessionStart::First;
        if let Some(connection) = current.map(|old| old.id)
            && let Some(session) = self.end_session(connection)
        {
            outcome = SessionStart::Replaces { connection, session };
        }
        self.sessions_begun += 1;
        let session = SessionState {
            id: SessionId(self.sessions_begun),
            since: Instant::now(),
            last_heard: SharedInstant::new(),
        };
        if let Some(new) = self.open.get_mut(&id) {
            new.session = Some(session);
        }
        outcome
    }

    /// Ends and returns the session that the connection carries, if it has one.
    pub(crate) fn end_session(&mut self, id: ConnectionId) -> Option<SessionId> {
        self.open.get_mut(&id)?.session.take().map(|session| session.id)
    }

    /// Whether a session stays on the `old` connection to a peer, instead of moving to the `new` one. Both ends
    /// must reach the same answer.
    fn prefers_old(&self, old: &Connection, new: &Connection) -> bool {
        // A new direct connection always beats a relayed one.
        if old.is_relayed() && !new.is_relayed() {
            return false;
        }
        // A peer that dials again after a while has lost its old session.
        if old.session_age() > SIMULTANEOUS {
            return false;
        }
        // The old session has only just begun, so it is alive, and direct beats relayed here too.
        if !old.is_relayed() && new.is_relayed() {
            return true;
        }
        // If both ends have dialled at once, the connection that the smaller id dialled wins. If one end has dialled
        // twice, the new connection wins.
        let have_both_dialled = old.is_dialler() != new.is_dialler();
        have_both_dialled && old.is_dialler() == (self.me < new.peer)
    }

    pub(crate) fn report(&self) -> Vec<ConnectedPeer> {
        let describe = |connection: &Connection| ConnectedPeer {
            peer: connection.peer,
            address: connection.address(),
            inbound: !connection.is_dialler(),
            since: SystemTime::now() - connection.session_age(),
        };
        let mut peers: Vec<ConnectedPeer> = self.sessions().map(describe).collect();
        peers.sort_by_key(|connected| connected.peer);
        peers
    }
}

//! The connections that are open, and which of them carry a session: one for each peer, and none
//! for a peer that has just misbehaved.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, SystemTime},
};

use libp2p::{core::ConnectedPoint, swarm::ConnectionId};
use tine_feed::PeerId;
use tine_sync::SessionId;
use tokio::time::Instant;

use crate::{Address, PeerStatus, Transport};

const BAN: Duration = Duration::from_secs(60);
const MAX_BANS: usize = 4096;
/// Two sessions begun within this long are taken for two peers dialling each other at once.
const SIMULTANEOUS: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    pub(super) peer: PeerId,
    pub(super) endpoint: ConnectedPoint,
    /// When its session began, if it has one that has not been superseded.
    pub(super) session_since: Option<Instant>,
    pub(super) session: Option<SessionId>,
}

impl Connection {
    pub(super) fn address(&self) -> Address {
        let address = match &self.endpoint {
            ConnectedPoint::Listener { local_addr, .. } if self.endpoint.is_relayed() => local_addr,
            endpoint => endpoint.get_remote_address(),
        };
        Address(address.clone()).with_peer(self.peer)
    }

    /// Whether our side is the one to open the streams. When TCP punches a hole, both sides dial.
    pub(super) fn is_dialler(&self) -> bool {
        matches!(self.endpoint, ConnectedPoint::Dialer { role_override, .. }
            if role_override.is_dialer() || self.address().transport() == Transport::Quic)
    }

    fn status(&self) -> Option<PeerStatus> {
        let (address, since) = (self.address(), SystemTime::now() - self.session_since?.elapsed());
        Some(PeerStatus {
            peer_id: self.peer,
            transport: address.transport(),
            address,
            inbound: !self.is_dialler(),
            since,
        })
    }
}

pub(super) struct Connections {
    me: PeerId,
    pub(super) open: BTreeMap<ConnectionId, Connection>,
    banned_until: HashMap<PeerId, Instant>,
}

impl Connections {
    pub(super) fn new(me: PeerId) -> Self {
        Self { me, open: BTreeMap::new(), banned_until: HashMap::new() }
    }

    pub(super) fn sessions(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        self.open
            .iter()
            .filter(|(_, connection)| connection.session_since.is_some())
            .map(|(&id, it)| (id, it))
    }

    pub(super) fn session_with(&self, peer: PeerId) -> Option<(ConnectionId, &Connection)> {
        self.sessions().find(|(_, connection)| connection.peer == peer)
    }

    /// Begins a session on a connection, unless that is refused. Returns the one that loses, if any.
    pub(super) fn begin_session(&mut self, id: ConnectionId) -> Option<ConnectionId> {
        let new = self.open.get(&id)?;
        // Both ends must choose alike. Direct beats relayed. A peer that dials again has lost its old
        // session, so the newer wins; of two begun at once, the one that the smaller id dialled.
        let prevails = |old: &Connection| match (old.endpoint.is_relayed(), new.endpoint.is_relayed()) {
            (true, false) => false,
            _ if old.session_since.is_some_and(|since| since.elapsed() > SIMULTANEOUS) => false,
            (false, true) => true,
            _ => old.is_dialler() != new.is_dialler() && old.is_dialler() == (self.me < new.peer),
        };
        let rival = self.session_with(new.peer);
        if self.is_banned(new.peer) || rival.is_some_and(|(_, old)| prevails(old)) {
            return Some(id);
        }
        let loser = rival.map(|(old, _)| old);
        for (connection, since) in
            loser.map(|old| (old, None)).into_iter().chain([(id, Some(Instant::now()))])
        {
            self.open.entry(connection).and_modify(|connection| connection.session_since = since);
        }
        loser
    }

    pub(super) fn is_banned(&self, peer: PeerId) -> bool {
        self.banned_until.get(&peer).is_some_and(|&until| until > Instant::now())
    }

    pub(super) fn ban(&mut self, peer: PeerId) {
        self.banned_until.retain(|_, until| *until > Instant::now());
        if self.banned_until.len() < MAX_BANS {
            self.banned_until.insert(peer, Instant::now() + BAN);
        }
    }

    pub(super) fn statuses(&self) -> Vec<PeerStatus> {
        let mut statuses: Vec<PeerStatus> = self.open.values().filter_map(Connection::status).collect();
        statuses.sort_by_key(|status| status.peer_id);
        statuses
    }
}

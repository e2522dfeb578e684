//! The connections that are open: one to each peer, and none to a peer that has just misbehaved.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, SystemTime},
};

use libp2p::{core::ConnectedPoint, swarm::ConnectionId};
use tine_feed::PeerId;
use tokio::time::Instant;

use crate::{Address, PeerStatus};

const BAN: Duration = Duration::from_secs(60);
const MAX_BANS: usize = 4096;
/// Two connections made within this long are taken for two peers dialling each other at once.
const SIMULTANEOUS: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    pub(super) peer: PeerId,
    pub(super) endpoint: ConnectedPoint,
    pub(super) has_session: bool,
    opened_at: Instant,
}

impl Connection {
    /// Whether our side opens the streams.
    pub(super) fn is_dialler(&self) -> bool {
        matches!(self.endpoint, ConnectedPoint::Dialer { role_override, .. } if role_override.is_dialer())
    }

    fn status(&self) -> PeerStatus {
        let address = Address(self.endpoint.get_remote_address().clone()).with_peer(self.peer);
        PeerStatus {
            peer_id: self.peer,
            transport: address.transport(),
            address,
            inbound: self.endpoint.is_listener(),
            since: SystemTime::now() - self.opened_at.elapsed(),
        }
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

    pub(super) fn to(&self, peer: PeerId) -> impl Iterator<Item = (&ConnectionId, &Connection)> {
        self.open.iter().filter(move |(_, connection)| connection.peer == peer)
    }

    pub(super) fn has_session(&self, peer: PeerId) -> bool {
        self.to(peer).any(|(_, connection)| connection.has_session)
    }

    /// Adds a connection, and returns those to close because of it.
    pub(super) fn add(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        endpoint: ConnectedPoint,
    ) -> Vec<ConnectionId> {
        let new = Connection { peer, endpoint, has_session: false, opened_at: Instant::now() };
        // Both ends must choose alike. A peer that dials again has lost the old connection, so the
        // newer wins; of two made at once, the one that the smaller id dialled.
        let prevails = |old: &Connection| {
            old.opened_at.elapsed() < SIMULTANEOUS
                && old.is_dialler() != new.is_dialler()
                && old.is_dialler() == (self.me < peer)
        };
        let is_banned = self.banned_until.get(&peer).is_some_and(|&until| until > Instant::now());
        let is_refused = is_banned || self.to(peer).any(|(_, old)| prevails(old));
        let losers = if is_refused { vec![id] } else { self.to(peer).map(|(&old, _)| old).collect() };
        self.open.insert(id, new);
        losers
    }

    pub(super) fn ban(&mut self, peer: PeerId) {
        self.banned_until.retain(|_, until| *until > Instant::now());
        if self.banned_until.len() < MAX_BANS {
            self.banned_until.insert(peer, Instant::now() + BAN);
        }
    }

    pub(super) fn statuses(&self) -> Vec<PeerStatus> {
        let live = self.open.values().filter(|connection| connection.has_session);
        live.map(|it| (it.peer, it.status())).collect::<BTreeMap<_, _>>().into_values().collect()
    }
}

//! The thread that owns the sockets. It encrypts, frames and dials; it neither hashes nor touches the disk.

mod connections;
mod dialer;
mod gossip;
mod lanes;
mod listen;
mod session;
mod swarm;

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use libp2p::{
    core::ConnectedPoint,
    ping,
    swarm::{ConnectionId, FromSwarm, NetworkBehaviour, SwarmEvent, behaviour::ConnectionEstablished},
};
use tine_feed::{NodeKey, PeerId};
use tine_proto::Shards;
use tine_sync::{Offence, SessionId};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep_until, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

use self::{
    connections::Connections,
    dialer::{Connected, Dialer},
    lanes::Opened,
    session::Session,
    swarm::{BehaviourEvent, Swarm},
};
pub(crate) use self::{
    gossip::GossipOrder,
    listen::{Listen, Ports},
    session::{Arrival, Outlet, ToEngine},
};
use crate::{Address, Error, Event, PeerStatus, hub::Hub};

/// How long peers get to hear that we are leaving.
const FAREWELL: Duration = Duration::from_millis(250);

pub(crate) fn to_libp2p(peer: PeerId) -> Option<libp2p::PeerId> {
    libp2p::PeerId::from_bytes(&peer.to_multihash()).ok()
}

fn from_libp2p(peer: libp2p::PeerId) -> Option<PeerId> {
    PeerId::from_multihash(&peer.to_bytes())
}

/// The innermost of an error's causes that says anything; libp2p wraps the useful one in many layers.
fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let message =
        chain.map(ToString::to_string).filter(|message| !message.is_empty()).last().unwrap_or_default();
    message.lines().last().unwrap_or_default().trim_start_matches([' ', '-']).into()
}

pub(crate) type Order = Box<dyn FnOnce(&mut Network) + Send>;

pub(crate) struct Inboxes {
    pub(crate) orders: mpsc::Receiver<Order>,
    pub(crate) gossip: mpsc::Receiver<GossipOrder>,
    pub(crate) shards: watch::Receiver<Shards>,
}

pub(crate) struct Network {
    me: PeerId,
    swarm: Swarm,
    dialer: Dialer,
    connections: Connections,
    sessions: JoinSet<(ConnectionId, PeerId, Option<Offence>)>,
    sessions_opened: u64,
    engine: ToEngine,
    hub: Arc<Hub>,
}

impl Network {
    pub(crate) fn new(key: &NodeKey, engine: ToEngine, hub: Arc<Hub>) -> Result<Self, Error> {
        Ok(Self {
            me: key.id(),
            swarm: swarm::build(key).map_err(|cause| Error::System(std::io::Error::other(cause)))?,
            dialer: Dialer::default(),
            connections: Connections::new(key.id()),
            sessions: JoinSet::new(),
            sessions_opened: 0,
            engine,
            hub,
        })
    }

    /// Returns once the addresses are known, with the ports that were chosen.
    pub(crate) async fn listen(&mut self, wishes: &[Listen], mut ports: Ports) -> Result<Ports, Error> {
        let mut unreported = listen::listen(&mut self.swarm, wishes, &ports)?;
        let deadline = Instant::now() + listen::REPORT_TIMEOUT;
        while !unreported.is_empty()
            && let Ok(event) = timeout_at(deadline, self.swarm.select_next_some()).await
        {
            if let SwarmEvent::NewListenAddr { listener_id, address } = &event
                && let Some(asked) = unreported.remove(listener_id)
            {
                ports.learn(&asked, &Address(address.clone()));
            }
            self.on_event(event);
        }
        // A listener on all interfaces reports the others right behind the first.
        while let Ok(event) = timeout(Duration::from_millis(1), self.swarm.select_next_some()).await
            && Instant::now() < deadline
        {
            self.on_event(event);
        }
        Ok(ports)
    }

    pub(crate) async fn run(mut self, mut inboxes: Inboxes, stopping: CancellationToken) {
        let stopped = stopping.cancelled();
        tokio::pin!(stopped);
        loop {
            let redial_at = self.dialer.deadline();
            tokio::select! {
                () = &mut stopped => break,
                event = self.swarm.select_next_some() => self.on_event(event),
                Some(order) = inboxes.orders.recv() => order(&mut self),
                Some(order) = inboxes.gossip.recv() => gossip::obey(&mut self.swarm.behaviour_mut().gossip, order),
                Ok(()) = inboxes.shards.changed() => {
                    gossip::subscribe(&mut self.swarm.behaviour_mut().gossip, *inboxes.shards.borrow_and_update());
                }
                Some(Ok((connection, peer, offence))) = self.sessions.join_next() => {
                    self.session_ended(connection, peer, offence);
                }
                () = sleep_until(redial_at.unwrap_or_else(Instant::now)), if redial_at.is_some() => {
                    self.dialer.dial_due(&mut self.swarm, |peer| self.connections.has_session(peer));
                }
            }
        }
        self.sessions.abort_all();
        self.connections.open.keys().for_each(|&connection| _ = self.swarm.close_connection(connection));
        let all_closed = async {
            while self.swarm.connected_peers().next().is_some() {
                self.swarm.next().await;
            }
        };
        _ = timeout(FAREWELL, all_closed).await;
    }

    pub(crate) fn addresses(&self) -> Vec<Address> {
        let mut addresses: Vec<Address> =
            self.swarm.listeners().map(|it| Address(it.clone()).with_peer(self.me)).collect();
        addresses.sort_by_key(|address| (address.transport() as u8, address.clone()));
        addresses
    }

    pub(crate) fn peers(&self) -> (Vec<PeerStatus>, Vec<Address>) {
        (self.connections.statuses(), self.dialer.absent())
    }

    pub(crate) fn keep(&mut self, addresses: Vec<Address>) {
        if addresses.first().is_some_and(|address| address.peer() != Some(self.me)) {
            self.dialer.keep(addresses);
        }
    }

    pub(crate) fn connect(&mut self, address: Address, waiter: Connected) {
        self.dialer.try_once(address, waiter);
    }

    pub(crate) fn redial_now(&mut self) {
        self.dialer.hurry();
    }

    /// Says whether the peer was known at all.
    pub(crate) fn disconnect(&mut self, peer: PeerId) -> bool {
        let was_connected = to_libp2p(peer).is_some_and(|peer| self.swarm.disconnect_peer_id(peer).is_ok());
        self.dialer.forget(peer) || was_connected
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                let losers = match from_libp2p(peer_id) {
                    Some(peer) => self.connections.add(connection_id, peer, endpoint),
                    None => vec![connection_id],
                };
                losers.into_iter().for_each(|loser| _ = self.swarm.close_connection(loser));
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, .. } => {
                self.closed(peer_id, connection_id)
            }
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.dialer.dial_failed(connection_id, &dialer::explain(&error));
            }
            SwarmEvent::ListenerClosed { reason: Err(error), addresses, .. } => {
                tracing::error!(?addresses, %error, "stopped listening");
            }
            SwarmEvent::Behaviour(BehaviourEvent::Lanes(opened)) => self.open_session(opened),
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(event)) => {
                gossip::receive(&mut self.swarm.behaviour_mut().gossip, &self.engine.gossip, event);
            }
            SwarmEvent::Behaviour(BehaviourEvent::Ping(ping::Event {
                connection,
                result: Err(ping::Failure::Timeout | ping::Failure::Other { .. }),
                ..
            })) => {
                self.swarm.close_connection(connection);
            }
            _ => {}
        }
    }

    fn open_session(&mut self, Opened { connection: id, streams }: Opened) {
        let Some(peer) = self.connections.open.get(&id).map(|connection| connection.peer) else { return };
        let Some(streams) = streams else {
            self.swarm.close_connection(id);
            return;
        };
        if !self.connections.has_session(peer) {
            tracing::info!(%peer, "connected");
            self.hub.emit(Event::Connected { peer });
        }
        let Some(connection) = self.connections.open.get_mut(&id) else { return };
        connection.has_session = true;
        self.sessions_opened += 1;
        let (dialled, engine) = (connection.is_dialler(), self.engine.clone());
        let session = Session { id: SessionId(self.sessions_opened), peer, dialled, engine };
        self.sessions.spawn(async move { (id, peer, session.run(streams).await) });
        self.dialer.session_opened(id, peer);
    }

    fn session_ended(&mut self, connection: ConnectionId, peer: PeerId, offence: Option<Offence>) {
        if let Some(offence) = offence {
            tracing::warn!(%peer, "dropping this peer: {offence}");
            if offence != Offence::Silent {
                self.connections.ban(peer);
            }
        }
        self.swarm.close_connection(connection);
    }

    fn closed(&mut self, libp2p_peer: libp2p::PeerId, id: ConnectionId) {
        let closed = self.connections.open.remove(&id);
        let survivor = closed.as_ref().and_then(|closed| self.connections.to(closed.peer).next());
        match survivor.map(|(&id, connection)| (id, connection.endpoint.clone())) {
            Some((survivor, endpoint)) => {
                self.dialer.superseded(id, survivor);
                self.resend_subscriptions(libp2p_peer, survivor, &endpoint);
            }
            None => self.dialer.dial_cut_short(id, "it refused us, or does not speak tine's protocol"),
        }
        if let Some(closed) = closed.filter(|it| it.has_session && !self.connections.has_session(it.peer)) {
            tracing::info!(peer = %closed.peer, "disconnected");
            self.hub.emit(Event::Disconnected { peer: closed.peer });
            self.dialer.disconnected(closed.peer);
        }
    }

    /// Gossipsub sends its subscriptions once, on a peer's first connection. If that was the one
    /// that closed, the peer may never have got them, or may have restarted since.
    fn resend_subscriptions(
        &mut self,
        peer_id: libp2p::PeerId,
        connection_id: ConnectionId,
        endpoint: &ConnectedPoint,
    ) {
        let first = ConnectionEstablished {
            peer_id,
            connection_id,
            endpoint,
            failed_addresses: &[],
            other_established: 0,
        };
        self.swarm.behaviour_mut().gossip.on_swarm_event(FromSwarm::ConnectionEstablished(first));
    }
}

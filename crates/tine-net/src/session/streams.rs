//! A libp2p behaviour that gives a connection the two long-lived streams of a session.
//!
//! The ready-made ones do not fit: `libp2p-stream` drops inbound streams under load, and
//! request-response opens a stream for each request and cannot push.

use std::{
    collections::VecDeque,
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use libp2p::{
    Multiaddr, PeerId, Stream, StreamProtocol,
    core::{
        Endpoint,
        transport::PortUse,
        upgrade::{InboundUpgrade, ReadyUpgrade, UpgradeInfo},
    },
    swarm::{
        ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
        NetworkBehaviour, NotifyHandler, SubstreamProtocol, ToSwarm, handler::ConnectionEvent,
    },
};
use tine_proto::Lane;
use tokio::time::{Sleep, sleep};

/// How long a stream may take to open, or wait for the other, on a slow link. Until then it keeps its
/// connection open.
const PAIRING_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection's control and bulk streams, or `None` if the peer does not speak our protocols.
#[derive(Debug)]
pub(crate) struct Opened {
    pub(crate) connection: ConnectionId,
    pub(crate) streams: Option<[Stream; 2]>,
}

#[derive(Default)]
pub(crate) struct SessionStreams {
    queue: VecDeque<ToSwarm<Opened, Open>>,
    /// While the node is offline, no connection is made for any protocol.
    pub(crate) refuse_all: bool,
}

/// Tells a handler to open both streams.
#[derive(Debug)]
pub(crate) struct Open;

impl SessionStreams {
    pub(crate) fn open(&mut self, peer_id: PeerId, connection: ConnectionId) {
        self.queue.push_back(ToSwarm::NotifyHandler {
            peer_id,
            handler: NotifyHandler::One(connection),
            event: Open,
        });
    }

    fn admit<T: Default>(&self) -> Result<T, ConnectionDenied> {
        if self.refuse_all { Err(ConnectionDenied::new("this node is offline")) } else { Ok(T::default()) }
    }
}

impl NetworkBehaviour for SessionStreams {
    type ConnectionHandler = Handler;
    type ToSwarm = Opened;

    fn handle_pending_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        self.admit()
    }

    fn handle_pending_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: Option<PeerId>,
        _: &[Multiaddr],
        _: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        self.admit()
    }

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        self.admit()
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        self.admit()
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(
        &mut self,
        _: PeerId,
        connection: ConnectionId,
        streams: Option<[Stream; 2]>,
    ) {
        self.queue.push_back(ToSwarm::GenerateEvent(Opened { connection, streams }));
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Opened, Open>> {
        self.queue.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

/// Reports one pair of streams, whichever side opened them.
#[derive(Default)]
pub(crate) struct Handler {
    to_open: Vec<Lane>,
    streams: [Option<Stream>; 2],
    unpaired: Option<Pin<Box<Sleep>>>,
    has_failed: bool,
    has_reported: bool,
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Open;
    type ToBehaviour = Option<[Stream; 2]>;
    type InboundProtocol = EitherLane;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Lane;

    fn listen_protocol(&self) -> SubstreamProtocol<EitherLane> {
        SubstreamProtocol::new(EitherLane, ()).with_timeout(PAIRING_TIMEOUT)
    }

    /// Requests the streams that are still to open, and then reports once: both streams, or `None` if one has failed
    /// or has waited too long for the other.
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Lane, Self::ToBehaviour>> {
        if let Some(lane) = self.to_open.pop() {
            let protocol =
                SubstreamProtocol::new(ReadyUpgrade::new(StreamProtocol::new(lane.protocol())), lane)
                    .with_timeout(PAIRING_TIMEOUT);
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
        }
        if self.streams.iter().any(Option::is_some) {
            let timer = self.unpaired.get_or_insert_with(|| Box::pin(sleep(PAIRING_TIMEOUT)));
            self.has_failed |= timer.as_mut().poll(cx).is_ready();
        }
        if !self.has_reported && (self.has_failed || self.streams.iter().all(Option::is_some)) {
            self.has_reported = true;
            self.unpaired = None;
            let [control, bulk] = std::mem::take(&mut self.streams);
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(control.zip(bulk).map(Into::into)));
        }
        Poll::Pending
    }

    fn on_behaviour_event(&mut self, Open: Open) {
        self.to_open = Lane::BOTH.into();
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<EitherLane, Self::OutboundProtocol, (), Lane>) {
        match event {
            _ if self.has_reported => {}
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                let (lane, stream) = inbound.protocol;
                self.streams[lane as usize] = Some(stream);
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                self.streams[outbound.info as usize] = Some(outbound.protocol);
            }
            ConnectionEvent::DialUpgradeError(_) => self.has_failed = true,
            _ => {}
        }
    }
}

pub(crate) struct EitherLane;

impl UpgradeInfo for EitherLane {
    type Info = &'static str;
    type InfoIter = [&'static str; 2];

    fn protocol_info(&self) -> Self::InfoIter {
        Lane::BOTH.map(Lane::protocol)
    }
}

impl InboundUpgrade<Stream> for EitherLane {
    type Output = (Lane, Stream);
    type Error = Infallible;
    type Future = std::future::Ready<Result<(Lane, Stream), Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: &'static str) -> Self::Future {
        let lane = if protocol == Lane::Bulk.protocol() { Lane::Bulk } else { Lane::Control };
        std::future::ready(Ok((lane, stream)))
    }
}

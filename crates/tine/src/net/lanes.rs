//! A libp2p behaviour that gives each connection its two long-lived streams.
//!
//! The ready-made ones do not fit: `libp2p-stream` drops inbound streams under load, and
//! request-response opens a stream for each request and cannot push.

use std::{
    collections::VecDeque,
    convert::Infallible,
    task::{Context, Poll},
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
        NetworkBehaviour, SubstreamProtocol, ToSwarm, handler::ConnectionEvent,
    },
};
use tine_proto::Lane;

/// A connection's control and bulk streams, or `None` if the peer does not speak our protocols.
#[derive(Debug)]
pub(crate) struct Opened {
    pub(crate) connection: ConnectionId,
    pub(crate) streams: Option<[Stream; 2]>,
}

#[derive(Default)]
pub(crate) struct Lanes {
    opened: VecDeque<Opened>,
}

impl NetworkBehaviour for Lanes {
    type ConnectionHandler = Handler;
    type ToSwarm = Opened;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new(Endpoint::Listener))
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        role: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::new(role))
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(
        &mut self,
        _: PeerId,
        connection: ConnectionId,
        streams: Option<[Stream; 2]>,
    ) {
        self.opened.push_back(Opened { connection, streams });
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Opened, Infallible>> {
        self.opened.pop_front().map_or(Poll::Pending, |opened| Poll::Ready(ToSwarm::GenerateEvent(opened)))
    }
}

/// The dialler opens both streams, once.
pub(crate) struct Handler {
    to_open: Vec<Lane>,
    streams: [Option<Stream>; 2],
    has_failed: bool,
    has_reported: bool,
}

impl Handler {
    fn new(role: Endpoint) -> Self {
        let to_open = if role.is_dialer() { Lane::BOTH.to_vec() } else { Vec::new() };
        Self { to_open, streams: [None, None], has_failed: false, has_reported: false }
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Option<[Stream; 2]>;
    type InboundProtocol = EitherLane;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Lane;

    fn listen_protocol(&self) -> SubstreamProtocol<EitherLane> {
        SubstreamProtocol::new(EitherLane, ())
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Lane, Self::ToBehaviour>> {
        if let Some(lane) = self.to_open.pop() {
            let protocol =
                SubstreamProtocol::new(ReadyUpgrade::new(StreamProtocol::new(lane.protocol())), lane);
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
        }
        if !self.has_reported && (self.has_failed || self.streams.iter().all(Option::is_some)) {
            self.has_reported = true;
            let [control, bulk] = std::mem::take(&mut self.streams);
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(control.zip(bulk).map(Into::into)));
        }
        Poll::Pending
    }

    fn on_behaviour_event(&mut self, never: Infallible) {
        match never {}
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

//! Wrappers that hide from two of libp2p's behaviours the events that they would mishandle.
//!
//! A *behaviour* is one protocol's part of libp2p, and the *swarm* runs them all. *AutoNAT* is the behaviour that has
//! peers dial us back, in a *probe*. Its *verdict* says whether we can be reached.

use std::{
    collections::HashSet,
    task::{Context, Poll},
};

use libp2p::{
    Multiaddr, PeerId, autonat,
    core::{Endpoint, transport::PortUse},
    relay,
    swarm::{
        ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
        THandlerOutEvent, ToSwarm, behaviour::ExternalAddrExpired,
    },
};

use crate::{Address, Transport, tuning::AUTONAT_ADDRESSES};

/// Decides what one behaviour sees of the swarm's events.
pub(crate) trait Filter: 'static {
    type Inner: NetworkBehaviour;

    fn pass_on(&mut self, event: FromSwarm, inner: &mut Self::Inner);
}

/// A behaviour behind its filter.
pub(crate) struct Filtered<F: Filter> {
    pub(crate) inner: F::Inner,
    filter: F,
}

impl<F: Filter + Default> Filtered<F> {
    pub(crate) fn new(inner: F::Inner) -> Self {
        Self { inner, filter: F::default() }
    }
}

/// The relay client forgets a reservation when its listener closes, and panics if the relay then grants or
/// renews the reservation. So this filter hides the closing, and the reservation lapses by itself.
#[derive(Default)]
pub(crate) struct RelayClient;

impl Filter for RelayClient {
    type Inner = relay::client::Behaviour;

    fn pass_on(&mut self, event: FromSwarm, inner: &mut Self::Inner) {
        if !matches!(event, FromSwarm::ListenerClosed(_)) {
            inner.on_swarm_event(event);
        }
    }
}

/// AutoNAT would put all our addresses into one message, which is refused if it is over 1,024 bytes. A server
/// dials only the IP address that it sees, so one address for each port is enough.
///
/// AutoNAT would also forget its verdict whenever we stop advertising the very address that it has confirmed.
#[derive(Default)]
pub(crate) struct Autonat {
    ports: HashSet<(Transport, u16)>,
    /// How many of `ports` come from what peers have observed, and not from our own listeners.
    observed: usize,
    /// The address that AutoNAT was last given to probe.
    last: Option<Multiaddr>,
}

impl Autonat {
    /// Gives AutoNAT an address to probe, and returns whether it did. A peer dials back only the IP address that it
    /// sees, so only a direct IP address with a new transport and port is worth giving. Their number is limited to
    /// what fits in one request.
    fn offer(&mut self, address: &Multiaddr, inner: &mut autonat::Behaviour) -> bool {
        let Some(address) = Address::checked(address.clone()).map(|address| address.without_peer()) else {
            return false;
        };
        let should_probe = address.transport() != Transport::Relay
            && self.ports.len() < AUTONAT_ADDRESSES
            && address.socket().is_some_and(|socket| self.ports.insert((address.transport(), socket.port())));
        if should_probe {
            self.last = Some(address.0.clone());
            inner.probe_address(address.0);
        }
        should_probe
    }
}

impl Filter for Autonat {
    type Inner = autonat::Behaviour;

    /// Lets AutoNAT see a new address only through `offer`, and hides from it that an address has expired.
    fn pass_on(&mut self, event: FromSwarm, inner: &mut Self::Inner) {
        match event {
            FromSwarm::NewListenAddr(new) => _ = self.offer(new.addr, inner),
            FromSwarm::NewExternalAddrCandidate(observed) => {
                // Addresses that peers report may take only half of the places, which leaves room for our
                // listeners.
                if self.observed < AUTONAT_ADDRESSES / 2 && self.offer(observed.addr, inner) {
                    self.observed += 1;
                }
            }
            // Hidden, so that AutoNAT keeps its verdict.
            FromSwarm::ExpiredListenAddr(_) | FromSwarm::ExternalAddrExpired(_) => {}
            other => inner.on_swarm_event(other),
        }
    }
}

impl Filtered<Autonat> {
    /// Makes AutoNAT probe again, since its verdict may not hold once we are on another network. It is told that
    /// its confirmed address has expired or, if it has none, is given the last address once more.
    pub(crate) fn ask_again(&mut self) {
        if let Some(addr) = self.inner.public_address().cloned() {
            self.inner.on_swarm_event(FromSwarm::ExternalAddrExpired(ExternalAddrExpired { addr: &addr }));
        } else if let Some(address) = self.filter.last.clone() {
            self.inner.probe_address(address);
        }
    }
}

impl<F: Filter> NetworkBehaviour for Filtered<F> {
    type ConnectionHandler = THandler<F::Inner>;
    type ToSwarm = <F::Inner as NetworkBehaviour>::ToSwarm;

    fn on_swarm_event(&mut self, event: FromSwarm) {
        self.filter.pass_on(event, &mut self.inner);
    }

    fn handle_pending_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: Option<PeerId>,
        addresses: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        self.inner.handle_pending_outbound_connection(id, peer, addresses, role)
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_inbound_connection(id, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port_use: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_outbound_connection(id, peer, address, role, port_use)
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: THandlerOutEvent<Self>) {
        self.inner.on_connection_handler_event(peer, id, event);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, THandlerInEvent<Self>>> {
        self.inner.poll(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::StreamExt;
    use libp2p::{
        Swarm, SwarmBuilder,
        autonat::{Event, OutboundProbeEvent},
        core::transport::ListenerId,
        multiaddr::Protocol,
        noise,
        swarm::{SwarmEvent, behaviour::NewListenAddr},
        tcp, yamux,
    };

    use super::*;
    use crate::tuning;

    fn autonat(key: &libp2p::identity::Keypair) -> autonat::Behaviour {
        let config = autonat::Config { boot_delay: Duration::from_millis(100), ..tuning::autonat() };
        autonat::Behaviour::new(key.public().to_peer_id(), config)
    }

    async fn listening<B: NetworkBehaviour>(
        behaviour: impl FnOnce(&libp2p::identity::Keypair) -> B,
    ) -> (Swarm<B>, Multiaddr) {
        let builder = SwarmBuilder::with_new_identity().with_tokio();
        let builder =
            builder.with_tcp(tcp::Config::default(), noise::Config::new, yamux::Config::default).unwrap();
        let mut swarm = builder.with_behaviour(behaviour).unwrap().build();
        swarm.listen_on("/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
        loop {
            if let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await {
                return (swarm, address);
            }
        }
    }

    /// Has a server dial back a node that also listens on `interfaces` more loopback addresses. Gives the
    /// node, and the address that was confirmed if one was.
    async fn probe<B: NetworkBehaviour<ToSwarm = Event>>(
        wrap: fn(autonat::Behaviour) -> B,
        interfaces: u8,
    ) -> (Swarm<B>, Option<Multiaddr>) {
        let (mut server, server_address) = listening(autonat).await;
        tokio::spawn(async move { while server.next().await.is_some() {} });
        let (mut node, own) = listening(|key| wrap(autonat(key))).await;
        for number in 0..interfaces {
            let addr = own.replace(0, |_| Some(Protocol::Ip4([127, 0, 1, number].into()))).unwrap();
            let event = NewListenAddr { listener_id: ListenerId::next(), addr: &addr };
            node.behaviour_mut().on_swarm_event(FromSwarm::NewListenAddr(event));
        }
        node.dial(server_address).unwrap();
        loop {
            match tokio::time::timeout(Duration::from_secs(60), node.select_next_some()).await.unwrap() {
                SwarmEvent::ExternalAddrConfirmed { address } => return (node, Some(address)),
                SwarmEvent::Behaviour(Event::OutboundProbe(OutboundProbeEvent::Error {
                    peer: Some(_),
                    ..
                })) => {
                    return (node, None);
                }
                _ => {}
            }
        }
    }

    /// Asks a relay for a place, and gives that up before the relay has answered.
    async fn give_up_a_pending_reservation<B>(wrap: fn(relay::client::Behaviour) -> B)
    where
        B: NetworkBehaviour<ToSwarm = relay::client::Event>,
    {
        let (mut server, address) = listening(|key| {
            let mut server = relay::Behaviour::new(key.public().to_peer_id(), tuning::relay_server(1));
            server.set_status(Some(relay::Status::Enable));
            server
        })
        .await;
        server.add_external_address(address.clone());
        let circuit = address.with(Protocol::P2p(*server.local_peer_id())).with(Protocol::P2pCircuit);
        tokio::spawn(async move { while server.next().await.is_some() {} });

        let builder = SwarmBuilder::with_new_identity().with_tokio();
        let builder =
            builder.with_tcp(tcp::Config::default(), noise::Config::new, yamux::Config::default).unwrap();
        let builder = builder.with_relay_client(noise::Config::new, yamux::Config::default).unwrap();
        let mut node = builder.with_behaviour(|_, client| wrap(client)).unwrap().build();
        let listener = node.listen_on(circuit).unwrap();
        loop {
            match tokio::time::timeout(Duration::from_secs(60), node.select_next_some()).await.unwrap() {
                SwarmEvent::ConnectionEstablished { .. } => assert!(node.remove_listener(listener)),
                SwarmEvent::Behaviour(relay::client::Event::ReservationReqAccepted { .. }) => return,
                _ => {}
            }
        }
    }

    #[tokio::test]
    async fn a_relay_may_grant_a_place_that_has_been_given_up() {
        give_up_a_pending_reservation(Filtered::<RelayClient>::new).await;
    }

    #[tokio::test]
    #[should_panic = "Relay connection exist"]
    async fn libp2p_still_needs_the_filter_for_that() {
        give_up_a_pending_reservation(|bare| bare).await;
    }

    #[tokio::test]
    async fn a_node_with_many_addresses_gets_a_verdict() {
        assert!(probe(Filtered::<Autonat>::new, 200).await.1.is_some());
        assert!(probe(|bare| bare, 200).await.1.is_none(), "libp2p no longer needs the filter");
    }

    #[tokio::test]
    async fn the_verdict_outlives_the_confirmed_address_until_the_network_changes() {
        let (mut node, confirmed) = probe(Filtered::<Autonat>::new, 0).await;
        node.remove_external_address(&confirmed.unwrap());
        assert!(node.behaviour().inner.nat_status().is_public());
        node.behaviour_mut().ask_again();
        assert!(!node.behaviour().inner.nat_status().is_public());

        let (mut bare, confirmed) = probe(|bare| bare, 0).await;
        bare.remove_external_address(&confirmed.unwrap());
        assert!(!bare.behaviour().nat_status().is_public(), "libp2p no longer needs the filter");
    }
}

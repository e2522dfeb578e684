//! The libp2p stack: transports and behaviours.

use libp2p::{
    Transport as _,
    allow_block_list::{self, AllowedPeers, BlockedPeers},
    autonat, connection_limits,
    core::{
        muxing::StreamMuxerBox,
        transport::{Boxed, timeout::TransportTimeout},
        upgrade::Version,
    },
    dcutr, identify,
    identity::Keypair,
    mdns, noise, ping, quic, relay,
    swarm::{
        ConnectionId, NetworkBehaviour,
        behaviour::toggle::Toggle,
        dial_opts::{DialOpts, PeerCondition},
    },
    tcp,
};
use tine_feed::NodeKey;

use crate::{
    Address, IsFollowed, Settings, Transport,
    dns::{self, LookUp, Resolving},
    explain,
    filters::{Autonat, Filtered, RelayClient},
    gossip::Gossip,
    ids::to_libp2p,
    panics::Spawner,
    providers::{Kademlia, kademlia},
    relaying::Relaying,
    session::SessionStreams,
    tuning,
};

pub(crate) type Swarm = libp2p::Swarm<Behaviour>;
pub(crate) type BuildError = Box<dyn std::error::Error + Send + Sync>;
type Connections = Boxed<(libp2p::PeerId, StreamMuxerBox)>;

/// The behaviours that refuse connections come first, so that no protocol ever sees a refused connection.
#[derive(NetworkBehaviour)]
pub(crate) struct Behaviour {
    pub(crate) blocked: allow_block_list::Behaviour<BlockedPeers>,
    allowed: Toggle<allow_block_list::Behaviour<AllowedPeers>>,
    pub(crate) streams: SessionStreams,
    limits: connection_limits::Behaviour,
    pub(crate) gossip: Gossip,
    /// Finds connections that died silently, and keeps NAT mappings open. A light node has no ping, since its
    /// beat does both jobs. Its peers stop pinging it when they find that it lacks the protocol.
    ping: Toggle<ping::Behaviour>,
    identify: identify::Behaviour,
    pub(crate) kad: Toggle<Kademlia>,
    mdns: Toggle<mdns::tokio::Behaviour>,
    pub(crate) autonat: Filtered<Autonat>,
    relay_client: Filtered<RelayClient>,
    pub(crate) relay_server: Toggle<relay::Behaviour>,
    dcutr: dcutr::Behaviour,
}

/// Makes the swarm, which is libp2p's object for all connections and protocols, with the protocols that `settings`
/// ask for. It does not listen yet.
pub(crate) fn build(
    key: &NodeKey,
    settings: &Settings,
    is_followed: IsFollowed,
    relaying: &Relaying,
    spawner: Spawner,
) -> Result<Swarm, BuildError> {
    let keypair = Keypair::ed25519_from_bytes(&mut *key.seed())?;
    let me = keypair.public().to_peer_id();
    let (relayed, relay_client) = relay::client::new(me);
    let transport = transport(&keypair, relayed, dns::system_lookup)?;

    let allowed = settings.allowed.as_ref().map(|peers| {
        let mut allowed = allow_block_list::Behaviour::<AllowedPeers>::default();
        for peer in peers.iter().filter_map(|&peer| to_libp2p(peer)) {
            allowed.allow_peer(peer);
        }
        allowed
    });
    let may_relay = settings.relay_server || settings.serves_others;
    let relay_server = may_relay.then(|| relaying.server(me, settings.max_peers));
    let behaviour = Behaviour {
        blocked: Default::default(),
        allowed: allowed.into(),
        limits: connection_limits::Behaviour::new(tuning::connection_limits(settings.max_peers)),
        streams: SessionStreams::default(),
        gossip: Gossip::new(is_followed)?,
        ping: (!settings.is_light).then(|| ping::Behaviour::new(tuning::ping())).into(),
        identify: identify::Behaviour::new(tuning::identify(&keypair, getrandom::u64().unwrap_or_default())),
        kad: settings.dht.then(|| kademlia(me, settings.is_light)).into(),
        mdns: settings.mdns.then(|| mdns::tokio::Behaviour::new(tuning::mdns(), me)).transpose()?.into(),
        // A light node does not ask to be dialled back, since each probe would wake its radio.
        autonat: Filtered::new(autonat::Behaviour::new(
            me,
            autonat::Config { use_connected: !settings.is_light, ..tuning::autonat() },
        )),
        relay_client: Filtered::new(relay_client),
        relay_server: relay_server.into(),
        dcutr: dcutr::Behaviour::new(me),
    };
    Ok(Swarm::new(transport, behaviour, me, tuning::swarm(spawner)))
}

/// Starts one dial to addresses of one peer and one transport, even if the peer is connected. Without a peer id,
/// libp2p can dial only one address, so the first is used.
pub(crate) fn dial(swarm: &mut Swarm, addresses: &[&Address]) -> Result<ConnectionId, String> {
    let first = addresses.first().ok_or("there is no address")?;
    // libp2p dials from the listening port by default. Two TCP peers that dial each other at once would then get a
    // single connection, on which both start the handshake.
    let needs_new_port = first.transport() == Transport::Tcp;
    let options = match first.peer().and_then(to_libp2p) {
        Some(peer) => {
            let all = addresses.iter().map(|address| address.0.clone()).collect();
            let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(all);
            if needs_new_port { options.allocate_new_port() } else { options }.build()
        }
        None => {
            let options = DialOpts::unknown_peer_id().address(first.0.clone());
            if needs_new_port { options.allocate_new_port() } else { options }.build()
        }
    };
    let connection = options.connection_id();
    swarm.dial(options).map(|()| connection).map_err(|error| explain::dial_failure(&error))
}

/// Combines relay circuits, TCP and QUIC into one transport, which resolves names by `look_up` and limits the time
/// of a dial.
fn transport(
    keypair: &Keypair,
    relayed: relay::client::Transport,
    look_up: LookUp,
) -> Result<Connections, noise::Error> {
    let quic = quic::tokio::Transport::new(tuning::quic(keypair));
    let quic = quic.map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let tcp = secure(tcp::tokio::Transport::new(tuning::tcp()), keypair)?;
    let direct = Resolving::new(tcp.or_transport(quic).map(|either, _| either.into_inner()).boxed(), look_up);
    let any = secure(relayed, keypair)?.or_transport(direct).map(|either, _| either.into_inner());
    Ok(TransportTimeout::with_outgoing_timeout(any, tuning::DIAL_TIMEOUT).boxed())
}

/// Noise and Yamux, over a plain stream of bytes.
fn secure<T>(transport: T, keypair: &Keypair) -> Result<Connections, noise::Error>
where
    T: libp2p::Transport<Output: futures::AsyncRead + futures::AsyncWrite + Send + Unpin>,
    T: libp2p::Transport<Error: Send + Sync, Dial: Send, ListenerUpgrade: Send> + Send + Unpin + 'static,
{
    let secured = transport.upgrade(Version::V1Lazy).authenticate(noise::Config::new(keypair)?);
    Ok(secured.multiplex(tuning::yamux()).timeout(tuning::HANDSHAKE_TIMEOUT).boxed())
}

#[cfg(test)]
mod tests {
    use std::{future::pending, net::IpAddr, time::Duration};

    use futures::FutureExt;
    use libp2p::core::{
        Endpoint,
        transport::{self, PortUse},
    };

    use super::*;

    async fn failure_of(address: &str, look_up: LookUp) -> String {
        let keypair = Keypair::generate_ed25519();
        let (relayed, _client) = relay::client::new(keypair.public().to_peer_id());
        let options = transport::DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
        let dial = transport(&keypair, relayed, look_up).unwrap().dial(address.parse().unwrap(), options);
        let outcome =
            tokio::time::timeout(Duration::from_secs(60), dial.unwrap()).await.expect("it never ended");
        explain::innermost(&outcome.map(drop).unwrap_err())
    }

    #[tokio::test]
    async fn a_name_with_no_usable_record_is_an_error() {
        let none: LookUp = |_| async { Ok(Vec::new()) }.boxed();
        let only_ipv4: LookUp = |_| async { Ok(vec![IpAddr::from([127, 0, 0, 1])]) }.boxed();
        for (address, look_up) in
            [("/dns/peer.test/tcp/1", none), ("/dns6/peer.test/udp/1/quic-v1", only_ipv4)]
        {
            assert!(failure_of(address, look_up).await.contains("no IP address"));
        }
    }

    #[tokio::test]
    async fn a_lookup_that_never_ends_does_not_keep_its_dial_for_ever() {
        assert_eq!(failure_of("/dns/peer.test/tcp/1", |_| pending().boxed()).await, "no answer in time");
    }
}

//! The libp2p stack: transports and behaviours.

use std::time::Duration;

use libp2p::{
    Transport,
    allow_block_list::{self, AllowedPeers, BlockedPeers},
    autonat, connection_limits,
    core::{muxing::StreamMuxerBox, transport::Boxed, upgrade::Version},
    dcutr, dns, identify,
    identity::Keypair,
    mdns, noise, ping, quic, relay,
    swarm::{self, NetworkBehaviour, behaviour::toggle::Toggle},
    tcp, yamux,
};
use tine_feed::NodeKey;
use tine_store::Reader;

use super::{Settings, discovery, gossip::Gossip, lanes::Lanes, reach, to_libp2p};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A session's streams keep its connection open. This ends those made for a lookup or a probe.
const SESSIONLESS_TIMEOUT: Duration = Duration::from_secs(10);
/// How many such connections there may be in each direction, beside those of sessions.
const PASSING_CONNECTIONS: u32 = 32;
const HANDSHAKES: u32 = 32;
const MAX_STREAMS: u8 = 128;

pub(super) type Swarm = libp2p::Swarm<Behaviour>;
type Connections = Boxed<(libp2p::PeerId, StreamMuxerBox)>;

/// The gates come first, so that no protocol ever sees a connection that they refuse.
#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub(super) blocked: allow_block_list::Behaviour<BlockedPeers>,
    allowed: Toggle<allow_block_list::Behaviour<AllowedPeers>>,
    pub(super) lanes: Lanes,
    limits: connection_limits::Behaviour,
    pub(super) gossip: Gossip,
    /// Finds connections that died without a word, and keeps NAT mappings open.
    ping: ping::Behaviour,
    identify: identify::Behaviour,
    pub(super) kad: Toggle<discovery::Kademlia>,
    mdns: Toggle<mdns::tokio::Behaviour>,
    autonat: autonat::Behaviour,
    relay_client: relay::client::Behaviour,
    relay_server: Toggle<relay::Behaviour>,
    dcutr: dcutr::Behaviour,
}

pub(super) fn build(
    key: &NodeKey,
    settings: &Settings,
    store: Reader,
) -> Result<Swarm, Box<dyn std::error::Error + Send + Sync>> {
    let keypair = Keypair::ed25519_from_bytes(&mut *key.seed())?;
    let me = keypair.public().to_peer_id();
    let direct = match dns::tokio::Transport::system(direct(&keypair)?) {
        Ok(resolving) => resolving.boxed(),
        Err(error) => {
            tracing::warn!(%error, "no DNS configuration; only IP addresses can be dialled");
            direct(&keypair)?
        }
    };
    let (relayed, relay_client) = relay::client::new(me);
    let transport =
        secure(relayed, &keypair)?.or_transport(direct).map(|either, _| either.into_inner()).boxed();

    let allowed = settings.allowed.as_ref().map(|peers| {
        let mut allowed = allow_block_list::Behaviour::<AllowedPeers>::default();
        peers.iter().filter_map(|&peer| to_libp2p(peer)).for_each(|peer| _ = allowed.allow_peer(peer));
        allowed
    });
    let each_way = u32::try_from(settings.max_peers).unwrap_or(u32::MAX).saturating_add(PASSING_CONNECTIONS);
    let limits = connection_limits::ConnectionLimits::default()
        .with_max_pending_incoming(Some(HANDSHAKES))
        .with_max_pending_outgoing(Some(HANDSHAKES))
        .with_max_established_incoming(Some(each_way))
        .with_max_established_outgoing(Some(each_way))
        .with_max_established_per_peer(Some(8));
    let identity = identify::Config::new("/tine/1".into(), keypair.public())
        .with_agent_version(concat!("tine/", env!("CARGO_PKG_VERSION")).into())
        .with_push_listen_addr_updates(true)
        .with_interval(Duration::from_secs(30 * 60))
        .with_cache_size(0);

    let behaviour = Behaviour {
        blocked: Default::default(),
        allowed: allowed.into(),
        limits: connection_limits::Behaviour::new(limits),
        lanes: Lanes::default(),
        gossip: Gossip::new(store)?,
        ping: ping::Behaviour::new(
            ping::Config::new().with_interval(Duration::from_secs(10)).with_timeout(Duration::from_secs(15)),
        ),
        identify: identify::Behaviour::new(identity),
        kad: settings.dht.then(|| discovery::kademlia(me)).into(),
        mdns: settings.mdns.then(|| mdns::tokio::Behaviour::new(Default::default(), me)).transpose()?.into(),
        autonat: reach::autonat(me),
        relay_client,
        relay_server: settings.relay_server.then(|| reach::relay_server(me, settings.max_peers)).into(),
        dcutr: dcutr::Behaviour::new(me),
    };
    let config = swarm::Config::with_tokio_executor().with_idle_connection_timeout(SESSIONLESS_TIMEOUT);
    Ok(Swarm::new(transport, behaviour, me, config))
}

fn direct(keypair: &Keypair) -> Result<Connections, noise::Error> {
    let mut config = quic::Config::new(keypair);
    config.max_concurrent_stream_limit = MAX_STREAMS.into();
    let quic = quic::tokio::Transport::new(config).map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let tcp = secure(tcp::tokio::Transport::new(tcp::Config::default()), keypair)?;
    Ok(tcp.or_transport(quic).map(|either, _| either.into_inner()).boxed())
}

/// Noise and Yamux, over a plain stream of bytes.
fn secure<T>(transport: T, keypair: &Keypair) -> Result<Connections, noise::Error>
where
    T: Transport<Output: futures::AsyncRead + futures::AsyncWrite + Send + Unpin> + Send + Unpin + 'static,
    T: Transport<Error: Send + Sync, Dial: Send, ListenerUpgrade: Send>,
{
    let secured = transport.upgrade(Version::V1Lazy).authenticate(noise::Config::new(keypair)?);
    // Each stream can make us buffer 256 KiB. A relay's circuits and the DHT's queries fit in these.
    let mut muxer = yamux::Config::default();
    muxer.set_max_num_streams(MAX_STREAMS.into());
    Ok(secured.multiplex(muxer).timeout(HANDSHAKE_TIMEOUT).boxed())
}

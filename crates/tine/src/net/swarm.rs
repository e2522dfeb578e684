//! The libp2p stack: transports and behaviours.

use std::time::Duration;

use libp2p::{
    Transport,
    core::{muxing::StreamMuxerBox, transport::Boxed, upgrade::Version},
    dns, gossipsub,
    identity::Keypair,
    noise, ping, quic,
    swarm::{self, NetworkBehaviour},
    tcp, yamux,
};
use tine_feed::NodeKey;

use super::{gossip, lanes::Lanes};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A session's streams keep its connection open. This ends connections that never get one.
const SESSIONLESS_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) type Swarm = libp2p::Swarm<Behaviour>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    pub(super) lanes: Lanes,
    pub(super) gossip: gossipsub::Behaviour,
    /// Finds connections that died without a word, and keeps NAT mappings open.
    pub(super) ping: ping::Behaviour,
}

pub(super) fn build(key: &NodeKey) -> Result<Swarm, String> {
    let keypair = Keypair::ed25519_from_bytes(&mut *key.seed()).map_err(|error| error.to_string())?;
    let transport = match dns::tokio::Transport::system(transport(&keypair)?) {
        Ok(resolving) => resolving.boxed(),
        Err(error) => {
            tracing::warn!(%error, "no DNS configuration; only IP addresses can be dialled");
            transport(&keypair)?
        }
    };
    let behaviour =
        Behaviour { lanes: Lanes::default(), gossip: gossip::behaviour()?, ping: Default::default() };
    let config = swarm::Config::with_tokio_executor().with_idle_connection_timeout(SESSIONLESS_TIMEOUT);
    Ok(Swarm::new(transport, behaviour, keypair.public().to_peer_id(), config))
}

fn transport(keypair: &Keypair) -> Result<Boxed<(libp2p::PeerId, StreamMuxerBox)>, String> {
    let mut muxer = yamux::Config::default();
    muxer.set_max_num_streams(64);
    let tcp = tcp::tokio::Transport::new(tcp::Config::default())
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(keypair).map_err(|error| error.to_string())?)
        .multiplex(muxer)
        .timeout(HANDSHAKE_TIMEOUT)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    let mut config = quic::Config::new(keypair);
    config.max_concurrent_stream_limit = 64;
    let quic = quic::tokio::Transport::new(config).map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    Ok(tcp.or_transport(quic).map(|either, _| either.into_inner()).boxed())
}

//! Every limit and time-out of libp2p that tine has reason to set, with that reason.
//!
//! The slowest network link that tine plans for carries 32 kbit/s with a round trip of 600 ms, and has some
//! seconds of entries queued on it. The *first release* is tine's own, whose nodes may still be among our peers.

use std::{
    num::{NonZeroU8, NonZeroU32},
    time::Duration,
};

use libp2p::{
    StreamProtocol, autonat,
    connection_limits::ConnectionLimits,
    gossipsub::{self, IdentTopic, MessageId, PeerScoreParams, TopicScoreParams, ValidationMode},
    identify,
    identity::Keypair,
    kad, mdns, ping, quic, relay,
    swarm::{self, Executor},
    tcp, yamux,
};
use tine_proto::{Announcement, Shard};

pub(crate) const KAD_PROTOCOL: StreamProtocol = StreamProtocol::new("/tine/kad/1");
/// Three round trips, each behind what is queued on a slow link.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// For all of one dial: looking up a name, reaching a relay, and the handshake.
pub(crate) const DIAL_TIMEOUT: Duration = Duration::from_secs(30);
/// The most addresses in a request to AutoNAT. Each takes at most 26 of the 1,024 bytes that a request may
/// have.
pub(crate) const AUTONAT_ADDRESSES: usize = 16;
/// Each stream can make us buffer 256 KiB. A relay's circuits and the DHT's queries fit in these.
const MAX_STREAMS: u8 = 128;
/// In the agent version, this marker precedes a random number that is new at each start.
const RUN_MARKER: &str = " run/";

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

const fn minutes(count: u64) -> Duration {
    seconds(60 * count)
}

const fn hours(count: u64) -> Duration {
    minutes(60 * count)
}

pub(crate) fn swarm(executor: impl Executor + Send + 'static) -> swarm::Config {
    swarm::Config::with_executor(executor)
        // A session's streams keep its connection open. This ends those made for a lookup or a probe.
        .with_idle_connection_timeout(seconds(10))
        // All of a peer's addresses at once, so that a dead one delays no other.
        .with_dial_concurrency_factor(NonZeroU8::MIN.saturating_add(crate::MAX_ADDRESSES as u8))
        .with_max_negotiating_inbound_streams(MAX_STREAMS.into())
}

pub(crate) fn connection_limits(max_peers: usize) -> ConnectionLimits {
    // Beside the connections of sessions, there are short-lived ones for lookups and probes.
    let each_way = u32::try_from(max_peers).unwrap_or(u32::MAX).saturating_add(32);
    ConnectionLimits::default()
        // Strangers can start these, and each takes a file descriptor.
        .with_max_pending_incoming(Some(32))
        // The dialer's own dials on each transport, with room for the DHT's and a caller's.
        .with_max_pending_outgoing(Some(128))
        .with_max_established_incoming(Some(each_way))
        .with_max_established_outgoing(Some(each_way))
        // Each transport in each direction, and a probe or two.
        .with_max_established_per_peer(Some(8))
}

pub(crate) fn tcp() -> tcp::Config {
    // A head must not wait for the acknowledgement of the one before.
    tcp::Config::default().nodelay(true)
}

/// libp2p lets nothing else be set. A stream's window starts at 256 KiB, and grows while it is too small.
pub(crate) fn yamux() -> yamux::Config {
    let mut config = yamux::Config::default();
    config.set_max_num_streams(MAX_STREAMS.into());
    config
}

pub(crate) fn quic(keypair: &Keypair) -> quic::Config {
    let mut config = quic::Config::new(keypair);
    config.handshake_timeout = HANDSHAKE_TIMEOUT;
    // Longer than a session tolerates silence, so that a tunnel or a full queue does not end the connection
    // sooner.
    config.max_idle_timeout = 45_000;
    // The shorter idle time-out of the two ends counts, and the first release has 10 s.
    config.keep_alive_interval = seconds(5);
    config.max_concurrent_stream_limit = MAX_STREAMS.into();
    // The sender keeps at most 10 MB in transit, which libp2p does not let us raise. More here would be no use.
    config.max_stream_data = 10_000_000;
    // More than one stream's, so that entries cannot shut out the control lane.
    config.max_connection_data = 15_000_000;
    config
}

/// A connection is given up after two failures in a row, unless its session is still hearing from the peer.
pub(crate) fn ping() -> ping::Config {
    // Often enough for the NATs that forget a mapping after 30 s.
    ping::Config::new().with_interval(seconds(10)).with_timeout(seconds(15))
}

pub(crate) fn identify(keypair: &Keypair, run: u64) -> identify::Config {
    identify::Config::new("/tine/1".into(), keypair.public())
        .with_agent_version(format!("tine/{}{RUN_MARKER}{run:016x}", env!("CARGO_PKG_VERSION")))
        // Changes are pushed, so there is little need to ask again. Asking wakes a light node's radio.
        .with_push_listen_addr_updates(true)
        .with_interval(hours(12))
        // We keep the addresses that we want ourselves.
        .with_cache_size(0)
}

/// Whether an agent version has the number of its run. Every release after the first sends one.
pub(crate) fn has_run_number(agent_version: &str) -> bool {
    agent_version.contains(RUN_MARKER)
}

pub(crate) fn kademlia(is_light: bool) -> kad::Config {
    let mut config = kad::Config::new(KAD_PROTOCOL);
    config
        // Only addresses that we have checked go into the routing table.
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        // Long enough to get past one server whose dial times out.
        .set_query_timeout(DIAL_TIMEOUT + seconds(15))
        // An answer of 20 peers takes seconds on a slow link.
        .set_substreams_timeout(seconds(20))
        // 20 providers and 20 closer peers, with 12 addresses each.
        .set_max_packet_size(64 << 10)
        // Holders publish every 12 hours, so a record outlives three failures.
        .set_provider_record_ttl(Some(hours(48)))
        // Keeps the routing table fresh at the cost of a few queries. A light node answers nobody from it.
        .set_periodic_bootstrap_interval((!is_light).then_some(minutes(5)))
        // Discovery republishes at its own pace, and tine stores no values.
        .set_provider_publication_interval(None)
        .set_publication_interval(None)
        .set_replication_interval(None);
    config
}

pub(crate) fn mdns() -> mdns::Config {
    // It also asks at once when it starts and on each new interface. One address family is enough on a LAN.
    mdns::Config { query_interval: minutes(5), ttl: minutes(6), enable_ipv6: false }
}

/// AutoNAT has a peer, the *server*, dial us back. Its *verdict* says whether we can be reached.
pub(crate) fn autonat() -> autonat::Config {
    autonat::Config {
        // The server's dial must be able to time out first, or we would never hear that we are unreachable.
        timeout: DIAL_TIMEOUT + seconds(10),
        // A link should soon carry the right addresses.
        boot_delay: seconds(2),
        retry_interval: seconds(5),
        // Once three more peers have agreed, a verdict is only checked now and then.
        confidence_max: 3,
        refresh_interval: minutes(15),
        throttle_server_period: minutes(1),
        use_connected: true,
        // As a server: how much dialling others can make us do.
        max_peer_addresses: AUTONAT_ADDRESSES,
        throttle_clients_global_max: 30,
        throttle_clients_peer_max: 3,
        throttle_clients_period: seconds(1),
        // A network may be all on one LAN. A server dials back only the IP address that asked.
        only_global_ips: false,
    }
}

/// How often something may happen: `burst` times at once, and once more after each `interval`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Allowance {
    pub(crate) burst: u32,
    pub(crate) interval: Duration,
}

impl Allowance {
    fn limit(self) -> NonZeroU32 {
        NonZeroU32::new(self.burst).unwrap_or(NonZeroU32::MIN)
    }
}

/// The circuits that our relay grants one peer. Those to a peer that is away count too.
const CIRCUITS: Allowance = Allowance { burst: 120, interval: Duration::from_millis(500) };
/// The share of `CIRCUITS` that redials may use. The rest is kept for dials to peers that are online.
pub(crate) const REDIALS: Allowance = Allowance { burst: 30, interval: seconds(1) };
/// The share for redials on a relay of the first release, which grants 30 circuits and then one in two minutes.
pub(crate) const FIRST_RELEASE_REDIALS: Allowance = Allowance { burst: 10, interval: minutes(3) };

/// The limits of our relay. A *reservation* lets a peer be dialled through us, and a *circuit* is one connection that
/// we carry.
pub(crate) fn relay_server(max_peers: usize) -> relay::Config {
    // A carrier's NAT puts many peers behind one IP address.
    let circuits_of_ip = Allowance { burst: 1200, interval: Duration::from_millis(50) };
    let reservations = Allowance { burst: 30, interval: seconds(10) };
    let reservations_of_ip = Allowance { burst: 300, interval: seconds(1) };
    let config = relay::Config {
        max_reservations: max_peers,
        // A peer that has moved makes a new one while its dead connections linger.
        max_reservations_per_peer: 4,
        reservation_duration: hours(1),
        max_circuits: max_peers.saturating_mul(4),
        // Half the streams of its connection, and more than the sessions that it keeps by default.
        max_circuits_per_peer: usize::from(MAX_STREAMS / 2),
        // Enough to sync through. The defaults are two minutes and 128 KiB.
        max_circuit_duration: hours(24),
        max_circuit_bytes: 16 << 30,
        reservation_rate_limiters: Vec::new(),
        circuit_src_rate_limiters: Vec::new(),
    };
    config
        .circuit_src_per_peer(CIRCUITS.limit(), CIRCUITS.interval)
        .circuit_src_per_ip(circuits_of_ip.limit(), circuits_of_ip.interval)
        .reservation_rate_per_peer(reservations.limit(), reservations.interval)
        .reservation_rate_per_ip(reservations_of_ip.limit(), reservations_of_ip.interval)
}

pub(crate) fn gossipsub() -> Result<gossipsub::Config, gossipsub::ConfigBuilderError> {
    gossipsub::ConfigBuilder::default()
        .protocol_id("/tine/gossip/1", gossipsub::Version::V1_1)
        // Announcements carry their author's signature, and need no other.
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| {
            let mut hasher = blake3::Hasher::new();
            hasher.update(&message.data).update(message.topic.as_str().as_bytes());
            MessageId::new(&hasher.finalize().as_bytes()[..16])
        })
        // This limit applies to the whole read buffer, which can hold several messages.
        .max_transmit_size(8 * Announcement::MAX_SIZE)
        // An id takes 18 bytes. The first release sends up to 5,000 at once, and reads only 16 KiB of them.
        .max_control_messages_sent(800)
        .max_control_message_size(96 << 10)
        // A busy peer offers ids on every shard in each heartbeat.
        .max_ihave_messages_heartbeat(2 * Shard::all().count())
        // The mesh forms, and mends itself, in under a second.
        .heartbeat_initial_delay(Duration::from_millis(100))
        .heartbeat_interval(Duration::from_millis(700))
        // What a slow peer cannot take soon is dropped, since announcements are repeated.
        .connection_handler_queue_len(1024)
        .publish_queue_duration(seconds(5))
        .forward_queue_duration(seconds(1))
        // An announcement that is repeated has a new round, and so a new id.
        .duplicate_cache_time(minutes(1))
        .build()
}

/// How gossipsub scores peers: only invalid messages count against one. Its other measures would punish honest nodes.
/// Shards are often silent, nodes share addresses behind NATs and have slow links, and a node that restarts asks to
/// rejoin the mesh sooner than gossipsub allows.
pub(crate) fn gossip_scoring() -> PeerScoreParams {
    let only_validity = TopicScoreParams {
        topic_weight: 1.0,
        time_in_mesh_weight: 0.0,
        first_message_deliveries_weight: 0.0,
        mesh_message_deliveries_weight: 0.0,
        mesh_failure_penalty_weight: 0.0,
        invalid_message_deliveries_weight: -100.0,
        invalid_message_deliveries_decay: 0.99,
        ..Default::default()
    };
    let topics = Shard::all().map(|shard| (IdentTopic::new(shard.topic()).hash(), only_validity.clone()));
    PeerScoreParams {
        topics: topics.collect(),
        ip_colocation_factor_weight: 0.0,
        behaviour_penalty_weight: 0.0,
        slow_peer_weight: 0.0,
        // Reconnecting does not clear a peer's score.
        retain_score: minutes(10),
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn we_offer_no_more_ids_than_the_first_release_reads() {
        let (config, first_release) = (gossipsub().unwrap(), gossipsub::Config::default());
        let size_of = |config: &gossipsub::Config| config.max_control_messages_sent() * 18 + 64;
        assert!(size_of(&config) <= first_release.max_control_message_size());
        assert!(size_of(&first_release) > first_release.max_control_message_size());
    }
}

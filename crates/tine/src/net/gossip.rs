//! Gossipsub, set up to forward only what the engine has checked.

use std::{
    task::{Context, Poll},
    time::Duration,
};

use libp2p::gossipsub::{
    self, ConfigBuilder, IdentTopic, MessageAcceptance, MessageAuthenticity, MessageId, PeerScoreParams,
    PeerScoreThresholds, TopicScoreParams, ValidationMode,
};
use libp2p::{
    Multiaddr,
    core::{Endpoint, transport::PortUse},
    swarm::{
        ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
        THandlerOutEvent, ToSwarm, behaviour::ConnectionEstablished,
    },
};
use tine_feed::PeerId;
use tine_proto::{Announcement, Shard, Shards};
use tine_store::Reader;
use tine_sync::Verdict;

use super::{
    Arrival, ToEngine,
    connections::Connection,
    from_libp2p,
    intake::{Class, Intake},
    to_libp2p,
};
use crate::hub::Hub;

/// What the engine asks of gossipsub.
pub(crate) enum GossipOrder {
    Publish { announcement: Announcement, round: u64 },
    Judge { peer: PeerId, id: MessageId, verdict: Verdict },
}

fn topic(shard: Shard) -> IdentTopic {
    IdentTopic::new(shard.topic())
}

fn behaviour(intake: Intake) -> Result<gossipsub::Behaviour<Intake>, String> {
    let config = ConfigBuilder::default()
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
        .heartbeat_initial_delay(Duration::from_millis(100))
        .heartbeat_interval(Duration::from_millis(700))
        .connection_handler_queue_len(1024)
        .build()
        .map_err(|error| error.to_string())?;
    let mut behaviour =
        gossipsub::Behaviour::new_with_transform(MessageAuthenticity::Anonymous, config, intake)?;

    // Only invalid messages count. Shards are often silent, honest nodes share addresses behind
    // NATs, and a node that restarts grafts too early through no fault of its own.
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
    let scoring = PeerScoreParams {
        topics: Shard::all().map(|shard| (topic(shard).hash(), only_validity.clone())).collect(),
        ip_colocation_factor_weight: 0.0,
        behaviour_penalty_weight: 0.0,
        retain_score: Duration::from_secs(600),
        ..Default::default()
    };
    behaviour.with_peer_score(scoring, PeerScoreThresholds::default())?;
    Ok(behaviour)
}

/// Gossipsub, kept to the peers with which we have a session. It would tell every connection our
/// subscriptions, and then hold on to those that were made for one lookup.
pub(super) struct Gossip {
    inner: gossipsub::Behaviour<Intake>,
    intake: Intake,
}

impl Gossip {
    pub(super) fn new(store: Reader) -> Result<Self, String> {
        let intake = Intake::new(store);
        Ok(Self { inner: behaviour(intake.clone())?, intake })
    }

    /// Sends a peer our subscriptions, as gossipsub does on a peer's first connection.
    pub(super) fn welcome(
        &mut self,
        connection_id: ConnectionId,
        Connection { peer, endpoint, .. }: &Connection,
    ) {
        if let Some(peer_id) = to_libp2p(*peer) {
            let first = ConnectionEstablished {
                peer_id,
                connection_id,
                endpoint,
                failed_addresses: &[],
                other_established: 0,
            };
            self.inner.on_swarm_event(FromSwarm::ConnectionEstablished(first));
        }
    }

    pub(super) fn subscribe(&mut self, shards: Shards) {
        self.intake.subscribe(shards);
        for shard in Shard::all() {
            if !shards.contains(shard) {
                self.inner.unsubscribe(&topic(shard));
            } else if let Err(error) = self.inner.subscribe(&topic(shard)) {
                tracing::warn!(%error, "cannot subscribe to a shard");
            }
        }
    }

    pub(super) fn obey(&mut self, order: GossipOrder, hub: &Hub) {
        match order {
            GossipOrder::Publish { announcement, round } => {
                if let Err(error) =
                    self.inner.publish(topic(Shard::of(announcement.feed())), announcement.encode(round))
                {
                    tracing::trace!(%error, "not published");
                }
            }
            GossipOrder::Judge { peer, id, verdict } => {
                to_libp2p(peer).into_iter().for_each(|peer| self.judge(&id, peer, verdict, hub))
            }
        }
    }

    pub(super) fn receive(&mut self, engine: &ToEngine, event: gossipsub::Event) {
        let gossipsub::Event::Message { propagation_source: source, message_id: id, message } = event else {
            return;
        };
        engine.hub.counters.receive(message.data.len());
        let shard = Shard::from_topic(message.topic.as_str());
        let verdict = match (Announcement::decode(&message.data), from_libp2p(source)) {
            (Ok(None), _) | (_, None) => Verdict::Ignore,
            (Ok(Some(announcement)), Some(peer)) if shard == Some(Shard::of(announcement.feed())) => {
                // Half of the engine's inbox is kept for the feeds that we follow.
                let fits = self.intake.count(source, &announcement) == Class::Followed
                    || engine.gossip.capacity() > engine.gossip.max_capacity() / 2;
                let arrival = Arrival::Announcement { peer, announcement, id: id.clone() };
                if fits && engine.gossip.try_send(arrival).is_ok() {
                    return;
                }
                Verdict::Ignore
            }
            _ => Verdict::Reject,
        };
        self.judge(&id, source, verdict, &engine.hub);
    }

    fn judge(&mut self, id: &MessageId, peer: libp2p::PeerId, verdict: Verdict, hub: &Hub) {
        let acceptance = match verdict {
            Verdict::Accept => MessageAcceptance::Accept,
            Verdict::Ignore => MessageAcceptance::Ignore,
            Verdict::Reject => {
                tracing::debug!(%peer, "rejected an announcement");
                hub.counters.reject();
                MessageAcceptance::Reject
            }
        };
        self.inner.report_message_validation_result(id, &peer, acceptance);
    }
}

impl NetworkBehaviour for Gossip {
    type ConnectionHandler = THandler<gossipsub::Behaviour<Intake>>;
    type ToSwarm = gossipsub::Event;

    fn on_swarm_event(&mut self, event: FromSwarm) {
        self.inner.on_swarm_event(match event {
            FromSwarm::ConnectionEstablished(it) => {
                FromSwarm::ConnectionEstablished(ConnectionEstablished { other_established: 1, ..it })
            }
            other => other,
        });
    }

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: libp2p::PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_inbound_connection(id, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: libp2p::PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port_use: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_outbound_connection(id, peer, address, role, port_use)
    }

    fn on_connection_handler_event(
        &mut self,
        peer: libp2p::PeerId,
        id: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        self.intake.listen_to(peer);
        self.inner.on_connection_handler_event(peer, id, event);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<gossipsub::Event, THandlerInEvent<Self>>> {
        self.inner.poll(cx)
    }
}

//! Gossipsub, set up to forward only what the engine has checked.

use std::time::Duration;

use libp2p::gossipsub::{
    self, ConfigBuilder, IdentTopic, MessageAcceptance, MessageAuthenticity, MessageId, PeerScoreParams,
    PeerScoreThresholds, TopicScoreParams, ValidationMode,
};
use tine_feed::PeerId;
use tine_proto::{Announcement, Shard, Shards};
use tine_sync::Verdict;
use tokio::sync::mpsc;

use super::{Arrival, from_libp2p, to_libp2p};

/// What the engine asks of gossipsub.
pub(crate) enum GossipOrder {
    Publish { announcement: Announcement, round: u64 },
    Judge { peer: PeerId, id: MessageId, verdict: Verdict },
}

fn topic(shard: Shard) -> IdentTopic {
    IdentTopic::new(shard.topic())
}

pub(super) fn behaviour() -> Result<gossipsub::Behaviour, String> {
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
    let mut behaviour = gossipsub::Behaviour::new(MessageAuthenticity::Anonymous, config)?;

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

pub(super) fn subscribe(gossip: &mut gossipsub::Behaviour, shards: Shards) {
    for shard in Shard::all() {
        if !shards.contains(shard) {
            gossip.unsubscribe(&topic(shard));
        } else if let Err(error) = gossip.subscribe(&topic(shard)) {
            tracing::warn!(%error, "cannot subscribe to a shard");
        }
    }
}

pub(super) fn obey(gossip: &mut gossipsub::Behaviour, order: GossipOrder) {
    match order {
        GossipOrder::Publish { announcement, round } => {
            if let Err(error) =
                gossip.publish(topic(Shard::of(announcement.feed())), announcement.encode(round))
            {
                tracing::trace!(%error, "not published");
            }
        }
        GossipOrder::Judge { peer, id, verdict } => {
            to_libp2p(peer).into_iter().for_each(|peer| judge(gossip, &id, peer, verdict));
        }
    }
}

fn judge(gossip: &mut gossipsub::Behaviour, id: &MessageId, peer: libp2p::PeerId, verdict: Verdict) {
    let acceptance = match verdict {
        Verdict::Accept => MessageAcceptance::Accept,
        Verdict::Ignore => MessageAcceptance::Ignore,
        Verdict::Reject => {
            tracing::debug!(%peer, "rejected an announcement");
            MessageAcceptance::Reject
        }
    };
    gossip.report_message_validation_result(id, &peer, acceptance);
}

pub(super) fn receive(
    gossip: &mut gossipsub::Behaviour,
    engine: &mpsc::Sender<Arrival>,
    event: gossipsub::Event,
) {
    let gossipsub::Event::Message { propagation_source: source, message_id: id, message } = event else {
        return;
    };
    let verdict = match (Announcement::decode(&message.data), from_libp2p(source)) {
        (Ok(None), _) | (_, None) => Verdict::Ignore,
        (Ok(Some(announcement)), Some(peer))
            if Shard::from_topic(message.topic.as_str()) == Some(Shard::of(announcement.feed())) =>
        {
            match engine.try_send(Arrival::Announcement { peer, announcement, id: id.clone() }) {
                Ok(()) => return,
                Err(_) => Verdict::Ignore,
            }
        }
        _ => Verdict::Reject,
    };
    judge(gossip, &id, source, verdict);
}

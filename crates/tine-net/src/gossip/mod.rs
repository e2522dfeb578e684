//! Gossipsub, set up to forward only what the engine has checked.

mod limiter;

use std::{
    collections::VecDeque,
    task::{Context, Poll},
};

use libp2p::{
    Multiaddr,
    core::{Endpoint, transport::PortUse},
    gossipsub::{self, IdentTopic, MessageAcceptance, MessageAuthenticity, MessageId, PeerScoreThresholds},
    swarm::{
        ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandler, THandlerInEvent,
        THandlerOutEvent, ToSwarm, behaviour::ConnectionEstablished,
    },
};
use tine_feed::PeerId;
use tine_proto::{Announcement, Shard, Shards};
use tine_sync::Verdict;

use self::limiter::{Class, Limiter};
use crate::{
    Arrival, GossipId, IsFollowed, Traffic,
    connections::Connection,
    ids::{from_libp2p, to_libp2p},
    messages::ToEngine,
    tuning,
};

const REMEMBERED_LIGHT_PEERS: usize = 4096;

fn topic(shard: Shard) -> IdentTopic {
    IdentTopic::new(shard.topic())
}

/// Gossipsub, limited to the peers with which we have a session. By itself, gossipsub would send our
/// subscriptions on every connection, and then keep open the connections that were made for one lookup.
pub(crate) struct Gossip {
    inner: gossipsub::Behaviour<Limiter>,
    limiter: Limiter,
    /// The peers that were light when we last met. They are not sent our subscriptions, which would be a third
    /// of what reconnecting costs them.
    light_peers: VecDeque<PeerId>,
}

impl Gossip {
    pub(crate) fn new(is_followed: IsFollowed) -> Result<Self, String> {
        let limiter = Limiter::new(is_followed);
        let config = tuning::gossipsub().map_err(|error| error.to_string())?;
        let mut inner = gossipsub::Behaviour::new_with_transform(
            MessageAuthenticity::Anonymous,
            config,
            limiter.clone(),
        )?;
        inner.with_peer_score(tuning::gossip_scoring(), PeerScoreThresholds::default())?;
        Ok(Self { inner, limiter, light_peers: VecDeque::new() })
    }

    pub(crate) fn note_light(&mut self, peer: PeerId) {
        if !self.light_peers.contains(&peer) {
            self.light_peers.push_front(peer);
            self.light_peers.truncate(REMEMBERED_LIGHT_PEERS);
        }
    }

    /// The peer has joined a shard, and so needs our subscriptions after all.
    pub(crate) fn note_subscribed(&mut self, connection: &Connection) {
        if let Some(position) = self.light_peers.iter().position(|&peer| peer == connection.peer) {
            self.light_peers.remove(position);
            self.send_subscriptions(connection);
        }
    }

    /// Tells a peer which shards we subscribe to, unless it is known to be a light node, which has no use for that.
    /// Gossipsub sends them only on a peer's first connection, so it is told that this one has just opened and is the
    /// first.
    pub(crate) fn send_subscriptions(&mut self, connection: &Connection) {
        if !self.light_peers.contains(&connection.peer)
            && let Some(peer_id) = to_libp2p(connection.peer)
        {
            let first = ConnectionEstablished {
                peer_id,
                connection_id: connection.id,
                endpoint: &connection.endpoint,
                failed_addresses: &[],
                other_established: 0,
            };
            self.inner.on_swarm_event(FromSwarm::ConnectionEstablished(first));
        }
    }

    /// Subscribes to exactly these shards, and leaves all others.
    pub(crate) fn subscribe(&mut self, shards: Shards) {
        self.limiter.subscribe(shards);
        for shard in Shard::all() {
            if !shards.contains(shard) {
                self.inner.unsubscribe(&topic(shard));
            } else if let Err(error) = self.inner.subscribe(&topic(shard)) {
                tracing::warn!(%error, "cannot subscribe to a shard");
            }
        }
    }

    pub(crate) fn publish(&mut self, announcement: &Announcement, round: u64) {
        if let Err(error) =
            self.inner.publish(topic(Shard::of(announcement.feed())), announcement.encode(round))
        {
            tracing::trace!(%error, "not published");
        }
    }

    /// Passes a gossip message to the engine, which judges it later. Rejects it at once if it is malformed or on
    /// the wrong shard. Ignores it if its kind is unknown, its sender has no tine id, or the engine has no room.
    pub(crate) fn receive(&mut self, engine: &ToEngine, event: gossipsub::Event) {
        let gossipsub::Event::Message { propagation_source: source, message_id: id, message } = event else {
            return;
        };
        engine.traffic.note_received(message.data.len());
        let shard = Shard::from_topic(message.topic.as_str());
        let verdict = match (Announcement::decode(&message.data), from_libp2p(source)) {
            (Ok(None), _) | (_, None) => Verdict::Ignore,
            (Ok(Some(announcement)), Some(peer)) if shard == Some(Shard::of(announcement.feed())) => {
                // Half of the engine's inbox is kept for the feeds that we follow.
                let may_queue = self.limiter.count(source, &announcement) == Class::Followed
                    || engine.gossip.capacity() > engine.gossip.max_capacity() / 2;
                let arrival = Arrival::Announcement { peer, announcement, id: GossipId(id.clone()) };
                if may_queue && engine.gossip.try_send(arrival).is_ok() {
                    return;
                }
                Verdict::Ignore
            }
            _ => Verdict::Reject,
        };
        self.judge(&id, source, verdict, &engine.traffic);
    }

    /// Tells gossipsub what to do with a message: pass it on, drop it, or drop it and count it against `peer`.
    pub(crate) fn judge(
        &mut self,
        id: &MessageId,
        peer: libp2p::PeerId,
        verdict: Verdict,
        traffic: &Traffic,
    ) {
        let acceptance = match verdict {
            Verdict::Accept => MessageAcceptance::Accept,
            Verdict::Ignore => MessageAcceptance::Ignore,
            Verdict::Reject => {
                tracing::debug!(%peer, "rejected an announcement");
                traffic.note_rejected();
                MessageAcceptance::Reject
            }
        };
        self.inner.report_message_validation_result(id, &peer, acceptance);
    }
}

impl NetworkBehaviour for Gossip {
    type ConnectionHandler = THandler<gossipsub::Behaviour<Limiter>>;
    type ToSwarm = gossipsub::Event;

    fn on_swarm_event(&mut self, event: FromSwarm) {
        // No connection is reported as the first to its peer, so gossipsub waits for `send_subscriptions`.
        self.inner.on_swarm_event(match event {
            FromSwarm::ConnectionEstablished(established) => {
                FromSwarm::ConnectionEstablished(ConnectionEstablished {
                    other_established: 1,
                    ..established
                })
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
        self.limiter.listen_to(peer);
        self.inner.on_connection_handler_event(peer, id, event);
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<gossipsub::Event, THandlerInEvent<Self>>> {
        self.inner.poll(cx)
    }
}

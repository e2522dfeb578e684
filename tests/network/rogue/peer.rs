//! A peer that says whatever a test tells it to.

use futures::{AsyncReadExt, AsyncWriteExt, StreamExt};
use libp2p::{
    Stream, SwarmBuilder,
    gossipsub::{self, IdentTopic},
    noise,
    swarm::{NetworkBehaviour, SwarmEvent},
    tcp, yamux,
};
use tine_proto::{Lane, Message, Request};
use tokio::sync::mpsc;

use super::streams::SessionStreams;

#[derive(NetworkBehaviour)]
struct Behaviour {
    streams: SessionStreams,
    gossip: gossipsub::Behaviour,
}

pub struct Rogue {
    pub id: String,
    streams: [Stream; 2],
    /// Takes more to publish, each with its topic.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code, reason = "only a test in namespaces sends more"))]
    pub rumours: mpsc::UnboundedSender<(String, Vec<u8>)>,
    /// Ends when the connection does.
    connection: tokio::task::JoinHandle<()>,
}

impl Rogue {
    /// Opens a session, and publishes `rumours` on `topic` once the daemon has subscribed to it.
    pub async fn connect(address: &str, topic: String, mut rumours: Vec<Vec<u8>>) -> Self {
        let config = gossipsub::ConfigBuilder::default()
            .protocol_id("/tine/gossip/1", gossipsub::Version::V1_1)
            .validation_mode(gossipsub::ValidationMode::Anonymous)
            .message_id_fn(|message| gossipsub::MessageId::new(&message.data))
            .connection_handler_queue_len(2 * rumours.len() + 5000)
            .publish_queue_duration(crate::harness::DEADLINE)
            .build();
        let gossip =
            gossipsub::Behaviour::new(gossipsub::MessageAuthenticity::Anonymous, config.unwrap()).unwrap();
        let builder = SwarmBuilder::with_new_identity().with_tokio();
        let builder =
            builder.with_tcp(tcp::Config::default(), noise::Config::new, yamux::Config::default).unwrap();
        let mut swarm = builder
            .with_behaviour(|_| Behaviour { streams: SessionStreams::default(), gossip })
            .unwrap()
            .build();
        swarm.dial(address.parse::<libp2p::Multiaddr>().unwrap()).unwrap();

        let (id, (sender, mut opened)) = (swarm.local_peer_id().to_string(), mpsc::channel(1));
        let (more, mut later) = mpsc::unbounded_channel::<(String, Vec<u8>)>();
        let connection = tokio::spawn(async move {
            loop {
                let event = tokio::select! {
                    event = swarm.select_next_some() => event,
                    Some((topic, rumour)) = later.recv() => {
                        _ = swarm.behaviour_mut().gossip.publish(IdentTopic::new(topic), rumour);
                        continue;
                    }
                };
                match event {
                    SwarmEvent::ConnectionEstablished { peer_id, connection_id, .. } => {
                        swarm.behaviour_mut().streams.open(peer_id, connection_id)
                    }
                    SwarmEvent::Behaviour(BehaviourEvent::Streams(lanes)) => {
                        _ = sender.try_send((lanes.connection, lanes.streams))
                    }
                    SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Subscribed {
                        topic: theirs,
                        ..
                    })) if theirs.as_str() == topic => {
                        rumours.drain(..).for_each(|rumour| {
                            _ = swarm.behaviour_mut().gossip.publish(IdentTopic::new(&topic), rumour)
                        });
                    }
                    SwarmEvent::ConnectionClosed { .. } | SwarmEvent::OutgoingConnectionError { .. } => {
                        return;
                    }
                    _ => {}
                }
            }
        });
        Self { id, streams: opened.recv().await.unwrap().1.unwrap(), rumours: more, connection }
    }

    /// `None` once the daemon has hung up.
    pub async fn write(&mut self, lane: Lane, bytes: &[u8]) -> Option<()> {
        let stream = &mut self.streams[lane as usize];
        stream.write_all(bytes).await.ok()?;
        stream.flush().await.ok()
    }

    pub async fn send(&mut self, lane: Lane, message: Message) -> Option<()> {
        let mut frame = Vec::new();
        message.write_frame(&mut frame);
        self.write(lane, &frame).await
    }

    pub async fn receive(&mut self, lane: Lane) -> Option<Message> {
        let (stream, mut size) = (&mut self.streams[lane as usize], [0; 4]);
        stream.read_exact(&mut size).await.ok()?;
        let mut frame = vec![0; u32::from_be_bytes(size) as usize];
        stream.read_exact(&mut frame).await.ok()?;
        Message::decode(lane, frame.into()).unwrap()
    }

    pub async fn next_request(&mut self) -> Option<(u64, Request)> {
        loop {
            if let Message::Request(id, request) = self.receive(Lane::Control).await? {
                return Some((id, request));
            }
        }
    }

    pub async fn next_reply(&mut self, lane: Lane) -> Option<Message> {
        loop {
            if let reply @ Message::Reply(..) = self.receive(lane).await? {
                return Some(reply);
            }
        }
    }

    pub async fn close(&mut self, lane: Lane) -> Option<()> {
        self.streams[lane as usize].close().await.ok()
    }

    pub async fn dropped(&mut self) {
        tokio::time::timeout(crate::harness::DEADLINE, &mut self.connection)
            .await
            .expect("it was never dropped")
            .unwrap();
    }
}

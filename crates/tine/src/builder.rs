//! Setting a node up and starting its threads.

use std::{path::PathBuf, sync::Arc};

use tine_proto::Shards;
use tine_store::Change;
use tine_sync::{Config, Replicator};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use crate::{
    Address, Error, Node,
    engine::{self, Clock, Engine},
    home::Home,
    hub::Hub,
    net::{self, Listen, Network, Ports, ToEngine},
    node::{AddressBook, Shared, blocking},
    threads::Threads,
    writer::Writer,
};

/// How to start a [`Node`]. With no call to `listen` or `listen_anywhere`, it only dials out.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    home: Option<PathBuf>,
    listen: Vec<Listen>,
    peers: Vec<Address>,
    relay_gossip: bool,
    cosign: bool,
}

impl Builder {
    pub(crate) fn new(home: Option<PathBuf>) -> Self {
        Self { home, listen: Vec::new(), peers: Vec::new(), relay_gossip: false, cosign: false }
    }

    /// Listens on an address. For port 0, the node picks one, and keeps it across restarts if it can.
    pub fn listen(mut self, address: Address) -> Self {
        self.listen.push(Listen { address, is_optional: false });
        self
    }

    /// Listens on every interface, by TCP and QUIC, on ports that it picks and keeps.
    pub fn listen_anywhere(mut self) -> Self {
        let all =
            ["/ip4/0.0.0.0/tcp/0", "/ip4/0.0.0.0/udp/0/quic-v1", "/ip6/::/tcp/0", "/ip6/::/udp/0/quic-v1"];
        self.listen.extend(
            all.iter().flat_map(|it| it.parse()).map(|address| Listen { address, is_optional: true }),
        );
        self
    }

    /// Stays connected to a peer while this node runs, without remembering it.
    pub fn peer(mut self, address: Address) -> Self {
        self.peers.push(address);
        self
    }

    /// Whether to relay gossip about all feeds, as the daemon does. Off, the node takes part only in
    /// the shards of its own feeds: a 64th of the network's gossip for each.
    pub fn relay_gossip(mut self, relay: bool) -> Self {
        self.relay_gossip = relay;
        self
    }

    /// Whether to cosign every head that this node accepts, for followers that name it as a witness.
    pub fn cosign(mut self, cosign: bool) -> Self {
        self.cosign = cosign;
        self
    }

    /// Opens the home, creating it if needed, and returns once the node is listening.
    pub async fn start(self) -> Result<Node, Error> {
        let directory = self.home.clone();
        let home = blocking(move || directory.as_deref().map_or_else(Home::in_memory, Home::open)).await?;
        let ports = Ports::decode(&home.store.reader().note(Ports::NOTE)?.unwrap_or_default());
        let (listening, has_ports) = oneshot::channel();
        let node = self.spawn(home, ports.clone(), listening)?;

        let join_network = async {
            let chosen = has_ports.await.map_err(|_| Error::Stopped)??;
            if chosen != ports {
                node.commit(Change::Note(Ports::NOTE, chosen.encode())).await?;
            }
            node.dial_at_start(self.peers).await
        };
        match join_network.await {
            Ok(()) => Ok(node),
            Err(error) => {
                node.shutdown().await;
                Err(error)
            }
        }
    }

    fn spawn(
        &self,
        home: Home,
        ports: Ports,
        listening: oneshot::Sender<Result<Ports, Error>>,
    ) -> Result<Node, Error> {
        let Home { store, node_key, keyring, seal } = home;
        let (peer_id, reader, hub) = (node_key.id(), store.reader().clone(), Arc::new(Hub::new()));
        let book = AddressBook::load(&reader)?;
        let threads = Threads::default();

        let (to_engine, commands) = mpsc::channel(256);
        let (to_writer, jobs) = mpsc::channel(1024);
        let (to_network, orders) = mpsc::channel(64);
        let (engine_to_writer, from_engine) = mpsc::channel(2);
        let (gossip_orders, gossip_inbox) = mpsc::channel(1024);
        let (shards, subscribed) = watch::channel(Shards::default());
        let [(to_control, control), (to_bulk, bulk), (to_gossip, gossip)] = [128, 2, 256].map(mpsc::channel);
        let drained = Arc::new(Notify::new());

        let mut clock = Clock::new();
        let config = Config {
            relay_all: self.relay_gossip,
            cosigner: self.cosign.then(|| node_key.clone()),
            seed: getrandom::u64().unwrap_or_default(),
        };
        let replicator = Replicator::new(config, reader.clone(), clock.now());
        let engine = Engine {
            replicator,
            clock,
            hub: hub.clone(),
            writer: engine_to_writer,
            gossip: gossip_orders,
            shards,
            outlets: Default::default(),
        };
        let inboxes = engine::Inboxes { commands, control, bulk, gossip, drained: drained.clone() };
        let stopping = threads.stopping.clone();
        threads.spawn("engine", move || engine.run(inboxes, stopping))?;

        let writer = Writer::new(store, seal, hub.clone(), to_engine.clone());
        threads.spawn("writer", move || writer.run(from_engine, jobs))?;

        let arrivals = ToEngine { lanes: [to_control, to_bulk], gossip: to_gossip, drained };
        let inboxes = net::Inboxes { orders, gossip: gossip_inbox, shards: subscribed };
        let (wishes, stopping, network_hub) = (self.listen.clone(), threads.stopping.clone(), hub.clone());
        threads.spawn("network", async move || {
            let started = async {
                let mut network = Network::new(&node_key, arrivals, network_hub)?;
                network.listen(&wishes, ports).await.map(|ports| (network, ports))
            };
            match started.await {
                Ok((network, ports)) => {
                    _ = listening.send(Ok(ports));
                    network.run(inboxes, stopping).await;
                }
                Err(error) => _ = listening.send(Err(error)),
            }
        })?;

        let book = tokio::sync::Mutex::new(book);
        Ok(Node::new(Shared {
            peer_id,
            store: reader,
            keyring,
            book,
            hub,
            to_engine,
            to_writer,
            to_network,
            threads,
        }))
    }
}

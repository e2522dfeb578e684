//! Setting a node up and starting its threads.

use std::{path::PathBuf, sync::Arc};

use tine_proto::Shards;
use tine_store::Change;
use tine_sync::{Config, Quotas, Replicator};
use tokio::{
    runtime::Builder as Runtime,
    sync::{Notify, mpsc, oneshot, watch},
};

use crate::{
    Address, Error, Node, PeerId,
    engine::{self, Clock, Engine},
    home::Home,
    hub::Hub,
    net::{self, KnownPeers, Listen, Network, Ports, Settings, ToEngine},
    node::{AddressBook, Shared, blocking, load_blocked},
    threads::Threads,
    writer::Writer,
};

/// How to start a [`Node`]. With no call to `listen` or `listen_anywhere`, it only dials out.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    home: Option<PathBuf>,
    network: Settings,
    peers: Vec<Address>,
    cosign: bool,
    quotas: Quotas,
}

impl Builder {
    pub(crate) fn new(home: Option<PathBuf>) -> Self {
        let network = Settings {
            listen: Vec::new(),
            external: Vec::new(),
            bootstrap: Vec::new(),
            allowed: None,
            max_peers: 50,
            dht: true,
            mdns: false,
            relay_server: false,
            serves_others: false,
        };
        Self { home, network, peers: Vec::new(), cosign: false, quotas: Quotas::default() }
    }

    /// Listens on an address. For port 0, the node picks one, and keeps it across restarts if it can.
    pub fn listen(mut self, address: Address) -> Self {
        self.network.listen.push(Listen { address, is_optional: false });
        self
    }

    /// Listens on every interface, by TCP and QUIC, on ports that it picks and keeps.
    pub fn listen_anywhere(mut self) -> Self {
        let all =
            ["/ip4/0.0.0.0/tcp/0", "/ip4/0.0.0.0/udp/0/quic-v1", "/ip6/::/tcp/0", "/ip6/::/udp/0/quic-v1"];
        self.network.listen.extend(
            all.iter().flat_map(|it| it.parse()).map(|address| Listen { address, is_optional: true }),
        );
        self
    }

    /// Stays connected to a peer while this node runs, without remembering it.
    pub fn peer(mut self, address: Address) -> Self {
        self.peers.push(address);
        self
    }

    /// Joins the network that a peer is in: the node publishes which feeds it holds in the DHT, and finds
    /// the holders of those that it follows. It remembers whom it meets, and so stays joined after a restart.
    pub fn bootstrap(mut self, address: Address) -> Self {
        self.network.bootstrap.push(address);
        self
    }

    /// Whether to use the DHT at all. Without it, the node talks only to peers that it is given or that dial it.
    pub fn dht(mut self, dht: bool) -> Self {
        self.network.dht = dht;
        self
    }

    /// Whether to find peers on the local network, and to be found, by mDNS.
    pub fn mdns(mut self, mdns: bool) -> Self {
        self.network.mdns = mdns;
        self
    }

    /// Says that others can reach this node at an address, which then comes first in its links.
    pub fn external_address(mut self, address: Address) -> Self {
        self.network.external.push(address);
        self
    }

    /// Whether to carry connections for peers that cannot be dialled. This needs a public address.
    pub fn relay_server(mut self, relay: bool) -> Self {
        self.network.relay_server = relay;
        self
    }

    /// Refuses all peers but these, on every protocol.
    pub fn allow_only(mut self, peers: impl IntoIterator<Item = PeerId>) -> Self {
        self.network.allowed.get_or_insert_default().extend(peers);
        self
    }

    /// How many peers to keep a session with. The default is 50.
    pub fn max_peers(mut self, count: usize) -> Self {
        self.network.max_peers = count.max(1);
        self
    }

    /// Stops fetching a followed feed at this many bytes of entries. Heads and forks are still tracked.
    pub fn feed_quota(mut self, bytes: u64) -> Self {
        self.quotas.feed = Some(bytes);
        self
    }

    /// Likewise for all feeds together. Own feeds count, and are never refused.
    pub fn store_quota(mut self, bytes: u64) -> Self {
        self.quotas.store = Some(bytes);
        self
    }

    /// Whether to relay gossip about all feeds, as the daemon does. Off, the node takes part only in
    /// the shards of its own feeds: a 64th of the network's gossip for each.
    pub fn relay_gossip(mut self, relay: bool) -> Self {
        self.network.serves_others = relay;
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
            // A full disk is reported in the status, and is no reason not to serve what is stored.
            if chosen != ports {
                _ = node.commit(Change::Note(Ports::NOTE, chosen.encode())).await;
            }
            node.dial_at_start([self.peers, self.network.bootstrap].concat()).await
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
        let (book, blocked) = (AddressBook::load(&reader)?, load_blocked(&reader)?);
        let known = KnownPeers::decode(&reader.note(KnownPeers::NOTE)?.unwrap_or_default());
        let threads = Threads::default();

        let (to_engine, commands) = mpsc::channel(256);
        let (to_writer, jobs) = mpsc::channel(1024);
        let (to_network, orders) = mpsc::channel(64);
        let (engine_to_writer, from_engine) = mpsc::channel(2);
        let (gossip_orders, gossip_inbox) = mpsc::channel(1024);
        let (shards, subscribed) = watch::channel(Shards::default());
        let [(to_control, control), (to_bulk, bulk), (to_gossip, gossip)] = [128, 2, 512].map(mpsc::channel);
        let drained = Arc::new(Notify::new());

        let mut clock = Clock::new();
        let config = Config {
            relay_all: self.network.serves_others,
            quotas: self.quotas,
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
        threads.spawn("engine", Runtime::enable_time, move || engine.run(inboxes, stopping))?;

        let writer = Writer::new(store, seal, hub.clone(), to_engine.clone());
        threads.spawn("writer", Runtime::enable_time, move || writer.run(from_engine, jobs))?;

        let arrivals = ToEngine {
            lanes: [to_control, to_bulk],
            gossip: to_gossip,
            drained,
            large_frames: Arc::default(),
            commands: to_engine.clone(),
            hub: hub.clone(),
        };
        let inboxes = net::Inboxes { orders, gossip: gossip_inbox, shards: subscribed };
        let (settings, stopping, notes) = (self.network.clone(), threads.stopping.clone(), to_writer.clone());
        let records = reader.clone();
        threads.spawn("network", Runtime::enable_all, async move || {
            let started = async {
                let mut network = Network::new(&node_key, settings, known, records, arrivals, notes)?;
                network.set_blocked(blocked);
                network.listen(ports).await.map(|ports| (network, ports))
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

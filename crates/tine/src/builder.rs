//! Setting a node up and starting its threads.

use std::{path::PathBuf, sync::Arc};

use tine_net::{Listen, Memory, Notes, Settings};
use tine_store::{Change, Disk};
use tine_sync::{Config, Quotas, Role, limits::AWAKE_FEEDS};

use crate::{
    Address, Error, Node, PeerId,
    address_book::AddressBook,
    background::background_task,
    home::{Home, move_home},
    hub::Hub,
    node::{Shared, load_blocked},
    tasks::blocking,
    threads::{self, Listening, Parts, Threads, WriterThread},
};

impl Node {
    /// A node that keeps its keys and feeds in the directory `home`.
    pub fn builder(home: impl Into<PathBuf>) -> Builder {
        Builder::new(Some(home.into()))
    }

    /// A node that keeps nothing once it stops.
    pub fn in_memory() -> Builder {
        Builder::new(None)
    }

    /// Moves a stopped node from the home `old` to `new`, which must be empty or absent and may be on another disk.
    /// Unlike a copy, its feeds need no recovery and it cosigns on under its id.
    ///
    /// The old home keeps its files, but no node starts in it. If the move is cut short at any point, a node starts in
    /// exactly one of the two, and calling this again finishes the move.
    pub async fn move_home(old: impl Into<PathBuf>, new: impl Into<PathBuf>) -> Result<(), Error> {
        let (old, new) = (old.into(), new.into());
        blocking(move || move_home(&old, &new, &Disk::default())).await
    }
}

/// How to start a [`Node`]. With no call to `listen` or `listen_anywhere`, it only dials out.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    home: Option<PathBuf>,
    network: Settings,
    peers: Vec<tine_net::Address>,
    cosign: bool,
    quotas: Quotas,
    disk: Disk,
    #[cfg(feature = "simulation")]
    machine: Option<usize>,
}

impl Builder {
    fn new(home: Option<PathBuf>) -> Self {
        Self {
            home,
            network: Settings::default(),
            peers: Vec::new(),
            cosign: false,
            quotas: Quotas::default(),
            disk: Disk::default(),
            #[cfg(feature = "simulation")]
            machine: None,
        }
    }

    /// Listens on an address. For port 0, the node picks one, and keeps it across restarts if it can.
    pub fn listen(mut self, address: Address) -> Self {
        self.network.listen.push(Listen { address: address.0, is_optional: false });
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
        self.peers.push(address.0);
        self
    }

    /// Joins the network that a peer is in: the node publishes which feeds it holds in the DHT, and finds
    /// the holders of those that it follows. It remembers whom it meets, and so stays joined after a restart.
    pub fn bootstrap(mut self, address: Address) -> Self {
        self.network.bootstrap.push(address.0);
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
        self.network.external.push(address.0);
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

    /// Whether to relay gossip about all feeds, and to watch for light nodes, as the daemon does. Off, the node takes part only in
    /// the shards of its own feeds: a 64th of the network's gossip for each.
    pub fn relay_gossip(mut self, relay: bool) -> Self {
        self.network.serves_others = relay;
        self
    }

    /// Whether to be a light node, as on a phone. It joins no shard of gossip, and has a few peers watch its feeds for
    /// forks instead, so its traffic depends only on what it follows. While idle, it uses the network about once in
    /// four minutes. This overrides [`relay_gossip`](Self::relay_gossip).
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
    /// # use tine::Node;
    /// let relay = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).relay_gossip(true).start().await?;
    /// let address = relay.status().await?.addresses[0].clone();
    /// let phone = Node::in_memory().light(true).bootstrap(address).start().await?;
    ///
    /// phone.go_offline().await?; // in the background
    /// phone.go_online().await?;
    /// assert!(phone.status().await?.light.is_some());
    /// # Ok(()) }
    /// ```
    pub fn light(mut self, light: bool) -> Self {
        self.network.is_light = light;
        self
    }

    /// Whether to cosign every head that this node accepts, for followers that name it as a witness.
    pub fn cosign(mut self, cosign: bool) -> Self {
        self.cosign = cosign;
        self
    }

    /// Runs the node on a simulated machine.
    #[cfg(feature = "simulation")]
    #[doc(hidden)]
    pub fn simulated(mut self, machine: crate::simulation::Machine) -> Self {
        (self.machine, self.disk, self.network.clock) = (Some(machine.number), machine.disk, machine.clock);
        self
    }

    /// Opens the home, creating it if needed, and returns once the node is listening.
    pub async fn start(self) -> Result<Node, Error> {
        let threads = Threads::default();
        let (home, writer_thread) =
            match threads::open_home(&threads, self.home.clone(), self.disk.clone()).await {
                Ok(opened) => opened,
                Err(error) => {
                    threads.stop().await;
                    return Err(error);
                }
            };
        let (node, listening) = self.spawn(home, threads, writer_thread)?;

        let join_network = async {
            let ports = listening.await.map_err(|_| Error::Stopped)??;
            // New ports are stored, to be used again at the next start. A full disk is reported in the status, and is
            // no reason not to serve what is stored.
            if let Some(ports) = ports {
                _ = node.commit(Change::Note(ports.name, ports.bytes)).await;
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

    /// Loads the stored peers, starts the engine and the network, and sets the writer's thread to work on the opened
    /// home. Returns the node, and a receiver that answers once it is listening.
    fn spawn(
        &self,
        Home { directory, store, node_key, keyring, on_disk }: Home,
        threads: Threads,
        writer_thread: WriterThread,
    ) -> Result<(Node, Listening), Error> {
        let (reader, hub) = (store.reader().clone(), Arc::new(Hub::new(self.network.clock.clone())));
        let book = tokio::sync::Mutex::new(AddressBook::load(&reader, self.network.bootstrap.clone())?);
        let memory =
            Memory { blocked: load_blocked(&reader)?, notes: Notes::load(|name| reader.note(name))? };
        let replication = Config {
            role: match (self.network.is_light, self.network.serves_others) {
                (true, _) => Role::Light,
                (false, false) => Role::Follower,
                (false, true) => Role::Relay,
            },
            quotas: self.quotas,
            cosigner: self.cosign.then(|| node_key.clone()),
            awake_feeds: AWAKE_FEEDS,
            seed: getrandom::u64().unwrap_or_default(),
        };
        let settings = self.network.clone();
        let (give_node, background) = background_task();
        let parts = Parts {
            writer_thread,
            store,
            on_disk,
            hub: hub.clone(),
            replication,
            node_key: node_key.clone(),
            settings,
            memory,
            #[cfg(feature = "simulation")]
            machine: self.machine,
            background,
        };
        let (senders, listening) = threads::start(&threads, parts)?;
        let shared = Shared {
            node_key,
            directory,
            store: reader,
            keyring,
            book,
            managing: Default::default(),
            provisional: Default::default(),
            waiting: Arc::default(),
            hub,
            senders,
            threads,
        };
        let node = Node::new(shared);
        _ = give_node.send(Arc::downgrade(&node.0));
        Ok((node, listening))
    }
}

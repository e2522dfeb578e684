//! What a network is started with.

use std::{collections::BTreeSet, sync::Arc};

use tine_feed::{FeedId, PeerId};

use crate::{Address, Notes, WallClock};

/// Says whether the node follows a feed. Gossip about followed feeds has a budget of its own.
pub type IsFollowed = Arc<dyn Fn(FeedId) -> bool + Send + Sync>;

/// What the user has chosen.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Where to listen.
    pub listen: Vec<Listen>,
    /// Where others are said to reach this node.
    pub external: Vec<Address>,
    /// Peers whose network to join.
    pub bootstrap: Vec<Address>,
    /// The only peers to talk to, if there is such a list.
    pub allowed: Option<BTreeSet<PeerId>>,
    /// How many sessions to keep.
    pub max_peers: usize,
    /// Whether to use the DHT.
    pub dht: bool,
    /// Whether to find peers on the local network.
    pub mdns: bool,
    /// Whether to carry connections for others.
    pub relay_server: bool,
    /// Whether to relay all gossip, and to answer DHT queries without having joined.
    pub serves_others: bool,
    /// Whether to be a light node, which spares its radio and serves nobody.
    pub is_light: bool,
    /// The time of day.
    pub clock: WallClock,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: Vec::new(),
            external: Vec::new(),
            bootstrap: Vec::new(),
            allowed: None,
            max_peers: 50,
            dht: true,
            mdns: false,
            relay_server: false,
            serves_others: false,
            is_light: false,
            clock: WallClock::default(),
        }
    }
}

/// An address to listen on.
#[derive(Clone, Debug)]
pub struct Listen {
    /// The address.
    pub address: Address,
    /// Whether the node may start without this address, as with a default IPv6 address on a machine without
    /// IPv6.
    pub is_optional: bool,
}

/// What the node has stored of its network from earlier runs.
pub struct Memory {
    /// The peers to refuse.
    pub blocked: BTreeSet<PeerId>,
    /// The notes that the network gave out.
    pub notes: Notes,
}

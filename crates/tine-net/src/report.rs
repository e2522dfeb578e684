//! What the network says of itself.

use std::{fmt, time::SystemTime};

use serde::{Deserialize, Serialize};
use tine_feed::PeerId;

use crate::Address;

/// The network's part of a node's status.
pub struct Report {
    /// Where this node can be dialled.
    pub addresses: Vec<Address>,
    /// Whether others can dial this node.
    pub reachability: Reachability,
    /// The peers with which this node has a session, in order of id.
    pub peers: Vec<ConnectedPeer>,
    /// The addresses of the kept peers that are not connected.
    pub redialling: Vec<Address>,
    /// Why the last dial of each of those peers failed, for each transport that was tried.
    pub dial_failures: Vec<DialFailure>,
    /// The peers whose node key is in use in two places.
    pub cloned_peers: Vec<PeerId>,
    /// The peers that this node refuses.
    pub blocked: Vec<PeerId>,
    /// Whether this node was told to go offline.
    pub offline: bool,
}

/// A dial that gave no session.
#[derive(Clone)]
pub struct DialFailure {
    /// The first of the addresses that were dialled together.
    pub address: Address,
    /// Why, in words.
    pub cause: String,
    /// When it failed.
    pub at: SystemTime,
}

/// A peer with which we have a session.
pub struct ConnectedPeer {
    /// The peer's id.
    pub peer: PeerId,
    /// The peer's end of the connection.
    pub address: Address,
    /// Whether the peer dialled us.
    pub inbound: bool,
    /// When the session began.
    pub since: SystemTime,
}

/// Whether others can dial a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reachability {
    /// No peer has tried yet.
    Unknown,
    /// A peer has dialled the node back at a public address, or the node was told that it has one.
    Public,
    /// A peer on the same local network has dialled the node back.
    Local,
    /// The node is not known to be dialable, and is using a relay.
    Relayed,
    /// Peers cannot dial the node, and it has no relay.
    Unreachable,
}

impl fmt::Display for Reachability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

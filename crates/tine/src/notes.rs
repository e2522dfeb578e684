//! The names of the notes in which a node stores what belongs to no feed. `tine_net` has notes of its own.

/// The addresses of the peers to stay connected to, one on each line.
pub(crate) const KEPT_PEERS: &str = "peers";
/// The keys of the peers to refuse, one after the other.
pub(crate) const BLOCKED: &str = "blocked";
/// The keys of those of the kept peers that only links have named, one after the other.
pub(crate) const LINK_PEERS: &str = "link-peers";
/// What the clock last said, and its recent jumps.
pub(crate) const CLOCK: &str = "clock";
/// The token with which this node's hosts can have it woken.
pub(crate) const WAKE_TOKEN: &str = "wake-token";
/// The list with a note on each client of this host.
pub(crate) const CLIENTS: &str = "clients";
/// The list with a note on each host of this node.
pub(crate) const HOSTS: &str = "hosts";

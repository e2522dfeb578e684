//! The sizes, counts and delays that bound what a node does for its peers.

use std::time::Duration;

/// The size at which a reply of entries is cut.
pub const REPLY_SIZE: usize = 1 << 20;
/// The least that a reply can be cut to. It takes 2 s at 32 kbit/s.
pub const MIN_REPLY_SIZE: usize = 8 << 10;
/// The largest append that is pushed along with its head.
pub const PUSH_SIZE: usize = 16 << 10;
/// The most requests that we have open with one peer, on each lane.
pub const OPEN_REQUESTS: usize = 64;
/// The most requests that a peer may have waiting with us.
pub const WAITING_REQUESTS: usize = 256;
/// The most entry bytes asked of one peer at once, beside those that are in transit.
pub const PEER_WINDOW: usize = 4 << 20;
/// The most bytes that count as in transit, from all peers. This fills 500 Mbit/s at a 600 ms round trip.
pub const IN_TRANSIT: usize = 44 << 20;
/// The most entry bytes that are asked for, or verified and not yet on disk, beside those in transit.
pub const FETCH_BUDGET: usize = 5 << 20;
/// The most bytes of entries that have come in part, and so cannot be verified yet.
pub const PARTIAL_BYTES: usize = 32 << 20;
/// The most entries that may have come in part.
pub const PARTIAL_ENTRIES: usize = 64;
/// With this much waiting for the disk, nothing more is taken in.
pub const WRITE_BACKLOG: usize = 8 << 20;
/// How many of the feeds that were used last stay unpacked in memory.
pub const AWAKE_FEEDS: usize = 256;
/// A reply is overdue after this long, unless the peer's replies usually take longer. Other peers are then asked.
pub const OVERDUE: Duration = Duration::from_secs(4);
/// A reply is overdue after this long, however slow the peer usually is.
pub const LATEST_OVERDUE: Duration = Duration::from_secs(30);
/// A peer that owes replies and sends nothing at all for this long is disconnected.
pub const SILENCE: Duration = Duration::from_secs(30);

/// How often something may happen.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    /// The sustained rate.
    pub per_second: u32,
    /// How many times it may happen without a pause.
    pub burst: u32,
}

/// Announcements taken from one peer about feeds that we follow.
pub const FOLLOWED_GOSSIP: Rate = Rate { per_second: 1000, burst: 4000 };
/// Heads taken from one peer of feeds that we do not follow.
pub const STRANGERS_HEADS: Rate = Rate { per_second: 2500, burst: 5000 };
/// Fork proofs taken from one peer of feeds that we do not follow.
pub const STRANGERS_FORKS: Rate = Rate { per_second: 10, burst: 64 };
/// Announcements taken from one peer about feeds that we watch for light nodes, once [`STRANGERS_HEADS`] or
/// [`STRANGERS_FORKS`] is used up.
pub const WATCHED_GOSSIP: Rate = Rate { per_second: 100, burst: 400 };
/// Requests that a host takes in one session. Further ones are told that it is busy.
pub const HOST_REQUESTS: Rate = Rate { per_second: 20, burst: 64 };
/// Announcements that we publish.
pub const PUBLISHING: Rate = Rate { per_second: 200, burst: 400 };
/// How many feeds that we do not follow have their heads remembered, in memory only.
pub const REMEMBERED_HEADS: usize = 1024;
/// How many feeds that we do not follow have their fork proofs remembered, in memory only.
pub const REMEMBERED_FORKS: usize = 32;
/// How many watchers a light node keeps.
pub const WATCHERS: usize = 3;
/// How many feeds a watcher watches for one peer.
pub const WATCHED_FOR_ONE: usize = 4096;
/// How many feeds a watcher watches for all peers together. A fork proof counts as one more feed for each 512 B.
pub const WATCHED_FOR_ALL: usize = 16 * WATCHED_FOR_ONE;
/// Announcements that a watcher publishes for one peer.
pub const PUBLISHING_FOR_ONE: Rate = Rate { per_second: 50, burst: 200 };

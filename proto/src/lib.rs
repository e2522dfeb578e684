//! The messages of tine: generated from the `.proto` files, and decoded into precise types.
//!
//! Decoding checks shapes and sizes only. Whether a message is true is for its reader to verify.

mod announcement;
mod file;
mod fingerprints;
mod have;
mod host;
mod indices;
mod join;
mod message;
mod values;
mod watch;

/// The generated types.
#[allow(missing_docs, clippy::all)]
pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/tine.v1.rs"));
}

pub use announcement::{Announcement, Shard, Shards};
pub use file::{FileEntry, MAX_FILE_NAME_SIZE};
pub use fingerprints::Fingerprints;
pub use have::{FileTally, ForkSummary, Growth, Have, HeldBranch, Interest, MAX_BRANCHES, MAX_HELD_RANGES};
pub use host::{
    Account, HandedFeed, HeldPart, HostAnswer, HostHolding, HostList, HostReply, HostRequest, Limits,
    MAX_HANDOVER, MAX_HELD_PARTS, MAX_HOST_LIST_SIZE, MAX_PART_RUNS, MAX_WAKE_TOKEN_SIZE,
};
pub use indices::{Indices, RunChange};
pub use join::{InviteSecret, Join, JoinAnswer};
pub use message::{Anchor, Lane, Message, Part, Portion, Reply, Request};
pub use values::{Malformed, Proto, array};
pub use watch::{WatchReply, WatchRequest, WatchedFeed};

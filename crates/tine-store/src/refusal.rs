//! Why the store refuses a change.

use tine_feed::{BatchError, FeedId, PeerId};

/// Why one change was left out of a commit. It changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// The store has no such feed.
    #[error("the feed is not in the store")]
    UnknownFeed,
    /// Another feed has this name.
    #[error("feed {1} has the name {0:?}")]
    NameTaken(String, FeedId),
    /// The feed is not this node's own.
    #[error("this node is not the feed's author")]
    NotWritable,
    /// The change makes no sense for this node's own feed.
    #[error("this node is the feed's author")]
    OwnFeed,
    /// The feed has forked, and grows no more.
    #[error("the feed has forked")]
    Forked,
    /// The feed is recovering.
    #[error("the feed is recovering")]
    Recovering,
    /// An append asked for another length than the feed has.
    #[error("the feed has length {length}, not {expected}")]
    #[allow(missing_docs)]
    OtherLength { expected: u64, length: u64 },
    /// An append's bookmark is not where its writer believed.
    #[error("the bookmark has another value")]
    BookmarkMoved,
    /// The head lacks the cosignatures that the feed requires.
    #[error("the head lacks the required cosignatures")]
    NoQuorum,
    /// An entry is too large once it is sealed.
    #[error(transparent)]
    Entry(BatchError),
    /// A message of this many bytes is too large for a group.
    #[error("a message of {0} bytes is too large")]
    MessageTooLarge(usize),
    /// An entry would be taken for one that attaches a file.
    #[error("an entry starts as those do that attach a file")]
    PosesAsFile,
    /// The feed has another read key, which works.
    #[error("the feed has another read key")]
    OtherReadKey,
    /// The feed is stored for the sake of this identity, and goes with it.
    #[error("the feed is part of identity {0}")]
    PartOf(FeedId),
    /// The feed is stored for this client of the host, and goes with it.
    #[error("the feed is kept for client {0}")]
    Hosted(PeerId),
    /// The feed is no active member of this identity or group.
    #[error("the feed is no member of {0}")]
    NotMember(FeedId),
    /// It is not known who may read this group now.
    #[error("the roster of group {0} cannot be relied on")]
    ReadersUnknown(FeedId),
    /// This node writes the identity's roster, and so must follow it.
    #[error("this node manages the identity")]
    Manager,
    /// The change was checked against a state that the feed does not have.
    #[error("the feed has changed since this was verified")]
    Stale,
    /// One part of a [`Change::All`](crate::Change::All) was refused, which concerns this feed.
    #[error("{1}")]
    Part(FeedId, Box<Refusal>),
}

//! What can go wrong, in terms that a caller can act on.

use std::{io, path::PathBuf};

use tine_feed::{BatchError, FeedId, PeerId, SealError};
use tine_store::StoreError;

use crate::{Address, BundleFault, Imported, ParseError, Recovery, bundle::describe_kept};

/// Why a node could not do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("another node is running in {}", .0.display())]
    HomeInUse(PathBuf),
    #[error("cannot use {}: {cause}", path.display())]
    #[non_exhaustive]
    File { path: PathBuf, cause: io::Error },
    #[error("cannot open the store {}, which was left as it is: {cause}", path.display())]
    #[non_exhaustive]
    Open { path: PathBuf, cause: StoreError },
    #[error("the key file {} is missing or damaged; restore it from a backup", .0.display())]
    DamagedKey(PathBuf),
    #[error("this is not a key that tine exported, or it has been altered")]
    InvalidKey,
    #[error("cannot listen on {address}: {cause}")]
    #[non_exhaustive]
    Listen { address: Address, cause: String },
    #[error("cannot connect to {address}: {cause}")]
    #[non_exhaustive]
    Connect { address: Address, cause: String },
    #[error("the operating system refused: {0}")]
    System(io::Error),

    #[error(transparent)]
    Parse(#[from] ParseError),
    #[error("{name:?} cannot be a name: {reason}")]
    #[non_exhaustive]
    InvalidName { name: String, reason: &'static str },
    #[error("feed {feed} has the name {name:?} already")]
    #[non_exhaustive]
    NameTaken { name: String, feed: FeedId },
    #[error("no feed here has the name or id {0:?}")]
    UnknownFeed(String),
    #[error("the ids of {count} feeds start with {prefix}; give more digits")]
    #[non_exhaustive]
    AmbiguousFeed { prefix: String, count: usize },
    #[error("{0} is neither connected nor remembered")]
    UnknownPeer(PeerId),

    #[error(transparent)]
    Entry(#[from] BatchError),
    #[error("feed {0} is somebody else's; only its author can do this")]
    NotWritable(FeedId),
    #[error("feed {0} is this node's own, and an author keeps its feed in full")]
    OwnFeed(FeedId),
    #[error("feed {0} is followed as a witness, which fetches no entries; follow it in sparse or full mode")]
    Witness(FeedId),
    #[error("feed {0} is no longer followed")]
    NotFollowed(FeedId),
    #[error("feed {feed} has forked, and grows no more; its entries from {agreed_length} on are disputed")]
    #[non_exhaustive]
    Forked { feed: FeedId, agreed_length: u64 },
    #[error("no fork of feed {0} is known")]
    NotForked(FeedId),
    #[error("feed {feed} is recovering, because {}. It is waiting for {}", recovery.cause, recovery.waiting_for)]
    #[non_exhaustive]
    Recovering { feed: FeedId, recovery: Recovery },
    #[error("feed {0} changed in the meantime; try again")]
    Overtaken(FeedId),
    #[error("timed out: no peer has served entry {index} of feed {feed}")]
    #[non_exhaustive]
    Unavailable { feed: FeedId, index: u64 },
    #[error(
        "no peer has confirmed that it holds the entries of feed {feed} from {from} on, so this may be the only copy"
    )]
    #[non_exhaustive]
    Unconfirmed { feed: FeedId, from: u64 },
    #[error("fetching feed {feed} is paused: {reason}")]
    #[non_exhaustive]
    Quota { feed: FeedId, reason: String },
    #[error("entry {index} of feed {feed} cannot be read: {cause}")]
    #[non_exhaustive]
    Sealed { feed: FeedId, index: u64, cause: SealError },
    #[error("entry {index} of feed {feed} is damaged on disk")]
    #[non_exhaustive]
    Damaged { feed: FeedId, index: u64 },
    #[error(
        "this link's read key is not the one that feed {0} is read with here; nothing was changed. If this link is the right one, purge the feed and follow it again"
    )]
    OtherReadKey(FeedId),
    #[error("this cannot be proven: {0}")]
    Unprovable(String),
    #[error("{fault}; {}", describe_kept(kept))]
    #[non_exhaustive]
    Bundle { fault: BundleFault, kept: Vec<Imported> },
    #[error("timed out waiting for {waiting_for}")]
    #[non_exhaustive]
    Timeout { waiting_for: String },

    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the node has stopped")]
    Stopped,
}

impl Error {
    pub(crate) fn file(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File { path: path.into(), cause }
    }

    pub(crate) fn unknown(feed: FeedId) -> Self {
        Self::UnknownFeed(feed.to_string())
    }
}

//! Replicate signed append-only feeds between peers, and prove it when an author forks one.
//!
//! A [`Node`] writes feeds, follows those of others, verifies all that it receives, and passes it
//! on. It needs a Tokio runtime, and does its own work on three threads.
//!
//! ```
//! # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tine::Error> {
//! use tine::Node;
//!
//! let author = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
//! let feed = author.create("news").await?;
//! author.append(feed, "hello").await?;
//!
//! let follower = Node::in_memory().start().await?;
//! follower.follow(author.link(feed).await?).await?;
//! let entry = follower.read(feed, ..).live().next().await.unwrap()?;
//! assert_eq!(entry.data, "hello");
//! # Ok(()) }
//! ```

mod address_book;
mod background;
mod backup;
mod builder;
mod bundle;
mod check;
mod clock_jumps;
mod describe;
mod error;
mod file;
mod fork;
mod home;
mod hosting;
mod hub;
mod lookup;
mod manager;
mod model;
mod mutex;
mod node;
mod notes;
mod pending;
mod progress;
mod reading;
mod refusal;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
mod tasks;
mod threads;

pub use backup::Backup;
pub use builder::Builder;
pub use bundle::Bundle;
pub use bytes::Bytes;
pub use check::{CheckReport, Problem};
pub use error::Error;
pub use file::FileReader;
pub use model::*;
pub use node::{
    Appending, Attaching, CreateGroup, Entries, Events, Follow, Joining, Node, OpenFile, Recover,
    Subscription, Syncing, SyncingHosts,
};
pub use tine_feed::{
    Batch, BatchBuilder, BatchError, FeedId, ForkError, IdError, MAX_ENTRY_SIZE, MAX_PRIVATE_ENTRY_SIZE,
    PeerId, PositionError, ProofFileError, Quorum, QuorumError, SealError, tree::Digest,
};
pub use tine_identity::{WordsError, group::MAX_MESSAGE_SIZE};
pub use tine_net::{Reachability, Transport};
pub use tine_store::StoreError;

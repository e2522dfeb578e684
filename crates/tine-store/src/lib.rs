//! Signed feeds on disk, whole or in part.
//!
//! One [`Store`] commits [`Change`]s, many to a transaction. Any number of [`Reader`]s see what
//! has been committed, and nothing before it is durable. Heads and entries go in only as the types
//! that a verifier returns.

mod change;
mod check;
mod clear;
mod compact;
mod cosignatures;
mod edit;
mod error;
mod reader;
mod record;
mod rows;
mod store;
mod tables;
mod transaction;
mod view;

pub use change::{Change, Commit, Following, Op, Owning, Refusal, Update};
pub use check::Finding;
pub use error::StoreError;
pub use reader::{Reader, StoredFeed};
pub use record::{FeedRecord, Fork, Holder, Mode, Recovery, RecoveryCause};
pub use store::{FORMAT_VERSION, Store};

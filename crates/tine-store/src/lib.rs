//! Signed feeds on disk, whole or in part.
//!
//! One [`Store`] commits [`Change`]s, many to a transaction. Any number of [`Reader`]s see what
//! has been committed, and nothing before it is durable. Heads and entries go in only as the types
//! that a verifier returns.

mod bookmark;
mod change;
mod check;
mod clear;
mod compact;
mod cosignatures;
mod edit;
mod error;
mod files;
mod guard;
mod holder;
mod reader;
mod record;
mod recovery;
mod rows;
mod snapshot;
mod store;
mod tables;
mod transaction;
mod unlinked;
mod view;

pub use bookmark::{Bookmark, BookmarkMove, Terms};
pub use change::{Change, Commit, Following, Op, Owning, Refusal, Update};
pub use check::Finding;
pub use error::StoreError;
pub use holder::{Confirmed, Holder};
pub use reader::{Reader, StoredFeed};
pub use record::{FeedRecord, Fork, Mode};
pub use recovery::{Awaited, Recovery, RecoveryCause, RecoveryStep};
pub use snapshot::{Rebuilt, Row, Snapshot, rebuild};
pub use store::{FORMAT_VERSION, Store};
pub use unlinked::{MAX_UNLINKED, Unlinked};

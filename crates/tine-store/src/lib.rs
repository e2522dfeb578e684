//! Signed feeds on disk, whole or in part.
//!
//! One [`Store`] commits [`Change`]s, many to a transaction. Any number of [`Reader`]s see what
//! has been committed, and nothing before it is durable. Heads and entries go in only as the types
//! that a verifier returns.
//!
//! A transaction changes rows in memory. A small one is then written to the *journal*, with one sync.
//! When the journal is full, or a transaction is large, all changed rows are *merged* into redb. A [`Merge`] can run on
//! another thread, while commits go on.

mod attachment;
mod base;
mod bookmark;
mod catalog;
mod change;
mod check;
mod clear;
mod compact_record;
mod cosignatures;
mod database;
mod disk;
mod downloads;
mod edit;
mod error;
mod file_index;
mod files;
mod follow_settings;
mod following;
mod grants;
mod group_feed;
mod guard;
mod holder;
mod hosting;
mod identity;
mod journal;
mod merge;
mod op;
mod panics;
mod post_cache;
mod reader;
mod record;
mod records;
mod recovery;
mod refusal;
mod rows;
mod snapshot;
mod store;
mod table;
mod tables;
mod times;
mod transaction;
mod unlinked;
mod update;
mod view;

pub use attachment::{Attachment, KnownFile, TagFinder};
pub use bookmark::{AppendTerms, Bookmark, BookmarkMove};
pub use change::{Change, Commit};
pub use check::Finding;
pub use compact_record::CompactRecord;
pub use database::FORMAT_VERSION;
pub use disk::Disk;
pub use error::StoreError;
pub use follow_settings::{FollowSettings, Hosting, Mode};
pub use group_feed::{EntrySummary, GroupFeed, NamedLengths};
pub use holder::{Confirmed, Holder};
pub use hosting::{Payers, Share, UserPart};
pub use identity::{
    Budget, Claim, FollowReasons, FormerRole, Group, Identity, Membership, PinnedBranch, Role, branch_id,
};
pub use merge::Merge;
pub use op::{AuthorOp, FeedOp, FileOp, FollowUpdate, IdentityOp, LogOp, Op, OwnFeedSettings};
pub use reader::{Reader, StoredFeed};
pub use record::{Authorship, Contents, Fork, Log, Record, RecordKind, SignedFeed};
pub use recovery::{Awaited, Copies, Recovery, RecoveryCause, RecoveryStep};
pub use refusal::Refusal;
pub use snapshot::{Rebuilt, Row, Snapshot, rebuild};
pub use store::Store;
pub use times::Receipt;
pub use unlinked::{MAX_UNLINKED, Unlinked};
pub use update::Update;

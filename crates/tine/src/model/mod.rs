//! The values that a node takes and gives. The admin API uses their serde forms.

mod address;
mod backup;
mod bookmarks;
mod compaction;
mod cursor;
mod entry;
mod event;
mod fork;
mod imported;
mod link;
mod metrics;
mod pasted;
mod proof;
mod quorum;
mod recovery;
mod status;
mod text;

pub use address::Address;
pub use backup::{BackupFault, BackupSummary};
pub use bookmarks::{Bookmark, Bookmarks};
pub use compaction::Compaction;
pub use cursor::Cursor;
pub use entry::Entry;
pub use event::Event;
pub use fork::{BranchReport, ForkReport};
pub(crate) use imported::describe_kept;
pub use imported::{BundleFault, Imported};
pub use link::Link;
pub(crate) use metrics::CommitTimes;
pub use metrics::Metrics;
pub use proof::{Claim, Proof, ProvenEntry};
pub use quorum::{Cosigned, QuorumStatus};
pub use recovery::{Recovery, RecoveryCause};
pub use status::{DialFailure, FeedPeer, FeedState, FeedStatus, Mode, PeerStatus, Standing, Status};
pub(crate) use text::{LINK_PREFIX, excerpt};
pub use text::{ParseError, Payload};

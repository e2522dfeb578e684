//! The values that a node takes and gives. The admin API uses their serde forms.

mod address;
mod backup;
mod bookmarks;
mod compaction;
mod cursor;
mod delivery;
mod entry;
mod event;
mod file;
mod fork;
mod host;
mod identity;
mod imported;
mod invite;
mod light;
mod link;
mod metrics;
mod name;
mod pasted;
mod proof;
mod quorum;
mod ranges;
mod recovery;
#[cfg(feature = "schema")]
mod schema;
mod status;
mod text;
mod words;

pub use address::Address;
pub use backup::{BackupFault, BackupSummary};
pub use bookmarks::{Bookmark, Bookmarks};
pub use compaction::Compaction;
pub use cursor::Cursor;
pub use delivery::{Delivery, Recipient};
pub use entry::Entry;
pub use event::Event;
pub(crate) use file::Chunks;
pub use file::{FileInfo, Files, HeldFile};
pub use fork::{Advice, BranchReport, BranchStanding, ForkReport, PinReport};
pub use host::{ClientLimits, ClientStatus, HostFault, HostInvite, HostState, HostStatus};
pub use identity::{
    IdentityState, IdentityStatus, IdentitySummary, Member, NewIdentity, Part, PartRole, Recovered,
};
pub(crate) use imported::describe_kept;
pub use imported::{BundleFault, Imported};
pub use invite::{Invite, InviteFault};
pub use light::{LightStatus, Watcher};
pub use link::Link;
pub(crate) use link::{addresses_of, link_peer, link_peers};
pub(crate) use metrics::CommitTimes;
pub use metrics::Metrics;
pub(crate) use name::{checked_client_name, checked_name, could_be_link_or_id};
pub use proof::{Claim, Proof, ProvenEntry};
pub use quorum::{Cosigned, QuorumStatus};
pub use ranges::Ranges;
pub(crate) use ranges::indices;
pub use recovery::{Recovery, RecoveryCause};
pub use status::{DialFailure, FeedPeer, FeedState, FeedStatus, Mode, PeerStatus, Standing, Status};
pub use text::{ParseError, Payload};
pub(crate) use text::{excerpt, wall_time};
pub use words::RecoveryWords;

//! The values that a node takes and gives. The admin API uses their serde forms.

mod address;
mod cursor;
mod entry;
mod event;
mod fork;
mod link;
mod metrics;
mod proof;
mod quorum;
mod status;
mod text;

pub use address::Address;
pub use cursor::Cursor;
pub use entry::Entry;
pub use event::Event;
pub use fork::{BranchReport, ForkReport};
pub use link::Link;
pub(crate) use metrics::Counters;
pub use metrics::Metrics;
pub use proof::{Claim, Proof, ProvenEntry};
pub use quorum::{Cosigned, QuorumStatus};
pub use status::{
    FeedPeer, FeedState, FeedStatus, Mode, PeerStatus, Reachability, Recovery, RecoveryCause, Standing,
    Status, Transport,
};
pub(crate) use text::excerpt;
pub use text::{ParseError, Payload};

//! The values that a node takes and gives. Their serde forms are those of the admin API.

mod address;
mod entry;
mod event;
mod fork;
mod link;
mod metrics;
mod quorum;
mod status;
mod text;

pub use address::Address;
pub use entry::Entry;
pub use event::Event;
pub use fork::{BranchReport, ForkReport};
pub use link::Link;
pub(crate) use metrics::Counters;
pub use metrics::Metrics;
pub use quorum::{Cosigned, QuorumStatus};
pub use status::{
    FeedPeer, FeedState, FeedStatus, Mode, PeerStatus, Reachability, Recovery, RecoveryCause, Standing,
    Status, Transport,
};
pub(crate) use text::excerpt;
pub use text::{ParseError, Payload};

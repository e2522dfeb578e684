//! The replication and gossip decisions of a tine node, as a state machine.
//!
//! A [`Replicator`] has no sockets, clock or threads, and writes nothing. It looks up labels and
//! entries through a store's read-only handle; all else comes in as an [`Input`] and leaves when
//! its driver asks. So a simulator can drive it exactly as a node does.

mod context;
mod feed;
mod gossip;
mod io;
pub mod limits;
mod quota;
mod replicator;
mod report;
mod resume;
mod serve;
mod session;
mod writes;

pub use io::{Action, Config, DemandId, Input, Offence, SessionId, Time, Verdict};
pub use quota::{Quota, Quotas};
pub use replicator::Replicator;
pub use report::{FeedCompany, FeedReport, PeerReport, Standing, Survey};

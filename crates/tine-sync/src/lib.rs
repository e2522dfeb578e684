//! The replication and gossip decisions of a tine node, as a state machine.
//!
//! A [`Replicator`] has no sockets, clock or threads, and writes nothing. It looks up labels and
//! entries through a store's read-only handle; all else comes in as an [`Input`] and leaves when
//! its driver asks. So a simulator can drive it exactly as a node does.
//!
//! | To change | Start in |
//! |---|---|
//! | What is done with a message or another input | `replicator/` |
//! | How a request is answered | `serve.rs` |
//! | What one feed does: its heads, fetching, cosigning, recovery, announcing | `feed/mod.rs` |
//! | Which peers push a feed's new entries | `feed/supply.rs` |
//! | What is done with gossip about feeds that are not followed | `gossip/` |
//! | How a light node keeps its watchers, and what those do for it | `watch/` |
//! | How much is asked of one peer, and when it counts as late | `pace.rs`, `limits.rs` |
//! | How a pinned branch is fetched | `feed/stall.rs`, `feed/branch.rs` |
//! | Which peers are asked for a file | `files.rs` |
//! | How a large entry is fetched in parts | `feed/fetch/parts.rs`, `partials.rs` |

mod accounts;
mod branches;
mod bucket;
pub mod bundle;
mod context;
mod evidence;
mod feed;
mod feeds;
mod files;
mod gossip;
mod io;
pub mod limits;
mod outbox;
mod pace;
mod partials;
mod polls;
mod purpose;
mod questions;
mod queue;
mod quota;
mod replicator;
mod report;
mod resume;
mod serve;
mod session;
mod start;
mod trickle;
mod watch;
mod writes;

pub use io::{Action, Config, DemandId, Input, Offence, QuestionId, ReplyTo, Role, SessionId, Time, Verdict};
pub use quota::{Pause, Quota, Quotas};
pub use replicator::Replicator;
pub use report::{FeedConnectivity, FeedReport, PeerReport, Standing, Survey, WatchReport, WatcherReport};
pub use start::{INVITES_NOTE, Start};

//! What the manager of an identity or a group decides, and a host of its clients. These are plain functions, and none of them waits.
//!
//! Each reads the store and gives a [`Plan`], which `node/managing.rs` commits whole or not at all.
//!
//! | File | Its job |
//! |---|---|
//! | `draft.rs` | The next roster entry, and the pins in it |
//! | `founding.rs` | Making an identity or a group, and taking charge of one |
//! | `members.rs` | Adding, revoking and continuing feeds |
//! | `rows.rs` | The rows with which this node's own feeds consent |
//! | `invites.rs` | Giving out invites, and answering those who present one |
//! | `taking_up.rs` | The changes that a recovery has missed |
//! | `clients.rs` | A host's clients, and what they hand over |
//! | `maintenance.rs` | What the background task writes without a call by the app |
//! | `recovery.rs` | The rows that a recovery carries over |

mod clients;
mod draft;
mod founding;
mod invites;
mod maintenance;
mod members;
mod recovery;
mod rows;
mod taking_up;

use std::time::Duration;

use tine_feed::{FeedId, PeerId};
use tine_store::{AuthorOp, Change, Reader, RecoveryCause};

pub(crate) use self::{
    clients::Served,
    maintenance::feeds_to_watch,
    recovery::held_entries_in,
    rows::{Introduction, Joiner},
    taking_up::{ShownRoster, earlier_rosters},
};
use crate::{
    Error,
    home::{KeyFile, Keyring},
};

pub(crate) struct Manager<'a> {
    pub(crate) store: &'a Reader,
    pub(crate) keyring: &'a Keyring,
    pub(crate) node: PeerId,
    /// Since the Unix epoch.
    pub(crate) now: Duration,
}

/// What a call changes, and what it then returns.
pub(crate) struct Plan<T> {
    /// The keys of the feeds that become this node's own.
    pub(crate) keys: Vec<KeyFile>,
    pub(crate) changes: Vec<Change>,
    pub(crate) outcome: T,
}

/// Why there is no plan.
pub(crate) enum PlanError {
    Failed(Error),
    /// A pin needs the labels that come along with this entry.
    NeedsEntry {
        record: FeedId,
        index: u64,
    },
}

/// What each method of the [`Manager`] returns.
pub(crate) type Decision<T> = Result<Plan<T>, PlanError>;

impl<T> Plan<T> {
    /// A plan that returns `outcome`, and changes nothing so far.
    pub(crate) fn returning(outcome: T) -> Self {
        Self { keys: Vec::new(), changes: Vec::new(), outcome }
    }

    /// Makes a feed this node's own. Give a `recovery` cause if the feed may have been written elsewhere.
    pub(crate) fn owning(mut self, file: KeyFile, recovery: Option<RecoveryCause>) -> Self {
        self.changes.push(Change::new(file.key.id(), AuthorOp::Own(file.owning(recovery))));
        self.keys.push(file);
        self
    }

    pub(crate) fn with(mut self, changes: impl IntoIterator<Item = Change>) -> Self {
        self.changes.extend(changes);
        self
    }
}

impl From<Error> for PlanError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

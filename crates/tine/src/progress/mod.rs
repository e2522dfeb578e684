//! The one test of "done", behind `sync`, `--replicas` and delivery ticks. It never waits.
//!
//! [`Wait::check`] looks at the store and at the engine's reports. The driver in `node/sync.rs` gets what the check
//! [needs](Need), and checks again whenever one of the records concerned has changed.
//!
//! | File | Its job |
//! |---|---|
//! | `wait.rs` | Resolves an id into its parts, and checks them together |
//! | `feed.rs` | Whether one record has caught up, and which peers hold it |
//! | `files.rs` | The same for the files that its entries attach |
//! | `holding.rs` | What each peer holds by its last word, for a status |
//! | `reason.rs` | Says what is still missing |
//! | `delivery.rs` | Which members of a group can read which of our messages |

mod delivery;
mod feed;
mod files;
mod holding;
mod reason;
mod wait;

use std::{collections::BTreeMap, sync::Arc};

use tine_feed::FeedId;
use tine_store::{KnownFile, Record};
use tine_sync::FeedReport;

pub(crate) use self::{delivery::delivery, feed::require_room, holding::Holding, reason::Reason, wait::Wait};
use crate::Error;

/// What a caller waits for.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    pub(crate) id: FeedId,
    /// The length to reach. `None` means all that peers have.
    pub(crate) length: Option<u64>,
    pub(crate) replicas: usize,
    pub(crate) extent: Extent,
}

/// How much of a feed or an identity a wait covers.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    /// Of an identity, only the root.
    Root,
    /// A replica need only have confirmed the last entry, at any time.
    LastEntry,
    Entries,
    EntriesAndFiles,
}

/// Why a wait is not done.
pub(crate) enum NotDone {
    Needs(Need),
    Waiting(Reason),
    Failed(Error),
}

/// What the driver must get before the check can go on.
pub(crate) enum Need {
    /// An observation of each of these records.
    Observations(Vec<FeedId>),
    /// A poll of the peers, for [`Wait::note_poll`].
    Poll { awaits_answers: bool },
    /// What peers hold of these files, for [`Wait::note_copies`].
    Copies(Vec<KnownFile>),
    /// The search of this record's entries for files must go on.
    Search(FeedId),
}

/// A record, and the engine's report on it from a moment before.
pub(crate) struct Observation {
    pub(crate) record: Arc<Record>,
    pub(crate) report: FeedReport,
}

/// The observations that have been made since the last change. A record that the store lacks is `None`.
#[derive(Default)]
pub(crate) struct Observations(pub(crate) BTreeMap<FeedId, Option<Observation>>);

impl Observations {
    /// Asks the driver for any of these observations that have not been made.
    fn require(&self, ids: impl IntoIterator<Item = FeedId>) -> Result<(), NotDone> {
        let missing: Vec<FeedId> = ids.into_iter().filter(|id| !self.0.contains_key(id)).collect();
        if missing.is_empty() { Ok(()) } else { Err(NotDone::Needs(Need::Observations(missing))) }
    }

    fn of(&self, id: FeedId) -> Result<&Observation, NotDone> {
        self.require([id])?;
        self.0.get(&id).and_then(Option::as_ref).ok_or_else(|| Error::unknown(id).into())
    }
}

impl From<Error> for NotDone {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Reason> for NotDone {
    fn from(reason: Reason) -> Self {
        Self::Waiting(reason)
    }
}

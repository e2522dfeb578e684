//! The one test of "done", behind `sync`, `--replicas` and delivery ticks. It never waits.
//!
//! [`Wait::judge`] looks at the store and at the engine's reports. The driver in `node/sync.rs` gets what it
//! [needs](Need), and asks again whenever one of the records that it looked at has changed.
//!
//! | File | Its job |
//! |---|---|
//! | `wait.rs` | Resolves an id into its parts, and judges them together |
//! | `feed.rs` | Whether one record has caught up, and which peers hold it |
//! | `files.rs` | The same for the files that its entries attach |
//! | `reason.rs` | Says what is still missing |
//! | `delivery.rs` | Which members of a group can read which of our messages |

mod delivery;
mod feed;
mod files;
mod reason;
mod wait;

use std::{collections::BTreeMap, sync::Arc};

use tine_feed::FeedId;
use tine_store::{KnownFile, Record};
use tine_sync::FeedReport;

pub(crate) use self::{delivery::delivery, feed::require_room, reason::Reason, wait::Wait};
use crate::Error;

/// What a caller waits for.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    pub(crate) id: FeedId,
    /// `None` for all that peers have.
    pub(crate) length: Option<u64>,
    pub(crate) replicas: usize,
    pub(crate) extent: Extent,
}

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
pub(crate) enum Holdup {
    Needs(Need),
    Waiting(Reason),
    Failed(Error),
}

/// What the driver must get before the judging can go on.
pub(crate) enum Need {
    /// How these records stand.
    Sight(Vec<FeedId>),
    /// A poll of the peers, for [`Wait::note_poll`].
    Poll { awaits_answers: bool },
    /// What peers hold of these files, for [`Wait::note_copies`].
    Copies(Vec<KnownFile>),
    /// The search of this record's entries for files must go on.
    Search(FeedId),
}

/// A record, and the engine's report on it from a moment before.
pub(crate) struct Seen {
    pub(crate) record: Arc<Record>,
    pub(crate) report: FeedReport,
}

/// What has been seen since the last change. A record that the store lacks is `None`.
#[derive(Default)]
pub(crate) struct Sight(pub(crate) BTreeMap<FeedId, Option<Seen>>);

impl Sight {
    fn require(&self, ids: impl IntoIterator<Item = FeedId>) -> Result<(), Holdup> {
        let unseen: Vec<FeedId> = ids.into_iter().filter(|id| !self.0.contains_key(id)).collect();
        if unseen.is_empty() { Ok(()) } else { Err(Holdup::Needs(Need::Sight(unseen))) }
    }

    fn of(&self, id: FeedId) -> Result<&Seen, Holdup> {
        self.require([id])?;
        self.0.get(&id).and_then(Option::as_ref).ok_or_else(|| Error::unknown(id).into())
    }
}

impl From<Error> for Holdup {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Reason> for Holdup {
    fn from(reason: Reason) -> Self {
        Self::Waiting(reason)
    }
}

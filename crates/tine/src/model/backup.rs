//! What a backup holds, and why one may be refused.

use serde::{Deserialize, Serialize};
use tine_feed::PeerId;

/// What a backup holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BackupSummary {
    /// The node that it is of.
    pub peer_id: PeerId,
    /// How many feeds.
    pub feeds: u64,
    /// How many of those the node writes.
    pub own_feeds: u64,
    /// How many entries.
    pub entries: u64,
    /// How many rows of the store were damaged before the backup was made.
    pub damaged_rows: u64,
}

/// Why a backup could not be written or read to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupFault {
    /// It does not start as a backup does.
    #[error("this is not a tine backup")]
    NotABackup,
    /// It starts as a bundle does.
    #[error("this is a bundle, not a backup; start a node, and import it")]
    Bundle,
    /// A later release made it.
    #[error("a later release made this backup; upgrade tine")]
    Newer,
    /// It ends too soon, after this many bytes.
    #[error("the backup is cut off after {0} bytes; copy it again, or use an older one")]
    CutOff(u64),
    /// What starts at this offset is not as it was written.
    #[error("the backup is damaged at byte {0}; copy it again, or use an older one")]
    Damaged(u64),
    /// Its reader took nothing for a minute, during which the store could not reuse its space.
    #[error("the backup was given up, because nothing read it for a minute")]
    Stalled,
    /// Reading failed.
    #[error("the backup cannot be read: {0}")]
    Io(std::io::Error),
}

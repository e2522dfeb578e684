//! What an import of a bundle did, and why it may have stopped short.

use std::fmt;

use serde::{Deserialize, Serialize};
use tine_feed::FeedId;

/// What an import did to one feed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Imported {
    /// The feed.
    pub id: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// Its length now.
    pub length: u64,
    /// How many entries are held now that were not before.
    pub added: u64,
    /// How many bytes of its files are held now that were not before.
    #[serde(default)]
    pub added_file_bytes: u64,
    /// Whether it is now known to have forked.
    pub forked: bool,
    /// Whether an identity has pinned it, and so has settled which of its entries count.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pinned: bool,
    /// Why some of what the bundle has could not be taken, if so.
    pub problem: Option<String>,
}

impl fmt::Display for Imported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} new entries of feed {:.12}, now of length {}", self.added, self.id, self.length)
    }
}

/// Why a bundle could not be read to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BundleFault {
    /// It does not start as a bundle of this version does.
    #[error("this is not a tine bundle of version 1")]
    NotABundle,
    /// It was once a bundle, and an editor or a shell has changed its encoding or its line ends.
    #[error("this bundle was saved as text, which destroys it; copy it again as a binary file")]
    SavedAsText,
    /// It starts as a backup does.
    #[error("this is a backup, not a bundle; restore it")]
    Backup,
    /// It ends too soon, after this many bytes.
    #[error("the bundle is cut off after {0} bytes")]
    CutOff(u64),
    /// The item at this offset is not as it was written, or does not verify.
    #[error("the bundle is damaged or altered at byte {0}")]
    Altered(u64),
    /// Reading failed.
    #[error("the bundle cannot be read: {0}")]
    Io(std::io::Error),
}

pub(crate) fn describe_kept(kept: &[Imported]) -> String {
    match kept {
        [] => "nothing was kept".into(),
        [only] => format!("kept {only}"),
        [.., last] => {
            let added: u64 = kept.iter().map(|feed| feed.added).sum();
            format!("kept {added} new entries of {} feeds, ending with {last}", kept.len())
        }
    }
}

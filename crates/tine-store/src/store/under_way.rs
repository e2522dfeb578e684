//! Work that has begun and is not durable yet, and which commits may overtake it.
//!
//! A *download* is a commit of many fetched entries. It is written only once, by a merge, and no reader sees it before
//! that has ended. Appends may overtake it meanwhile, if they change nothing that it has looked at. The outcome is
//! then the same as if they had come first, so a crash may leave either without the other.

use std::collections::BTreeSet;

use tine_feed::FeedId;

use crate::{AuthorOp, Change, Commit, Merge, Op, table::Key, tables::Tables};

/// A transaction that has run. It is not durable yet, and no reader sees it.
pub(super) struct Prepared {
    pub(super) commit: Commit,
    pub(super) tables: Tables,
    /// The ids of the records on which its outcome depends.
    pub(super) consulted: BTreeSet<FeedId>,
}

/// A merge that is under way.
pub(super) struct Merging {
    pub(super) merge: Merge,
    /// Whether the store has given it out to be run.
    pub(super) is_taken: bool,
    pub(super) download: Option<Download>,
}

pub(super) struct Download {
    pub(super) commit: Commit,
    /// The ids of the records on which it depends.
    pub(super) consulted: BTreeSet<FeedId>,
    /// The keys that it changes in the one table whose rows belong to no record.
    pub(super) meta_keys: Vec<Key>,
}

impl Merging {
    /// Whether `changes` are of a kind that can be committed before the merge ends.
    pub(super) fn may_allow(&self, changes: &[Change]) -> bool {
        let may_overtake = |change| {
            matches!(change, &Change::Record(_, Op::Author(AuthorOp::Append { .. })) | &Change::Note(..))
        };
        self.download.is_none() || changes.iter().all(may_overtake)
    }

    /// Whether the merge stays right if this transaction comes first.
    pub(super) fn allows(&self, other: &Prepared) -> bool {
        self.download.as_ref().is_none_or(|download| {
            other.commit.updates.iter().all(|update| !download.consulted.contains(&update.feed))
                && other.tables.meta.touched().iter().all(|key| !download.meta_keys.contains(key))
        })
    }
}

impl Drop for Merging {
    fn drop(&mut self) {
        self.merge.call_off();
    }
}

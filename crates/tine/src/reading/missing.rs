//! An entry that a reader lacks.

use tine_feed::FeedId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Missing {
    pub(crate) feed: FeedId,
    /// The record that would hold the entry: the feed's own, or that of its pinned branch.
    pub(crate) record: FeedId,
    pub(crate) index: u64,
}

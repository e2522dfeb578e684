//! A record before and after a commit.

use std::sync::Arc;

use tine_feed::FeedId;

use crate::Record;

/// What a commit did to a feed's record.
#[derive(Clone, Debug)]
pub struct Update {
    /// The feed.
    pub feed: FeedId,
    /// The record before the commit. `None` if the feed is new to the store.
    pub old: Option<Arc<Record>>,
    /// The record after the commit. `None` if the feed was purged.
    pub new: Option<Arc<Record>>,
}

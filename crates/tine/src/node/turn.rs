//! What a reader of many feeds is given at a time.

use std::ops::Range;

use tine_feed::{FeedId, tree::Digest};

use super::read::Found;
use crate::Error;

pub(super) enum Turn {
    Entries(Vec<Found>),
    /// The reader goes back to the start of `entries`, where the feed has this `digest`.
    Disowned {
        identity: FeedId,
        feed: FeedId,
        entries: Range<u64>,
        digest: Option<Digest>,
    },
    Failed(Error),
}

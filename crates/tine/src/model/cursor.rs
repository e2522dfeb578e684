//! A reader's place in many feeds.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tine_feed::FeedId;

/// How far an app has read each feed. Store it together with what the entries caused, and a
/// subscription resumes with no gap and no duplicate.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let node = tine::Node::in_memory().start().await?;
/// # let feed = node.create("news").await?;
/// # node.append_batch(feed, tine::Batch::from_entries(["one", "two"])?).await?;
/// let mut subscription = node.subscribe(tine::Cursor::default());
/// assert_eq!(subscription.next().await.unwrap()?.data, "one");
/// let saved = serde_json::to_string(subscription.cursor())?;
///
/// let mut resumed = node.subscribe(serde_json::from_str(&saved)?);
/// assert_eq!(resumed.next().await.unwrap()?.data, "two");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    next: BTreeMap<FeedId, u64>,
}

impl Cursor {
    /// The index of the next entry of a feed; 0 for one that it has not met.
    pub fn get(&self, feed: FeedId) -> u64 {
        self.next.get(&feed).copied().unwrap_or(0)
    }

    /// Makes `index` the next entry of a feed.
    pub fn set(&mut self, feed: FeedId, index: u64) {
        self.next.insert(feed, index);
    }

    /// Forgets a feed, as after a purge, when it may come back with another history.
    pub fn remove(&mut self, feed: FeedId) {
        self.next.remove(&feed);
    }

    /// The feeds that it has met, each with the index of its next entry.
    pub fn iter(&self) -> impl Iterator<Item = (FeedId, u64)> {
        self.next.iter().map(|(&feed, &index)| (feed, index))
    }
}

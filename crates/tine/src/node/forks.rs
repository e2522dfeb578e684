//! Inspecting forks.

use tine_feed::{FeedId, Proof};

use super::blocking;
use crate::{Error, ForkReport, Node};

impl Node {
    /// Every proven fork, without the differing entries.
    pub async fn forks(&self) -> Result<Vec<ForkReport>, Error> {
        let store = self.0.store.clone();
        let forked = store.records(..).into_iter().filter(|record| record.fork.is_some());
        blocking(move || Ok(forked.filter_map(|it| ForkReport::of(&store.feed(it.id)?, false)).collect()))
            .await
    }

    /// One feed's fork, with the first differing entry of each branch where that is known.
    pub async fn fork(&self, feed: FeedId) -> Result<ForkReport, Error> {
        let stored = self.stored(feed)?;
        blocking(move || ForkReport::of(&stored, true).ok_or(Error::NotForked(feed))).await
    }

    /// The proof of a feed's fork, which anyone can check without a node.
    pub fn fork_proof(&self, feed: FeedId) -> Result<Proof, Error> {
        let fork = self.record(feed)?.fork.clone().ok_or(Error::NotForked(feed))?;
        Ok(Proof::Fork(fork.proof.clone()))
    }
}

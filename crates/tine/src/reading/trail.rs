//! Which history a subscriber has read, so that it is never handed the rest of another.

use std::sync::Arc;

use tine_feed::tree::{Digest, DigestPool, Label, Outline};
use tine_store::{Record, StoredFeed};

use crate::Error;

/// The digest of all entries before a reader's next one.
#[derive(Clone)]
pub(super) struct Trail {
    /// Unknown at an index that the app chose, and where damage hid the labels.
    digest: Option<Digest>,
    /// What gives the next digests, and the copy of the feed for which it holds.
    pool: Option<(DigestPool, Arc<Record>)>,
}

impl Trail {
    pub(super) fn new(digest: Option<Digest>) -> Self {
        Self { digest, pool: None }
    }

    pub(super) fn digest(&self) -> Option<Digest> {
        self.digest
    }

    /// Checks that the first `read` entries of `stored` are those that were read.
    pub(super) fn resume(&mut self, stored: &StoredFeed, read: u64) -> Result<(), Error> {
        let record = stored.record();
        if self.pool.as_ref().is_some_and(|(_, copy)| copy.is_same_copy(record)) {
            return Ok(());
        }
        let pool = Outline::gather(stored, &[], read).map(|outline| outline.pool());
        if let Some((pool, digest)) = pool.as_ref().zip(self.digest)
            && pool.checkpoint().digest != digest
        {
            return Err(Error::Diverged { feed: record.author(), read });
        }
        self.pool = pool.map(|pool| (pool, record.clone()));
        Ok(())
    }

    /// Takes the next entry as it is stored, and gives the digest with it.
    pub(super) fn push(&mut self, entry: &[u8]) -> Option<Digest> {
        self.digest = self.pool.as_mut().map(|(pool, _)| {
            pool.push(Label::leaf(entry), |_| ());
            pool.checkpoint().digest
        });
        self.digest
    }
}

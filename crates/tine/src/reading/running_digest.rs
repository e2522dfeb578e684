//! The digest of what a subscriber has read, so that it is never given entries that continue another history.

use std::sync::Arc;

use tine_feed::tree::{Digest, DigestPool, Label, Outline};
use tine_store::{Record, StoredFeed};

use crate::Error;

/// The digest of all entries before a reader's next one.
#[derive(Clone)]
pub(super) struct RunningDigest {
    /// Unknown at an index that the app chose, and where damage hid the labels.
    digest: Option<Digest>,
    /// The pool from which the next digests are computed, and the copy of the feed that it was checked against.
    pool: Option<(DigestPool, Arc<Record>)>,
}

impl RunningDigest {
    pub(super) fn new(digest: Option<Digest>) -> Self {
        Self { digest, pool: None }
    }

    pub(super) fn digest(&self) -> Option<Digest> {
        self.digest
    }

    /// Checks that the first `read` entries of `stored` are the ones that the subscriber has read, and prepares the
    /// pool for the next digests. This is done once for each copy of the feed.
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

    /// Adds the next entry, in its stored form, and returns the new digest.
    pub(super) fn push(&mut self, entry: &[u8]) -> Option<Digest> {
        self.digest = self.pool.as_mut().map(|(pool, _)| {
            pool.push(Label::leaf(entry), |_| ());
            pool.checkpoint().digest
        });
        self.digest
    }
}

//! Bundles: feeds, whole or in part, as one file that is written and read as a stream.

mod export;
mod frames;
mod import;

use std::ops::Range;

use tine_feed::FeedId;
use tine_store::{Change, KnownFile, StoredFeed};
use tine_sync::bundle::Storage;

pub use self::export::Bundle;
use crate::{Error, Node, tasks::block_on};

/// A node's store, for a thread that may block.
struct Blocking(Node);

impl Storage for Blocking {
    type Error = Error;

    fn feed(&self, feed: FeedId) -> Result<StoredFeed, Error> {
        self.0.stored(feed)
    }

    fn files(&self, feed: FeedId, entries: Range<u64>) -> Vec<KnownFile> {
        self.0.0.store.files(feed, entries)
    }

    fn commit(&mut self, changes: Vec<Change>) -> Result<(), Error> {
        block_on(self.0.commit_all(changes)).map(drop)
    }
}

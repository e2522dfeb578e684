//! What goes into a bundle, and what is taken from one. The file's framing is the driver's.

mod export;
mod file;
mod header;
mod import;
mod run;

use std::ops::Range;

use tine_feed::FeedId;
use tine_store::{Change, KnownFile, StoreError, StoredFeed};

pub use self::{
    export::Export,
    header::Header,
    import::{Import, Imported, Shortfall},
};

/// The store, as its driver lends it to an import or an export.
pub trait Storage {
    /// Why it cannot be read or written.
    type Error: From<StoreError>;

    /// A feed as it is now.
    fn feed(&self, feed: FeedId) -> Result<StoredFeed, Self::Error>;

    /// The files of these entries that have a record.
    fn files(&self, feed: FeedId, entries: Range<u64>) -> Vec<KnownFile>;

    /// Returns once `changes` are on disk. One that the store refuses is no error.
    fn commit(&mut self, changes: Vec<Change>) -> Result<(), Self::Error>;
}

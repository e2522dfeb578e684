//! What goes into a bundle, and what is taken from one. The file's framing is the driver's.

mod chunk;
mod export;
mod header;
mod import;

use tine_feed::FeedId;
use tine_store::{Change, StoreError, StoredFeed};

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

    /// Returns once `changes` are on disk. One that the store refuses is no error.
    fn commit(&mut self, changes: Vec<Change>) -> Result<(), Self::Error>;
}

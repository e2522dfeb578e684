//! How a store fails.

use std::io;

/// The store could not do something, through no fault of the request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The disk, or the user's quota on it, has no room.
    #[error("the disk is full; free some space and work resumes by itself")]
    Full,
    /// The disk reported an error.
    #[error("the disk failed: {0}")]
    Io(String),
    /// Another process has the store open.
    #[error("another process has the store open")]
    InUse,
    /// A later release wrote the store.
    #[error("it has store format {found} and this release reads up to format {supported}; upgrade tine")]
    #[non_exhaustive]
    Newer {
        /// The format of the file.
        found: u32,
        /// The newest format that this release knows.
        supported: u32,
    },
    /// The file is not as it was written.
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// The entry with this index is not as it was written.
    #[error("entry {0} is damaged on disk")]
    DamagedEntry(u64),
}

impl StoreError {
    pub(crate) fn closed() -> Self {
        Self::Io("the store is closed".into())
    }

    /// The error for damage that makes the store read-only.
    pub(crate) fn read_only(cause: &str) -> Self {
        Self::Damaged(format!(
            "{cause}. Nothing more is written, and what can be read is still served. Compacting the store \
             mends it if all rows can be read; otherwise export the feeds and their keys into a new home, or restore a backup"
        ))
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::*;
        match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::Full,
            InvalidData | UnexpectedEof => Self::Damaged(error.to_string()),
            WouldBlock => Self::InUse,
            _ => Self::Io(error.to_string()),
        }
    }
}

#[doc(hidden)]
impl From<redb::Error> for StoreError {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Io(error) => error.into(),
            redb::Error::Corrupted(cause) => Self::Damaged(cause),
            other @ (redb::Error::PreviousIo | redb::Error::DatabaseClosed | redb::Error::Backend(_)) => {
                Self::Io(other.to_string())
            }
            // Such as a table that is missing, or of another type.
            other => Self::Damaged(other.to_string()),
        }
    }
}

macro_rules! from_redb {
    ($($error:ident),*) => {$(
        #[doc(hidden)]
        impl From<redb::$error> for StoreError {
            fn from(error: redb::$error) -> Self {
                redb::Error::from(error).into()
            }
        }
    )*};
}

#[doc(hidden)]
impl From<redb::BackendError> for StoreError {
    fn from(error: redb::BackendError) -> Self {
        match error {
            redb::BackendError::Io(error) => error.into(),
            other => Self::Io(other.to_string()),
        }
    }
}

from_redb!(CommitError, DatabaseError, StorageError, TableError, TransactionError);

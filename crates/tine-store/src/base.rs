//! redb's tables as of the last merge. The rows that have changed since lie over them.

use std::sync::OnceLock;

use redb::{ReadOnlyTable, ReadableDatabase, StorageError, TableDefinition, TableError};

use crate::{StoreError, panics::catch_panic};

/// Keys and values are plain bytes, since redb's encodings of Rust types change between releases.
pub(crate) type Raw = &'static [u8];
pub(crate) type BaseTable = ReadOnlyTable<Raw, Raw>;

/// The names of the tables. The journal refers to a table by its position here.
pub(crate) const NAMES: [&str; 8] =
    ["meta", "feeds", "entries", "leaves", "labels", "fork-entries", "runs", "times"];
/// Format 1 has only the first tables.
const TABLES_IN_FORMAT_1: usize = 6;

pub(crate) fn definition(name: &str) -> TableDefinition<'_, Raw, Raw> {
    TableDefinition::new(name)
}

pub(crate) struct Base {
    tables: Vec<BaseTable>,
    /// redb refuses all work after an I/O error, until it is reopened.
    failure: OnceLock<StoreError>,
}

impl Base {
    /// Opens all tables for reading. A file of an older format may lack the later ones.
    pub(crate) fn of(database: &impl ReadableDatabase) -> Result<Self, StoreError> {
        let transaction = database.begin_read()?;
        let mut tables = Vec::new();
        for name in NAMES {
            match transaction.open_table(definition(name)) {
                Err(TableError::TableDoesNotExist(_)) if tables.len() >= TABLES_IN_FORMAT_1 => break,
                table => tables.push(table?),
            }
        }
        Ok(Self { tables, failure: OnceLock::new() })
    }

    /// Reads the table at `position`. Gives `None` if the file is too old to have that table. An I/O error is also kept
    /// as the [`failure`](Self::failure).
    pub(crate) fn read<V>(
        &self,
        position: usize,
        read: impl FnOnce(&BaseTable) -> Result<Option<V>, StorageError>,
    ) -> Result<Option<V>, StoreError> {
        let Some(table) = self.tables.get(position) else { return Ok(None) };
        catch_panic(|| match read(table) {
            Err(error @ (StorageError::Io(_) | StorageError::PreviousIo | StorageError::Backend(_))) => {
                let error = StoreError::from(error);
                _ = self.failure.set(error.clone());
                Err(error)
            }
            outcome => Ok(outcome?),
        })
    }

    /// The first I/O error that a read has met.
    pub(crate) fn failure(&self) -> Option<&StoreError> {
        self.failure.get()
    }
}

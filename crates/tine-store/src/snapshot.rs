//! All rows of a store as of one commit, and a new store that is made of such rows.

use std::{ops::ControlFlow, path::Path, sync::Arc};

use redb::{ReadableTable, backends::FileBackend};

use crate::{
    FeedRecord, Reader, StoreError,
    error::guarded,
    files::create_private,
    store::builder,
    tables::{self, FORMAT_KEY, Frozen, NAMES, Tables},
};

/// One row of one table.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Row<'a> {
    pub table: &'a str,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Row<'_> {
    /// Whether its checksum holds.
    pub fn is_intact(&self) -> bool {
        (self.table, self.key) == (NAMES[0], FORMAT_KEY) || tables::checked(self.key, self.value).is_some()
    }
}

/// A store as of one commit. Until it is dropped, the store cannot reuse freed pages, and so grows.
pub struct Snapshot {
    /// Each feed that it holds.
    pub records: Vec<Arc<FeedRecord>>,
    tables: Arc<Tables<Frozen>>,
}

impl Snapshot {
    /// Of the last commit.
    pub fn of(store: &Reader) -> Result<Self, StoreError> {
        let (records, tables) = store.freeze();
        Ok(Self { records, tables: tables.ok_or_else(StoreError::closed)? })
    }

    /// Shows `each` all rows, until it breaks off.
    pub fn rows(&self, mut each: impl FnMut(Row) -> ControlFlow<()>) -> Result<(), StoreError> {
        guarded(|| {
            for (table, rows) in NAMES.into_iter().zip(self.tables.each()) {
                for row in rows.iter()? {
                    let (key, value) = row?;
                    if each(Row { table, key: key.value(), value: value.value() }).is_break() {
                        return Ok(());
                    }
                }
            }
            Ok(())
        })
    }
}

/// A new store that is being filled.
pub struct Rebuilt<'t>(Tables<tables::Writable<'t>>);

impl Rebuilt<'_> {
    /// Adds a row of a [`Snapshot`].
    pub fn insert(&mut self, row: Row) -> Result<(), StoreError> {
        let table = NAMES.into_iter().zip(self.0.each_mut()).find(|(name, _)| *name == row.table);
        let (_, table) = table.ok_or_else(|| StoreError::Damaged("it has a row of no known table".into()))?;
        table.insert(row.key, row.value)?;
        Ok(())
    }
}

/// Makes a store at `path` of the rows that `fill` inserts. They are on disk if it succeeds.
pub fn rebuild<T, E: From<StoreError>>(
    path: &Path,
    fill: impl FnOnce(&mut Rebuilt) -> Result<T, E>,
) -> Result<T, E> {
    guarded(|| {
        let database = builder().create_with_backend(FileBackend::new(create_private(path)?))?;
        let transaction = database.begin_write()?;
        let outcome = fill(&mut Rebuilt(Tables::open(|table| transaction.open_table(table))?));
        if outcome.is_ok() {
            transaction.commit()?;
            database.close()?;
        }
        Ok(outcome)
    })?
}

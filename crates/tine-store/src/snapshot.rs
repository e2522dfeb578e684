//! All rows of a store as of one commit, and a new store that is made of such rows.

use std::{io, ops::ControlFlow, path::Path, sync::Arc};

use crate::{
    CompactRecord, Reader, Record, StoreError,
    base::NAMES,
    database::{Database, Writable},
    files::StoreFile,
    tables::{self, FORMAT_KEY, JOURNAL_KEY, Tables},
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
    /// Whether the row's checksum holds.
    pub fn is_intact(&self) -> bool {
        (self.table, self.key) == (NAMES[0], FORMAT_KEY) || tables::checked(self.key, self.value).is_some()
    }
}

/// A store as of one commit. Until it is dropped, the store cannot reuse freed pages, and so grows.
pub struct Snapshot {
    records: Vec<CompactRecord>,
    tables: Arc<Tables>,
}

impl Snapshot {
    /// A snapshot of the last commit.
    pub fn of(store: &Reader) -> Result<Self, StoreError> {
        let catalog = store.catalog_with_rows();
        let tables = catalog.tables.clone().ok_or_else(StoreError::closed)?;
        Ok(Self { records: catalog.feeds.values().cloned().collect(), tables })
    }

    /// The records in the snapshot.
    pub fn records(&self) -> impl ExactSizeIterator<Item = Arc<Record>> {
        self.records.iter().map(CompactRecord::unpack)
    }

    /// Shows `each` all rows, until it breaks off.
    pub fn rows(&self, each: impl FnMut(Row) -> ControlFlow<()>) -> Result<(), StoreError> {
        scan(&self.tables, each).map(drop)
    }
}

/// Shows `each` all rows but the journal's key. A copy needs no journal, since the rows include the journal's edits.
fn scan<B>(tables: &Tables, mut each: impl FnMut(Row) -> ControlFlow<B>) -> Result<Option<B>, StoreError> {
    for (table, rows) in NAMES.into_iter().zip(tables.each()) {
        let broke = rows.scan_all(|key, value| {
            let is_journal_key = table == NAMES[0] && key == JOURNAL_KEY;
            if is_journal_key { ControlFlow::Continue(()) } else { each(Row { table, key, value }) }
        })?;
        if broke.is_some() {
            return Ok(broke);
        }
    }
    Ok(None)
}

/// A new store that is being filled.
pub struct Rebuilt<'a, 't>(&'a mut Writable<'t>);

impl Rebuilt<'_, '_> {
    /// Adds a row of a [`Snapshot`].
    pub fn insert(&mut self, row: Row) -> Result<(), StoreError> {
        let table = NAMES.into_iter().zip(self.0.iter_mut()).find(|(name, _)| *name == row.table);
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
    let database = Database::open(StoreFile::create(path).map_err(StoreError::from)?)?;
    let outcome = database.fill(|tables| fill(&mut Rebuilt(tables)))?;
    database.close()?;
    Ok(outcome)
}

/// Copies what is live into a new file, since redb's own compaction can leave old bytes in free space.
/// The copy holds `note` in the place of what `tables` has under that name.
pub(crate) fn copy(
    tables: &Tables,
    file: StoreFile,
    to: &Path,
    note: impl FnOnce(&Path) -> io::Result<(&'static str, Vec<u8>)>,
) -> Result<Database, StoreError> {
    let database = Database::open(file)?;
    let mut tables = tables.clone();
    let (name, value) = note(to)?;
    tables::put(&mut tables.meta, &tables::note_key(name), value);
    database.fill(|copies| {
        let mut copy = Rebuilt(copies);
        let failure =
            scan(&tables, |row| copy.insert(row).map_or_else(ControlFlow::Break, ControlFlow::Continue))?;
        failure.map_or(Ok(()), Err)
    })?;
    Ok(database)
}

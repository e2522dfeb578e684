//! redb's file: opening it, its format, and writing to it.

use std::sync::Arc;

use redb::{Builder, ReadableDatabase, ReadableTable, StorageBackend};

use crate::{
    StoreError,
    base::{Base, NAMES, Raw, definition},
    journal::Generation,
    merge::Merge,
    panics::{WriteThread, catch_panic},
    tables::{FORMAT_KEY, JOURNAL_KEY, NEXT_NUMBER_KEY, Tables, with_checksum},
};

/// The version of the tables that this release writes. It reads all earlier ones.
pub const FORMAT_VERSION: u32 = 3;

/// redb's default of 1 GiB fills up, and is no faster: the kernel caches the file too.
const CACHE_SIZE: usize = 2 << 20;

/// All tables inside one of redb's transactions, in the order of [`NAMES`].
pub(crate) type Writable<'t> = [redb::Table<'t, Raw, Raw>];

pub(crate) struct Database {
    /// `None` only while the database is being closed.
    redb: Option<Arc<redb::Database>>,
    thread: WriteThread,
}

impl Database {
    /// Opens redb's file. A blank file is given empty tables, and a newer format is refused. An older format is
    /// upgraded only by the first write, so that opening needs no free disk space.
    pub(crate) fn open(file: impl StorageBackend) -> Result<Self, StoreError> {
        let thread = WriteThread::start()?;
        let opened =
            thread.run(|| Ok(Builder::new().set_cache_size(CACHE_SIZE).create_with_backend(file)?))?;
        let database = Self { redb: Some(Arc::new(opened)), thread };
        catch_panic(|| database.check_format()).map(|()| database)
    }

    /// Gives a blank file its tables. Any other file must have a format version that this release reads.
    fn check_format(&self) -> Result<(), StoreError> {
        let reading = self.redb()?.begin_read()?;
        if reading.list_tables()?.next().is_none() {
            let first_number = with_checksum(NEXT_NUMBER_KEY, 0u32.to_be_bytes().into());
            return self.fill(|tables| Ok(tables[0].insert(NEXT_NUMBER_KEY, &first_number[..]).map(drop)?));
        }
        let version = reading
            .open_table(definition(NAMES[0]))
            .ok()
            .and_then(|meta| meta.get(FORMAT_KEY).ok()??.value().try_into().ok().map(u32::from_be_bytes));
        match version {
            Some(1..=FORMAT_VERSION) => Ok(()),
            Some(found) if found > FORMAT_VERSION => {
                Err(StoreError::Newer { found, supported: FORMAT_VERSION })
            }
            _ => Err(StoreError::Damaged("it has no tine format version".into())),
        }
    }

    /// The tables as redb has them, without any changes since the last merge.
    pub(crate) fn tables(&self) -> Result<Tables, StoreError> {
        catch_panic(|| Base::of(&**self.redb()?)).and_then(Tables::new)
    }

    /// A merge that will write the rows that have changed in `tables`, and the journal's `next` generation.
    pub(crate) fn plan_merge(&self, tables: Tables, next: Option<Generation>) -> Result<Merge, StoreError> {
        let (database, thread) = (self.redb()?.clone(), self.thread.clone());
        let work = move || {
            write(&database, next, |targets| {
                for (table, target) in tables.each().into_iter().zip(targets) {
                    table.merge_into(target)?;
                }
                Ok(())
            })?
        };
        Ok(Merge::new(move || thread.run(work)))
    }

    /// Commits what `fill` puts into a new file, if it succeeds.
    pub(crate) fn fill<T, E: From<StoreError>>(
        &self,
        fill: impl FnOnce(&mut Writable) -> Result<T, E>,
    ) -> Result<T, E> {
        catch_panic(|| write(self.redb()?, None, fill))?
    }

    /// Moves pages from the end of the file into its free space, and cuts the file short. Gives `false`,
    /// and does nothing, if a read is open.
    pub(crate) fn shrink(&mut self) -> Result<bool, StoreError> {
        let mut database = self.redb.take().and_then(Arc::into_inner).ok_or_else(StoreError::closed)?;
        let (database, outcome) = self.thread.run(move || {
            let outcome = database.compact(redb::CompactionMode::Balanced);
            Ok((database, outcome))
        })?;
        self.redb = Some(Arc::new(database));
        if let Err(redb::CompactionError::TransactionInProgress) = outcome {
            return Ok(false);
        }
        outcome.map_err(redb::Error::from)?;
        // The compaction's own commits leave out what a quick start after a kill needs.
        self.fill(|_| Ok(true))
    }

    pub(crate) fn close(mut self) -> Result<(), StoreError> {
        self.shut()
    }

    /// redb commits once more as it closes. A database that a stopped thread still holds is left open.
    fn shut(&mut self) -> Result<(), StoreError> {
        self.redb
            .take()
            .and_then(Arc::into_inner)
            .map_or(Ok(()), |database| self.thread.run(|| Ok(database.close()?)))
    }

    fn redb(&self) -> Result<&Arc<redb::Database>, StoreError> {
        self.redb.as_ref().ok_or_else(StoreError::closed)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        _ = self.shut();
    }
}

/// Runs `fill` in a write transaction, and gives its outcome. If `fill` succeeds, its rows are committed in the current
/// format, with the journal's `next` generation. `None` says that no journal is in use.
fn write<T, E>(
    database: &redb::Database,
    next: Option<Generation>,
    fill: impl FnOnce(&mut Writable) -> Result<T, E>,
) -> Result<Result<T, E>, StoreError> {
    let mut transaction = database.begin_write()?;
    // With quick repair, a start after a kill need not read the whole file. It also implies a two-phase commit, which
    // does not rest on redb's checksum. Peers choose our data, and so could forge that checksum.
    transaction.set_quick_repair(true);
    let tables = NAMES.into_iter().map(|name| transaction.open_table(definition(name)));
    let mut tables = tables.collect::<Result<Vec<_>, _>>()?;
    let outcome = fill(&mut tables);
    if outcome.is_ok() {
        let meta = &mut tables[0];
        // Without a checksum, so that every release can read it whatever else changes.
        meta.insert(FORMAT_KEY, &FORMAT_VERSION.to_be_bytes()[..])?;
        match next {
            Some(next) => meta.insert(JOURNAL_KEY, &with_checksum(JOURNAL_KEY, next.to_stored())[..])?,
            None => meta.remove(JOURNAL_KEY)?,
        };
        drop(tables);
        transaction.commit()?;
    }
    Ok(outcome)
}

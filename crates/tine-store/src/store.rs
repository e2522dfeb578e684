//! Opening the database, committing to it, and starting over after a failure.

use std::{
    cell::Cell,
    collections::BTreeMap,
    fs::{self, File},
    path::Path,
    sync::Arc,
};

use redb::{
    Builder, Database, Durability, ReadableDatabase, ReadableTable, StorageBackend,
    backends::{FileBackend, InMemoryBackend},
};
use tine_feed::FeedId;

use crate::{
    Change, Commit, FeedRecord, Op, Reader, StoreError, Update, compact,
    error::guarded,
    files::{create_private, rename_durably},
    tables::{self, FORMAT_KEY, Frozen, META, NEXT_NUMBER_KEY, TALLY_KEY, Tables, Writable},
    transaction::Transaction,
};

/// The version of the tables that this release writes. It reads all earlier ones.
pub const FORMAT_VERSION: u32 = 2;

/// redb's default of 1 GiB fills up, and is no faster: the kernel caches the file too.
const CACHE_SIZE: usize = 8 << 20;

/// Larger commits gain little by waiting, and would make the flush long.
const MAX_LAZY_WEIGHT: usize = 32 << 10;

type Opener = Box<dyn Fn(&Builder) -> Result<Database, StoreError> + Send>;

/// The one writer of a database.
pub struct Store {
    open: Opener,
    /// `None` from a failure until [`reopen`](Self::reopen).
    database: Option<Database>,
    reader: Reader,
    needs_flushing: bool,
    /// The format on disk. An older one is raised by the next commit, so that opening writes nothing.
    format: u32,
}

impl Store {
    /// Opens the store at `path`, or creates it, readable by its owner alone.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        if !path.try_exists()? {
            // Made under another name, so that a file at `path` is never one that was left half made.
            let draft = path.with_extension("new");
            let file = create_private(&draft)?;
            Self::with_backend(move || Ok(FileBackend::new(file.try_clone()?)))?.close()?;
            rename_durably(&draft, path)?;
        }
        // What a compaction that was cut short left behind.
        _ = fs::remove_file(path.with_extension("new"));
        let path = path.to_owned();
        let has_opened = Cell::new(false);
        Self::new(Box::new(move |builder| {
            if has_opened.replace(true) {
                forget_cached_pages(&path)?;
            }
            Ok(builder.open(&path)?)
        }))
    }

    /// A store that lasts until it is dropped.
    pub fn in_memory() -> Result<Self, StoreError> {
        Self::with_backend(|| Ok(InMemoryBackend::new()))
    }

    /// A store on any redb backend. `backend` is called again after each failure, and must
    /// then show nothing that a failed sync has dropped.
    pub fn with_backend<B: StorageBackend>(
        backend: impl Fn() -> std::io::Result<B> + Send + 'static,
    ) -> Result<Self, StoreError> {
        Self::new(Box::new(move |builder| Ok(builder.create_with_backend(backend()?)?)))
    }

    fn new(open: Opener) -> Result<Self, StoreError> {
        let mut store = Self {
            open,
            database: None,
            reader: Reader::default(),
            needs_flushing: false,
            format: FORMAT_VERSION,
        };
        store.reopen()?;
        Ok(store)
    }

    /// A handle for reading.
    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// Applies `changes` in order, and returns once they are on disk.
    ///
    /// After an error they may or may not be, so nothing more is committed until
    /// [`reopen`](Self::reopen) has found out.
    pub fn commit(&mut self, changes: Vec<Change>) -> Result<Commit, StoreError> {
        if changes.is_empty() && !self.needs_flushing {
            return Ok(Commit { outcomes: Vec::new(), updates: Vec::new() });
        }
        self.write(changes, Durability::Immediate)
    }

    /// As [`commit`](Self::commit), except that a few entries which were fetched only for a reader
    /// reach the disk with the next commit, even an empty one. Losing them would cost a download.
    pub fn commit_lazily(&mut self, changes: Vec<Change>) -> Result<Commit, StoreError> {
        let can_wait = |change: &Change| match change {
            Change::Feed(feed, Op::Fill(entries)) => {
                self.reader.record(*feed).is_some_and(|record| record.only_caches(entries.range()))
            }
            _ => false,
        };
        let weight: usize = changes.iter().map(Change::weight).sum();
        if (1..=MAX_LAZY_WEIGHT).contains(&weight) && changes.iter().all(can_wait) {
            self.write(changes, Durability::None)
        } else {
            self.commit(changes)
        }
    }

    /// Whether a lazy commit is not on disk yet.
    pub fn needs_flushing(&self) -> bool {
        self.needs_flushing
    }

    fn write(&mut self, changes: Vec<Change>, durability: Durability) -> Result<Commit, StoreError> {
        let database = self.database.as_ref().ok_or_else(StoreError::closed)?;
        // One phase rests on a checksum, which peers who choose our data could forge.
        let is_local = !self.needs_flushing
            && changes.iter().all(|change| matches!(change, Change::Feed(_, Op::Append { .. })));
        self.needs_flushing = matches!(durability, Durability::None);
        let commit = guarded(|| {
            let mut transaction = database.begin_write()?;
            transaction.set_durability(durability)?;
            transaction.set_two_phase_commit(!is_local);
            let mut tables = Tables::open(|table| transaction.open_table(table))?;
            if std::mem::replace(&mut self.format, FORMAT_VERSION) < FORMAT_VERSION {
                write_format(&mut tables)?;
            }
            let commit = Transaction::new(&self.reader, tables).run(changes)?;
            transaction.commit()?;
            self.reader.publish(Some(snapshot(database)?), &commit.updates);
            Ok(commit)
        });
        commit.inspect_err(|_| self.let_go())
    }

    /// Whether a write or a read has failed since the store was last opened.
    pub fn needs_reopening(&self) -> bool {
        self.database.is_none() || self.reader.has_failed()
    }

    /// Reloads everything from disk, and returns what differs from what readers saw before.
    pub fn reopen(&mut self) -> Result<Vec<Update>, StoreError> {
        self.let_go();
        let updates = guarded(|| {
            let database = self.database.insert((self.open)(&builder())?);
            self.format = check_format(database)?;
            let tables = snapshot(database)?;
            let mut updates: BTreeMap<_, _> =
                self.reader.records(..).iter().map(|old| (old.id, None)).collect();

            for row in tables.feeds.iter()? {
                let (key, stored) = row?;
                let Ok(id) = key.value().try_into().map(FeedId) else { continue };
                match tables::checked(&id.0, stored.value()).map(|bytes| FeedRecord::decode(id, bytes)) {
                    Some(Ok(record)) => drop(updates.insert(id, Some(Arc::new(record)))),
                    _ => tracing::error!(feed = %id, "the record of this feed is damaged"),
                }
            }
            updates.retain(|&id, record| *record != self.reader.record(id));
            let updates: Vec<Update> = updates.into_iter().collect();
            let tally = tables::get(&tables.meta, TALLY_KEY, |bytes| bytes.try_into().ok())?;
            self.reader.raise_tally(tally.map_or(0, u64::from_be_bytes));
            self.reader.publish(Some(tables), &updates);
            Ok(updates)
        });
        updates.inspect_err(|_| self.let_go())
    }

    /// Replaces the file at `path`, which must be this store's, by one that holds nothing that was
    /// dropped. `note` is given the new file, and returns a note to commit with it.
    pub fn compact(
        &mut self,
        path: &Path,
        note: impl FnOnce(&Path) -> std::io::Result<(&'static str, Vec<u8>)>,
    ) -> Result<(), StoreError> {
        let (old, draft) =
            (self.database.as_ref().ok_or_else(StoreError::closed)?, path.with_extension("new"));
        let copy = guarded(|| compact::copy(&snapshot(old)?, &builder(), &draft, note));
        let copy = copy.inspect_err(|_| _ = fs::remove_file(&draft))?;
        // From here on, a failure leaves it to `reopen` to find out which file has the name.
        let _old = self.database.take();
        rename_durably(&draft, path)?;
        self.reader.replace_snapshot(snapshot(&copy)?);
        self.database = Some(copy);
        Ok(())
    }

    /// Closes the file, so that the next start needs no repair.
    pub fn close(mut self) -> Result<(), StoreError> {
        self.reader.publish(None, &[]);
        guarded(|| Ok(self.database.take().map_or(Ok(()), Database::close)?))
    }

    /// redb commits once more as it is dropped, and a second panic while unwinding would abort.
    fn let_go(&mut self) {
        self.needs_flushing = false;
        _ = guarded(|| Ok(self.database.take().map(drop)));
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.reader.publish(None, &[]);
        self.let_go();
    }
}

pub(crate) fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_SIZE);
    builder
}

fn snapshot(database: &Database) -> Result<Tables<Frozen>, StoreError> {
    let transaction = database.begin_read()?;
    Tables::open(|table| transaction.open_table(table))
}

/// Without a checksum, so that every release can read it whatever else changes.
fn write_format(tables: &mut Tables<Writable>) -> Result<(), StoreError> {
    tables.meta.insert(FORMAT_KEY, &FORMAT_VERSION.to_be_bytes()[..])?;
    Ok(())
}

/// Gives the database's format. It refuses a newer one, and marks a blank database with ours.
fn check_format(database: &Database) -> Result<u32, StoreError> {
    let reading = database.begin_read()?;
    if reading.list_tables()?.next().is_none() {
        let transaction = database.begin_write()?;
        let mut tables = Tables::open(|table| transaction.open_table(table))?;
        write_format(&mut tables)?;
        tables::put(&mut tables.meta, NEXT_NUMBER_KEY, &0u32.to_be_bytes())?;
        drop(tables);
        transaction.commit()?;
        return Ok(FORMAT_VERSION);
    }
    let version = reading
        .open_table(META)
        .ok()
        .and_then(|meta| meta.get(FORMAT_KEY).ok()??.value().try_into().ok().map(u32::from_be_bytes));
    match version {
        Some(found @ 1..=FORMAT_VERSION) => Ok(found),
        Some(found) if found > FORMAT_VERSION => Err(StoreError::Newer { found, supported: FORMAT_VERSION }),
        _ => Err(StoreError::Damaged("it has no tine format version".into())),
    }
}

/// After a failed sync, Linux keeps pages that never reached the disk, and takes them for written.
/// Read from there, a lost commit would look whole, and its head would be announced.
#[cfg(any(target_os = "linux", target_os = "android"))]
fn forget_cached_pages(path: &Path) -> std::io::Result<()> {
    Ok(rustix::fs::fadvise(File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?)
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn forget_cached_pages(_: &Path) -> std::io::Result<()> {
    Ok(())
}

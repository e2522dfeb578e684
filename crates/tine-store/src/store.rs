//! Opening a store, committing to it, and starting over after a failure.

use std::{
    fs,
    hint::black_box,
    io,
    path::Path,
    sync::{Arc, Once, Weak},
};

use redb::{StorageBackend, backends::InMemoryBackend};

use crate::{
    Change, Commit, Disk, LogOp, Op, Reader, StoreError, Update,
    base::Base,
    database::Database,
    downloads::Downloads,
    files::{StoreFile, rename_durably},
    journal::{Journal, JournalKey},
    panics::catch_panic,
    post_cache::PostCaches,
    snapshot::copy,
    tables::Tables,
    transaction::Transaction,
};

/// Larger commits gain little by waiting, and would make the flush long.
const MAX_LAZY_WEIGHT: usize = 32 << 10;
/// The most memory that changed rows may hold before they are merged.
const MAX_RECENT_WEIGHT: usize = 2 << 20;

struct Files {
    database: Database,
    journal: Journal,
}

impl Files {
    /// Adds the tables as the database has them, without the journal's edits.
    fn with_tables(self) -> Result<(Self, Tables), StoreError> {
        let tables = self.database.tables()?;
        Ok((self, tables))
    }
}

type Opener = dyn Fn() -> Result<Files, StoreError> + Send;

/// The one writer of a store.
pub struct Store {
    open: Box<Opener>,
    /// `None` from a failure until [`reopen`](Self::reopen).
    files: Option<Files>,
    reader: Reader,
    has_lost_commits: bool,
    post_caches: PostCaches,
    downloads: Arc<Downloads>,
    disk: Disk,
    /// Once redb's own pages are known to be damaged, nothing more is written.
    damage: Option<StoreError>,
}

/// Opening and closing.
impl Store {
    /// Opens the store at `path`, or creates it, readable by its owner alone. Its journal lies beside
    /// it, with the extension `journal`.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        Self::open_on(Disk::default(), path)
    }

    /// As [`open`](Self::open), on a disk that may add faults.
    pub fn open_on(disk: Disk, path: &Path) -> Result<Self, StoreError> {
        if !path.try_exists()? {
            // Made under another name, so that a file at `path` is never one that was left half made.
            let new_path = path.with_extension("new");
            Database::open(StoreFile::create(&new_path)?)?.close()?;
            rename_durably(&new_path, path)?;
        } else if fs::metadata(path)?.len() == 0 {
            return Err(StoreError::Damaged("the file is empty".into()));
        }
        // A compaction that was cut short may have left its file behind.
        _ = fs::remove_file(path.with_extension("new"));
        let (path, downloads) = (path.to_owned(), Arc::<Downloads>::default());
        let shared = downloads.clone();
        let faults = disk.clone();
        let mut store = Self::with_backends(move || {
            let database = StoreFile::open(&path)?.for_downloads(&shared);
            let journal = StoreFile::open_locked(&path.with_extension("journal"))?;
            Ok([database.on(&faults), journal.on(&faults)])
        })?;
        store.downloads = downloads;
        store.disk = disk;
        Ok(store)
    }

    /// A store that lasts until it is dropped.
    pub fn in_memory() -> Result<Self, StoreError> {
        Self::with_backends(|| Ok([InMemoryBackend::new(), InMemoryBackend::new()]))
    }

    /// A store on any two redb backends: one for the database, and one for the journal. `backends` is
    /// called again after each failure, and must then show nothing that a failed sync has dropped.
    pub fn with_backends<B: StorageBackend>(
        backends: impl Fn() -> io::Result<[B; 2]> + Send + 'static,
    ) -> Result<Self, StoreError> {
        let open: Box<Opener> = Box::new(move || {
            let [database, journal] = backends()?;
            Ok(Files { database: Database::open(database)?, journal: Journal::new(Box::new(journal))? })
        });
        let (files, mut tables) = open()?.with_tables()?;
        // Repeat the commits that are only in the journal. No key means that no journal was in use.
        let has_lost_commits = match tables.journal_key.as_deref().map(JournalKey::from_stored) {
            None => false,
            // The key is damaged, so no frame can be read.
            Some(None) => true,
            Some(Some(key)) => !files.journal.replay(key, |edit| tables.replay(edit))?,
        };
        let mut store = Self {
            open,
            files: Some(files),
            reader: Reader::default(),
            has_lost_commits,
            post_caches: PostCaches::default(),
            downloads: Arc::default(),
            disk: Disk::default(),
            damage: None,
        };
        if !store.reader.load(tables)? {
            store.damage = Some(StoreError::read_only("a page with the records of some feeds is unreadable"));
        }
        Ok(store)
    }

    /// A handle for reading.
    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    /// Whether the journal was found damaged or missing, so that the store may be older than what was acknowledged.
    pub fn has_lost_commits(&self) -> bool {
        self.has_lost_commits
    }

    /// The damage that has made the store read-only, if there is any.
    pub fn damage(&self) -> Option<&StoreError> {
        self.damage.as_ref()
    }

    /// Whether a write or a read has failed since the store was last opened.
    pub fn needs_reopening(&self) -> bool {
        self.files.is_none() || self.reader.has_failed()
    }

    /// Opens the files again, and returns what differs from what readers saw before.
    ///
    /// The journal is not read, since it may have been damaged meanwhile and memory has all that was
    /// acknowledged. If a failed commit has reached the journal, the next commit voids it by merging.
    pub fn reopen(&mut self) -> Result<Vec<Update>, StoreError> {
        self.files = None;
        self.post_caches = PostCaches::default();
        let (files, mut tables) = (self.open)()?.with_tables()?;
        // Each merge changes the key. So with the same key, redb still lacks the rows that have changed in memory.
        if let Ok(before) = self.reader.tables()
            && tables.journal_key == before.journal_key
        {
            tables.take_recent_rows(&before);
        }
        let updates = self.reader.reload(tables)?;
        self.files = Some(files);
        Ok(updates)
    }

    /// Closes the files. If the store has been written to, the database then holds everything.
    pub fn close(mut self) -> Result<(), StoreError> {
        let tables = self.reader.tables();
        self.reader.close();
        let Some(Files { database, mut journal }) = self.files.take() else { return Ok(()) };
        if journal.is_in_use() {
            database.merge(Tables::clone(&*tables?), None)?;
            journal.erase()?;
        }
        database.close()
    }

    /// Runs `write`, unless damage has made the store read-only.
    fn if_writable<T>(
        &mut self,
        write: impl FnOnce(&mut Self) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        if let Some(damage) = &self.damage {
            return Err(damage.clone());
        }
        // After a failure, nothing more is written until the files have been read again.
        catch_panic(|| write(self)).inspect_err(|_| self.files = None)
    }
}

/// Writing.
impl Store {
    /// Applies `changes` in order, and returns once they are on disk.
    ///
    /// After an error they may or may not be on disk, so nothing more is committed until
    /// [`reopen`](Self::reopen) has found out.
    pub fn commit(&mut self, changes: Vec<Change>) -> Result<Commit, StoreError> {
        if changes.is_empty() && !self.needs_flushing() {
            return Ok(Commit { outcomes: Vec::new(), updates: Vec::new() });
        }
        self.if_writable(|store| store.write(changes, false))
    }

    /// As [`commit`](Self::commit), but saves the sync if the changes are small and only store entries that were
    /// fetched for a reader. Those reach the disk with the next commit, even an empty one. Losing them would cost only
    /// a download.
    pub fn commit_lazily(&mut self, changes: Vec<Change>) -> Result<Commit, StoreError> {
        let can_wait = |change: &Change| match change {
            Change::Record(feed, Op::Log(LogOp::Fill(entries))) => {
                self.reader.record(*feed).is_some_and(|record| record.only_caches(entries.range()))
            }
            _ => false,
        };
        let weight: usize = changes.iter().map(Change::weight).sum();
        if (1..=MAX_LAZY_WEIGHT).contains(&weight) && changes.iter().all(can_wait) {
            self.if_writable(|store| store.write(changes, true))
        } else {
            self.commit(changes)
        }
    }

    /// Whether a lazy commit is not on disk yet.
    pub fn needs_flushing(&self) -> bool {
        self.files.as_ref().is_some_and(|files| files.journal.needs_flushing())
    }

    /// Whether some rows are only in memory and in the journal.
    fn can_merge(&self) -> bool {
        self.files.is_some() && self.reader.tables().is_ok_and(|tables| tables.weight() > 0)
    }

    /// Moves all that is in the journal into the database, which happens by itself when the journal is full.
    pub fn merge(&mut self) -> Result<(), StoreError> {
        if !self.can_merge() {
            return Ok(());
        }
        self.if_writable(|store| {
            let merged = store.merge_tables(Tables::clone(&*store.reader.tables()?))?;
            store.reader.publish(merged, &[]);
            Ok(())
        })
    }

    /// Runs one transaction, makes it durable, and then shows it to readers. It goes into the journal if it fits, and
    /// is merged into redb otherwise. With `is_lazy`, the journal is not flushed yet.
    fn write(&mut self, changes: Vec<Change>, is_lazy: bool) -> Result<Commit, StoreError> {
        self.downloads.set_downloading(changes.iter().any(|change| self.is_download(change)));
        let Files { journal, .. } = self.files.as_mut().ok_or_else(StoreError::closed)?;
        let before = self.reader.tables()?;
        let mut tables = Tables::clone(&before);
        let commit = Transaction::new(&self.reader, &mut tables, &mut self.post_caches).run(changes);
        // The transaction takes a label that it cannot read for a missing one, so a failed read voids its outcome.
        if let Some(error) = tables.base.failure() {
            return Err(error.clone());
        }
        let commit = commit?;
        let fits_in_memory = tables.weight() <= MAX_RECENT_WEIGHT;
        if !fits_in_memory {
            keep_freed_rows();
        }
        let is_journaled =
            fits_in_memory && tables.take_edits(&before).is_some_and(|edits| journal.add(edits));
        if !is_journaled {
            drop(before);
            tables = self.merge_tables(tables)?;
        } else if !is_lazy {
            journal.flush()?;
        }
        self.reader.publish(tables, &commit.updates);
        Ok(commit)
    }

    fn is_download(&self, change: &Change) -> bool {
        let Change::Record(id, Op::Log(LogOp::Fill(_))) = change else { return false };
        self.reader.record(*id).is_some_and(|record| record.is_file())
    }

    /// Writes the changed rows of `tables` to redb and empties the journal. Gives the tables as redb then has them.
    fn merge_tables(&mut self, tables: Tables) -> Result<Tables, StoreError> {
        let Files { database, journal } = self.files.as_mut().ok_or_else(StoreError::closed)?;
        // Bring the journal's file to its working size, unless commits were lost. The next start must see that loss
        // again if this merge, which stores the node's response to it, does not finish.
        if !self.has_lost_commits {
            journal.prepare()?;
        }
        let key = journal.is_prepared().then(JournalKey::generate).transpose()?;
        database.merge(tables, key).map_err(|error| match error {
            StoreError::Damaged(cause) => self.damage.insert(StoreError::read_only(&cause)).clone(),
            other => other,
        })?;
        journal.start_over(key);
        self.has_lost_commits = false;
        database.tables()
    }

    /// Replaces the file at `path`, which must be this store's, by a copy of its live rows, so that no dropped data
    /// stays on disk. `note` is given the new file's path, and returns the name and value of a [`Change::Note`] to
    /// store in the copy.
    pub fn compact(
        &mut self,
        path: &Path,
        note: impl FnOnce(&Path) -> io::Result<(&'static str, Vec<u8>)>,
    ) -> Result<(), StoreError> {
        self.files.as_ref().ok_or_else(StoreError::closed)?;
        let new_path = path.with_extension("new");
        self.downloads.set_downloading(false);
        let file = StoreFile::create(&new_path)?.for_downloads(&self.downloads).on(&self.disk);
        let database = copy(&*self.reader.tables()?, file, &new_path, note);
        let database = database.inspect_err(|_| _ = fs::remove_file(&new_path))?;
        // From here on, a failure leaves it to `reopen` to find out which file has the name.
        let Files { database: _old, mut journal } = self.files.take().ok_or_else(StoreError::closed)?;
        rename_durably(&new_path, path)?;
        journal.erase()?;
        let old_reads = Arc::downgrade(&self.reader.tables()?.base);
        self.reader.publish(database.tables()?, &[]);
        await_end_of_reads(&old_reads);
        self.files = Some(Files { database, journal });
        self.damage = None;
        Ok(())
    }

    /// Gives the store's free space back to the disk, with hardly any need for room. Reads of entries wait meanwhile.
    /// Unlike [`compact`](Self::compact), it may leave dropped bytes in the file. It does nothing while a read goes on
    /// for long, as a backup's does, and then gives `false`.
    pub fn shrink(&mut self) -> Result<bool, StoreError> {
        self.if_writable(|store| {
            let Files { database, journal } = store.files.as_mut().ok_or_else(StoreError::closed)?;
            // Reads of earlier commits keep redb from moving pages too, but only this one's can be waited for.
            let tables = Tables::clone(&*store.reader.tables()?);
            let old_reads = Arc::downgrade(&tables.base);
            database.merge(tables, None)?;
            journal.erase()?;
            let _held = store.reader.hold_reads();
            store.reader.close();
            let outcome = if await_end_of_reads(&old_reads) { database.shrink() } else { Ok(false) };
            // After a failure, redb may be unable to read until it is opened again.
            let tables = match outcome {
                Ok(_) => database.tables()?,
                Err(_) => {
                    store.files = None;
                    let (files, tables) = (store.open)()?.with_tables()?;
                    store.files = Some(files);
                    tables
                }
            };
            store.reader.publish(tables, &[]);
            outcome
        })
    }
}

/// Waits up to about a second until nobody reads from `base`, and says whether that is so.
fn await_end_of_reads(base: &Weak<Base>) -> bool {
    for _ in 0..1000 {
        if base.strong_count() == 0 {
            return true;
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    false
}

impl Drop for Store {
    fn drop(&mut self) {
        self.reader.close();
    }
}

/// glibc hands freed rows back to the kernel after each merge, and faults them in again for the next. That slows a
/// large transfer by about a third. Once glibc has seen a block of some size freed, it keeps up to twice that much
/// memory, so this frees one large block.
fn keep_freed_rows() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| drop(black_box(Vec::<u8>::with_capacity(2 * MAX_RECENT_WEIGHT))));
}

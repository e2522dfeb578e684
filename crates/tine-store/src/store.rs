//! Opening a store, committing to it, and starting over after a failure.

use std::{
    fs,
    hint::black_box,
    io,
    path::Path,
    sync::{Arc, Once},
};

use redb::{StorageBackend, backends::InMemoryBackend};

use crate::{
    Change, Commit, Disk, LogOp, Op, Reader, StoreError, Update,
    database::Database,
    downloads::Downloads,
    files::{StoreFile, rename_durably},
    journal::{Journal, JournalKey},
    panics::guarded,
    pens::Pens,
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
    /// With the database's rows, and nothing over them yet.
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
    pens: Pens,
    downloads: Arc<Downloads>,
    disk: Disk,
    /// Once redb's own pages are known to be damaged, it is written to no more.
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
            let draft = path.with_extension("new");
            Database::open(StoreFile::create(&draft)?)?.close()?;
            rename_durably(&draft, path)?;
        } else if fs::metadata(path)?.len() == 0 {
            return Err(StoreError::Damaged("the file is empty".into()));
        }
        // What a compaction that was cut short left behind.
        _ = fs::remove_file(path.with_extension("new"));
        let (path, downloads) = (path.to_owned(), Arc::<Downloads>::default());
        let shared = downloads.clone();
        let faults = disk.clone();
        let mut store = Self::with_backends(move || {
            let database = StoreFile::open(&path)?.for_downloads(&shared);
            Ok([database, StoreFile::open_locked(&path.with_extension("journal"))?]
                .map(|file| file.on(&faults)))
        })?;
        (store.downloads, store.disk) = (downloads, disk);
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
        let has_lost_commits = match tables.journal_key.as_deref().map(JournalKey::from_stored) {
            None => false,
            Some(None) => true,
            Some(Some(key)) => !files.journal.replay(key, |edit| tables.replay(edit))?,
        };
        let mut store = Self {
            open,
            files: Some(files),
            reader: Reader::default(),
            has_lost_commits,
            pens: Pens::default(),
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

    /// Whether its journal was found damaged or missing, so that it may be older than what was acknowledged.
    pub fn has_lost_commits(&self) -> bool {
        self.has_lost_commits
    }

    /// Why it can only be read, if that is so.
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
    /// acknowledged. A failed commit that reached it is voided by the next, which is a merge.
    pub fn reopen(&mut self) -> Result<Vec<Update>, StoreError> {
        (self.files, self.pens) = (None, Pens::default());
        let ((files, mut tables), before) = ((self.open)()?.with_tables()?, self.reader.tables()?);
        if tables.journal_key == before.journal_key {
            tables.take_recent_rows(&before);
        }
        let updates = self.reader.reload(tables)?;
        self.files = Some(files);
        Ok(updates)
    }

    /// Closes the files. If it has been written to, the database then holds everything.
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

    /// After a failure, nothing more is written until the files have been read again.
    fn or_let_go<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        guarded(|| work(self)).inspect_err(|_| self.files = None)
    }

    fn if_writable<T>(
        &mut self,
        write: impl FnOnce(&mut Self) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        self.damage.clone().map_or_else(|| self.or_let_go(write), Err)
    }
}

/// Writing.
impl Store {
    /// Applies `changes` in order, and returns once they are on disk.
    ///
    /// After an error they may or may not be, so nothing more is committed until
    /// [`reopen`](Self::reopen) has found out.
    pub fn commit(&mut self, changes: Vec<Change>) -> Result<Commit, StoreError> {
        if changes.is_empty() && !self.needs_flushing() {
            return Ok(Commit { outcomes: Vec::new(), updates: Vec::new() });
        }
        self.if_writable(|store| store.write(changes, false))
    }

    /// As [`commit`](Self::commit), except that a few entries which were fetched only for a reader
    /// reach the disk with the next commit, even an empty one. Losing them would cost a download.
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
            let merged = store.merged(Tables::clone(&*store.reader.tables()?))?;
            store.reader.publish(merged, &[]);
            Ok(())
        })
    }

    fn write(&mut self, changes: Vec<Change>, is_lazy: bool) -> Result<Commit, StoreError> {
        self.downloads.expect(changes.iter().any(|change| self.is_download(change)));
        let Files { journal, .. } = self.files.as_mut().ok_or_else(StoreError::closed)?;
        let before = self.reader.tables()?;
        let mut tables = Tables::clone(&before);
        let commit = Transaction::new(&self.reader, &mut tables, &mut self.pens).run(changes);
        // A label that could not be read was taken for a missing one.
        let commit = tables.base.failure().cloned().map_or(commit, Err)?;
        let is_light = tables.weight() <= MAX_RECENT_WEIGHT;
        if !is_light {
            keep_freed_rows();
        }
        if !(is_light && tables.take_edits(&before).is_some_and(|edits| journal.add(edits))) {
            drop(before);
            tables = self.merged(tables)?;
        } else if !is_lazy {
            journal.flush()?;
        }
        self.reader.publish(tables, &commit.updates);
        Ok(commit)
    }

    fn is_download(&self, change: &Change) -> bool {
        matches!(change, Change::Record(id, Op::Log(LogOp::Fill(_))) if self.reader.record(*id).is_some_and(|it| it.is_file()))
    }

    fn merged(&mut self, tables: Tables) -> Result<Tables, StoreError> {
        let Files { database, journal } = self.files.as_mut().ok_or_else(StoreError::closed)?;
        // A journal that is missing must stay so, until this merge has stored what the node made of that.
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

    /// Replaces the file at `path`, which must be this store's, by one that holds nothing that was
    /// dropped. `note` is given the new file, and returns a note to commit with it.
    pub fn compact(
        &mut self,
        path: &Path,
        note: impl FnOnce(&Path) -> io::Result<(&'static str, Vec<u8>)>,
    ) -> Result<(), StoreError> {
        self.files.as_ref().ok_or_else(StoreError::closed)?;
        let draft = path.with_extension("new");
        self.downloads.expect(false);
        let file = StoreFile::create(&draft)?.for_downloads(&self.downloads).on(&self.disk);
        let database = copy(&*self.reader.tables()?, file, &draft, note);
        let database = database.inspect_err(|_| _ = fs::remove_file(&draft))?;
        // From here on, a failure leaves it to `reopen` to find out which file has the name.
        let Files { database: _old, mut journal } = self.files.take().ok_or_else(StoreError::closed)?;
        rename_durably(&draft, path)?;
        journal.erase()?;
        let old_reads = Arc::downgrade(&self.reader.tables()?.base);
        self.reader.publish(database.tables()?, &[]);
        // They get a moment to finish before their file is closed.
        for _ in (0..1000).take_while(|_| old_reads.strong_count() > 0) {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        (self.files, self.damage) = (Some(Files { database, journal }), None);
        Ok(())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.reader.close();
    }
}

/// glibc hands freed rows back to the kernel after each merge, and faults them in again for the next. That slows a
/// large transfer by about a third. Once it has seen a block of some size freed, it keeps up to twice as much.
fn keep_freed_rows() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| drop(black_box(Vec::<u8>::with_capacity(2 * MAX_RECENT_WEIGHT))));
}

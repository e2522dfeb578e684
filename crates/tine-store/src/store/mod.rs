//! Opening a store, closing it, and starting over after a failure.

mod committing;
mod merging;
mod rewriting;
mod under_way;

use std::{fs, io, path::Path, sync::Arc, time::Duration};

use redb::{StorageBackend, backends::InMemoryBackend};

use self::under_way::Merging;
use crate::{
    Commit, Disk, Reader, StoreError, Update,
    database::Database,
    downloads::Downloads,
    files::{StoreFile, rename_durably},
    journal::Journal,
    panics::catch_panic,
    post_cache::PostCaches,
    tables::Tables,
};

struct Files {
    /// This is dropped first, so that the database is no longer written to when it closes.
    merging: Option<Merging>,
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
    now: Option<Duration>,
    /// Once redb's own pages are known to be damaged, nothing more is written.
    damage: Option<StoreError>,
    /// The outcome of a [download](Self::begin_download), until it is taken.
    download_outcome: Option<Result<Commit, StoreError>>,
}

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
        let mut store = Self::with_backends_on(disk, move || {
            let database = StoreFile::open(&path)?.for_downloads(&shared);
            let journal = StoreFile::open_locked(&path.with_extension("journal"))?;
            Ok([database.on(&faults), journal.on(&faults)])
        })?;
        store.downloads = downloads;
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
        Self::with_backends_on(Disk::default(), backends)
    }

    /// As [`with_backends`](Self::with_backends), but it merges as often as `disk` says.
    pub fn with_backends_on<B: StorageBackend>(
        disk: Disk,
        backends: impl Fn() -> io::Result<[B; 2]> + Send + 'static,
    ) -> Result<Self, StoreError> {
        let open: Box<Opener> = Box::new(move || {
            let [database, journal] = backends()?;
            Ok(Files {
                merging: None,
                database: Database::open(database)?,
                journal: Journal::new(Box::new(journal))?,
            })
        });
        let (files, mut tables) = open()?.with_tables()?;
        // Repeat the commits that are only in the journal. No key means that no journal was in use.
        let has_lost_commits = match tables.generation() {
            Some(generation) => !files.journal.replay(generation, |edit| tables.replay(edit))?,
            // With a damaged key, no frame can be read.
            None => tables.journal_key.is_some(),
        };
        let mut store = Self {
            open,
            files: Some(files),
            reader: Reader::default(),
            has_lost_commits,
            post_caches: PostCaches::default(),
            downloads: Arc::default(),
            disk,
            now: None,
            damage: None,
            download_outcome: None,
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
        if let Ok(before) = self.reader.tables() {
            tables.take_unmerged_rows(&before);
        }
        let updates = self.reader.reload(tables)?;
        self.files = Some(files);
        Ok(updates)
    }

    /// Closes the files. If the store has been written to, the database then holds everything.
    pub fn close(mut self) -> Result<(), StoreError> {
        self.finish_merge()?;
        let tables = self.reader.tables();
        self.reader.close();
        let Some(Files { database, mut journal, .. }) = self.files.take() else { return Ok(()) };
        if journal.is_in_use() {
            database.plan_merge(Tables::clone(&*tables?), None)?.run()?;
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

impl Drop for Store {
    fn drop(&mut self) {
        self.reader.close();
    }
}

//! The store's files: making them, renaming them, and reading only what has reached the disk.

use std::{
    fs::{self, File, OpenOptions},
    io,
    num::NonZeroU64,
    path::Path,
    sync::Arc,
};

use redb::{BackendError, StorageBackend};
use tine_os::file::{forget_cached_pages, owner_only, read_exact_at, try_lock, unlock, write_all_at};

use crate::{Disk, downloads::Downloads};

pub(crate) fn rename_durably(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)?;
    sync_parent(to)
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(directory.unwrap_or(Path::new(".")))?.sync_all()
}

/// A file that only its owner can read. It gives redb no locks, since a write that redb could not
/// finish would hold them for good. The store locks its journal instead.
#[derive(Debug)]
pub(crate) struct StoreFile {
    file: File,
    downloads: Option<Arc<Downloads>>,
    disk: Disk,
}

impl StoreFile {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Self::open_with(path, &mut owner_only())
    }

    /// Replaces any file at `path`.
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        Self::open_with(path, owner_only().create(true).truncate(true))
    }

    /// Creates the file if it is missing. Fails with `WouldBlock` while another store holds the lock.
    pub(crate) fn open_locked(path: &Path) -> io::Result<Self> {
        let is_new = !path.try_exists()?;
        let file = Self::open_with(path, owner_only().create(true))?;
        try_lock(&file.file)?;
        if is_new {
            sync_parent(path)?;
        }
        Ok(file)
    }

    fn open_with(path: &Path, options: &mut OpenOptions) -> io::Result<Self> {
        options.read(true).write(true).open(path).map(|file| Self {
            file,
            downloads: None,
            disk: Disk::default(),
        })
    }

    pub(crate) fn on(mut self, disk: &Disk) -> Self {
        self.disk = disk.clone();
        self
    }

    pub(crate) fn for_downloads(mut self, downloads: &Arc<Downloads>) -> Self {
        self.downloads = Some(downloads.clone());
        self
    }
}

/// Unlocks explicitly, because a child process that is being started shares the descriptor, and so the lock.
impl Drop for StoreFile {
    fn drop(&mut self) {
        _ = unlock(&self.file);
    }
}

impl StorageBackend for StoreFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(read_exact_at(&self.file, out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.disk.permit_write()?;
        Ok(self.file.set_len(len)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.disk.permit_write()?;
        if let Some(downloads) = &self.downloads {
            downloads.note_write(offset, data.len());
        }
        Ok(write_all_at(&self.file, data, offset)?)
    }

    /// Syncs the file, and drops from the kernel's cache the older pages of downloaded files, which would crowd it.
    ///
    /// If the sync fails, all cached pages are dropped. Linux would keep pages that never reached the disk, so a lost
    /// commit would look whole, and its head would be announced.
    fn sync_data(&self) -> Result<(), BackendError> {
        self.file.sync_data().inspect_err(|_| forget_cached_pages(&self.file, 0, None))?;
        for stale in self.downloads.as_deref().map(Downloads::take_stale).unwrap_or_default().iter() {
            forget_cached_pages(&self.file, stale.start, NonZeroU64::new(stale.end - stale.start));
        }
        Ok(())
    }
}

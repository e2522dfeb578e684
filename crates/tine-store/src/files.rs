//! The store's files: making them, renaming them, and reading only what has reached the disk.

use std::{
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use redb::{BackendError, StorageBackend};
use rustix::fs::{FlockOperation, flock};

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
pub(crate) struct StoreFile(File);

impl StoreFile {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        Self::open_with(path, &mut OpenOptions::new())
    }

    /// Replaces any file at `path`.
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        Self::open_with(path, OpenOptions::new().create(true).truncate(true))
    }

    /// Creates it if it is missing. Fails with `WouldBlock` while another holds it.
    pub(crate) fn open_locked(path: &Path) -> io::Result<Self> {
        let is_new = !path.try_exists()?;
        let file = Self::open_with(path, OpenOptions::new().create(true))?;
        // `File::try_lock` is unsupported on some Android targets.
        flock(&file.0, FlockOperation::NonBlockingLockExclusive)?;
        if is_new {
            sync_parent(path)?;
        }
        Ok(file)
    }

    fn open_with(path: &Path, options: &mut OpenOptions) -> io::Result<Self> {
        options.read(true).write(true).mode(0o600).open(path).map(Self)
    }
}

/// A child process that is being started has a copy of the descriptor, and so of the lock.
impl Drop for StoreFile {
    fn drop(&mut self) {
        _ = flock(&self.0, FlockOperation::Unlock);
    }
}

impl StorageBackend for StoreFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_exact_at(out, offset)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(len)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_all_at(data, offset)?)
    }

    /// After a failed sync, Linux keeps pages that never reached the disk, and takes them for written.
    /// Read from there, a lost commit would look whole, and its head would be announced.
    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync_data().inspect_err(|_| forget_cached_pages(&self.0))?)
    }
}

#[cfg(any(target_os = "linux", target_os = "android"))]
fn forget_cached_pages(file: &File) {
    _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn forget_cached_pages(_: &File) {}

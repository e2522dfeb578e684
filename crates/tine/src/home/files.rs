//! The names in a home, files that only their owner can read, and changes to them that survive a loss of power.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use tine_os::file::{create_owner_only_directory, owner_only, try_lock};
use zeroize::Zeroizing;

use crate::Error;

pub(super) const STORE: &str = "store.redb";
pub(super) const JOURNAL: &str = "store.journal";
pub(super) const KEYS: &str = "keys";
pub(super) const NODE_KEY: &str = "node.key";
pub(super) const LOCK: &str = "lock";
pub(super) const SEAL: &str = "seal";
pub(super) const RESERVE: &str = "reserve";
/// These keep the old and the new home of a move from running.
pub(super) const MOVED: &str = "moved";
pub(super) const ARRIVING: &str = "arriving";
/// The top of a file system has this, even when it is new.
pub(super) const LOST_AND_FOUND: &str = "lost+found";
/// Where a restore gathers its files until all of the backup has proven sound.
pub(super) const RESTORING: &str = "restoring";
/// The limit for key files and the daemon's options.
pub(super) const MAX_SMALL_FILE: u64 = 1 << 20;

/// A file of up to [`MAX_SMALL_FILE`] bytes, which may hold a secret.
pub(super) fn read_small(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    let file = File::open(path)?;
    // With room for all of it, no copy is left behind in freed memory.
    let size = file.metadata()?.len().min(MAX_SMALL_FILE) + 1;
    let mut bytes = Zeroizing::new(Vec::with_capacity(size as usize));
    if file.take(MAX_SMALL_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_SMALL_FILE {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "it is over the limit of 1 MiB"));
    }
    Ok(bytes)
}

pub(super) fn private_file() -> OpenOptions {
    let mut options = owner_only();
    options.write(true).create(true).truncate(true);
    options
}

pub(super) fn create_directory(path: &Path) -> Result<(), Error> {
    if !path.is_dir() {
        let created = create_owner_only_directory(path);
        created.and_then(|()| sync_parent(path)).map_err(Error::file(path))?;
    }
    Ok(())
}

pub(super) fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

/// Writes a file that only its owner can read, and that survives a loss of power.
pub(super) fn write_durably(path: &Path, contents: &[u8]) -> Result<(), Error> {
    let write = || {
        let mut file = private_file().open(path)?;
        file.write_all(contents)?;
        file.sync_all()?;
        sync_parent(path)
    };
    write().map_err(Error::file(path))
}

pub(super) fn rename_durably(from: &Path, to: &Path) -> Result<(), Error> {
    fs::rename(from, to).and_then(|()| sync_parent(to)).map_err(Error::file(to))
}

pub(super) fn list(directory: &Path) -> Result<Vec<PathBuf>, Error> {
    let paths = fs::read_dir(directory).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    paths.map_err(Error::file(directory))
}

/// No other node can open the home until the file is dropped.
pub(super) fn lock(directory: &Path) -> Result<File, Error> {
    let path = directory.join(LOCK);
    let file = private_file().truncate(false).open(&path).map_err(Error::file(&path))?;
    match try_lock(&file) {
        Ok(()) => Ok(file),
        Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Err(Error::HomeInUse(directory.into())),
        Err(cause) => Err(Error::File { path, cause }),
    }
}

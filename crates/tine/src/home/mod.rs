//! The directory in which a node keeps its keys and its store.

mod keys;
mod seal;

use std::{
    fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use tine_feed::NodeKey;
use tine_store::{Change, Op, RecoveryCause, Store};

pub(crate) use self::{
    keys::{KeyFile, Keyring},
    seal::Seal,
};
use crate::Error;

const STORE: &str = "store.redb";

/// All that a node starts from.
pub(crate) struct Home {
    pub(crate) store: Store,
    pub(crate) node_key: NodeKey,
    pub(crate) keyring: Keyring,
    /// Absent in memory. It holds the lock on the directory.
    pub(crate) seal: Option<Seal>,
}

impl Home {
    pub(crate) fn in_memory() -> Result<Self, Error> {
        let node_key = NodeKey::generate().map_err(Error::System)?;
        Ok(Self { store: Store::in_memory()?, node_key, keyring: Keyring::default(), seal: None })
    }

    pub(crate) fn open(directory: &Path) -> Result<Self, Error> {
        let directory = &std::path::absolute(directory).map_err(Error::file(directory))?;
        create_directory(directory)?;
        let lock = lock(directory)?;
        keep_others_out(directory);
        let node_key = keys::node_key(&directory.join("node.key"))?;
        let path = directory.join(STORE);
        let mut store = Store::open(&path).map_err(|cause| Error::Open { path, cause })?;

        let keyring = Keyring::open(directory.join("keys"))?;
        let mut changes = keyring.reconcile(store.reader())?;
        let mut seal = Seal::new(directory, lock)?;
        if !seal.is_intact(store.reader())? {
            for record in store.reader().records(..).iter().filter(|record| record.writable) {
                tracing::warn!(feed = %record.id, "this home was copied or restored; appends wait for peers");
                changes.push(Change::Feed(record.id, Op::Recover(RecoveryCause::Restored.into())));
            }
        }
        let is_routine = changes.is_empty() && store.reader().note(seal::NOTE)?.is_some();
        match seal.renew(&mut store, changes) {
            // On a full disk, say. The old seal holds, and the writer will try the store again.
            Err(error) if is_routine => tracing::warn!(%error, "starting without writing to the home"),
            outcome => outcome?,
        }
        Ok(Self { store, node_key, keyring, seal: Some(seal) })
    }
}

fn lock(directory: &Path) -> Result<File, Error> {
    let path = directory.join("lock");
    let file = private_file().truncate(false).open(&path).map_err(Error::file(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::HomeInUse(directory.into())),
        Err(TryLockError::Error(cause)) => Err(Error::File { path, cause }),
    }
}

/// A home that was made by hand, or restored from an archive, may be open to other users.
fn keep_others_out(home: &Path) {
    const STICKY: u32 = 0o1000;
    let secrets = ["keys", "node.key", STORE].map(|name| (home.join(name), 0o077));
    for (path, excess) in secrets.into_iter().chain([(home.into(), 0o022)]) {
        if let Ok(mode) = fs::metadata(&path).map(|file| file.mode())
            && mode & excess != 0
            && mode & STICKY == 0
            && let Err(error) = fs::set_permissions(&path, Permissions::from_mode(mode & !excess))
        {
            tracing::warn!(?path, %error, "other users have access to this, and it cannot be taken away");
        }
    }
}

fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    options
}

fn create_directory(path: &Path) -> Result<(), Error> {
    if !path.is_dir() {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
        created.and_then(|()| sync_parent(path)).map_err(Error::file(path))?;
    }
    Ok(())
}

fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

/// Writes a file that only its owner can read, and that survives a loss of power.
fn write_durably(path: &Path, contents: &[u8]) -> Result<(), Error> {
    let write = || {
        let mut file = private_file().open(path)?;
        file.write_all(contents)?;
        file.sync_all()?;
        sync_parent(path)
    };
    write().map_err(Error::file(path))
}

fn rename_durably(from: &Path, to: &Path) -> Result<(), Error> {
    fs::rename(from, to).and_then(|()| sync_parent(to)).map_err(Error::file(to))
}

fn list(directory: &Path) -> Result<Vec<PathBuf>, Error> {
    let paths = fs::read_dir(directory).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    paths.map_err(Error::file(directory))
}

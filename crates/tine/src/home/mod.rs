//! The directory in which a node keeps its keys and its store.

mod access;
mod backup;
mod files;
mod fingerprint;
mod keyring;
mod keys;
mod moving;
mod room;
mod seal;
mod tally;

use std::{
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
};

use tine_feed::NodeKey;
use tine_store::{Disk, Store};
use tine_sync::Start;

use self::{
    access::{keep_others_out, require_access, require_finished},
    files::{JOURNAL, KEYS, NODE_KEY, STORE, create_directory, lock},
};
pub(crate) use self::{
    backup::{HomeFile, PendingRestore, home_files},
    keyring::Keyring,
    keys::KeyFile,
    moving::move_home,
    room::Room,
    seal::Seal,
};
use crate::Error;

/// All that a node starts from.
pub(crate) struct Home {
    pub(crate) directory: Option<PathBuf>,
    pub(crate) store: Store,
    pub(crate) node_key: NodeKey,
    pub(crate) keyring: Arc<Keyring>,
    /// `None` in memory.
    pub(crate) on_disk: Option<OnDisk>,
}

/// What the writer of a store on disk looks after.
pub(crate) struct OnDisk {
    /// It holds the lock on the directory.
    pub(crate) seal: Seal,
    pub(crate) room: Room,
}

impl Home {
    pub(crate) fn in_memory() -> Result<Self, Error> {
        let node_key = NodeKey::generate().map_err(Error::System)?;
        Ok(Self {
            directory: None,
            store: Store::in_memory()?,
            node_key,
            keyring: Arc::default(),
            on_disk: None,
        })
    }

    /// Locks and opens a home, creating what is missing, and renews its seal. If the store is not the one that this
    /// home last wrote, its own feeds begin a recovery.
    pub(crate) fn open(directory: &Path, disk: Disk) -> Result<Self, Error> {
        let directory = &std::path::absolute(directory).map_err(Error::file(directory))?;
        require_access(directory)?;
        create_directory(directory)?;
        let lock = lock(directory)?;
        require_finished(directory)?;
        moving::require_not_moved(directory)?;
        moving::finish_arrival(directory, &lock, &disk)?;
        let room = Room::new(directory, disk.clone());
        keep_others_out(directory);
        let key_path = directory.join(NODE_KEY);
        let known_key = keys::load_node_key(&key_path)?;
        let is_new_node = known_key.is_none();
        let node_key = known_key.map_or_else(NodeKey::generate, Ok).map_err(Error::System)?;
        let mut store = room::open_store(directory, &disk)?;

        let keyring = Keyring::open(directory.join(KEYS))?;
        let mut changes = keyring.reconcile(store.reader())?;
        let mut seal = Seal::new(directory, &lock)?;
        if store.has_lost_commits() {
            tracing::error!("{}", Error::DamagedJournal(directory.join(JOURNAL)));
        }
        let is_current = !store.has_lost_commits() && seal.verify(store.reader())?;
        if !is_current {
            for record in store.reader().records(..).filter(|record| record.is_own()) {
                tracing::warn!(feed = %record.id, "this home was copied or restored; appends wait for peers");
            }
        }
        let is_plain_restart = is_current && !is_new_node;
        // Record this start in the store, under a new seal. That is skipped only for a damaged store at a plain
        // restart, where the store is the one last written and the node keeps its id.
        if store.damage().is_none() || !is_plain_restart {
            let may_start_without_commit = is_plain_restart && changes.is_empty();
            // The writer restores the reserve. Dropping what an interrupted attach has left frees space.
            if room.is_short() && !(may_start_without_commit && store.reader().drafts().is_empty()) {
                room.release_reserve();
            }
            changes.extend(Start { node: node_key.id(), is_new_node, is_current }.changes(store.reader())?);
            match seal.renew(&mut store, changes) {
                // On a full disk, say. The old seal holds, and the writer will try the store again.
                Err(error) if may_start_without_commit => {
                    tracing::warn!(%error, "starting without writing to the home");
                    _ = store.reopen();
                }
                outcome => outcome?,
            }
        }
        // A new node key is saved only after the store has recorded it as new. Otherwise a crash in between would leave
        // a key that seems older than the store, and such a key may not cosign.
        if is_new_node {
            keys::save_node_key(&key_path, &node_key)?;
        }
        Ok(Self {
            directory: Some(directory.clone()),
            store,
            node_key,
            keyring: keyring.into(),
            on_disk: Some(OnDisk { seal, room }),
        })
    }
}

/// A home that is opened only to be looked at. Its seal stays as it is.
pub(crate) struct Inspection {
    pub(crate) store: Store,
    pub(crate) keyring: Arc<Keyring>,
    _lock: File,
}

impl Inspection {
    /// Locks an existing home, and opens its store and keys. Fails if a restore is unfinished, or if the node's key or
    /// the journal is damaged.
    pub(crate) fn open(directory: &Path) -> Result<Self, Error> {
        require_access(directory)?;
        require_finished(directory)?;
        if !directory.join(STORE).try_exists().map_err(Error::file(directory.join(STORE)))? {
            return Err(Error::NoHome(directory.into()));
        }
        let lock = lock(directory)?;
        keys::load_node_key(&directory.join(NODE_KEY))?;
        let store = room::open_store(directory, &Disk::default())?;
        if store.has_lost_commits() {
            return Err(Error::DamagedJournal(directory.join(JOURNAL)));
        }
        Ok(Self { store, keyring: Keyring::open(directory.join(KEYS))?.into(), _lock: lock })
    }
}

//! The disk space of a home: a reserve that lets a full disk be emptied, and giving freed space back.
//!
//! Dropping data takes room too, since redb never overwrites a page that is in use. So the home keeps a file that only
//! takes up space. Ordinary writes find the disk full while that file is still there, whoever has filled the disk. It
//! is deleted to make way for a write that frees space, and written again before work resumes.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use tine_store::{Disk, Store, StoreError};

use super::files::{JOURNAL, RESERVE, SEAL, STORE, private_file};
use crate::Error;

const MIB: u64 = 1 << 20;
/// The room that a large commit needs.
const WORKING_ROOM: u64 = 12 * MIB;

pub(crate) struct Room {
    home: PathBuf,
    disk: Disk,
}

impl Room {
    pub(super) fn new(home: &Path, disk: Disk) -> Self {
        Self { home: home.into(), disk }
    }

    /// How much of the disk the store takes, with its journal.
    pub(crate) fn store_size(&self) -> u64 {
        let size_of =
            |name| fs::metadata(self.home.join(name)).map_or(0, |file| tine_os::file::size_on_disk(&file));
        size_of(STORE) + size_of(JOURNAL)
    }

    /// Whether the file system says that it has less room than a large commit needs.
    pub(crate) fn is_short(&self) -> bool {
        tine_os::file::available_space(&self.home).is_ok_and(|available| available < WORKING_ROOM)
    }

    /// Brings the reserve to the size that the store needs now. A commit can rewrite no more than all of a small store.
    /// In a large one, it may touch more pages that lie apart.
    pub(crate) fn keep_reserve(&self) -> Result<(), StoreError> {
        let store = self.store_size();
        let wanted = store.min(8 * MIB).max(store / 64).clamp(MIB, 64 * MIB).next_multiple_of(MIB);
        let path = self.home.join(RESERVE);
        let size = fs::metadata(&path).map_or(0, |file| file.len());
        if size != wanted {
            let file = tine_os::file::owner_only().append(true).create(true).open(path)?;
            if size > wanted { file.set_len(wanted)? } else { self.fill(&file, wanted - size)? }
        }
        Ok(())
    }

    /// Gives the reserve's space to the next writes.
    pub(crate) fn release_reserve(&self) {
        let path = self.home.join(RESERVE);
        // Some file systems count the blocks as free only after a sync.
        _ = File::options()
            .write(true)
            .open(path)
            .and_then(|file| file.set_len(0).and_then(|()| file.sync_all()));
    }

    /// Restores the reserve, and finds out whether the disk would take a large commit beside it, by writing a file and
    /// deleting it. Trying this first keeps a full disk from making us download the same entries over and over.
    pub(crate) fn require_working_room(&self) -> Result<(), StoreError> {
        self.keep_reserve()?;
        // The seal's directory is swept at each start, in case the process is killed now.
        let path = self.home.join(SEAL).join("probe");
        let outcome = private_file()
            .open(&path)
            .and_then(|file| self.fill(&file, WORKING_ROOM).and_then(|()| file.sync_data()));
        _ = fs::remove_file(&path);
        Ok(outcome?)
    }

    /// Adds `size` bytes that no file system can compress.
    fn fill(&self, mut file: &File, size: u64) -> io::Result<()> {
        let mut noise = blake3::Hasher::new().update(&file.metadata()?.len().to_be_bytes()).finalize_xof();
        let mut piece = vec![0; 256 << 10];
        for written in (0..size).step_by(piece.len()) {
            self.disk.permit_write()?;
            noise.fill(&mut piece);
            file.write_all(&piece[..piece.len().min((size - written) as usize)])?;
        }
        Ok(())
    }
}

/// Opens a home's store. That writes to its file, which on a copy-on-write file system takes new blocks. So on a full
/// disk, the reserve is released for it.
pub(super) fn open_store(home: &Path, disk: &Disk) -> Result<Store, Error> {
    let path = home.join(STORE);
    let opened = match Store::open_on(disk.clone(), &path) {
        Err(StoreError::Full) => {
            Room::new(home, disk.clone()).release_reserve();
            Store::open_on(disk.clone(), &path)
        }
        outcome => outcome,
    };
    opened.map_err(|cause| Error::Open { path, cause })
}

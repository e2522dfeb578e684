//! Noticing that a store is not the file that this home last wrote.
//!
//! The store records the inode and birth time of itself and of a marker file, which no copy can
//! reproduce and no rename or reboot changes. The marker is replaced at each start and stop, and
//! soon after appends, so that an older store written over this one names a marker that is gone.
//! A [`Tally`] covers the appends that came too late for a new marker.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use tine_store::{Change, Disk, Reader, Store, StoreError};

use super::{
    files::{JOURNAL, STORE, birth_time, create_directory, list, private_file, write_durably},
    tally::Tally,
};
use crate::Error;

const NOTE: &str = "seal";
const PROBE_SIZE: u64 = 12 << 20;

pub(crate) struct Seal {
    store: PathBuf,
    markers: PathBuf,
    /// The marker that the store was last given.
    marker: PathBuf,
    tally: Option<Tally>,
    disk: Disk,
    _lock: File,
}

impl Seal {
    pub(super) fn new(home: &Path, lock: File, disk: Disk) -> Result<Self, Error> {
        let markers = home.join("seal");
        create_directory(&markers)?;
        Ok(Self { store: home.join(STORE), markers, marker: PathBuf::new(), tally: None, disk, _lock: lock })
    }

    /// Whether `store` is the one that this home last wrote: it names a marker that is here, and no tally is a copy or
    /// is ahead of the store. If so, that marker and the tally are carried on.
    pub(super) fn verify(&mut self, store: &Reader) -> Result<bool, Error> {
        let Some(note) = store.note(NOTE)? else { return Ok(false) };
        let (tallies, markers): (Vec<PathBuf>, Vec<PathBuf>) =
            list(&self.markers)?.into_iter().partition(|path| Tally::is_tally_file(path));
        let is_named_by_store =
            |marker: &PathBuf| describe(&self.store, marker).is_ok_and(|text| text.as_bytes() == note);
        let is_reached_by_store = |tally: &Tally| tally.count() <= store.tally();
        let tallies: Option<Vec<Tally>> =
            tallies.into_iter().map(|path| Tally::open(path).filter(is_reached_by_store)).collect();
        let marker = markers.into_iter().find(is_named_by_store);
        let (Some(mut tallies), Some(marker)) = (tallies, marker) else { return Ok(false) };
        self.tally = tallies.pop();
        self.marker = marker;
        Ok(true)
    }

    /// Brings the tally file up to the store's count of what it has signed, creating the file if need be. Call it
    /// before any new signature is shown. A failure is only logged, since a tally that lags raises no false alarm.
    pub(crate) fn count(&mut self, store: &Reader) {
        let counted = match &mut self.tally {
            Some(tally) if tally.count() >= store.tally() => Ok(()),
            Some(tally) => tally.rename(store.tally()),
            None => Tally::create(&self.markers, store.tally()).map(|tally| self.tally = Some(tally)),
        };
        if let Err(error) = counted {
            tracing::debug!(%error, "the tally lags behind the store");
            // If the tally's file has gone, the next call makes a new one.
            self.tally.take_if(|_| error.kind() == io::ErrorKind::NotFound);
        }
    }

    /// Commits `changes` together with a new marker, and then removes the old markers. A crash at any point leaves the
    /// seal intact.
    pub(crate) fn renew(&mut self, store: &mut Store, mut changes: Vec<Change>) -> Result<(), Error> {
        let name = getrandom::u64().map_err(|error| Error::System(io::Error::other(error)))?;
        let marker = self.markers.join(format!("{name:016x}"));
        write_durably(&marker, b"")?;
        changes.push(Change::Note(
            NOTE,
            describe(&self.store, &marker).map_err(Error::file(&marker))?.into_bytes(),
        ));
        self.marker = marker.clone();
        store.commit(changes)?;
        self.count(store.reader());
        let is_tally = |path: &Path| self.tally.as_ref().is_some_and(|tally| tally.path() == path);
        for old in list(&self.markers)?.into_iter().filter(|old| *old != marker && !is_tally(old)) {
            fs::remove_file(&old).map_err(Error::file(old))?;
        }
        Ok(())
    }

    /// Finds out whether the disk would take one large commit, by writing a file of [`PROBE_SIZE`] and deleting it.
    /// Trying this first keeps a full disk from making us download the same entries over and over.
    pub(crate) fn probe_for_room(&self) -> Result<(), StoreError> {
        self.disk.permit_write()?;
        let path = self.markers.join("probe");
        let fill = |mut file: File| {
            io::copy(&mut io::repeat(1).take(PROBE_SIZE), &mut file).and_then(|_| file.sync_data())
        };
        let outcome = private_file().open(&path).and_then(fill);
        _ = fs::remove_file(&path);
        Ok(outcome?)
    }

    /// Compacts the store into a new file that is sealed as this one is. Returns the size on disk before and after.
    pub(crate) fn compact(&self, store: &mut Store) -> Result<[u64; 2], StoreError> {
        let size_of = |path: &Path| fs::metadata(path).map(|file| tine_os::file::size_on_disk(&file));
        let size = || io::Result::Ok(size_of(&self.store)? + size_of(&self.store.with_file_name(JOURNAL))?);
        let before = size()?;
        store.compact(&self.store, |copy| Ok((NOTE, describe(copy, &self.marker)?.into_bytes())))?;
        Ok([before, size()?])
    }
}

/// The text that the store keeps as its seal: the marker file's name, and the inode and birth time of both files.
fn describe(store: &Path, marker: &Path) -> io::Result<String> {
    let name = marker.file_name().unwrap_or_default().display();
    let (store, marker) = (fs::metadata(store)?, fs::metadata(marker)?);
    // Where birth times are not kept, the marker's change time serves: it is never written again.
    let marker_born = birth_time(&marker).unwrap_or(tine_os::file::change_time(&marker));
    Ok(format!(
        "{name} {} {marker_born} {} {}",
        tine_os::file::inode(&marker),
        tine_os::file::inode(&store),
        birth_time(&store).unwrap_or(0)
    ))
}

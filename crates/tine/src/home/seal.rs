//! Noticing that a store is not the file that this home last wrote.
//!
//! The store records the [`Fingerprint`] of itself and of a marker file. The marker is replaced at each start and stop,
//! and soon after appends, so that an older store written over this one names a marker that is gone.
//! A [`Tally`] covers the appends that came too late for a new marker.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use tine_store::{Change, Reader, Store, StoreError};

use super::{
    files::{LOCK, SEAL, STORE, create_directory, list, write_durably},
    fingerprint::{self, Fingerprint, Likeness},
    tally::Tally,
};
use crate::Error;

const NOTE: &str = "seal";

pub(crate) struct Seal {
    store: PathBuf,
    markers: PathBuf,
    /// The marker that the store was last given.
    marker: PathBuf,
    tally: Option<Tally>,
    _lock: File,
}

impl Seal {
    /// The seal shares the `lock` on the home, and holds it until it is dropped.
    pub(super) fn new(home: &Path, lock: &File) -> Result<Self, Error> {
        let markers = home.join(SEAL);
        create_directory(&markers)?;
        let lock = lock.try_clone().map_err(Error::file(home.join(LOCK)))?;
        Ok(Self { store: home.join(STORE), markers, marker: PathBuf::new(), tally: None, _lock: lock })
    }

    /// Whether `store` is the one that this home last wrote: it names a marker that is here, and no tally is a copy or
    /// is ahead of the store. If so, that marker and the tally are carried on.
    pub(super) fn verify(&mut self, store: &Reader) -> Result<bool, Error> {
        let Some(recorded) = store.note(NOTE)?.as_deref().and_then(Fingerprint::parse) else {
            return Ok(false);
        };
        let (tallies, markers): (Vec<PathBuf>, Vec<PathBuf>) =
            list(&self.markers)?.into_iter().partition(|path| Tally::is_tally_file(path));
        let likeliest =
            markers.into_iter().map(|marker| (recorded.compare(&self.store, &marker), marker)).max();
        let marker = match likeliest {
            Some((Likeness::Same, marker)) => marker,
            Some((Likeness::Renumbered, _)) => {
                tracing::warn!(
                    "the inode numbers of this home's files have changed, as some file systems do with each mount. \
                     That cannot be told from a restore; move the home to another file system"
                );
                return Ok(false);
            }
            _ => return Ok(false),
        };
        let is_reached_by_store = |tally: &Tally| tally.count() <= store.tally();
        let tallies: Option<Vec<Tally>> =
            tallies.into_iter().map(|path| Tally::open(path).filter(is_reached_by_store)).collect();
        let Some(mut tallies) = tallies else { return Ok(false) };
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
        fingerprint::pad(&marker);
        let fingerprint = Fingerprint::of(&self.store, &marker).map_err(Error::file(&marker))?;
        changes.push(Change::Note(NOTE, fingerprint.to_string().into()));
        self.marker = marker.clone();
        store.commit(changes)?;
        self.count(store.reader());
        let is_tally = |path: &Path| self.tally.as_ref().is_some_and(|tally| tally.path() == path);
        for old in list(&self.markers)?.into_iter().filter(|old| *old != marker && !is_tally(old)) {
            fs::remove_file(&old).map_err(Error::file(old))?;
        }
        Ok(())
    }

    /// Copies the store's live rows into a new file that is sealed as this one is.
    pub(crate) fn compact(&self, store: &mut Store) -> Result<(), StoreError> {
        store.compact(&self.store, |copy| Ok((NOTE, Fingerprint::of(copy, &self.marker)?.to_string().into())))
    }
}

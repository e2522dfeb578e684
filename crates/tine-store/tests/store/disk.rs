//! A disk in memory that can lose power, fail, and fill up.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use redb::{BackendError, StorageBackend};
use tine_store::{Store, StoreError};

const SECTOR: usize = 512;
pub const DATABASE: usize = 0;
pub const JOURNAL: usize = 1;

/// The bytes of both files.
pub type Image = [Vec<u8>; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// This and all later operations fail, until the power is cycled.
    PowerLoss,
    FailOnce,
    FailButLand,
    /// Writes fail until there is room again.
    Full,
}

/// What becomes of the writes that were not synced when the power went.
#[derive(Clone, Copy, Debug)]
pub enum Unsynced {
    Kept,
    Dropped,
    /// Each sector is kept or not, by this seed.
    Torn(u64),
}

#[derive(Debug, Default)]
pub struct File {
    /// What reads see.
    pub bytes: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
}

#[derive(Debug, Default)]
pub struct State {
    /// At [`DATABASE`] and [`JOURNAL`].
    pub files: [File; 2],
    /// Counts writes, syncs and changes of length.
    pub operations: usize,
    pub bytes_read: usize,
    pub bytes_written: usize,
    pub syncs: usize,
    /// Strikes when `operations` reaches the number.
    pub fault: Option<(usize, Fault)>,
}

#[derive(Clone, Debug, Default)]
pub struct Disk(Arc<Mutex<State>>);

impl Disk {
    pub fn holding(image: Image) -> Self {
        let files = image.map(|bytes| File { synced: bytes.clone(), bytes, unsynced: Vec::new() });
        Self(Arc::new(Mutex::new(State { files, ..State::default() })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// The files as a kill would leave them.
    pub fn image(&self) -> Image {
        self.state().files.each_ref().map(|file| file.bytes.clone())
    }

    pub fn open(&self) -> Result<Store, StoreError> {
        self.open_on(tine_store::Disk::default())
    }

    pub fn open_on(&self, settings: tine_store::Disk) -> Result<Store, StoreError> {
        let disk = self.clone();
        Store::with_backends_on(settings, move || {
            Ok([DATABASE, JOURNAL].map(|file| Handle { disk: disk.clone(), file }))
        })
    }

    /// The disk that would be found after a loss of power now.
    pub fn after_power_loss(&self, fate: Unsynced) -> Self {
        Self::holding(self.state().files.each_ref().map(|file| file.after_power_loss(fate)))
    }
}

impl File {
    fn after_power_loss(&self, fate: Unsynced) -> Vec<u8> {
        let seed = match fate {
            Unsynced::Kept => return self.bytes.clone(),
            Unsynced::Dropped => return self.synced.clone(),
            Unsynced::Torn(seed) => seed,
        };
        let (mut rng, mut bytes) = (Xoshiro256PlusPlus::seed_from_u64(seed), self.synced.clone());
        resize(&mut bytes, if rng.random() { &self.bytes } else { &self.synced }.len());
        for (offset, data) in &self.unsynced {
            for (start, sector) in (*offset..).step_by(SECTOR).zip(data.chunks(SECTOR)) {
                if let Some(old) = bytes.get_mut(start..start + sector.len())
                    && rng.random()
                {
                    old.copy_from_slice(sector);
                }
            }
        }
        bytes
    }
}

#[derive(Debug)]
struct Handle {
    disk: Disk,
    file: usize,
}

impl Handle {
    fn operate(&self, needs_room: bool, effect: impl FnOnce(&mut File)) -> Result<(), BackendError> {
        let mut state = self.disk.state();
        state.operations += 1;
        let (lands, error) = match state.fault {
            Some((at, Fault::PowerLoss)) if state.operations >= at => (false, Some(io::ErrorKind::Other)),
            Some((at, Fault::Full)) if state.operations >= at && needs_room => {
                (false, Some(io::ErrorKind::StorageFull))
            }
            Some((at, fault)) if state.operations == at && fault != Fault::Full => {
                (fault == Fault::FailButLand, Some(io::ErrorKind::Other))
            }
            _ => (true, None),
        };
        if lands {
            effect(&mut state.files[self.file]);
        }
        error.map_or(Ok(()), |kind| Err(io::Error::from(kind).into()))
    }
}

impl StorageBackend for Handle {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.disk.state().files[self.file].bytes.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut state = self.disk.state();
        state.bytes_read += out.len();
        let bytes =
            state.files[self.file].bytes.get(offset as usize..).and_then(|rest| rest.get(..out.len()));
        out.copy_from_slice(bytes.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.operate(false, |file| resize(&mut file.bytes, len as usize))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.disk.state().syncs += 1;
        self.operate(false, |file| {
            resize(&mut file.synced, file.bytes.len());
            for (offset, data) in file.unsynced.drain(..) {
                let written = offset.min(file.bytes.len())..(offset + data.len()).min(file.bytes.len());
                file.synced[written.clone()].copy_from_slice(&file.bytes[written]);
            }
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.disk.state().bytes_written += data.len();
        self.operate(true, |file| {
            file.bytes[offset as usize..][..data.len()].copy_from_slice(data);
            file.unsynced.push((offset as usize, data.into()));
        })
    }
}

/// `Vec::resize` goes a byte at a time in a debug build.
fn resize(bytes: &mut Vec<u8>, len: usize) {
    bytes.truncate(len);
    bytes.extend_from_slice(&vec![0; len - bytes.len()]);
}

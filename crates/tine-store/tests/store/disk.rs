//! A disk in memory that can lose power, fail, and fill up.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use redb::{BackendError, StorageBackend};
use tine_store::{Store, StoreError};

const SECTOR: usize = 512;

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
pub struct State {
    /// What reads see.
    pub bytes: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    /// Counts writes, syncs and changes of length.
    pub operations: usize,
    /// Strikes when `operations` reaches the number.
    pub fault: Option<(usize, Fault)>,
}

#[derive(Clone, Debug, Default)]
pub struct Disk(Arc<Mutex<State>>);

impl Disk {
    pub fn holding(bytes: Vec<u8>) -> Self {
        Self(Arc::new(Mutex::new(State { synced: bytes.clone(), bytes, ..State::default() })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub fn open(&self) -> Result<Store, StoreError> {
        let disk = self.clone();
        Store::with_backend(move || Ok(disk.clone()))
    }

    /// The disk that would be found after a loss of power now.
    pub fn after_power_loss(&self, fate: Unsynced) -> Self {
        let state = self.state();
        let Unsynced::Torn(seed) = fate else {
            return Self::holding(
                if let Unsynced::Kept = fate { &state.bytes } else { &state.synced }.clone(),
            );
        };
        let (mut rng, mut bytes) = (Xoshiro256PlusPlus::seed_from_u64(seed), state.synced.clone());
        resize(&mut bytes, if rng.random() { &state.bytes } else { &state.synced }.len());
        for (offset, data) in &state.unsynced {
            for (start, sector) in
                (*offset..).step_by(SECTOR).zip(data.chunks(SECTOR)).filter(|_| rng.random())
            {
                bytes
                    .get_mut(start..start + sector.len())
                    .into_iter()
                    .for_each(|old| old.copy_from_slice(sector));
            }
        }
        Self::holding(bytes)
    }

    fn operate(&self, needs_room: bool, effect: impl FnOnce(&mut State)) -> Result<(), BackendError> {
        let mut state = self.state();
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
            effect(&mut state);
        }
        error.map_or(Ok(()), |kind| Err(io::Error::from(kind).into()))
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.state().bytes.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let state = self.state();
        let bytes = state.bytes.get(offset as usize..).and_then(|rest| rest.get(..out.len()));
        out.copy_from_slice(bytes.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.operate(false, |state| resize(&mut state.bytes, len as usize))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.operate(false, |state| {
            state.synced.clone_from(&state.bytes);
            state.unsynced.clear();
        })
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.operate(true, |state| {
            state.bytes[offset as usize..][..data.len()].copy_from_slice(data);
            state.unsynced.push((offset as usize, data.into()));
        })
    }
}

/// `Vec::resize` goes a byte at a time in a debug build.
fn resize(bytes: &mut Vec<u8>, len: usize) {
    bytes.truncate(len);
    bytes.extend_from_slice(&vec![0; len - bytes.len()]);
}

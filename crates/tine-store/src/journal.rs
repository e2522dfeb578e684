//! The file that takes small commits, each with one write and one sync, until they are merged into redb.
//!
//! It is a run of *frames*, each of which starts a block. They are checksummed under a random key,
//! which redb holds and each merge replaces. So a merge empties the journal without writing to it,
//! a journal fits no other copy of the store, and no peer can make a torn frame look whole.

use prost::Message;
use redb::StorageBackend;
use tine_proto::pb;

use crate::{
    StoreError,
    tables::{self, JOURNAL_KEY},
};

/// A frame shares no block with the one before, which a torn write could otherwise harm.
const BLOCK: usize = 4096;
/// The file starts at this size, and doubles as needed.
const FIRST_SIZE: usize = 16 * BLOCK;
const CAPACITY: usize = 4 << 20;
/// A larger commit is cheaper to write once, to redb.
const MAX_PAYLOAD: usize = 512 << 10;

/// Linux caches a file in pieces as large as its first writes, and a sync takes longer in a larger piece.
static ZEROS: [u8; 8 * BLOCK] = [0; 8 * BLOCK];

/// A frame starts with a mark of its key, the size of its payload, and a checksum.
const MARK_SIZE: usize = 8;
const SUM_SIZE: usize = 16;
const HEADER_SIZE: usize = MARK_SIZE + size_of::<u32>() + SUM_SIZE;

#[derive(Clone, Copy)]
pub(crate) struct JournalKey(pub(crate) [u8; 32]);

impl JournalKey {
    pub(crate) fn generate() -> Result<Self, StoreError> {
        let mut key = [0; 32];
        getrandom::fill(&mut key).map_err(|error| StoreError::Io(error.to_string()))?;
        Ok(Self(key))
    }

    /// `None` if the key's row is damaged.
    pub(crate) fn from_stored(stored: &[u8]) -> Option<Self> {
        tables::checked(JOURNAL_KEY, stored)?.try_into().ok().map(Self)
    }

    fn mark(&self) -> &[u8] {
        &self.0[..MARK_SIZE]
    }

    fn header(&self, offset: usize, payload: &[u8]) -> Vec<u8> {
        let sum = blake3::Hasher::new_keyed(&self.0)
            .update(&(offset as u64).to_be_bytes())
            .update(payload)
            .finalize();
        [self.mark(), &(payload.len() as u32).to_be_bytes(), &sum.as_bytes()[..SUM_SIZE]].concat()
    }

    /// The payload of the frame at `offset`, if a whole one is there.
    fn payload_at<'a>(&self, file: &'a [u8], offset: usize) -> Option<&'a [u8]> {
        let (header, rest) = file.get(offset..)?.split_at_checked(HEADER_SIZE)?;
        let size = u32::from_be_bytes(*header.strip_prefix(self.mark())?.first_chunk()?);
        rest.get(..size as usize).filter(|payload| self.header(offset, payload) == header)
    }
}

pub(crate) struct Journal {
    file: Box<dyn StorageBackend>,
    /// Up to here the file's blocks have been written, so that a sync need not change its metadata.
    size: usize,
    /// `None` until the first merge since opening. Nothing is appended after frames that an earlier run wrote.
    key: Option<JournalKey>,
    /// Where the next frame goes.
    end: usize,
    /// The next frame: room for its header, and the edits that are not on disk yet.
    frame: Vec<u8>,
}

impl Journal {
    pub(crate) fn new(file: Box<dyn StorageBackend>) -> Result<Self, StoreError> {
        let size = file.len()?.min(CAPACITY as u64) as usize;
        Ok(Self { file, size, key: None, end: 0, frame: vec![0; HEADER_SIZE] })
    }

    /// Gives `apply` the edits of the frames that were written under `key`. Gives `false` if the journal is damaged, so
    /// that commits may be lost. A broken last frame is no damage: its write may never have finished.
    pub(crate) fn replay(
        &self,
        key: JournalKey,
        mut apply: impl FnMut(pb::RowEdit) -> Result<(), StoreError>,
    ) -> Result<bool, StoreError> {
        let mut bytes = vec![0; self.size];
        let mut offset = 0;
        self.file.read(0, &mut bytes)?;
        while let Some(payload) = key.payload_at(&bytes, offset) {
            let frame =
                pb::JournalFrame::decode(payload).map_err(|error| StoreError::Damaged(error.to_string()))?;
            frame.edits.into_iter().try_for_each(&mut apply)?;
            offset += (HEADER_SIZE + payload.len()).next_multiple_of(BLOCK);
        }
        // A kill may have come between the last write and its sync. Sync now, before readers see those edits.
        if offset > 0 {
            // A kill may have come between the last write and its sync.
            self.file.sync_data()?;
        }
        // A frame beyond the first broken one shows damage, rather than a write that never finished.
        let has_later_frame =
            bytes.chunks(BLOCK).skip(offset / BLOCK + 1).any(|block| block.starts_with(key.mark()));
        // `flush` always leaves a block after the last frame, so a file that ends here has lost its end.
        let is_cut_short = !self.is_prepared() || offset >= self.size;
        Ok(!has_later_frame && !is_cut_short)
    }

    /// Whether the file is large enough to be told from one that was lost.
    pub(crate) fn is_prepared(&self) -> bool {
        self.size >= FIRST_SIZE
    }

    pub(crate) fn prepare(&mut self) -> Result<(), StoreError> {
        if !self.is_prepared() {
            self.grow(FIRST_SIZE)?;
        }
        Ok(())
    }

    /// Empties the journal after a merge, which has stored `key`.
    pub(crate) fn start_over(&mut self, key: Option<JournalKey>) {
        self.key = key;
        self.end = 0;
        self.frame.truncate(HEADER_SIZE);
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.key.is_some()
    }

    /// Drops the file's contents. The journal's key must have been removed from redb first.
    pub(crate) fn erase(&mut self) -> Result<(), StoreError> {
        self.start_over(None);
        self.size = 0;
        Ok(self.file.set_len(0)?)
    }

    /// Adds `edits` to the next frame, and says whether there was room.
    pub(crate) fn add(&mut self, edits: Vec<pb::RowEdit>) -> bool {
        let addition = pb::JournalFrame { edits };
        let size = self.frame.len() + addition.encoded_len();
        let has_room = self.is_in_use() && size <= MAX_PAYLOAD && self.end + size + BLOCK <= CAPACITY;
        has_room && addition.encode(&mut self.frame).is_ok()
    }

    /// Whether some edits are not on disk yet.
    pub(crate) fn needs_flushing(&self) -> bool {
        self.frame.len() > HEADER_SIZE
    }

    /// Writes the waiting edits as one frame, padded to whole blocks, and syncs it.
    pub(crate) fn flush(&mut self) -> Result<(), StoreError> {
        if !self.needs_flushing() {
            return Ok(());
        }
        let Some(key) = self.key else { return Ok(()) };
        let mut frame = std::mem::replace(&mut self.frame, vec![0; HEADER_SIZE]);
        let (header, payload) = frame.split_at_mut(HEADER_SIZE);
        header.copy_from_slice(&key.header(self.end, payload));
        frame.extend_from_slice(&ZEROS[..frame.len().next_multiple_of(BLOCK) - frame.len()]);
        let end = self.end + frame.len();
        // A block is always left over, so that a file which ends with a frame is known to be cut short.
        if end >= self.size {
            self.grow((end + BLOCK).next_power_of_two())?;
        }
        self.file.write(self.end as u64, &frame)?;
        self.file.sync_data()?;
        self.end = end;
        Ok(())
    }

    /// Extends the file with written zeros, so that the sync of a later frame need not change the file's metadata.
    fn grow(&mut self, size: usize) -> Result<(), StoreError> {
        self.file.set_len(size as u64)?;
        for offset in (self.size..size).step_by(ZEROS.len()) {
            self.file.write(offset as u64, &ZEROS[..ZEROS.len().min(size - offset)])?;
        }
        self.file.sync_data()?;
        self.size = size;
        Ok(())
    }
}

//! The file that takes small commits, each with one write and one sync, until they are merged into redb.
//!
//! It is a run of *frames*, each of which starts a block. The frames between two merges are a *generation*. They are
//! checksummed under a secret key, which redb holds and each merge replaces. So a merge empties the journal without
//! writing to it, a journal fits no other copy of the store, and no peer can make a torn frame look whole.
//!
//! While one generation is being merged, the next is written beside it.

use std::ops::Range;

use prost::Message;
use redb::StorageBackend;
use tine_proto::pb;

use crate::StoreError;

/// A frame shares no block with the one before, which a torn write could otherwise harm.
const BLOCK: usize = 4096;
/// The file starts at this size, and doubles as needed.
const FIRST_SIZE: usize = 16 * BLOCK;
const CAPACITY: usize = 4 << 20;
/// A generation of this size is due to be merged.
pub(crate) const GENERATION_SIZE: usize = 3 << 19;
/// A larger commit is cheaper to write once, to redb.
const MAX_PAYLOAD: usize = 512 << 10;

/// Linux caches a file in pieces as large as its first writes, and a sync takes longer in a larger piece.
static ZEROS: [u8; 8 * BLOCK] = [0; 8 * BLOCK];

/// A frame starts with a mark of its key, the size of its payload, and a checksum.
const MARK_SIZE: usize = 8;
const SUM_SIZE: usize = 16;
const HEADER_SIZE: usize = MARK_SIZE + size_of::<u32>() + SUM_SIZE;

/// The frames between two merges.
#[derive(Clone, Copy)]
pub(crate) struct Generation {
    key: [u8; 32],
    /// Where its first frame goes.
    start: usize,
}

impl Generation {
    /// A generation that goes on from no other, at the start of the file.
    pub(crate) fn fresh() -> Result<Self, StoreError> {
        let mut key = [0; 32];
        getrandom::fill(&mut key).map_err(|error| StoreError::Io(error.to_string()))?;
        Ok(Self { key, start: 0 })
    }

    /// The generation after this one, whose frames end at `end`. Its key is derived, so that a replay finds its frames
    /// even if the merge that would have stored the key was cut short.
    fn next(&self, end: usize) -> Self {
        let has_room = end + GENERATION_SIZE + MAX_PAYLOAD <= CAPACITY;
        Self { key: blake3::derive_key("tine/3/journal", &self.key), start: if has_room { end } else { 0 } }
    }

    pub(crate) fn follows(&self, earlier: Self) -> bool {
        self.key == earlier.next(0).key
    }

    pub(crate) fn to_stored(self) -> Vec<u8> {
        [&self.key[..], &(self.start as u32).to_be_bytes()].concat()
    }

    pub(crate) fn from_stored(stored: &[u8]) -> Option<Self> {
        let (&key, start) = stored.split_first_chunk()?;
        // Format 2 stored only the key.
        let start = if start.is_empty() { 0 } else { u32::from_be_bytes(start.try_into().ok()?) };
        Some(Self { key, start: start as usize })
    }

    fn mark(&self) -> &[u8] {
        &self.key[..MARK_SIZE]
    }

    fn header(&self, offset: usize, payload: &[u8]) -> Vec<u8> {
        let sum = blake3::Hasher::new_keyed(&self.key)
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

    /// Shows `accept` each whole frame in turn, until it refuses one. Returns where the accepted frames end.
    fn read(
        &self,
        file: &[u8],
        mut accept: impl FnMut(pb::JournalFrame) -> Result<bool, StoreError>,
    ) -> Result<usize, StoreError> {
        let mut end = self.start;
        while let Some(payload) = self.payload_at(file, end)
            && accept(
                pb::JournalFrame::decode(payload).map_err(|error| StoreError::Damaged(error.to_string()))?,
            )?
        {
            end += (HEADER_SIZE + payload.len()).next_multiple_of(BLOCK);
        }
        Ok(end)
    }

    /// Whether the file has frames of this generation beside those up to `end`. One broken frame at `end` does not
    /// count, since its write may never have finished.
    fn has_frames_beyond(&self, file: &[u8], end: usize) -> bool {
        let mut blocks = (0..).step_by(BLOCK).zip(file.chunks(BLOCK));
        self.payload_at(file, end).is_some()
            || blocks.any(|(offset, block)| {
                !(self.start..=end).contains(&offset) && block.starts_with(self.mark())
            })
    }
}

pub(crate) struct Journal {
    file: Box<dyn StorageBackend>,
    /// Up to here the file's blocks have been written, so that a sync need not change its metadata.
    size: usize,
    /// `None` until the first merge since opening. Nothing is appended after frames that an earlier run wrote.
    generation: Option<Generation>,
    /// Where the next frame goes.
    end: usize,
    /// The frames of the generation before, while they are being merged.
    merging: Option<Range<usize>>,
    /// The next frame: room for its header, and the edits that are not on disk yet.
    frame: Vec<u8>,
}

impl Journal {
    pub(crate) fn new(file: Box<dyn StorageBackend>) -> Result<Self, StoreError> {
        let size = file.len()?.min(CAPACITY as u64) as usize;
        Ok(Self { file, size, generation: None, end: 0, merging: None, frame: vec![0; HEADER_SIZE] })
    }

    /// Gives `apply` the edits of `generation`, and those that were made while it was being merged. Gives `false` if
    /// the journal is damaged, so that commits may be lost.
    pub(crate) fn replay(
        &self,
        generation: Generation,
        mut apply: impl FnMut(pb::RowEdit) -> Result<(), StoreError>,
    ) -> Result<bool, StoreError> {
        let mut bytes = vec![0; self.size];
        self.file.read(0, &mut bytes)?;
        let mut apply =
            |frame: pb::JournalFrame| frame.edits.into_iter().try_for_each(&mut apply).map(|()| true);
        let end = generation.read(&bytes, &mut apply)?;
        // A frame that does not follow at `end` rests on something that is not here: a lost frame, or the merge itself.
        let next = generation.next(end);
        let next_end = next
            .read(&bytes, |frame| if frame.follows == Some(end as u64) { apply(frame) } else { Ok(false) })?;
        // A kill may have come between the last write and its sync. Sync now, before readers see those edits.
        if end > generation.start || next_end > next.start {
            self.file.sync_data()?;
        }
        let has_lost_frames =
            generation.has_frames_beyond(&bytes, end) || next.has_frames_beyond(&bytes, next_end);
        // `flush` always leaves a block after the last frame, so a file that ends here has lost its end.
        let is_cut_short = !self.is_prepared() || end.max(next_end) >= self.size;
        Ok(!has_lost_frames && !is_cut_short)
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

    /// Empties the journal after a merge of all of it, which has stored `generation`.
    pub(crate) fn start_over(&mut self, generation: Option<Generation>) {
        self.generation = generation;
        self.end = 0;
        self.merging = None;
        self.frame.truncate(HEADER_SIZE);
    }

    /// Ends the present generation, so that it can be merged while commits go on. Returns the next one, or `None` if the
    /// journal is not in use. The old frames are kept until [`end_merge`](Self::end_merge).
    pub(crate) fn begin_merge(&mut self) -> Result<Option<Generation>, StoreError> {
        self.flush()?;
        if let Some(old) = self.generation {
            let next = old.next(self.end);
            self.merging = Some(old.start..self.end);
            self.generation = Some(next);
            self.end = next.start;
        }
        Ok(self.generation)
    }

    pub(crate) fn end_merge(&mut self) {
        self.merging = None;
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.generation.is_some()
    }

    /// How much of the file the present generation takes.
    pub(crate) fn generation_size(&self) -> usize {
        self.generation.map_or(0, |generation| self.end - generation.start)
    }

    /// Drops the file's contents. The journal's key must have been removed from redb first.
    pub(crate) fn erase(&mut self) -> Result<(), StoreError> {
        self.start_over(None);
        self.size = 0;
        Ok(self.file.set_len(0)?)
    }

    /// Adds `edits` to the next frame, and says whether there was room.
    pub(crate) fn add(&mut self, edits: Vec<pb::RowEdit>) -> bool {
        let addition = pb::JournalFrame { edits, follows: None };
        let size = self.frame.len() + addition.encoded_len();
        // A generation that has begun again at the start of the file must not reach the one that is being merged.
        let limit = match &self.merging {
            Some(merging) if self.end < merging.end => merging.start,
            _ => CAPACITY,
        };
        let has_room = self.is_in_use() && size <= MAX_PAYLOAD && self.end + size + 2 * BLOCK <= limit;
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
        let Some(generation) = self.generation else { return Ok(()) };
        let mut frame = std::mem::replace(&mut self.frame, vec![0; HEADER_SIZE]);
        let follows = self.merging.as_ref().map(|merging| merging.end as u64);
        frame.extend(pb::JournalFrame { edits: Vec::new(), follows }.encode_to_vec());
        let (header, payload) = frame.split_at_mut(HEADER_SIZE);
        header.copy_from_slice(&generation.header(self.end, payload));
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

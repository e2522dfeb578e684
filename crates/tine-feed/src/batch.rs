//! Consecutive entries in one buffer.

use std::fmt;

use bytes::Bytes;
use prost::encoding::{decode_varint, encode_varint};

/// The largest entry, in bytes.
pub const MAX_ENTRY_SIZE: usize = 8 << 20;

/// Why bytes cannot be a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BatchError {
    /// An entry of this many bytes is over [`MAX_ENTRY_SIZE`].
    #[error(
        "an entry of {0} bytes is over the limit of 8 MiB, which includes 80 bytes for encryption in a private feed; split it into several, or attach it as a file"
    )]
    TooLarge(u64),
    /// The bytes end inside an entry.
    #[error("the packed entries are cut off")]
    CutOff,
}

/// Entries packed as they travel: each is its size as a LEB128 varint, then its bytes.
/// Cloning is cheap.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Batch {
    packed: Bytes,
    count: usize,
    payload_size: usize,
}

impl Batch {
    /// Packs `entries`.
    pub fn from_entries(entries: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Self, BatchError> {
        let mut builder = BatchBuilder::default();
        entries.into_iter().try_for_each(|entry| builder.push(entry.as_ref()))?;
        Ok(builder.finish())
    }

    /// Checks and wraps bytes that are packed already.
    pub fn from_packed(packed: Bytes) -> Result<Self, BatchError> {
        let mut rest = &packed[..];
        let (mut count, mut payload_size) = (0, 0);
        while !rest.is_empty() {
            payload_size += take_entry(&mut rest)?.len();
            count += 1;
        }
        Ok(Self { packed, count, payload_size })
    }

    /// The packed form.
    pub fn packed(&self) -> &Bytes {
        &self.packed
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.count
    }

    /// The size of the entries alone.
    pub fn payload_size(&self) -> usize {
        self.payload_size
    }

    /// Whether the batch has no entries.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The entries, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        let mut rest = &self.packed[..];
        (0..self.count).map(move |_| take_entry(&mut rest).unwrap_or_default())
    }

    /// The entries as buffers that share this one's memory. Reading one cannot fail, since the batch was checked when
    /// it was made.
    pub fn into_entries(self) -> impl ExactSizeIterator<Item = Bytes> {
        let mut entry_end = 0;
        (0..self.count).map(move |_| {
            let mut rest = &self.packed[entry_end..];
            let size = take_entry(&mut rest).unwrap_or_default().len();
            entry_end = self.packed.len() - rest.len();
            self.packed.slice(entry_end - size..entry_end)
        })
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Batch({} entries in {} bytes)", self.count, self.packed.len())
    }
}

/// Splits the first entry, which follows its size, off the packed bytes in `rest`.
#[inline]
fn take_entry<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], BatchError> {
    let size = decode_varint(rest).map_err(|_| BatchError::CutOff)?;
    if size > MAX_ENTRY_SIZE as u64 {
        return Err(BatchError::TooLarge(size));
    }
    rest.split_off(..size as usize).ok_or(BatchError::CutOff)
}

/// Packs a [`Batch`] an entry at a time.
#[derive(Default)]
pub struct BatchBuilder {
    packed: Vec<u8>,
    count: usize,
    payload_size: usize,
}

impl BatchBuilder {
    /// An empty builder with room for `size` packed bytes.
    pub fn with_capacity(size: usize) -> Self {
        Self { packed: Vec::with_capacity(size), ..Self::default() }
    }

    /// Adds an entry.
    pub fn push(&mut self, entry: &[u8]) -> Result<(), BatchError> {
        if entry.len() > MAX_ENTRY_SIZE {
            return Err(BatchError::TooLarge(entry.len() as u64));
        }
        encode_varint(entry.len() as u64, &mut self.packed);
        self.packed.extend_from_slice(entry);
        self.count += 1;
        self.payload_size += entry.len();
        Ok(())
    }

    /// The number of entries so far.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The packed size so far, in bytes.
    pub fn size(&self) -> usize {
        self.packed.len()
    }

    /// The batch.
    pub fn finish(self) -> Batch {
        Batch { packed: self.packed.into(), count: self.count, payload_size: self.payload_size }
    }
}

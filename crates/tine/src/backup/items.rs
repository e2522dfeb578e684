//! The items of a backup. Each has a checksum over the whole file so far, so nothing can be dropped or moved.

use std::io::{self, Read};

use serde::{Deserialize, Serialize};
use tine_feed::PeerId;

use crate::BackupFault;

const MAGIC: &[u8] = b"tine/1/backup\n";
const BUNDLE_MAGIC: &[u8] = b"tine/1/bundle\n";
/// A kind, and the sizes of the key and the value.
const HEADER_SIZE: usize = 6;
const CHECKSUM_SIZE: usize = 8;
/// Several times the largest row, which holds an entry of a fork.
const MAX_VALUE: usize = 32 << 20;

/// The first item. Its value is a [`Manifest`] in JSON.
pub(super) const MANIFEST: u8 = b'M';
/// The key is a path within the home.
pub(super) const FILE: u8 = b'F';
/// The key names the table of the rows that follow.
pub(super) const TABLE: u8 = b'T';
pub(super) const ROW: u8 = b'R';
pub(super) const END: u8 = b'E';

#[derive(Serialize, Deserialize)]
pub(super) struct Manifest {
    pub(super) store_format: u32,
    pub(super) peer_id: PeerId,
    pub(super) feeds: u64,
    pub(super) own_feeds: u64,
    pub(super) entries: u64,
}

fn checksum(hasher: &blake3::Hasher) -> [u8; CHECKSUM_SIZE] {
    let hash = hasher.finalize();
    std::array::from_fn(|position| hash.as_bytes()[position])
}

pub(super) struct ItemWriter {
    hasher: blake3::Hasher,
    /// What has been written, and not taken yet.
    pub(super) buffer: Vec<u8>,
}

impl ItemWriter {
    pub(super) fn new() -> Self {
        Self { hasher: blake3::Hasher::new(), buffer: MAGIC.into() }
    }

    /// No key in a home has over 255 bytes.
    pub(super) fn push(&mut self, kind: u8, key: &[u8], value: &[u8]) {
        let start = self.buffer.len();
        self.buffer.extend([kind, key.len() as u8]);
        self.buffer.extend((value.len() as u32).to_be_bytes());
        self.buffer.extend_from_slice(key);
        self.buffer.extend_from_slice(value);
        self.hasher.update(&self.buffer[start..]);
        self.buffer.extend(checksum(&self.hasher));
    }
}

pub(super) struct Item<'a> {
    pub(super) kind: u8,
    pub(super) key: &'a [u8],
    pub(super) value: &'a [u8],
    /// Where it starts in the file.
    pub(super) offset: u64,
}

pub(super) struct ItemReader<R> {
    reader: R,
    hasher: blake3::Hasher,
    buffer: Vec<u8>,
    offset: u64,
}

impl<R: Read> ItemReader<R> {
    /// Reads the magic bytes. A file that ends within them counts as a backup that is cut off.
    pub(super) fn open(reader: R) -> Result<Self, BackupFault> {
        let mut items = Self { reader, hasher: blake3::Hasher::new(), buffer: Vec::new(), offset: 0 };
        let filled = items.fill(MAGIC.len());
        match &items.buffer[..] {
            start if MAGIC.starts_with(start) => filled.map(|()| items),
            BUNDLE_MAGIC => Err(BackupFault::Bundle),
            _ => Err(BackupFault::NotABackup),
        }
    }

    /// Reads one item, and checks its size and its checksum.
    pub(super) fn next(&mut self) -> Result<Item<'_>, BackupFault> {
        let offset = self.offset;
        self.buffer.clear();
        self.fill(HEADER_SIZE)?;
        let (kind, key_size) = (self.buffer[0], usize::from(self.buffer[1]));
        let value_size = self.buffer[2..].iter().fold(0, |size, &byte| size << 8 | usize::from(byte));
        if value_size > MAX_VALUE {
            return Err(BackupFault::Damaged(offset));
        }
        self.fill(key_size + value_size + CHECKSUM_SIZE)?;
        let (item, sum) = self.buffer.split_at(HEADER_SIZE + key_size + value_size);
        if checksum(self.hasher.update(item)) != sum {
            return Err(BackupFault::Damaged(offset));
        }
        let (key, value) = item[HEADER_SIZE..].split_at(key_size);
        Ok(Item { kind, key, value, offset })
    }

    /// Nothing may follow the last item.
    pub(super) fn finish(&mut self) -> Result<(), BackupFault> {
        match self.fill(1) {
            Err(BackupFault::CutOff(_)) => Ok(()),
            other => other.and(Err(BackupFault::Damaged(self.offset - 1))),
        }
    }

    /// Reads exactly `size` more bytes into the buffer.
    fn fill(&mut self, size: usize) -> Result<(), BackupFault> {
        let mut part: io::Take<&mut R> = (&mut self.reader).take(size as u64);
        let count = part.read_to_end(&mut self.buffer).map_err(BackupFault::Io)?;
        self.offset += count as u64;
        if count == size { Ok(()) } else { Err(BackupFault::CutOff(self.offset)) }
    }
}

//! A place in a log, with enough about the file to know it again after it has been renamed or copied.

use std::{fmt, fs::File, io, str::FromStr};

/// A position keeps the hash of up to this many bytes before it, which are its *recent* bytes.
pub(super) const RECENT_SIZE: u64 = 4096;
/// A position also keeps the hash of up to this many bytes of the file's first line.
const START_SIZE: u64 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub(super) offset: u64,
    pub(super) start_hash: u64,
    pub(super) recent_hash: u64,
    /// 0 if there is no file.
    pub(super) inode: u64,
    /// Rotated files that were last written before this time, in nanoseconds, have been read.
    pub(super) since: u64,
}

pub fn hash(bytes: &[u8]) -> u64 {
    let hash = blake3::hash(bytes);
    u64::from_be_bytes(std::array::from_fn(|position| hash.as_bytes()[position]))
}

/// Up to `size` bytes, in as few reads as it takes.
pub(super) fn read_at(file: &File, offset: u64, size: u64) -> io::Result<Vec<u8>> {
    let size = size.min(file.metadata()?.len().saturating_sub(offset));
    let (mut bytes, mut filled) = (vec![0; size as usize], 0);
    while let count @ 1.. = tine_os::file::read_at(file, &mut bytes[filled..], offset + filled as u64)? {
        filled += count;
    }
    bytes.truncate(filled);
    Ok(bytes)
}

/// The hash of the first line, or of as much of it as `bytes` has.
fn start_hash(bytes: &[u8]) -> u64 {
    let start = &bytes[..bytes.len().min(START_SIZE as usize)];
    hash(start.split(|&byte| byte == b'\n').next().unwrap_or_default())
}

impl Position {
    pub(super) fn at_the_start(inode: u64, since: u64) -> Self {
        Self { offset: 0, start_hash: hash(b""), recent_hash: hash(b""), inode, since }
    }

    /// Whether so little has been read that the next file, with the same header, may well pass for this one.
    pub(super) fn is_weak(&self) -> bool {
        self.offset < RECENT_SIZE
    }

    pub(super) fn recent_size(&self) -> u64 {
        self.offset.min(RECENT_SIZE)
    }

    /// Moves forward, and updates both hashes. `read` holds the recent bytes, which lie just before the position,
    /// followed by the bytes to move past.
    pub(super) fn advance(&mut self, read: &[u8]) {
        // The hash of the first line can be updated only while `read` begins at the start of the file.
        if self.offset <= RECENT_SIZE {
            self.start_hash = start_hash(read);
        }
        self.offset += read.len() as u64 - self.recent_size();
        self.recent_hash = hash(&read[read.len() - self.recent_size() as usize..]);
    }

    pub(super) fn starts_like(&self, file: &File) -> io::Result<bool> {
        Ok(start_hash(&read_at(file, 0, self.offset.min(START_SIZE))?) == self.start_hash)
    }

    /// The recent bytes, which lie just before the position, and up to `size` more. `None` if the recent bytes or the
    /// first line of `file` do not have the hashes that the position keeps. The bytes come from one read, so that a
    /// truncation cannot fall between the check and the new bytes.
    pub(super) fn read_around(&self, file: &File, size: u64) -> io::Result<Option<Vec<u8>>> {
        let recent = self.recent_size();
        let bytes = read_at(file, self.offset - recent, recent + size)?;
        let is_same = bytes.get(..recent as usize).is_some_and(|recent| hash(recent) == self.recent_hash);
        if is_same && self.starts_like(file)? { Ok(Some(bytes)) } else { Ok(None) }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { offset, start_hash, recent_hash, inode, since } = self;
        write!(f, "{offset} {start_hash} {recent_hash} {inode} {since}")
    }
}

impl FromStr for Position {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        match text.split(' ').map(str::parse).collect::<Result<Vec<u64>, _>>()?[..] {
            [offset, start_hash, recent_hash, inode, since, ..] => {
                Ok(Self { offset, start_hash, recent_hash, inode, since })
            }
            _ => anyhow::bail!("it is too short"),
        }
    }
}

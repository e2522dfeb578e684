//! How far a log has been read, in a form that fits in a bookmark.

use std::{fmt, io, str::FromStr};

use anyhow::Context;
use data_encoding::BASE64_NOPAD;

use super::file::LogFile;

/// A place keeps the hash of up to this many bytes before it, which are its *recent* bytes.
pub(super) const RECENT_SIZE: usize = 4096;
/// A place also keeps the hash of up to this many bytes of the file's first line.
const START_SIZE: usize = 256;
/// How many places fit in a bookmark.
pub(super) const MAX_PLACES: usize = 4;

pub fn hash(bytes: &[u8]) -> u64 {
    let hash = blake3::hash(bytes);
    u64::from_be_bytes(std::array::from_fn(|position| hash.as_bytes()[position]))
}

/// How far one file has been read, with enough of its content to know it again after it is renamed or copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) offset: u64,
    start_hash: u64,
    recent_hash: u64,
    /// The file that last held this place, or 0.
    pub(super) inode: u64,
}

/// The hash of the first line, or of as much of it as `bytes` has.
fn start_hash(bytes: &[u8]) -> u64 {
    let start = &bytes[..bytes.len().min(START_SIZE)];
    hash(start.split(|&byte| byte == b'\n').next().unwrap_or_default())
}

impl Place {
    pub(super) fn at_the_start(inode: u64) -> Self {
        Self { offset: 0, start_hash: hash(b""), recent_hash: hash(b""), inode }
    }

    /// Whether so little has been read that another file, as with the same header, may well pass for this one.
    pub(super) fn is_weak(&self) -> bool {
        self.recent_size() < RECENT_SIZE
    }

    pub(super) fn recent_size(&self) -> usize {
        self.offset.min(RECENT_SIZE as u64) as usize
    }

    /// Moves forward, and updates both hashes. `read` holds the recent bytes, followed by the bytes to move past.
    pub(super) fn advance(&mut self, read: &[u8]) {
        // The hash of the first line can be updated only while `read` begins at the start of the file.
        if self.offset <= RECENT_SIZE as u64 {
            self.start_hash = start_hash(read);
        }
        self.offset += (read.len() - self.recent_size()) as u64;
        self.recent_hash = hash(&read[read.len() - self.recent_size()..]);
    }

    pub(super) fn has_first_line_of(&self, file: &LogFile) -> io::Result<bool> {
        Ok(start_hash(&file.read_at(0, self.recent_size().min(START_SIZE))?) == self.start_hash)
    }

    /// The recent bytes, and up to `size` more. `None` if `file` does not *hold* this place: it has another first line
    /// or other recent bytes. The bytes come from one read, so that a truncation cannot fall between the check and the
    /// new bytes.
    pub(super) fn read_around(&self, file: &LogFile, size: usize) -> io::Result<Option<Vec<u8>>> {
        if !self.has_first_line_of(file)? {
            return Ok(None);
        }
        let recent = self.recent_size();
        let bytes = file.read_at(self.offset - recent as u64, recent + size)?;
        let is_same = bytes.get(..recent).is_some_and(|recent| hash(recent) == self.recent_hash);
        Ok(is_same.then_some(bytes))
    }

    /// Whether `file` holds this place. One that cannot be read does not.
    pub(super) fn is_in(&self, file: &LogFile) -> bool {
        matches!(self.read_around(file, 0), Ok(Some(_)))
    }
}

/// How far a log has been read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The places in the last few files, the newest first. If no line has been read, the only place is the start of
    /// the empty log.
    pub(super) places: Vec<Place>,
    /// Rotated files that were last written before this time need no reading.
    pub(super) since: u64,
    /// The hash of the [pattern](super::names::Name::pattern) by which the log was last seen to be rotated, or 0.
    pub(super) pattern: u64,
}

/// The newest place and `since` come first, as decimal numbers, which is all that the second release wrote. The other
/// places and the pattern follow in base64.
impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Place { offset, start_hash, recent_hash, inode } =
            self.places.first().copied().unwrap_or(Place::at_the_start(0));
        write!(f, "{offset} {start_hash} {recent_hash} {inode} {}", self.since)?;
        let rest: Vec<u8> = (self.places.iter().skip(1))
            .flat_map(|place| [place.offset, place.start_hash, place.recent_hash, place.inode])
            .chain([self.pattern])
            .flat_map(u64::to_be_bytes)
            .collect();
        write!(f, " {}", BASE64_NOPAD.encode(&rest))
    }
}

impl FromStr for Position {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let mut words = text.split(' ');
        let mut numbers = words.by_ref().take(5).map(str::parse).collect::<Result<Vec<u64>, _>>()?;
        let since = *numbers.get(4).context("it is too short")?;
        numbers.truncate(4);
        let rest = BASE64_NOPAD.decode(words.next().unwrap_or_default().as_bytes())?;
        numbers.extend(rest.as_chunks().0.iter().copied().map(u64::from_be_bytes));
        let (places, pattern) = numbers.as_chunks();
        let pattern = pattern.first().copied().unwrap_or(0);
        let to_place = |&[offset, start_hash, recent_hash, inode]: &[u64; 4]| Place {
            offset,
            start_hash,
            recent_hash,
            inode,
        };
        Ok(Self { places: places.iter().take(MAX_PLACES).map(to_place).collect(), since, pattern })
    }
}

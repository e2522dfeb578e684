//! An open file of a log, plain or compressed with gzip.

use std::{
    cell::RefCell,
    fs::{File, Metadata},
    io::{self, Read, Seek},
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use flate2::read::MultiGzDecoder;

/// How many bytes of a file's start are kept from when it was opened.
const HEAD_SIZE: usize = 8 << 10;
const GZIP_START: &[u8] = b"\x1f\x8b";
/// How many bytes of two files are compared at a time.
const COMPARED_SIZE: usize = 64 << 10;

/// Tells one state of a file from another. Times here are nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Version {
    pub(super) inode: u64,
    pub(super) size: u64,
    pub(super) written_at: u64,
    /// `None` on a file system that keeps no birth times.
    pub(super) born_at: Option<u64>,
}

impl Version {
    pub(super) fn of(file: &Metadata) -> Self {
        let written_at = file.modified().map_or(0, nanoseconds);
        let born_at = file.created().ok().map(nanoseconds);
        Self { inode: tine_os::file::inode(file), size: file.len(), written_at, born_at }
    }

    /// The birth time, or else the nearest that is known.
    pub(super) fn created_at(&self) -> u64 {
        self.born_at.unwrap_or(self.written_at)
    }
}

pub(super) fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |age| age.as_nanos().try_into().unwrap_or(u64::MAX))
}

/// How long ago `time` was, or zero if it lies in the future.
pub(super) fn age(time: u64) -> Duration {
    Duration::from_nanos(nanoseconds(SystemTime::now()).saturating_sub(time))
}

pub(super) struct LogFile {
    file: File,
    /// The file as it was when it was opened.
    pub(super) opened: Version,
    /// The file's first bytes when it was opened.
    pub(super) head: Vec<u8>,
    gzip: Option<Box<RefCell<Gzip>>>,
}

impl LogFile {
    /// Opens the regular file at `path`. With `may_be_gzip`, a file that starts as gzip does is decompressed.
    pub(super) fn open(path: &Path, may_be_gzip: bool) -> io::Result<Self> {
        // Opening a named pipe would block.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let file = File::open(path)?;
        let mut opened = Self { opened: Version::of(&file.metadata()?), file, head: Vec::new(), gzip: None };
        opened.head = opened.read_at(0, HEAD_SIZE)?;
        if may_be_gzip && opened.head.starts_with(GZIP_START) {
            let mut gzip = Gzip::new(&opened.file)?;
            opened.head = gzip.read_at(&opened.file, 0, HEAD_SIZE)?;
            opened.gzip = Some(Box::new(gzip.into()));
        }
        Ok(opened)
    }

    /// This plain file, as if it had been opened just now.
    pub(super) fn refreshed(self) -> io::Result<Self> {
        Ok(Self { opened: self.version()?, head: self.read_at(0, HEAD_SIZE)?, ..self })
    }

    pub(super) fn version(&self) -> io::Result<Version> {
        Ok(Version::of(&self.file.metadata()?))
    }

    pub(super) fn is_gzip(&self) -> bool {
        self.gzip.is_some()
    }

    /// Whether decompression has stopped short of the file's end.
    pub(super) fn is_damaged(&self) -> bool {
        self.gzip.as_ref().is_some_and(|gzip| gzip.borrow().is_damaged)
    }

    pub(super) fn is_deleted(&self) -> bool {
        self.file.metadata().is_ok_and(|file| tine_os::file::link_count(&file) == 0)
    }

    /// `size` bytes of the contents, or fewer at their end.
    pub(super) fn read_at(&self, offset: u64, size: usize) -> io::Result<Vec<u8>> {
        if let Some(gzip) = &self.gzip {
            // Going back to the start of a compressed file would mean decompressing it again.
            if let Some(bytes) = self.head.get(..size).filter(|_| offset == 0) {
                return Ok(bytes.to_vec());
            }
            return gzip.borrow_mut().read_at(&self.file, offset, size);
        }
        let size = (size as u64).min(self.file.metadata()?.len().saturating_sub(offset));
        let (mut bytes, mut filled) = (vec![0; size as usize], 0);
        while let count @ 1.. =
            tine_os::file::read_at(&self.file, &mut bytes[filled..], offset + filled as u64)?
        {
            filled += count;
        }
        bytes.truncate(filled);
        Ok(bytes)
    }

    /// Whether this is a plain file whose last byte is zero.
    pub(super) fn ends_with_zero(&self) -> io::Result<bool> {
        Ok(!self.is_gzip() && self.read_at(self.version()?.size.saturating_sub(1), 1)? == [0])
    }

    /// Whether the file starts with random bytes, as `shred` leaves them. A tenth of those are control characters, which
    /// text in any encoding hardly has.
    pub(super) fn looks_shredded(&self) -> bool {
        let is_rare = |byte: &&u8| matches!(byte, 1..=8 | 0x0e..=0x1a | 0x1c..=0x1f);
        !self.is_gzip()
            && self.head.len() >= 512
            && self.head.iter().filter(is_rare).count() > self.head.len() / 20
    }

    /// Whether `whole` starts with all of this file's contents.
    pub(super) fn is_start_of(&self, whole: &Self) -> io::Result<bool> {
        // Most files differ in their heads, which saves rewinding a compressed one.
        if whole.is_gzip() && !whole.head.starts_with(&self.head) {
            return Ok(false);
        }
        let mut offset = 0;
        loop {
            let part = self.read_at(offset, COMPARED_SIZE)?;
            if part.is_empty() {
                return Ok(true);
            }
            if part != whole.read_at(offset, part.len())? {
                return Ok(false);
            }
            offset += part.len() as u64;
        }
    }

    /// Whether the contents have `text` anywhere.
    pub(super) fn contains(&self, text: &[u8]) -> io::Result<bool> {
        let mut offset = 0;
        loop {
            // The pieces overlap, in case the text lies across two.
            let piece = self.read_at(offset, COMPARED_SIZE + text.len())?;
            if memchr::memmem::find(&piece, text).is_some() {
                return Ok(true);
            }
            if piece.len() <= COMPARED_SIZE {
                return Ok(false);
            }
            offset += COMPARED_SIZE as u64;
        }
    }
}

/// Reads a gzip file at offsets that seldom go back, in bounded memory.
struct Gzip {
    decoder: MultiGzDecoder<File>,
    /// The decompressed bytes from `window_start` on, as far as the decoder has got.
    window: Vec<u8>,
    window_start: u64,
    is_damaged: bool,
}

impl Gzip {
    fn new(file: &File) -> io::Result<Self> {
        let mut file = file.try_clone()?;
        file.rewind()?;
        Ok(Self {
            decoder: MultiGzDecoder::new(file),
            window: Vec::new(),
            window_start: 0,
            is_damaged: false,
        })
    }

    fn read_at(&mut self, file: &File, offset: u64, size: usize) -> io::Result<Vec<u8>> {
        if offset < self.window_start {
            *self = Self::new(file)?;
        }
        loop {
            let skipped = (offset - self.window_start).min(self.window.len() as u64);
            self.window.drain(..skipped as usize);
            self.window_start += skipped;
            if self.window_start == offset && self.window.len() >= size || !self.decompress_more() {
                return Ok(self.window[..size.min(self.window.len())].to_vec());
            }
        }
    }

    /// Adds to the window, and says whether there was anything to add.
    fn decompress_more(&mut self) -> bool {
        let size_before = self.window.len();
        if !self.is_damaged {
            self.is_damaged =
                (&mut self.decoder).take(COMPARED_SIZE as u64).read_to_end(&mut self.window).is_err();
        }
        self.window.len() > size_before
    }
}

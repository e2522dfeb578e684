//! Reading a log file as it grows, through rotation by rename or by truncation.
//!
//! The *live* file is the one at the log's path. A *rotated* file is an earlier one, renamed or copied beside it.
//!
//! *Our* file is the one that is being read. A position's `since` is a time: rotated files that were last written
//! before it count as read.

pub mod overlap;
mod position;
mod rotation;
mod siblings;

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use tine::{Batch, BatchBuilder};

pub use self::position::{Position, hash};
use self::{
    rotation::Next,
    siblings::{created_at, written_at},
};
use crate::output::{Escaped, note};

const CHUNK_SIZE: usize = 1 << 20;
/// A renamed file is left only once it has been quiet for this long, since some writers reopen later than others.
const QUIET: Duration = Duration::from_millis(500);

/// The lines of a log, byte for byte, without their line feeds.
pub struct Log {
    path: PathBuf,
    /// The most bytes in an entry. A longer line becomes several.
    limit: usize,
    /// The file that is being read, live or rotated. `None` if it is gone, or does not exist yet.
    file: Option<File>,
    position: Position,
}

enum Reading {
    Lines(Batch),
    AtTheEnd,
    /// The file no longer has what was read from it.
    Truncated,
}

/// The absolute path of a log, with its directory resolved, or `None` while that directory does not exist.
/// If the log itself is a symbolic link, the link is not resolved, since its target may change.
pub fn full_path(path: &Path) -> Result<Option<PathBuf>> {
    let is_irregular = path == Path::new("-") || path.metadata().is_ok_and(|file| !file.is_file());
    let absolute = std::path::absolute(path)?;
    let (directory, name) = match (absolute.parent(), absolute.file_name()) {
        (Some(directory), Some(name)) if !is_irregular => (directory, name),
        _ => bail!("{} is not a regular file; for a pipe, use --lines", path.display()),
    };
    match directory.canonicalize() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => Ok(Some(other.with_context(|| format!("cannot open {}", directory.display()))?.join(name))),
    }
}

impl Log {
    /// Goes on from `position`, or else starts with the file that is at `path`.
    pub fn open(path: &Path, position: Option<Position>, limit: usize) -> Result<Self> {
        let mut log = Self { path: path.into(), limit, file: None, position: Position::at_the_start(0, 0) };
        let placed = match position {
            Some(position) => log.relocate(position),
            None => log.begin(),
        };
        placed.with_context(|| format!("cannot read {}", path.display()))?;
        Ok(log)
    }

    /// Whether lines may be missing because the file that was being read is gone.
    pub fn has_lost_its_file(&self) -> bool {
        self.file.is_none() && self.position.offset > 0
    }

    /// The place after the lines that have been returned.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Up to `max_lines` further lines, if there are any now.
    pub fn read(&mut self, max_lines: usize) -> Result<Option<Batch>> {
        self.read_through_files(max_lines).with_context(|| format!("cannot read {}", self.path.display()))
    }

    /// Reads from the current file. If rotation has copied and truncated that file, goes on in the copy. If the file is
    /// at its end and the writer has moved on, goes on in the next file.
    fn read_through_files(&mut self, max_lines: usize) -> Result<Option<Batch>> {
        loop {
            match self.read_file(max_lines, false)? {
                Reading::Lines(lines) => return Ok(Some(lines)),
                Reading::Truncated => {
                    self.relocate(self.position)?;
                    if self.has_lost_its_file() {
                        note(
                            "warning: the log was truncated and no copy of it can be read, so its last lines may be missing",
                        );
                    }
                    continue;
                }
                Reading::AtTheEnd if !self.has_writer_moved_on()? => return Ok(None),
                Reading::AtTheEnd => {}
            }
            // The writer has left this file, so take its last line even without a line feed.
            if let Reading::Lines(lines) = self.read_file(max_lines, true)? {
                return Ok(Some(lines));
            }
            self.open_next_file()?;
        }
    }

    /// Starts at the beginning of the live file. Files that have been rotated already are skipped.
    fn begin(&mut self) -> io::Result<()> {
        let live = siblings::open(&self.path)?;
        if let Next::Live { since } = rotation::next(&self.path, None)? {
            self.position.since = since;
        }
        self.switch_to(live, Position::at_the_start(0, self.position.since))
    }

    /// Continues from `position`, in whichever file holds it now.
    fn relocate(&mut self, position: Position) -> io::Result<()> {
        self.switch_to(rotation::find(&self.path, &position)?, position)
    }

    /// Makes `file` the current one, at `position`, whose inode is replaced by the file's own, or by 0 without a file.
    fn switch_to(&mut self, file: Option<File>, position: Position) -> io::Result<()> {
        let inode = match &file {
            Some(file) => tine_os::file::inode(&file.metadata()?),
            None => 0,
        };
        self.file = file;
        self.position = Position { inode, ..position };
        Ok(())
    }

    /// Whether the log's writer has begun a later file, and has stopped writing to the one that is being read.
    fn has_writer_moved_on(&self) -> io::Result<bool> {
        let live = self.path.metadata().ok();
        // We are reading the live file itself.
        if live.as_ref().is_some_and(|live| tine_os::file::inode(live) == self.position.inode) {
            return Ok(false);
        }
        // A later file has been rotated already.
        if let Next::Rotated(_) = rotation::next(&self.path, Some(&self.position))? {
            return Ok(true);
        }
        // Until the new live file has bytes, the writer may still be using ours.
        if live.is_none_or(|live| live.len() == 0) {
            return Ok(false);
        }
        let Some(file) = &self.file else { return Ok(true) };
        // Some writers reopen the log later than others, so ours is finished only if it stays the same size for a
        // while.
        let size = file.metadata()?.len();
        std::thread::sleep(QUIET);
        Ok(file.metadata()?.len() == size)
    }

    /// Switches to the next file: the oldest unread rotated file, or else the live file.
    fn open_next_file(&mut self) -> io::Result<()> {
        // Opened first, so that a rotation in between cannot make us skip a file.
        let live = siblings::open(&self.path)?;
        let ours_last_written_at = match &self.file {
            Some(file) => written_at(&file.metadata()?),
            None => self.position.since,
        };
        // A compressed file cannot be read, so one that is newer than ours has lines that will be skipped.
        if let Some(path) = rotation::compressed_after(&self.path, ours_last_written_at)? {
            let name = Escaped(path.as_os_str().as_encoded_bytes());
            note(format_args!(
                "warning: {name} was compressed before it could be read, so lines may be missing"
            ));
        }
        let since = match rotation::next(&self.path, Some(&self.position))? {
            Next::Rotated(file) => {
                return self.switch_to(Some(file), Position::at_the_start(0, self.position.since));
            }
            Next::Live { since } => since.max(self.position.since),
        };
        // Rotation may have copied the log, and not truncated it yet. Then our file is that copy: it is younger than
        // the live file, which starts with the same bytes. Keep the offset, so as not to read those lines twice.
        if let Some((ours, live)) = self.file.as_ref().zip(live.as_ref()) {
            let is_copy = created_at(&ours.metadata()?) > created_at(&live.metadata()?);
            if is_copy && self.position.offset > 0 && rotation::is_start_of(ours, live)? {
                return self.switch_to(Some(live.try_clone()?), Position { since, ..self.position });
            }
        }
        self.switch_to(live, Position::at_the_start(0, since))
    }

    /// Reads up to `max_lines` lines from the current file, and moves the position past them. With
    /// `takes_unfinished`, its last line needs no line feed.
    fn read_file(&mut self, max_lines: usize, takes_unfinished: bool) -> Result<Reading> {
        let (Some(file), position) = (&self.file, &mut self.position) else { return Ok(Reading::AtTheEnd) };
        let metadata = file.metadata()?;
        let is_live = self
            .path
            .metadata()
            .is_ok_and(|live| tine_os::file::inode(&live) == tine_os::file::inode(&metadata));
        let mut read_size = CHUNK_SIZE;
        loop {
            let Some(bytes) = position.read_around(file, read_size as u64)? else {
                return Ok(Reading::Truncated);
            };
            // Near the start of a file, what was written after a truncation may match the position by chance. Then only
            // a rotated copy that goes on differently shows the truncation.
            if is_live && rotation::diverging_copy(&self.path, position, file)?.is_some() {
                return Ok(Reading::Truncated);
            }
            // `recent` are the bytes just before the position, which were read again to check that the file still has
            // them.
            let (recent, unread) = bytes.split_at(position.recent_size() as usize);
            ensure!(
                position.offset > 0 || !(unread.starts_with(b"\xff\xfe") || unread.starts_with(b"\xfe\xff")),
                "it is in UTF-16, whose lines cannot be split as bytes; pipe it into --lines -"
            );
            let zeros_to_skip = hole_size(recent, unread);
            let is_at_the_end = unread.len() < read_size;
            if zeros_to_skip == 0 && !is_at_the_end && read_size <= self.limit && !unread.contains(&b'\n') {
                // The line is longer than a chunk. Read again, with room for the largest entry.
                read_size = self.limit + 1;
                continue;
            }
            let (lines, taken) = match zeros_to_skip {
                0 => split(unread, max_lines, self.limit, takes_unfinished && is_at_the_end)?,
                _ => (Batch::default(), zeros_to_skip),
            };
            if taken == 0 {
                return Ok(Reading::AtTheEnd);
            }
            position.advance(&bytes[..recent.len() + taken]);
            if is_live {
                // The live file is the newest, so any file that was written before it needs no reading.
                position.since = position.since.max(written_at(&metadata));
            }
            if !lines.is_empty() {
                return Ok(Reading::Lines(lines));
            }
        }
    }
}

/// How many zeros to skip at the start of `unread`. A writer that keeps its offset through a truncation leaves zeros
/// at the start of the file, so they are skipped only if the `recent` bytes before them are all zeros too.
fn hole_size(recent: &[u8], unread: &[u8]) -> usize {
    let zeros = |bytes: &[u8]| bytes.iter().take_while(|&&byte| byte == 0).count();
    if zeros(recent) == recent.len() { zeros(unread) } else { 0 }
}

/// Up to `max_lines` lines from the start of `bytes`, and how many bytes they took. If there is no line feed at all,
/// the bytes still make a line in two cases: they are over `limit`, and are cut there; or `takes_unfinished` is set.
fn split(bytes: &[u8], max_lines: usize, limit: usize, takes_unfinished: bool) -> Result<(Batch, usize)> {
    let mut lines = BatchBuilder::default();
    let mut taken = 0;
    for end in memchr::memchr_iter(b'\n', bytes).take(max_lines) {
        lines.push(&bytes[taken..end])?;
        taken = end + 1;
    }
    if taken == 0 && (bytes.len() > limit || takes_unfinished && !bytes.is_empty()) {
        if bytes.len() > limit {
            note("warning: a line is over the limit of 8 MiB for an entry, and becomes several entries");
        }
        taken = bytes.len().min(limit);
        lines.push(&bytes[..taken])?;
    }
    Ok((lines.finish(), taken))
}

#[cfg(test)]
mod tests;

//! Taking the next lines from one file of a log.

use anyhow::{Result, ensure};
use tine::{Batch, BatchBuilder};

use super::{file::LogFile, position::Place};

pub(super) const CHUNK_SIZE: usize = 1 << 20;

/// How much may be taken.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) lines: usize,
    /// The most bytes in an entry. A longer line becomes several.
    pub(super) entry_size: usize,
    /// Whether the file's last line needs no line feed.
    pub(super) takes_unfinished: bool,
}

pub(super) struct Taken {
    pub(super) lines: Batch,
    /// The place after the lines.
    pub(super) end: Place,
    /// Whether the first of the lines is the rest of one whose start is an entry already.
    pub(super) starts_in_mid_line: bool,
}

/// The lines that follow `place`. `None` if there are none yet, or `file` no longer holds the place.
pub(super) fn take_lines(file: &LogFile, mut place: Place, limits: Limits) -> Result<Option<Taken>> {
    let mut read_size = CHUNK_SIZE;
    while let Some(bytes) = place.read_around(file, read_size)? {
        let (recent, unread) = bytes.split_at(place.recent_size());
        ensure!(
            place.offset > 0 || !(unread.starts_with(b"\xff\xfe") || unread.starts_with(b"\xfe\xff")),
            "it is in UTF-16, whose lines cannot be split as bytes; pipe it into --lines -"
        );
        if let zeros @ 1.. = hole_size(recent, unread) {
            place.advance(&bytes[..recent.len() + zeros]);
            continue;
        }
        let is_at_the_end = unread.len() < read_size;
        if !is_at_the_end && read_size <= limits.entry_size && !unread.contains(&b'\n') {
            // The line is longer than a chunk. Read again, with room for the largest entry.
            read_size = limits.entry_size + 1;
            continue;
        }
        // Zeros up to the end of the file are room that its writer has allocated, and will write lines into.
        let is_room = unread.last() == Some(&0) && (is_at_the_end || file.ends_with_zero()?);
        let written = if is_room {
            unread.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)
        } else {
            unread.len()
        };
        let takes_unfinished = limits.takes_unfinished && (is_at_the_end || is_room);
        let (lines, size) = split(&unread[..written], Limits { takes_unfinished, ..limits })?;
        if size == 0 {
            break;
        }
        let starts_in_mid_line = recent.last().is_some_and(|last| !b"\n\0".contains(last));
        place.advance(&bytes[..recent.len() + size]);
        return Ok(Some(Taken { lines, end: place, starts_in_mid_line }));
    }
    Ok(None)
}

/// How many zeros to skip at the start of `unread`. A writer that keeps its offset through a truncation leaves zeros
/// at the start of the file, so they are skipped only if the `recent` bytes before them are all zeros too.
fn hole_size(recent: &[u8], unread: &[u8]) -> usize {
    let zeros = |bytes: &[u8]| bytes.iter().take_while(|&&byte| byte == 0).count();
    if zeros(recent) == recent.len() { zeros(unread) } else { 0 }
}

/// The lines at the start of `bytes`, and how many bytes they took. If there is no line feed at all, the bytes still
/// make a line in two cases: they are too many for an entry, and are cut; or an unfinished line is asked for.
fn split(bytes: &[u8], limits: Limits) -> Result<(Batch, usize)> {
    let mut lines = BatchBuilder::default();
    let mut taken = 0;
    for end in memchr::memchr_iter(b'\n', bytes).take(limits.lines) {
        lines.push(&bytes[taken..end])?;
        taken = end + 1;
    }
    if taken == 0 && (bytes.len() > limits.entry_size || limits.takes_unfinished && !bytes.is_empty()) {
        taken = bytes.len().min(limits.entry_size);
        lines.push(&bytes[..taken])?;
    }
    Ok((lines.finish(), taken))
}

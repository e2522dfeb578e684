//! Finding the file that holds a position in a log, and the file that comes after that one.
//!
//! A file may be renamed between being listed and being opened. Each search then starts again, with a new listing.
//!
//! The *live* file is the one at the log's path. A *rotated* file is an earlier one, renamed or copied beside it, and
//! its *rank* is its order by name. A file *matches* a position if it has the bytes that were read just before it.

use std::{
    fs::File,
    io,
    path::{Path, PathBuf},
};

use super::{
    position::{Position, RECENT_SIZE, read_at},
    siblings::{Sibling, list, open},
};

/// The file that holds what was read up to `position`: the same one under any name, or else a copy of it.
pub(super) fn find(log: &Path, position: &Position) -> io::Result<Option<File>> {
    'listing: loop {
        let mut copy = None;
        if let Some(live) = open(log)?
            && position.read_around(&live, 0)?.is_some()
        {
            // It is still our file, unless a copy shows that it was truncated and only matches by chance.
            if tine_os::file::inode(&live.metadata()?) == position.inode {
                return Ok(Some(diverging_copy(log, position, &live)?.unwrap_or(live)));
            }
            // Another file that matches may be a copy of ours. At offset 0 a match shows nothing.
            if position.offset > 0 {
                copy = Some(live);
            }
        }
        // Our file keeps its inode when it is renamed. But an inode can be reused for an unrelated file, and at offset
        // 0 no bytes can show that, so there the name must fit too.
        let is_ours = |sibling: &Sibling| {
            sibling.inode == position.inode && (position.offset > 0 || sibling.shares_log_name)
        };
        // A copy has another inode, so it is known by its name, its age and its bytes. It is used only if the file
        // itself is not found.
        let may_be_copy = |sibling: &Sibling| {
            sibling.shares_log_name && sibling.written_at >= position.since && position.offset > 0
        };
        for sibling in list(log)?
            .iter()
            .filter(|sibling| !sibling.is_compressed() && (is_ours(sibling) || may_be_copy(sibling)))
        {
            let Some(file) = sibling.open()? else { continue 'listing };
            if position.read_around(&file, 0)?.is_none() {
                continue;
            }
            if is_ours(sibling) {
                return Ok(Some(file));
            }
            copy = copy.or(Some(file));
        }
        return Ok(copy);
    }
}

/// A newly rotated copy of the log that matches `position`, and has further bytes that `live` lacks. Such a copy shows
/// that `live` was truncated. It is looked for only at a *weak* position: one so near the start that what was written
/// after a truncation may match it by chance.
pub(super) fn diverging_copy(log: &Path, position: &Position, live: &File) -> io::Result<Option<File>> {
    if !position.is_weak() {
        return Ok(None);
    }
    let is_new = |sibling: &&Sibling| {
        sibling.rank.is_some() && sibling.created_at.min(sibling.written_at) >= position.since
    };
    'listing: loop {
        for sibling in list(log)?.iter().filter(is_new).filter(|sibling| sibling.size > position.offset) {
            let Some(copy) = sibling.open()? else { continue 'listing };
            if position.read_around(&copy, 0)?.is_some() && !is_start_of(&copy, live)? {
                return Ok(Some(copy));
            }
        }
        return Ok(None);
    }
}

/// Whether `part` is a prefix of `whole`. Only the last bytes of `part` are compared.
pub(super) fn is_start_of(part: &File, whole: &File) -> io::Result<bool> {
    let from = part.metadata()?.len().saturating_sub(RECENT_SIZE);
    let end = read_at(part, from, RECENT_SIZE)?;
    Ok(end == read_at(whole, from, end.len() as u64)?)
}

pub(super) enum Next {
    Rotated(File),
    /// No rotated file is left to read.
    Live {
        /// A time after which none of them was written.
        since: u64,
    },
}

/// The file to read after the one at `position`. Without a position, all rotated files count as read.
pub(super) fn next(log: &Path, position: Option<&Position>) -> io::Result<Next> {
    'listing: loop {
        let siblings = list(log)?;
        if let Some(position) = position {
            let our_rank = siblings
                .iter()
                .find(|sibling| sibling.inode == position.inode)
                .and_then(|sibling| sibling.rank.clone());
            // Named as later than our file, written since we last read, and not empty. If our file has no rank, every
            // rotated file counts as later, since `None` is below every rank.
            let is_unread = |sibling: &&Sibling| {
                sibling.rank > our_rank && sibling.written_at >= position.since && sibling.size > 0
            };
            for sibling in siblings.iter().filter(is_unread) {
                let Some(file) = sibling.open()? else { continue 'listing };
                // Our file is gone (inode 0), as after a truncation, and this one starts like it but ends before the
                // position. So it was copied from ours before we read our last lines, and has nothing new.
                let is_short_copy =
                    position.inode == 0 && sibling.size < position.offset && position.starts_like(&file)?;
                if !is_short_copy {
                    return Ok(Next::Rotated(file));
                }
            }
        }
        // No rotated file is left. The new `since` lies just past the last write to any of them, so that all count as
        // read.
        let newest =
            siblings.iter().filter(|sibling| sibling.rank.is_some()).map(|sibling| sibling.written_at).max();
        return Ok(Next::Live { since: newest.map_or(0, |at| at.saturating_add(1)) });
    }
}

/// A compressed file of the log that was written after `time`, which is 0 if unknown. Compressors keep the modification
/// time of the original, so such a file has lines from after `time`.
pub(super) fn compressed_after(log: &Path, time: u64) -> io::Result<Option<PathBuf>> {
    let name = log.file_name().unwrap_or_default().as_encoded_bytes();
    let is_of_the_log = |sibling: &Sibling| {
        sibling.path.file_name().is_some_and(|other| other.as_encoded_bytes().starts_with(name))
    };
    let is_late = |sibling: &Sibling| {
        is_of_the_log(sibling) && sibling.is_compressed() && time > 0 && sibling.written_at > time
    };
    Ok(list(log)?.into_iter().find(is_late).map(|sibling| sibling.path))
}

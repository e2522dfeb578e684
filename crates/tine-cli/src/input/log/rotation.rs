//! Which file a place in a log is in now, and which file comes after it.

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
            if tine_os::file::inode(&live.metadata()?) == position.inode {
                return Ok(Some(copy_with_more(log, position, &live)?.unwrap_or(live)));
            }
            copy = (position.offset > 0).then_some(live);
        }
        // At offset 0 any file matches, and the inode may since have been given to a stranger.
        let is_ours = |it: &Sibling| it.inode == position.inode && (position.offset > 0 || it.is_namesake);
        let may_be_copy =
            |it: &Sibling| it.is_namesake && it.written_at >= position.since && position.offset > 0;
        for sibling in list(log)?.iter().filter(|it| !it.is_compressed() && (is_ours(it) || may_be_copy(it)))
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

/// A new copy that goes on from a weak `position` otherwise than `live` does. It shows a truncation that the
/// position alone cannot.
pub(super) fn copy_with_more(log: &Path, position: &Position, live: &File) -> io::Result<Option<File>> {
    if !position.is_weak() {
        return Ok(None);
    }
    let is_new = |it: &&Sibling| it.rank.is_some() && it.born_at.min(it.written_at) >= position.since;
    'listing: loop {
        for sibling in list(log)?.iter().filter(is_new).filter(|it| it.size > position.offset) {
            let Some(copy) = sibling.open()? else { continue 'listing };
            if position.read_around(&copy, 0)?.is_some() && !is_start_of(&copy, live)? {
                return Ok(Some(copy));
            }
        }
        return Ok(None);
    }
}

/// Judged by how `part` ends.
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

/// What comes after the file at `position`. With none, all rotated files are from before our time.
pub(super) fn next(log: &Path, position: Option<&Position>) -> io::Result<Next> {
    'listing: loop {
        let siblings = list(log)?;
        if let Some(position) = position {
            let our_rank =
                siblings.iter().find(|it| it.inode == position.inode).and_then(|it| it.rank.clone());
            let is_unread =
                |it: &&Sibling| it.rank > our_rank && it.written_at >= position.since && it.size > 0;
            for sibling in siblings.iter().filter(is_unread) {
                let Some(file) = sibling.open()? else { continue 'listing };
                // Lines that came between a copy and a truncation may have been read already.
                let is_short_copy =
                    position.inode == 0 && sibling.size < position.offset && position.starts_like(&file)?;
                if !is_short_copy {
                    return Ok(Next::Rotated(file));
                }
            }
        }
        let newest = siblings.iter().filter(|it| it.rank.is_some()).map(|it| it.written_at).max();
        return Ok(Next::Live { since: newest.map_or(0, |at| at.saturating_add(1)) });
    }
}

/// A compressed file of the log that was written after `time`. Compressors keep the time of the original.
pub(super) fn compressed_after(log: &Path, time: u64) -> io::Result<Option<PathBuf>> {
    let name = log.file_name().unwrap_or_default().as_encoded_bytes();
    let is_of_the_log =
        |it: &Sibling| it.path.file_name().is_some_and(|other| other.as_encoded_bytes().starts_with(name));
    let is_late = |it: &Sibling| is_of_the_log(it) && it.is_compressed() && time > 0 && it.written_at > time;
    Ok(list(log)?.into_iter().find(is_late).map(|sibling| sibling.path))
}

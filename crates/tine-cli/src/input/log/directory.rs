//! Listing the files beside a log.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use super::{
    file::{LogFile, Version},
    names::{Name, Rank, uncompressed},
};
use crate::output::Escaped;

/// As many symbolic links as Linux follows.
const MAX_LINKS: usize = 40;
/// How often a listing is repeated while the log's files are being renamed.
const MAX_LISTINGS: usize = 10;

/// A file beside the log.
pub(super) struct Sibling {
    path: PathBuf,
    pub(super) name: Name,
    pub(super) version: Version,
}

impl Sibling {
    /// Fails with `NotFound` if the file has been renamed since it was listed, and with `Unsupported` if it is
    /// compressed in another way than gzip.
    pub(super) fn open(&self) -> io::Result<LogFile> {
        let file = LogFile::open(&self.path, true)?;
        if file.opened.inode != self.version.inode {
            Err(io::ErrorKind::NotFound.into())
        } else if self.name.is_compressed && !file.is_gzip() {
            Err(io::ErrorKind::Unsupported.into())
        } else {
            Ok(file)
        }
    }

    /// Whether `other` is the compressed form of this file, by its name.
    pub(super) fn is_compressed_as(&self, other: &Self) -> bool {
        other.path.to_str().and_then(uncompressed).is_some_and(|original| Path::new(original) == self.path)
    }

    /// The warning for an old rotated file that has changed.
    pub(super) fn written_late(&self) -> String {
        format!("{self} has been written after it was rotated, and is not read; lines in it may be missing")
    }

    /// Whether the names say that this file was rotated before `other`.
    pub(super) fn is_named_before(&self, other: &Self) -> bool {
        self.name.pattern == other.name.pattern
            && self.name.rank.is_some()
            && self.name.rank < other.name.rank
    }
}

impl std::fmt::Display for Sibling {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Escaped(self.path.as_os_str().as_encoded_bytes()).fmt(f)
    }
}

/// The files beside the one that `log` leads to, the oldest first. A directory that cannot be listed has none.
pub(super) fn list(log: &Path) -> Vec<Sibling> {
    let mut log = log.to_path_buf();
    for _ in 0..MAX_LINKS {
        let Ok(target) = log.read_link() else { break };
        log = log.parent().unwrap_or(&log).join(target);
    }
    // A listing can miss a file that is being renamed, so it is repeated until two agree.
    let mut siblings = list_once(&log);
    for _ in 0..MAX_LISTINGS {
        let earlier = std::mem::replace(&mut siblings, list_once(&log));
        if related_files(&earlier) == related_files(&siblings) {
            break;
        }
    }
    drop_unfinished_archives(&mut siblings);
    let are_days = siblings.iter().any(|sibling| sibling.name.is_numbered_log && sibling.name.is_padded);
    let sign = if counts_upwards(&siblings) { -1 } else { 1 };
    for sibling in &mut siblings {
        if let Some(Rank::Counter(counter)) = sibling.name.rank {
            sibling.name.rank = if are_days { None } else { Some(Rank::Counter(sign * counter)) };
        }
    }
    siblings.sort_by_key(|sibling| (sibling.version.written_at, sibling.name.rank.clone()));
    siblings
}

/// Whether the log's files still have the names that they have in `siblings`.
pub(super) fn is_current(siblings: &[Sibling], log: &Path) -> bool {
    related_files(siblings) == related_files(&list(log))
}

fn related_files(siblings: &[Sibling]) -> std::collections::BTreeSet<(&Path, u64)> {
    let is_rotated = |sibling: &&Sibling| sibling.name.is_numbered_log;
    siblings
        .iter()
        .filter(is_rotated)
        .map(|sibling| (sibling.path.as_path(), sibling.version.inode))
        .collect()
}

fn list_once(log: &Path) -> Vec<Sibling> {
    let log_name = log.file_name().unwrap_or_default();
    let live_inode = log.metadata().ok().map(|live| tine_os::file::inode(&live));
    let describe = |entry: fs::DirEntry| {
        let file = entry.metadata().ok()?;
        // The live file may have a second name.
        let is_live = entry.file_name() == log_name || Some(tine_os::file::inode(&file)) == live_inode;
        (file.is_file() && !is_live).then(|| Sibling {
            path: entry.path(),
            name: Name::of(&entry.file_name().to_string_lossy(), &log_name.to_string_lossy()),
            version: Version::of(&file),
        })
    };
    fs::read_dir(log.parent().unwrap_or(log)).into_iter().flatten().flatten().filter_map(describe).collect()
}

/// Leaves out each compressed file whose original is still there, since it may not be complete yet.
fn drop_unfinished_archives(siblings: &mut Vec<Sibling>) {
    let written_at: std::collections::BTreeMap<PathBuf, u64> =
        siblings.iter().map(|sibling| (sibling.path.clone(), sibling.version.written_at)).collect();
    siblings.retain(|sibling| {
        let original =
            sibling.path.to_str().and_then(uncompressed).and_then(|path| written_at.get(Path::new(path)));
        original.is_none_or(|&original| original > sibling.version.written_at)
    });
}

/// Whether the highest number is on the newest file, as some loggers have it.
fn counts_upwards(siblings: &[Sibling]) -> bool {
    // An empty file may have been left uncompressed.
    let is_counted = |file: &&Sibling| {
        file.version.size > 0 && file.name.is_numbered_log && matches!(file.name.rank, Some(Rank::Counter(_)))
    };
    let counted = || siblings.iter().filter(is_counted);
    // The counters are negated, so the least rank has the highest number.
    let Some(highest) = counted().min_by_key(|file| &file.name.rank) else { return false };
    let Some(lowest) = counted().max_by_key(|file| &file.name.rank) else { return false };
    // Older files are compressed first. A late writer can make an older file look newer, but does not change its birth.
    match (highest.name.is_compressed, lowest.name.is_compressed) {
        (true, false) => false,
        (false, true) => highest.version.written_at > lowest.version.written_at,
        _ => {
            highest.version.written_at > lowest.version.written_at
                && highest.version.created_at() >= lowest.version.created_at()
        }
    }
}

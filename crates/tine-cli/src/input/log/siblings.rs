//! Listing the files in a log's directory, with the rotated files in order of age.
//!
//! A *rotated* file is an earlier part of the log, such as `app.log.2` or `app.log-20260131`. Its *rank* is its age as
//! told by that suffix.

use std::{
    fs::{self, File, Metadata},
    io,
    path::{Path, PathBuf},
    time::{SystemTime, UNIX_EPOCH},
};

const COMPRESSED: [&str; 6] = ["gz", "xz", "zst", "bz2", "lz4", "zip"];

/// The place of a rotated file, by what follows the log's name. Older files sort first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// As in `app.log-20260131`.
    Date(String),
    /// As in `app.log.2`. It is negated where, as usual, higher numbers are older.
    Counter(i32),
}

impl Rank {
    /// The rank of a file whose name is the log's followed by `suffix`, if that is a separator and a small number or
    /// a date.
    fn of(suffix: &[u8]) -> Option<Self> {
        let text = str::from_utf8(suffix).ok()?.strip_prefix(['.', '-', '_'])?;
        let is_numeric = text.starts_with(|c: char| c.is_ascii_digit())
            && text.chars().all(|c| c.is_ascii_digit() || "-_.:T".contains(c));
        if !is_numeric {
            return None;
        }
        Some(match text.parse::<u16>() {
            // Negated, so that a higher number, which usually means an older file, sorts first.
            Ok(counter) => Self::Counter(-i32::from(counter)),
            Err(_) => Self::Date(text.into()),
        })
    }
}

/// A file in the log's directory.
pub(super) struct Sibling {
    pub(super) path: PathBuf,
    pub(super) inode: u64,
    pub(super) size: u64,
    pub(super) written_at: u64,
    /// The time of creation, or `written_at` on file systems that do not keep one.
    pub(super) created_at: u64,
    /// `None` unless it is named like a rotated file of the log.
    pub(super) rank: Option<Rank>,
    /// Whether its name starts as the log's does.
    pub(super) shares_log_name: bool,
}

impl Sibling {
    /// `None` if the file has been renamed since it was listed.
    pub(super) fn open(&self) -> io::Result<Option<File>> {
        let Some(file) = open(&self.path)? else { return Ok(None) };
        Ok((tine_os::file::inode(&file.metadata()?) == self.inode).then_some(file))
    }

    pub(super) fn is_compressed(&self) -> bool {
        self.path.extension().is_some_and(|extension| COMPRESSED.iter().any(|it| extension == *it))
    }
}

fn nanoseconds(time: io::Result<SystemTime>) -> Option<u64> {
    time.ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok()
}

pub(super) fn written_at(file: &Metadata) -> u64 {
    nanoseconds(file.modified()).unwrap_or(0)
}

pub(super) fn created_at(file: &Metadata) -> u64 {
    nanoseconds(file.created()).unwrap_or_else(|| written_at(file))
}

pub(super) fn open(path: &Path) -> io::Result<Option<File>> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// The siblings of `log`: first those without a rank, and then the rotated files from oldest to newest.
pub(super) fn list(log: &Path) -> io::Result<Vec<Sibling>> {
    let names = |all: &[Sibling]| -> Vec<(PathBuf, u64)> {
        all.iter().filter(|file| file.shares_log_name).map(|file| (file.path.clone(), file.inode)).collect()
    };
    // A listing can miss a file that is being renamed, so it is repeated until two agree.
    let mut last = list_once(log)?;
    loop {
        let next = list_once(log)?;
        if names(&next) == names(&last) {
            return Ok(next);
        }
        last = next;
    }
}

/// One listing of the regular files beside `log`: first those without a rank, and then the rotated files from oldest to
/// newest.
fn list_once(log: &Path) -> io::Result<Vec<Sibling>> {
    let (name, stem) = (log.file_name().unwrap_or_default(), log.file_stem().unwrap_or_default());
    let mut siblings = Vec::new();
    for entry in fs::read_dir(log.parent().unwrap_or(log))? {
        let entry = entry?;
        let sibling_name = entry.file_name();
        if let Some(file) = entry.metadata().ok().filter(|file| file.is_file() && sibling_name != name) {
            siblings.push(Sibling {
                path: entry.path(),
                inode: tine_os::file::inode(&file),
                size: file.len(),
                written_at: written_at(&file),
                created_at: created_at(&file),
                rank: sibling_name
                    .as_encoded_bytes()
                    .strip_prefix(name.as_encoded_bytes())
                    .and_then(Rank::of),
                shares_log_name: sibling_name.as_encoded_bytes().starts_with(stem.as_encoded_bytes()),
            });
        }
    }
    // `Rank::of` takes a higher number to mean an older file. Reverse that for a logger that counts the other way.
    if counts_upwards(&siblings) {
        for sibling in &mut siblings {
            if let Some(Rank::Counter(counter)) = &mut sibling.rank {
                *counter = -*counter;
            }
        }
    }
    siblings.sort_by(|a, b| (&a.rank, &a.path).cmp(&(&b.rank, &b.path)));
    Ok(siblings)
}

/// Whether the highest number is on the newest file, as some loggers have it.
fn counts_upwards(siblings: &[Sibling]) -> bool {
    let numbered = || siblings.iter().filter(|file| matches!(file.rank, Some(Rank::Counter(_))));
    // The counters are negated, so the least rank has the highest number.
    let Some(highest) = numbered().min_by_key(|file| &file.rank) else { return false };
    let Some(lowest) = numbered().max_by_key(|file| &file.rank) else { return false };
    highest.written_at > lowest.written_at && highest.created_at >= lowest.created_at
}

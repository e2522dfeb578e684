//! A file whose name counts what the store has signed, so that an older store is noticed even after a kill.
//!
//! The count is in the name because a restore overwrites contents, and leaves other names alone. The
//! name also has the file's own inode and birth time, so that a restored name does not pass for ours.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use tine_os::file::birth_time;

use super::files::private_file;

const PREFIX: &str = "tally-";

pub(super) struct Tally {
    path: PathBuf,
    /// The part of the name that says which file this is.
    identity: String,
    count: u64,
}

impl Tally {
    pub(super) fn create(directory: &Path, count: u64) -> io::Result<Self> {
        let path = directory.join("draft");
        private_file().open(&path)?;
        let mut tally = Self { identity: identity(&path, birth_time(&path))?, path, count: 0 };
        tally.rename(count)?;
        Ok(tally)
    }

    pub(super) fn is_tally_file(path: &Path) -> bool {
        path.file_name().and_then(|name| name.to_str()).is_some_and(|name| name.starts_with(PREFIX))
    }

    /// The tally at `path`, unless that file is a copy of one.
    pub(super) fn open(path: PathBuf) -> Option<Self> {
        // A build for musl of an earlier release saw no birth times.
        [birth_time(&path), None].into_iter().find_map(|born| {
            let identity = identity(&path, born).ok()?;
            let count = path.file_name()?.to_str()?.strip_prefix(&identity)?.parse().ok()?;
            Some(Self { path: path.clone(), identity, count })
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// Needs no sync: a tally that falls back in a loss of power raises no false alarm.
    pub(super) fn rename(&mut self, count: u64) -> io::Result<()> {
        let path = self.path.with_file_name(format!("{}{count}", self.identity));
        fs::rename(&self.path, &path)?;
        self.path = path;
        self.count = count;
        Ok(())
    }
}

fn identity(path: &Path, born: Option<u128>) -> io::Result<String> {
    let file = fs::metadata(path)?;
    Ok(format!("{PREFIX}{}-{}-", tine_os::file::inode(&file), born.unwrap_or(0)))
}

//! The files of a home other than its store, and a home that is put together from a backup.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use tine_feed::{FeedId, NodeKey};
use zeroize::Zeroizing;

use super::{
    files::{
        KEYS, LOCK, LOST_AND_FOUND, NODE_KEY, RESTORING, STORE, create_directory, list, lock, read_small,
        rename_durably, sync_parent, write_durably,
    },
    keyring::Keyring,
    keys::print_node_key,
};
use crate::Error;

/// The daemon's options, and the forks for which it has run the operator's command.
const CONFIG: &str = "config.toml";
const REPORTED_FORKS: &str = "reported-forks";

/// A file, by its path within the home.
pub(crate) struct HomeFile {
    pub(crate) name: String,
    pub(crate) contents: Zeroizing<Vec<u8>>,
}

impl HomeFile {
    /// Only these names are restored, so that a backup cannot write anywhere else.
    pub(crate) fn has_a_known_name(&self) -> bool {
        let is_id = |text: &str| text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match self.name.split_once('/') {
            None => [NODE_KEY, CONFIG].contains(&self.name.as_str()),
            Some((KEYS, file)) => file.strip_suffix(".key").is_some_and(is_id),
            Some((REPORTED_FORKS, file)) => is_id(file),
            Some(_) => false,
        }
    }
}

/// What a backup needs beside the store: the node's key, the keys of its own feeds, and the daemon's files. `home` is
/// `None` in memory.
pub(crate) fn home_files(
    home: Option<&Path>,
    node_key: &NodeKey,
    keyring: &Keyring,
    own_feeds: impl Iterator<Item = FeedId>,
) -> Result<Vec<HomeFile>, Error> {
    let text_file = |name: String, text: &str| HomeFile { name, contents: text.as_bytes().to_vec().into() };
    let mut files = vec![text_file(NODE_KEY.into(), &print_node_key(node_key))];
    for feed in own_feeds {
        let key = keyring.cached(feed).map_or_else(|| keyring.load(feed), Ok)?;
        files.push(text_file(format!("{KEYS}/{feed}.key"), &key.print()));
    }
    let Some(home) = home else { return Ok(files) };
    match read_small(&home.join(CONFIG)) {
        Ok(contents) => files.push(HomeFile { name: CONFIG.into(), contents }),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
        Err(cause) => return Err(Error::File { path: home.join(CONFIG), cause }),
    }
    if home.join(REPORTED_FORKS).is_dir() {
        for marker in list(&home.join(REPORTED_FORKS))? {
            let name = format!("{REPORTED_FORKS}/{}", marker.file_name().unwrap_or_default().display());
            files.push(text_file(name, ""));
        }
    }
    files.retain(HomeFile::has_a_known_name);
    Ok(files)
}

/// A home that is being restored. Unless it is finished, dropping it removes all that it has made.
pub(crate) struct PendingRestore {
    home: PathBuf,
    /// The directories that did not exist before, innermost first.
    created: Vec<PathBuf>,
    is_finished: bool,
    _lock: File,
}

impl PendingRestore {
    /// Creates and locks the home, which must be empty, and makes a fresh directory in it for the restored files.
    pub(crate) fn begin(home: &Path) -> Result<Self, Error> {
        let home = std::path::absolute(home).map_err(Error::file(home))?;
        let created = home.ancestors().take_while(|path| !path.exists()).map(PathBuf::from).collect();
        create_directory(&home)?;
        // Checked before locking too, since locking would add a file to somebody's directory.
        require_empty(&home)?;
        let lock = lock(&home)?;
        require_empty(&home)?;
        let restore = Self { home, created, is_finished: false, _lock: lock };
        _ = fs::remove_dir_all(restore.path());
        create_directory(&restore.path())?;
        Ok(restore)
    }

    fn path(&self) -> PathBuf {
        self.home.join(RESTORING)
    }

    pub(crate) fn store_path(&self) -> PathBuf {
        self.path().join(STORE)
    }

    pub(crate) fn add(&self, file: &HomeFile) -> Result<(), Error> {
        let path = self.path().join(&file.name);
        create_directory(path.parent().unwrap_or(&path))?;
        write_durably(&path, &file.contents)
    }

    /// Moves the files into place. Until the last step, no node starts in the home.
    pub(crate) fn finish(mut self) -> Result<(), Error> {
        self.is_finished = true;
        for path in list(&self.path())? {
            rename_durably(&path, &self.home.join(path.file_name().unwrap_or_default()))?;
        }
        let path = self.path();
        fs::remove_dir(&path).and_then(|()| sync_parent(&path)).map_err(Error::file(path))
    }
}

impl Drop for PendingRestore {
    fn drop(&mut self) {
        if !self.is_finished {
            _ = fs::remove_dir_all(self.path());
            _ = fs::remove_file(self.home.join(LOCK));
            for directory in &self.created {
                _ = fs::remove_dir(directory);
            }
        }
    }
}

/// What a restore that was killed has left does not count.
fn require_empty(home: &Path) -> Result<(), Error> {
    let is_harmless =
        |path: &PathBuf| [LOCK, RESTORING, LOST_AND_FOUND].iter().any(|name| path.ends_with(name));
    if list(home)?.iter().all(is_harmless) { Ok(()) } else { Err(Error::HomeExists(home.into())) }
}

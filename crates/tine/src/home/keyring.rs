//! The keys of a node's own feeds, as files in its home.

use std::{
    collections::{BTreeSet, HashMap},
    fs, io,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use tine_feed::{AuthorKey, FeedId};
use tine_identity::Secret;
use tine_store::{AuthorOp, Change, OwnFeedSettings, Reader, RecoveryCause};

use super::{
    files::{create_directory, rename_durably, sync_parent, write_durably},
    keys::{KeyFile, hex_32, read},
};
use crate::{Error, lookup::Lookup, mutex::lock};

/// How many keys stay in memory after they were used.
const MAX_LOADED: usize = 4096;

/// Each key is read when it is first needed.
#[derive(Default)]
pub(crate) struct Keyring {
    directory: Option<PathBuf>,
    loaded: Mutex<HashMap<FeedId, Arc<KeyFile>>>,
}

impl Keyring {
    pub(super) fn open(directory: PathBuf) -> Result<Self, Error> {
        create_directory(&directory)?;
        Ok(Self { directory: Some(directory), loaded: Mutex::default() })
    }

    fn path(&self, feed: FeedId) -> Option<PathBuf> {
        Some(self.directory.as_ref()?.join(format!("{feed}.key")))
    }

    pub(crate) fn cached(&self, feed: FeedId) -> Option<Arc<KeyFile>> {
        lock(&self.loaded).get(&feed).cloned()
    }

    pub(crate) fn get(&self, feed: FeedId) -> Result<Arc<KeyFile>, Error> {
        self.cached(feed).map_or_else(|| self.load(feed), Ok)
    }

    /// The keys of this node's feeds in a group, other than the `present` one. A key that is damaged is left out.
    pub(crate) fn earlier_keys(&self, store: &Reader, group: FeedId, present: FeedId) -> Vec<Arc<AuthorKey>> {
        let own = store.require_identity(group).map_or(Vec::new(), |group| store.own_feeds_in(&group));
        own.into_iter()
            .filter(|&feed| feed != present)
            .filter_map(|feed| Some(self.get(feed).ok()?.key.clone()))
            .collect()
    }

    /// The secret that recovers a group, from the key file of one of its rosters. Without one, the error is that of an
    /// unreadable key file, or else `NotManager`.
    pub(crate) fn root_secret(&self, store: &Reader, group: FeedId) -> Result<Secret, Error> {
        let secret_in = |feed: FeedId| self.get(feed).ok()?.root_secret.clone();
        // The store forgets old rosters, and their key files stay.
        let in_any_key_file = || self.with_root_secret(group).ok()?.into_iter().find_map(secret_in);
        let rosters = store.own_rosters(group);
        rosters.iter().copied().find_map(secret_in).or_else(in_any_key_file).ok_or_else(|| {
            rosters.into_iter().find_map(|feed| self.get(feed).err()).unwrap_or(Error::NotManager(group))
        })
    }

    /// The feeds that have a key here. What cannot be listed is left out.
    pub(crate) fn feeds(&self) -> BTreeSet<FeedId> {
        let Some(directory) = &self.directory else { return lock(&self.loaded).keys().copied().collect() };
        let feed_of = |name: &str| Some(FeedId(hex_32(name.strip_suffix(".key")?)?));
        fs::read_dir(directory)
            .into_iter()
            .flatten()
            .filter_map(|file| feed_of(file.ok()?.file_name().to_str()?))
            .collect()
    }

    /// Applies `change` to a feed's key file, and replaces the file on disk if it then differs. Hold the `managing`
    /// lock, or this may write back a key that is just being deleted.
    pub(crate) fn amend(&self, feed: FeedId, change: impl FnOnce(&mut KeyFile)) -> Result<(), Error> {
        let old = self.get(feed)?;
        let mut file = KeyFile::clone(&old);
        change(&mut file);
        if file.print() != old.print() {
            self.draft(&file)?;
            if let Some(path) = self.path(feed) {
                rename_durably(&path.with_extension("new"), &path)?;
            }
            self.cache(file);
        }
        Ok(())
    }

    /// The feeds whose key file holds the secret that recovers `group`. It looks in the cache and in every file of the
    /// directory, so it also finds the unfinished `.new` files.
    pub(crate) fn with_root_secret(&self, group: FeedId) -> Result<Vec<FeedId>, Error> {
        let has_secret =
            |file: &KeyFile| file.root_secret.as_ref().is_some_and(|secret| secret.identity() == group);
        let mut feeds: Vec<FeedId> =
            lock(&self.loaded).values().filter(|file| has_secret(file)).map(|file| file.key.id()).collect();
        if let Some(directory) = &self.directory {
            for entry in fs::read_dir(directory).map_err(Error::file(directory))? {
                let file = read(&entry.map_err(Error::file(directory))?.path(), KeyFile::parse);
                feeds.extend(file.ok().filter(has_secret).map(|file| file.key.id()));
            }
        }
        feeds.sort();
        feeds.dedup();
        Ok(feeds)
    }

    /// Reads the file again, whatever is cached.
    pub(crate) fn check(&self, feed: FeedId) -> Result<(), Error> {
        if self.directory.is_some() { self.load(feed).map(drop) } else { Ok(()) }
    }

    /// Reads a feed's key file, checks that it is that feed's, and caches it. If only its [draft](Self::draft) exists,
    /// the draft gets the final name first.
    pub(crate) fn load(&self, feed: FeedId) -> Result<Arc<KeyFile>, Error> {
        let path = self.path(feed).ok_or(Error::NotWritable(feed))?;
        let draft = path.with_extension("new");
        if matches!(path.try_exists(), Ok(false)) && read(&draft, KeyFile::parse).is_ok() {
            // The commit that made the feed reported failure, and had landed all the same.
            _ = rename_durably(&draft, &path);
        }
        let file = read(&path, KeyFile::parse)?;
        if file.key.id() != feed {
            return Err(Error::DamagedKey(path));
        }
        Ok(self.cache(file))
    }

    /// Keeps a key in memory. A full cache is emptied, except in a node without a home, which has no files to read
    /// again.
    fn cache(&self, file: KeyFile) -> Arc<KeyFile> {
        let (mut loaded, file) = (lock(&self.loaded), Arc::new(file));
        if self.directory.is_some() && loaded.len() >= MAX_LOADED {
            loaded.clear();
        }
        loaded.insert(file.key.id(), file.clone());
        file
    }

    /// The first step of adding a key: it is on disk under a draft's name. The key gets its final name only after the
    /// commit that makes the feed ours, so a key file without a feed always means that the store was lost.
    pub(crate) fn draft(&self, file: &KeyFile) -> Result<(), Error> {
        let Some(path) = self.path(file.key.id()) else { return Ok(()) };
        write_durably(&path.with_extension("new"), file.print().as_bytes())
    }

    /// Gives a [draft](Self::draft) its final name and caches the key, once the commit has succeeded. It is no error if
    /// the file has that name already. If the rename is lost with the power, the next start repeats it.
    pub(crate) fn keep(&self, file: KeyFile) -> Result<(), Error> {
        if let Some(path) = self.path(file.key.id())
            && let Err(cause) = fs::rename(path.with_extension("new"), &path)
            && !path.exists()
        {
            return Err(Error::File { path, cause });
        }
        self.cache(file);
        Ok(())
    }

    /// The last step, if the commit is known to have been refused.
    pub(crate) fn discard_draft(&self, feed: FeedId) {
        if let Some(path) = self.path(feed) {
            _ = fs::remove_file(path.with_extension("new"));
        }
    }

    /// Deletes a feed's key file and any draft of it, and drops the key from the cache. Call it once the feed has left
    /// the store. After a crash in between, the key brings the feed back, empty.
    pub(crate) fn remove(&self, feed: FeedId) -> Result<(), Error> {
        if let Some(key) = self.path(feed) {
            for path in [key.with_extension("new"), key] {
                match fs::remove_file(&path) {
                    Err(cause) if cause.kind() == io::ErrorKind::NotFound => {}
                    outcome => outcome.and_then(|()| sync_parent(&path)).map_err(Error::file(path))?,
                }
            }
        }
        lock(&self.loaded).remove(&feed);
        Ok(())
    }

    /// Brings the key files and the store into agreement at a start. A draft (a `.new` file) whose feed was committed
    /// gets its final name. For each key whose feed the store lacks, it returns the changes that make it an own feed
    /// again, in recovery.
    pub(super) fn reconcile(&self, store: &Reader) -> Result<Vec<Change>, Error> {
        let mut changes = Vec::new();
        let Some(directory) = &self.directory else { return Ok(changes) };
        for file in fs::read_dir(directory).map_err(Error::file(directory))? {
            let path = file.map_err(Error::file(directory))?.path();
            let stem = path.file_stem().and_then(|stem| stem.to_str());
            let Some(feed) = stem.and_then(hex_32).map(FeedId) else { continue };
            let is_ours = store.record(feed).is_some_and(|record| record.is_own());
            let key_path = path.with_extension("key");
            if path == key_path && !is_ours {
                tracing::warn!(%feed, "the store lacks this own feed; appends wait for peers");
                match self.load(feed) {
                    Ok(file) => {
                        let owning = file.owning(Some(RecoveryCause::Restored));
                        // First without the name and then with it, so that a name that is taken refuses only the
                        // second.
                        let adoptions = [
                            AuthorOp::Own(OwnFeedSettings { name: None, ..owning.clone() }),
                            AuthorOp::Own(owning),
                        ];
                        changes.extend(adoptions.map(|op| Change::new(feed, op)));
                        if file.is_shared {
                            changes.push(Change::new(feed, AuthorOp::ShareKey));
                        }
                    }
                    Err(error) => tracing::error!("{error}"),
                }
            } else if path == key_path.with_extension("new") {
                match read(&path, KeyFile::parse) {
                    Ok(_) if is_ours => rename_durably(&path, &key_path)?,
                    // The feed was never acknowledged. Its secret is kept all the same, in case the store was lost.
                    _ => tracing::debug!(path = %path.display(), "passing over an unfinished key file"),
                }
            }
        }
        Ok(changes)
    }
}

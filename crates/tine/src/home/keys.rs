//! Secret keys as files. No error or log line here ever quotes one.

use std::{
    collections::HashMap,
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use data_encoding::HEXLOWER_PERMISSIVE;
use serde::{Deserialize, Serialize};
use tine_feed::{AuthorKey, FeedId, NodeKey, ReadKey};
use tine_store::{Change, Op, Owning, Reader, RecoveryCause};
use zeroize::Zeroizing;

use super::files::{create_directory, read_small, rename_durably, sync_parent, write_durably};
use crate::{Error, mutex::lock};

const AUTHOR_KEY: &str = "tine/1/author-key";
const NODE_KEY: &str = "tine/1/node-key";
/// How many keys stay in memory after they were used.
const MAX_LOADED: usize = 4096;

#[derive(Serialize, Deserialize)]
struct Json {
    r#type: String,
    /// The public half, which shows any damage to the secret.
    id: String,
    secret: Zeroizing<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    read_key: Option<Zeroizing<String>>,
    /// Shows damage to the read key, or its removal, which would publish a private feed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    check: Option<String>,
}

impl Json {
    fn new(r#type: &str, id: impl ToString, seed: &[u8; 32]) -> Self {
        Self {
            r#type: r#type.into(),
            id: id.to_string(),
            secret: HEXLOWER_PERMISSIVE.encode(seed).into(),
            name: None,
            read_key: None,
            check: None,
        }
    }

    fn parse(r#type: &str, text: &str) -> Option<Self> {
        serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .ok()
            .filter(|json: &Self| json.r#type == r#type)
    }

    fn print(&self) -> Zeroizing<String> {
        serde_json::to_string(self).expect("a key file holds only strings").into()
    }
}

fn hex_32(digits: &str) -> Option<[u8; 32]> {
    let bytes = Zeroizing::new(HEXLOWER_PERMISSIVE.decode(digits.trim().as_bytes()).ok()?);
    bytes[..].try_into().ok()
}

/// What `key export` gives, and what the home keeps for each of its own feeds.
pub(crate) struct KeyFile {
    pub(crate) key: Arc<AuthorKey>,
    pub(crate) name: Option<String>,
    pub(crate) read_key: Option<ReadKey>,
}

impl KeyFile {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let json = Json::parse(AUTHOR_KEY, text)?;
        let key = AuthorKey::from_seed(hex_32(&json.secret)?);
        let read_key = match json.read_key {
            Some(digits) => Some(ReadKey::from_bytes(hex_32(&digits)?)),
            None => None,
        };
        let file = Self { key: Arc::new(key), name: json.name, read_key };
        (json.id.parse() == Ok(file.key.id())
            && json.check.is_some_and(|check| check.eq_ignore_ascii_case(&file.check())))
        .then_some(file)
    }

    fn check(&self) -> String {
        let read_key = self.read_key.as_ref().map_or(&[][..], |key| key.as_bytes());
        HEXLOWER_PERMISSIVE.encode(&blake3::derive_key("tine/1/key-file-check", read_key)[..4])
    }

    pub(crate) fn owning(&self, recovery: Option<RecoveryCause>) -> Owning {
        Owning {
            name: self.name.clone(),
            read_key: self.read_key.clone(),
            recovery: recovery.map(Into::into),
        }
    }

    pub(crate) fn print(&self) -> Zeroizing<String> {
        let read_key = self.read_key.as_ref().map(|key| HEXLOWER_PERMISSIVE.encode(key.as_bytes()).into());
        Json {
            name: self.name.clone(),
            read_key,
            check: Some(self.check()),
            ..Json::new(AUTHOR_KEY, self.key.id(), &self.key.seed())
        }
        .print()
    }
}

fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, Error> {
    match read_small(path) {
        Err(cause) if !matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) => {
            Err(Error::File { path: path.into(), cause })
        }
        bytes => {
            bytes.ok().and_then(|bytes| parse(&as_text(&bytes))).ok_or_else(|| Error::DamagedKey(path.into()))
        }
    }
}

/// A key that was put back by hand may have been saved as UTF-16.
fn as_text(bytes: &[u8]) -> Zeroizing<String> {
    let unmarked = match bytes {
        [0, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    unmarked.decode(bytes).0.into_owned().into()
}

pub(super) fn print_node_key(key: &NodeKey) -> Zeroizing<String> {
    Json::new(NODE_KEY, key.id(), &key.seed()).print()
}

pub(super) fn load_node_key(path: &Path) -> Result<Option<NodeKey>, Error> {
    if !path.try_exists().map_err(Error::file(path))? {
        return Ok(None);
    }
    let parse = |text: &str| {
        let json = Json::parse(NODE_KEY, text)?;
        Some(NodeKey::from_seed(hex_32(&json.secret)?)).filter(|key| json.id.parse() == Ok(key.id()))
    };
    read(path, parse).map(Some)
}

pub(super) fn save_node_key(path: &Path, key: &NodeKey) -> Result<(), Error> {
    let draft = path.with_extension("new");
    write_durably(&draft, print_node_key(key).as_bytes())?;
    rename_durably(&draft, path)
}

/// The keys of a node's own feeds, each read when it is first needed.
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

    /// Reads the file again, whatever is cached.
    pub(crate) fn check(&self, feed: FeedId) -> Result<(), Error> {
        if self.directory.is_some() { self.load(feed).map(drop) } else { Ok(()) }
    }

    pub(crate) fn load(&self, feed: FeedId) -> Result<Arc<KeyFile>, Error> {
        let path = self.path(feed).ok_or(Error::NotWritable(feed))?;
        let draft = path.with_extension("new");
        if matches!(path.try_exists(), Ok(false)) && read(&draft, KeyFile::parse).is_ok() {
            // The commit that made the feed reported failure, and had landed all the same.
            _ = rename_durably(&draft, &path);
        }
        let file = Some(read(&path, KeyFile::parse)?)
            .filter(|file| file.key.id() == feed)
            .ok_or(Error::DamagedKey(path))?;
        Ok(self.cache(file))
    }

    /// In memory there is no file to read again, so nothing is dropped.
    fn cache(&self, file: KeyFile) -> Arc<KeyFile> {
        let (mut loaded, file) = (lock(&self.loaded), Arc::new(file));
        if self.directory.is_some() && loaded.len() >= MAX_LOADED {
            loaded.clear();
        }
        loaded.insert(file.key.id(), file.clone());
        file
    }

    /// Stores a key around `commit`, which makes the feed ours. The key has its final name only
    /// afterwards, so a key file without a feed always means that the store was lost.
    pub(crate) fn add(&self, file: KeyFile, commit: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        match self.path(file.key.id()) {
            None => commit()?,
            Some(path) => {
                let draft = path.with_extension("new");
                write_durably(&draft, file.print().as_bytes())?;
                commit().inspect_err(|error| {
                    if !matches!(error, Error::Store(_) | Error::Stopped) {
                        _ = fs::remove_file(&draft);
                    }
                })?;
                // If this is lost with the power, the next start finishes it.
                fs::rename(&draft, &path)
                    .or_else(|cause| if path.exists() { Ok(()) } else { Err(cause) })
                    .map_err(Error::file(&path))?;
            }
        }
        self.cache(file);
        Ok(())
    }

    /// Call it once the feed has left the store. After a crash in between, the key brings the feed back, empty.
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

    /// Finishes what a crash interrupted, and returns the changes that adopt keys without a feed.
    pub(super) fn reconcile(&self, store: &Reader) -> Result<Vec<Change>, Error> {
        let mut changes = Vec::new();
        let Some(directory) = &self.directory else { return Ok(changes) };
        for file in fs::read_dir(directory).map_err(Error::file(directory))? {
            let path = file.map_err(Error::file(directory))?.path();
            let stem = path.file_stem().and_then(|stem| stem.to_str());
            let Some(feed) = stem.and_then(hex_32).map(FeedId) else { continue };
            let (is_ours, key) =
                (store.record(feed).is_some_and(|it| it.writable), path.with_extension("key"));
            if path == key && !is_ours {
                tracing::warn!(%feed, "the store lacks this own feed; appends wait for peers");
                match self.load(feed) {
                    Ok(file) => changes.extend([None, file.name.clone()].map(|name| {
                        // Twice, so that the feed is adopted even if its name has been taken.
                        Change::Feed(
                            feed,
                            Op::Own(Owning { name, ..file.owning(Some(RecoveryCause::Restored)) }),
                        )
                    })),
                    Err(error) => tracing::error!("{error}"),
                }
            } else if path == key.with_extension("new") {
                match read(&path, KeyFile::parse) {
                    Ok(_) if is_ours => rename_durably(&path, &key)?,
                    // Never acknowledged; but a secret is not thrown away, in case the store is what was lost.
                    _ => tracing::debug!(path = %path.display(), "passing over an unfinished key file"),
                }
            }
        }
        Ok(changes)
    }
}

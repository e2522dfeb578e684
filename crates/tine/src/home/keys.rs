//! Secret keys as files. No error or log line here ever quotes one.

use std::{collections::BTreeSet, io, path::Path, sync::Arc};

use data_encoding::HEXLOWER_PERMISSIVE;
use serde::{Deserialize, Serialize};
use tine_feed::{AuthorKey, FeedId, NodeKey, ReadKey};
use tine_identity::Secret;
use tine_store::{OwnFeedSettings, RecoveryCause};
use zeroize::Zeroizing;

use super::files::{read_small, rename_durably, write_durably};
use crate::{Error, model::checked_name};

const AUTHOR_KEY: &str = "tine/1/author-key";
const NODE_KEY: &str = "tine/1/node-key";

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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    group: Option<FeedId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    root_secret: Option<Zeroizing<String>>,
    /// Shows damage to the three fields before it, or their removal, which would publish what is private.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    check: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    identities: BTreeSet<FeedId>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    shared: bool,
}

impl Json {
    fn new(r#type: &str, id: impl ToString, seed: &[u8; 32]) -> Self {
        Self {
            r#type: r#type.into(),
            id: id.to_string(),
            secret: HEXLOWER_PERMISSIVE.encode(seed).into(),
            name: None,
            read_key: None,
            group: None,
            root_secret: None,
            check: None,
            identities: BTreeSet::new(),
            shared: false,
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

pub(super) fn hex_32(digits: &str) -> Option<[u8; 32]> {
    let bytes = Zeroizing::new(HEXLOWER_PERMISSIVE.decode(digits.trim().as_bytes()).ok()?);
    bytes[..].try_into().ok()
}

/// What `key export` gives, and what the home keeps for each of its own feeds.
#[derive(Clone)]
pub(crate) struct KeyFile {
    pub(crate) key: Arc<AuthorKey>,
    pub(crate) name: Option<String>,
    pub(crate) read_key: Option<ReadKey>,
    /// The group whose readers the feed is encrypted for.
    pub(crate) group: Option<FeedId>,
    /// For the roster of a group, what recovers the group.
    pub(crate) root_secret: Option<Secret>,
    /// The identities that the feed has joined, or has asked to. The store may not know, as after a purge.
    pub(crate) identities: BTreeSet<FeedId>,
    /// Whether the key was exported or imported, and so may be on another device.
    pub(crate) is_shared: bool,
}

impl KeyFile {
    pub(crate) fn new(key: Arc<AuthorKey>) -> Self {
        Self {
            key,
            name: None,
            read_key: None,
            group: None,
            root_secret: None,
            identities: BTreeSet::new(),
            is_shared: false,
        }
    }

    pub(crate) fn generate() -> Result<Self, Error> {
        Ok(Self::new(Arc::new(AuthorKey::generate().map_err(Error::System)?)))
    }

    /// A new key for a feed with this local name.
    pub(crate) fn named(name: &str, read_key: Option<ReadKey>) -> Result<Self, Error> {
        Ok(Self { name: Some(checked_name(name)?), read_key, ..Self::generate()? })
    }

    /// Gives `None` if the text is no key file or is damaged: its `id` must be that of its secret key, and its `check`
    /// must be the [hash](Self::check) of its other secrets and its group.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let json = Json::parse(AUTHOR_KEY, text)?;
        // An absent field gives `Some(None)`, and a malformed one `None`.
        let optional_hex =
            |digits: Option<Zeroizing<String>>| digits.map_or(Some(None), |digits| hex_32(&digits).map(Some));
        let file = Self {
            key: Arc::new(AuthorKey::from_seed(hex_32(&json.secret)?)),
            name: json.name,
            read_key: optional_hex(json.read_key)?.map(ReadKey::from_bytes),
            group: json.group,
            root_secret: optional_hex(json.root_secret)?.map(Secret::from_entropy),
            identities: json.identities,
            is_shared: json.shared,
        };
        let is_intact = json.id.parse() == Ok(file.key.id())
            && json.check.is_some_and(|check| check.eq_ignore_ascii_case(&file.check()));
        if is_intact { Some(file) } else { None }
    }

    /// A short hash of the read key, the group and the root's secret, which shows damage to any of them.
    fn check(&self) -> String {
        let read_key = self.read_key.as_ref().map(ReadKey::as_bytes);
        let fields =
            [read_key, self.group.as_ref().map(|it| &it.0), self.root_secret.as_ref().map(Secret::entropy)];
        let covered = Zeroizing::new(fields.into_iter().flatten().flatten().copied().collect::<Vec<u8>>());
        HEXLOWER_PERMISSIVE.encode(&blake3::derive_key("tine/1/key-file-check", &covered)[..4])
    }

    /// The settings with which the store makes this key's feed an own feed.
    pub(crate) fn owning(&self, recovery: Option<RecoveryCause>) -> OwnFeedSettings {
        OwnFeedSettings {
            name: self.name.clone(),
            read_key: self.read_key.clone(),
            group: self.group,
            recovery: recovery.map(Into::into),
        }
    }

    pub(crate) fn print(&self) -> Zeroizing<String> {
        let read_key = self.read_key.as_ref().map(|key| HEXLOWER_PERMISSIVE.encode(key.as_bytes()).into());
        Json {
            name: self.name.clone(),
            read_key,
            group: self.group,
            root_secret: self.root_secret.as_ref().map(|it| HEXLOWER_PERMISSIVE.encode(it.entropy()).into()),
            check: Some(self.check()),
            identities: self.identities.clone(),
            shared: self.is_shared,
            ..Json::new(AUTHOR_KEY, self.key.id(), &self.key.seed())
        }
        .print()
    }
}

/// Reads and parses a key file. One that is missing, too large or malformed gives `DamagedKey`.
pub(super) fn read<T>(path: &Path, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, Error> {
    match read_small(path) {
        Err(cause) if !matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::InvalidData) => {
            Err(Error::File { path: path.into(), cause })
        }
        bytes => {
            bytes.ok().and_then(|bytes| parse(&as_text(&bytes))).ok_or_else(|| Error::DamagedKey(path.into()))
        }
    }
}

/// Decodes a key file. One that was put back by hand may have been saved as UTF-16, which a zero byte gives away if
/// there is no byte order mark.
fn as_text(bytes: &[u8]) -> Zeroizing<String> {
    let encoding = match bytes {
        [0, ..] => encoding_rs::UTF_16BE,
        [_, 0, ..] => encoding_rs::UTF_16LE,
        _ => encoding_rs::UTF_8,
    };
    encoding.decode(bytes).0.into_owned().into()
}

pub(super) fn print_node_key(key: &NodeKey) -> Zeroizing<String> {
    Json::new(NODE_KEY, key.id(), &key.seed()).print()
}

/// Gives `None` if there is no such file, and an error if the key does not match the id beside it.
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

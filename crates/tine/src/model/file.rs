//! Files, as entries describe them and as a node holds them.

use std::{fmt, str::FromStr};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tine_feed::{FeedId, ReadKey};
use tine_proto::{FileEntry, MAX_FILE_NAME_SIZE};
use tine_store::TagFinder;

use super::text::{HexHash, ParseError, excerpt};

/// What an entry says of the file that it attaches. The name and the type are its author's text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "File"))]
#[non_exhaustive]
pub struct FileInfo {
    /// What its author calls it. Never use this as a path; [`safe_name`](Self::safe_name) is for that.
    pub name: String,
    /// Its size in bytes.
    pub size: u64,
    /// Its media type, such as `video/mp4`.
    #[serde(rename = "type")]
    pub media_type: String,
    /// The BLAKE3 hash of its bytes.
    #[serde(with = "HexHash")]
    pub blake3: [u8; 32],
    #[serde(skip)]
    pub(crate) chunks: Option<Chunks>,
}

/// Where a file's chunks are, and what opens them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Chunks {
    pub(crate) id: FeedId,
    pub(crate) digest: tine_feed::tree::Digest,
    pub(crate) key: Option<ReadKey>,
}

impl FileInfo {
    /// The file that an entry attaches, and the entry's text, from the entry as it is `stored` and as it is `opened`.
    pub(crate) fn in_entry(
        feed: FeedId,
        index: u64,
        stored: &Bytes,
        opened: &Bytes,
    ) -> Option<(Self, Bytes)> {
        let tag = TagFinder::new(feed).find(index, stored)?;
        let FileEntry { name, media_type, size, blake3, digest, key, text } =
            FileEntry::decode(feed, tag, opened)?;
        let chunks = Some(Chunks { id: tag.file_id(feed, index), digest, key });
        Some((Self { name, size, media_type, blake3, chunks }, text))
    }

    /// The name as one plain part of a path. It is not hidden, and cannot pass for an option or act on a terminal
    /// or a shell. A file of that name may exist already.
    pub fn safe_name(&self) -> String {
        let last_part = self.name.rsplit(['/', '\\']).find(|part| !part.is_empty()).unwrap_or_default();
        let is_plain = |c: char| c.is_alphanumeric() || " .-_,+()".contains(c) || is_combining(c);
        let plain: String = last_part.chars().map(|c| if is_plain(c) { c } else { '_' }).collect();
        let name = plain.trim_start_matches(['.', '-', ' ']).trim_end_matches(['.', ' ']);
        if name.is_empty() {
            "file".into()
        } else {
            name[..name.floor_char_boundary(MAX_FILE_NAME_SIZE)].into()
        }
    }
}

/// macOS writes an accent apart from its letter.
fn is_combining(c: char) -> bool {
    matches!(c, '\u{300}'..='\u{36f}' | '\u{3099}' | '\u{309a}')
}

/// Which files of a feed a node fetches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Files {
    /// Only the parts of a file that are read.
    #[default]
    OnDemand,
    /// The file of every entry that it holds. A mirror needs no key for this.
    All,
}

impl fmt::Display for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for Files {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let matches = |files: &Self| files.to_string().eq_ignore_ascii_case(text.trim());
        [Self::All, Self::OnDemand].into_iter().find(matches).ok_or_else(|| ParseError::Files(excerpt(text)))
    }
}

/// How much a node holds of one file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct HeldFile {
    /// The feed of its entry.
    pub feed: FeedId,
    /// The index of its entry.
    pub index: u64,
    /// The size of the chunks that are stored here.
    pub bytes: u64,
    /// Whether all of its chunks are stored here.
    pub complete: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_senders_name_becomes_one_harmless_part_of_a_path() {
        let safe = |name: &str| {
            FileInfo { name: name.into(), size: 0, media_type: String::new(), blake3: [0; 32], chunks: None }
                .safe_name()
        };
        for (name, expected) in [
            ("Ferien in Köln (2).mp4", "Ferien in Köln (2).mp4"),
            ("Ko\u{308}ln 東京.txt", "Ko\u{308}ln 東京.txt"),
            ("../../.ssh/authorized_keys", "authorized_keys"),
            ("C:\\Windows\\win.ini", "win.ini"),
            ("/etc/", "etc"),
            (".bashrc", "bashrc"),
            ("--force", "force"),
            ("a\x1b[2J\n$(id)`b`\0", "a__2J__(id)_b__"),
            ("gpj.\u{202e}exe", "gpj._exe"),
            ("..", "file"),
            ("", "file"),
        ] {
            assert_eq!(safe(name), expected);
        }
    }
}

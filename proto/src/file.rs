//! The entry that attaches a file, as its readers see it.
//! A file's *tag* is a hash of its length and digest, after a few bytes that mark the feed. It is never encrypted, so
//! a node without the read key can find the file too.

use bytes::Bytes;
use prost::Message;
use tine_feed::{
    FILE_ENTRY_START, FeedId, FileMark, FileTag, ReadKey, chunk_count,
    tree::{Checkpoint, Digest},
};

use crate::{Proto, array, pb};

/// The most bytes in a file's name, and in its media type.
pub const MAX_FILE_NAME_SIZE: usize = 255;

/// All that the entry says. Each field is as in `feed.proto`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct FileEntry {
    pub name: String,
    pub media_type: String,
    pub size: u64,
    pub blake3: [u8; 32],
    pub digest: Digest,
    pub key: Option<ReadKey>,
    pub text: Bytes,
}

impl FileEntry {
    /// The head of the file's chunks.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { length: chunk_count(self.size), digest: self.digest }
    }

    /// The file's tag in `feed`.
    pub fn tag(&self, feed: FeedId) -> FileTag {
        FileMark::of(feed).tag(self.checkpoint())
    }

    /// The entry for `feed`, before any encryption: a fixed start, the file's tag, and the fields as a protobuf.
    pub fn encode(&self, feed: FeedId) -> Vec<u8> {
        let fields = pb::FileEntry {
            name: self.name.clone(),
            media_type: self.media_type.clone(),
            size: self.size,
            blake3: self.blake3.to_vec().into(),
            digest: self.digest.0.to_vec().into(),
            key: self.key.as_ref().map(Proto::to_proto),
            text: self.text.clone(),
        };
        [FILE_ENTRY_START, &self.tag(feed).0, &fields.encode_to_vec()].concat()
    }

    /// Reads `opened`, an entry after any decryption. `tag` comes from the entry as it is stored. Gives `None` if the
    /// entry is malformed, has too long a name or media type, or describes another file than the tag does.
    pub fn decode(feed: FeedId, tag: FileTag, opened: &Bytes) -> Option<Self> {
        let fields = opened.strip_prefix(FILE_ENTRY_START)?.strip_prefix(&tag.0)?;
        let fields = pb::FileEntry::decode(opened.slice_ref(fields)).ok()?;
        let entry = Self {
            name: fields.name,
            media_type: fields.media_type,
            size: fields.size,
            blake3: array(&fields.blake3, "hash").ok()?,
            digest: Digest(array(&fields.digest, "digest").ok()?),
            key: ReadKey::optional(fields.key).ok()?,
            text: fields.text,
        };
        let names_fit = entry.name.len().max(entry.media_type.len()) <= MAX_FILE_NAME_SIZE;
        (names_fit && entry.tag(feed) == tag).then_some(entry)
    }
}

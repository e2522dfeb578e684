//! One entry, as a reader gets it.

use std::time::SystemTime;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tine_feed::{FILE_ENTRY_START, FeedId};

use super::{
    file::FileInfo,
    text::{OptionalRfc3339, deserialize_payload, serialize_payload},
};

/// A verified entry. Two are equal whenever each was received.
#[derive(Clone, Debug, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Entry {
    /// The feed that it belongs to.
    pub feed: FeedId,
    /// Its place in the feed, from 0.
    pub index: u64,
    /// What the author wrote.
    #[serde(flatten, serialize_with = "serialize_payload", deserialize_with = "deserialize_payload")]
    #[cfg_attr(feature = "schema", schemars(with = "crate::Payload"))]
    pub data: Bytes,
    /// Whether the author is known to have forked at or before it, so that others may see another entry here.
    pub disputed: bool,
    /// For a message of a group, its place in the conversation. Messages that are sorted by position, feed and
    /// index are in the same order for every member, whenever each of them came.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<u64>,
    /// The file that it attaches, which [`Node::open_file`](crate::Node::open_file) reads. The `data` is then
    /// the text that goes with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<Box<FileInfo>>,
    /// When this node stored it, by its own clock. An entry has no such time if an older release stored it, or if it
    /// was only borrowed from a peer.
    #[serde(default, with = "OptionalRfc3339", skip_serializing_if = "Option::is_none")]
    pub received: Option<SystemTime>,
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        let Self { feed, index, data, disputed, position, file, received: _ } = self;
        (feed, index, data, disputed, position, file)
            == (&other.feed, &other.index, &other.data, &other.disputed, &other.position, &other.file)
    }
}

impl Entry {
    pub(crate) fn as_stored(feed: FeedId, index: u64, data: Bytes) -> Self {
        Self { feed, index, data, disputed: false, position: None, file: None, received: None }
    }

    /// Turns the stored form into what its author wrote. If the entry attaches a file, that goes into `file`, and
    /// `data` keeps the text. `decrypted` is `None` in a public feed.
    pub(crate) fn open(&mut self, decrypted: Option<Vec<u8>>) {
        let stored = decrypted.map(|decrypted| std::mem::replace(&mut self.data, decrypted.into()));
        if self.data.starts_with(FILE_ENTRY_START)
            && let Some((file, text)) =
                FileInfo::in_entry(self.feed, self.index, stored.as_ref().unwrap_or(&self.data), &self.data)
        {
            (self.file, self.data) = (Some(Box::new(file)), text);
        }
    }
}

//! One entry, as a reader gets it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tine_feed::FeedId;

use super::text::{deserialize_payload, serialize_payload};

/// A verified entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The feed that it belongs to.
    pub feed: FeedId,
    /// Its place in the feed, from 0.
    pub index: u64,
    /// What the author wrote.
    #[serde(flatten, serialize_with = "serialize_payload", deserialize_with = "deserialize_payload")]
    pub data: Bytes,
    /// Whether the author is known to have forked at or before it, so that others may see another entry here.
    pub disputed: bool,
    /// For a message of a group, its place in the conversation. Messages that are sorted by position, feed and
    /// index are in the same order for every member, whenever each of them came.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<u64>,
}

//! The requests and answers that the library has no type for. Server and client share them.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tine::{Address, Cursor, Entry, FeedId, FeedStatus, FileInfo, Files, Link, Mode, Payload, PeerId};

use super::error::ApiError;

/// A flag in a query, as any language writes it.
fn flag<'de, D: serde::Deserializer<'de>>(field: D) -> Result<bool, D::Error> {
    match String::deserialize(field)?.to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(serde::de::Error::custom("a flag is true or false")),
    }
}

/// A duration, as a number of seconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Seconds(pub Duration);

impl TryFrom<f64> for Seconds {
    type Error = std::time::TryFromFloatSecsError;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        Duration::try_from_secs_f64(seconds).map(Self)
    }
}

impl From<Seconds> for f64 {
    fn from(seconds: Seconds) -> Self {
        seconds.0.as_secs_f64()
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListFeeds {
    #[serde(default, deserialize_with = "flag")]
    pub all: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Create {
    pub name: String,
    #[serde(default)]
    pub private: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LinkOptions {
    #[serde(default, deserialize_with = "flag")]
    pub blind: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Linked {
    pub id: FeedId,
    pub link: Link,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Follow {
    pub feed: String,
    pub name: Option<String>,
    pub mode: Option<Mode>,
    pub tail: Option<u64>,
    #[serde(default)]
    pub witnesses: Vec<PeerId>,
    pub quorum: Option<usize>,
    /// `null` lifts the feed's quota, while leaving the field out keeps it.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub quota: Option<Option<u64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<Files>,
}

fn present<'de, D: serde::Deserializer<'de>, T: Deserialize<'de>>(field: D) -> Result<Option<T>, D::Error> {
    T::deserialize(field).map(Some)
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Unfollow {
    #[serde(default, deserialize_with = "flag")]
    pub purge: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Unfollowed {
    pub id: FeedId,
    pub purged: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sync {
    pub length: Option<u64>,
    pub replicas: Option<usize>,
    pub timeout: Option<Seconds>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SyncAll {
    pub replicas: Option<usize>,
    pub timeout: Option<Seconds>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct SyncedAll {
    pub feeds: Vec<FeedStatus>,
    pub failures: Vec<ApiError>,
}

/// Unknown parameters only get a warning, since the first release took none and ignored all.
#[derive(Default, Serialize, Deserialize)]
pub struct Append {
    pub at: Option<u64>,
    pub bookmark: Option<String>,
    pub bookmark_from: Option<String>,
    pub bookmark_to: Option<String>,
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "std::ops::Not::not")]
    pub lines: bool,
    pub encoding: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Appended {
    pub length: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Read {
    #[serde(default)]
    pub from: u64,
    pub count: Option<u64>,
    pub tail: Option<u64>,
    #[serde(default, deserialize_with = "flag")]
    pub live: bool,
    /// Whether a reader of runs knows the frame that describes a file.
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "std::ops::Not::not")]
    pub files: bool,
    pub timeout: Option<Seconds>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Subscribe {
    pub feeds: Option<Vec<String>>,
    pub cursor: Option<Cursor>,
}

#[derive(Serialize)]
pub struct SubscribedEntry {
    #[serde(flatten)]
    pub entry: Entry,
    /// For the client's cursor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rename {
    pub name: String,
}

#[derive(Serialize, Deserialize)]
pub struct Deleted {
    pub id: FeedId,
}

#[derive(Serialize)]
pub struct EntryLine {
    /// Only for an entry that is read through an identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub feed: Option<FeedId>,
    pub index: u64,
    #[serde(flatten)]
    pub data: Payload,
    pub disputed: bool,
    /// Only for a message of a group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<Box<FileInfo>>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Connect {
    pub address: Address,
}

#[derive(Serialize, Deserialize)]
pub struct Peer {
    pub peer_id: PeerId,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ImportKey {
    pub name: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Force {
    #[serde(default)]
    pub force: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prove {
    pub entry: Option<u64>,
    pub before: Option<u64>,
    pub prefix: Option<u64>,
    pub position: Option<u64>,
    pub identity: Option<String>,
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "std::ops::Not::not")]
    pub disowned: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Export {
    #[serde(default)]
    pub feeds: Vec<String>,
    #[serde(default)]
    pub from: u64,
    pub count: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Clear {
    #[serde(default)]
    pub from: u64,
    pub count: Option<u64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub disowned: bool,
    /// Whether to keep the entries, and drop only their files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub files: bool,
    #[serde(default)]
    pub force: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Cleared {
    pub cleared: u64,
    /// How many files something was dropped of, if any.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub files: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Check {
    #[serde(default)]
    pub repair: bool,
    pub timeout: Option<Seconds>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// The indices that a start and perhaps a count stand for.
pub fn span(from: u64, count: Option<u64>) -> std::ops::Range<u64> {
    from..from.saturating_add(count.unwrap_or(u64::MAX))
}

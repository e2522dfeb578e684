//! The requests and answers that the library has no type for. Server and client share them.

use std::time::{Duration, SystemTime};

use schemars::JsonSchema;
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
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "f64", into = "f64")]
#[schemars(extend("minimum" = 0))]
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

/// A time, as RFC 3339 writes it.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(extend("format" = "date-time"))]
pub struct Moment(pub SystemTime);

impl TryFrom<String> for Moment {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let time: jiff::Timestamp = text.parse().map_err(|_| "a time is written as 2026-03-01T14:05:00Z")?;
        Ok(Self(time.into()))
    }
}

impl From<Moment> for String {
    /// In whole milliseconds, as entries have it.
    fn from(Moment(time): Moment) -> Self {
        format!(
            "{:.3}",
            jiff::Timestamp::try_from(time.max(SystemTime::UNIX_EPOCH)).unwrap_or(jiff::Timestamp::MAX)
        )
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ListFeeds {
    /// Whether to list the unfollowed feeds too.
    #[serde(default, deserialize_with = "flag")]
    pub all: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "CreateRequest")]
#[serde(deny_unknown_fields)]
pub struct Create {
    /// A local name of up to 128 bytes, which could not be taken for an id or a link.
    #[schemars(example = &"news")]
    pub name: String,
    #[serde(default)]
    pub private: bool,
    /// An identity to make the feed a member of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LinkOptions {
    /// Whether to leave the read key out.
    #[serde(default, deserialize_with = "flag")]
    pub blind: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Link")]
pub struct Linked {
    pub id: FeedId,
    pub link: Link,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "FollowRequest")]
#[serde(deny_unknown_fields)]
pub struct Follow {
    /// A name, an id, the start of an id, or a link. `name:NAME` is only a name.
    #[schemars(example = &"news")]
    pub feed: String,
    pub name: Option<String>,
    pub mode: Option<Mode>,
    pub tail: Option<u64>,
    #[serde(default)]
    pub witnesses: Vec<PeerId>,
    pub quorum: Option<usize>,
    /// In bytes. `null` lifts the feed's quota, while leaving the field out keeps it.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub quota: Option<Option<u64>>,
    /// For how long entries are kept. `null` is for ever, while leaving the field out changes nothing.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub keep: Option<Option<Seconds>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub files: Option<Files>,
}

/// Wraps any value in `Some`, so that a field that is `null` differs from one that is left out.
pub(super) fn present<'de, D: serde::Deserializer<'de>, T: Deserialize<'de>>(
    field: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(field).map(Some)
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Unfollow {
    #[serde(default, deserialize_with = "flag")]
    pub purge: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Unfollowed {
    pub id: FeedId,
    pub purged: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "SyncRequest")]
#[serde(deny_unknown_fields)]
pub struct Sync {
    pub length: Option<u64>,
    pub replicas: Option<usize>,
    pub timeout: Option<Seconds>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "SyncAllRequest")]
#[serde(deny_unknown_fields)]
pub struct SyncAll {
    pub replicas: Option<usize>,
    pub timeout: Option<Seconds>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct SyncedAll {
    pub feeds: Vec<FeedStatus>,
    pub failures: Vec<ApiError>,
}

/// Unknown parameters only get a warning, since the first release took none and ignored all.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Append {
    /// Appends only if the feed has this length.
    pub at: Option<u64>,
    /// The name of a bookmark to move in the same commit.
    #[schemars(length(max = 256))]
    pub bookmark: Option<String>,
    /// The value that the bookmark must have. Without this, the bookmark must not exist.
    pub bookmark_from: Option<String>,
    /// The bookmark's new value.
    #[schemars(length(max = 256))]
    pub bookmark_to: Option<String>,
    /// Whether the body is text, of which each line is an entry.
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "std::ops::Not::not")]
    pub lines: bool,
    /// The encoding of the lines, such as `windows-1252`, or `bytes`.
    pub encoding: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Appended {
    pub length: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Read {
    #[serde(default)]
    pub from: u64,
    pub count: Option<u64>,
    /// Reads only the last so many entries of the range.
    pub tail: Option<u64>,
    /// Gives only the entries that this node stored at this time or later.
    pub since: Option<Moment>,
    /// Gives only those that it stored before this time.
    pub until: Option<Moment>,
    #[serde(default, deserialize_with = "flag")]
    pub live: bool,
    /// Whether to give only the entries that are held here, and to fetch none.
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "std::ops::Not::not")]
    pub held: bool,
    /// Whether a reader of runs knows the frame that describes a file.
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "std::ops::Not::not")]
    pub files: bool,
    /// Whether a reader of runs wants the frame that says when they were stored.
    #[serde(default, deserialize_with = "flag", skip_serializing_if = "std::ops::Not::not")]
    pub times: bool,
    pub timeout: Option<Seconds>,
}

#[derive(Deserialize, JsonSchema)]
#[schemars(rename = "SubscribeRequest")]
#[serde(deny_unknown_fields)]
pub struct Subscribe {
    /// By default, all feeds that are followed now or later.
    pub feeds: Option<Vec<String>>,
    pub cursor: Option<Cursor>,
}

/// One entry of a subscription.
#[derive(Serialize, JsonSchema)]
pub struct SubscribedEntry {
    #[serde(flatten)]
    pub entry: Entry,
    /// This feed's `next` in the client's cursor. It is `index + 1`, unless this is a message that comes late.
    pub next: u64,
    /// Its digest there. A message that comes late has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<String>,
    /// Its `missed` there.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub missed: Vec<std::ops::Range<u64>>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RenameRequest")]
#[serde(deny_unknown_fields)]
pub struct Rename {
    pub name: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Deleted {
    pub id: FeedId,
}

/// One entry of a read.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Entry")]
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
    /// When this node stored it, unless an older release did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub received: Option<Moment>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ConnectRequest")]
#[serde(deny_unknown_fields)]
pub struct Connect {
    pub address: Address,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "OnePeer")]
pub struct Peer {
    pub peer_id: PeerId,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ImportKey {
    pub name: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ForceRequest")]
#[serde(deny_unknown_fields)]
pub struct Force {
    /// Must be true.
    #[serde(default)]
    pub force: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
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

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ExportRequest")]
#[serde(deny_unknown_fields)]
pub struct Export {
    #[serde(default)]
    pub feeds: Vec<String>,
    #[serde(default)]
    pub from: u64,
    pub count: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ClearRequest")]
#[serde(deny_unknown_fields)]
pub struct Clear {
    #[serde(default)]
    pub from: u64,
    pub count: Option<u64>,
    /// For an identity or a group, drops the disowned entries. It takes no count.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub disowned: bool,
    /// Whether to keep the entries, and drop only their files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub files: bool,
    #[serde(default)]
    pub force: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Cleared {
    pub cleared: u64,
    /// How many files something was dropped of, if any.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub files: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "CheckRequest")]
#[serde(deny_unknown_fields)]
pub struct Check {
    #[serde(default)]
    pub repair: bool,
    pub timeout: Option<Seconds>,
}

#[derive(Serialize, JsonSchema)]
pub struct Health {
    pub healthy: bool,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// The indices that a start and perhaps a count stand for.
pub fn span(from: u64, count: Option<u64>) -> std::ops::Range<u64> {
    from..from.saturating_add(count.unwrap_or(u64::MAX))
}

//! The requests and answers of the routes for files.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tine::{FeedId, FileInfo};

use super::types::Seconds;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Attach {
    pub name: String,
    /// By default it is guessed from the name.
    #[serde(rename = "type")]
    pub media_type: Option<String>,
    pub text: Option<String>,
    /// For a text that is too long for a query: the body starts with this many bytes of it, and the file follows.
    pub text_size: Option<usize>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Get {
    /// A member of the identity or group, by id or label.
    pub member: Option<String>,
    pub timeout: Option<Seconds>,
}

/// A file, and the entry that attaches it.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct AttachedFile {
    pub feed: FeedId,
    pub index: u64,
    pub disputed: bool,
    pub file: FileInfo,
}

/// The `ETag` of a file.
pub fn entity_tag(file: &FileInfo) -> String {
    format!("\"{}\"", blake3::Hash::from_bytes(file.blake3))
}

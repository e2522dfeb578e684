//! What the daemon and its clients agree on: the requests, answers and errors of the admin API.
//!
//! docs/admin-api.md describes it, and `daemon/routes` serves it.

mod error;
pub mod files;
pub mod framing;
pub mod group;
pub mod host;
pub mod identity;
pub mod prefix;
pub mod schemes;
pub mod types;
pub mod verdict;

pub use self::error::{About, ApiError, CODES, ErrorBody};

/// A header of every answer, which says what the daemon can do. The first release has none, which counts as 1.
pub const REVISION_HEADER: &str = "tine-revision";
pub const REVISION: u32 = 3;
/// A header of a backup: the size of its entries, for showing progress.
pub const ENTRY_BYTES_HEADER: &str = "tine-entry-bytes";

/// Whether `text` picked `feed` only as a start of its id that is so short that it may be a mistyped name.
pub fn is_short_prefix(text: &str, feed: tine::FeedId, name: Option<&str>) -> bool {
    let text = text.trim();
    text.len() < 8 && name != Some(text) && feed.to_string().starts_with(&text.to_ascii_lowercase())
}

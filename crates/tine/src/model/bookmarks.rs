//! Where the writers of an own feed have got to.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tine_store::Record;

/// The bookmarks of one feed, identity or group.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Bookmarks {
    /// The bookmarks, by name.
    pub bookmarks: BTreeMap<String, Bookmark>,
    /// The length at which the feed's last recovery ended, or 0. A bookmark with a smaller length may be out of
    /// date: its writer may have appended the entries in between, on a copy of the feed that was lost.
    pub recovered_length: u64,
}

/// One writer's place in its source.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Bookmark {
    /// The value that the writer set.
    pub value: String,
    /// The feed's length just after the append that set it, or 0 if it is inherited.
    pub length: u64,
    /// In an identity or a group, whether an earlier feed has set it. That feed's bookmarks tell if it is out of date.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub inherited: bool,
}

impl Bookmarks {
    /// Describes `bookmarks` to a writer of the feed with this `record`.
    pub(crate) fn of(record: &Record, bookmarks: Vec<tine_store::Bookmark>) -> Self {
        let describe = |bookmark: tine_store::Bookmark| {
            let inherited = !record.bookmarks().contains(&bookmark);
            (bookmark.name, Bookmark { value: bookmark.value, length: bookmark.length, inherited })
        };
        Self {
            bookmarks: bookmarks.into_iter().map(describe).collect(),
            recovered_length: record.authorship().map_or(0, |own| own.recovered),
        }
    }
}

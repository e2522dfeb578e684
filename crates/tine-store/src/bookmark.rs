//! Bookmarks: where a writer has got to in its source, stored in the same commit as the entries.

use std::sync::Arc;

use tine_feed::{AuthorKey, FeedId};
use tine_proto::pb;

/// How many bookmarks of each kind a feed keeps. The one that was moved longest ago goes first.
const MAX_LASTING: usize = 256;
const MAX_TEMPORARY: usize = 32;
/// Starts the name of a temporary bookmark. Temporary bookmarks cannot push out lasting ones.
const TEMPORARY: char = '~';

/// One writer's place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bookmark {
    /// The writer's name.
    pub name: String,
    /// The place, in the writer's own terms.
    pub value: String,
    /// The feed's length just after the append that set it.
    pub length: u64,
}

/// What must hold for an append to be made, and what changes with it.
#[derive(Clone, Debug, Default)]
pub struct AppendTerms {
    /// The length that the feed must have.
    pub at: Option<u64>,
    /// The bookmark that the append moves.
    pub bookmark: Option<BookmarkMove>,
    /// The identity or group that the append goes through. The feed must still be active in that identity, whose
    /// bookmarks then apply.
    pub through: Option<FeedId>,
    /// In a group with history, whether newcomers get their grant even if nothing else is appended.
    pub grants_to_newcomers: bool,
    /// In a group, the keys of this node's earlier feeds. A manager passes on what was granted to those too.
    pub earlier_keys: Vec<Arc<AuthorKey>>,
    /// The draft of the file that the append's one entry attaches.
    pub draft: Option<FeedId>,
}

/// Sets a bookmark, if the bookmark has the value that its writer expects.
#[derive(Clone, Debug)]
pub struct BookmarkMove {
    /// The bookmark's name.
    pub name: String,
    /// Its present value, or `None` if there must be none.
    pub from: Option<String>,
    /// Its new value.
    pub to: String,
}

impl BookmarkMove {
    pub(crate) fn expects_value_in(&self, bookmarks: &[Bookmark]) -> bool {
        bookmarks.iter().find(|bookmark| bookmark.name == self.name).map(|bookmark| &bookmark.value)
            == self.from.as_ref()
    }

    /// Sets the bookmark, and moves it to the end of the list. If its kind, temporary or lasting, is at its limit, the
    /// oldest of that kind goes. `length` is the feed's length with the new entries.
    pub(crate) fn apply(self, bookmarks: &mut Vec<Bookmark>, length: u64) {
        let Self { name, to, .. } = self;
        bookmarks.retain(|old| old.name != name);
        let is_same_kind =
            |other: &Bookmark| other.name.starts_with(TEMPORARY) == name.starts_with(TEMPORARY);
        let limit = if name.starts_with(TEMPORARY) { MAX_TEMPORARY } else { MAX_LASTING };
        if bookmarks.iter().filter(|other| is_same_kind(other)).count() >= limit
            && let Some(oldest) = bookmarks.iter().position(is_same_kind)
        {
            bookmarks.remove(oldest);
        }
        bookmarks.push(Bookmark { name, value: to, length });
    }
}

impl Bookmark {
    pub(crate) fn encode(&self) -> pb::StoredBookmark {
        pb::StoredBookmark { name: self.name.clone(), value: self.value.clone(), length: self.length }
    }

    pub(crate) fn decode(pb::StoredBookmark { name, value, length }: pb::StoredBookmark) -> Self {
        Self { name, value, length }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_pushes_out_only_its_own_oldest() {
        let mut bookmarks = Vec::new();
        let lasting = (0..=MAX_LASTING).map(|number| number.to_string());
        for name in lasting.chain((0..=MAX_TEMPORARY).map(|number| format!("~{number}"))) {
            BookmarkMove { name, from: None, to: String::new() }.apply(&mut bookmarks, 0);
        }
        assert_eq!(bookmarks.len(), MAX_LASTING + MAX_TEMPORARY);
        assert_eq!([&bookmarks[0].name, &bookmarks[MAX_LASTING].name], ["1", "~1"]);
    }
}

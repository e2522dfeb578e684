//! What links the record of a file to its entry, and finding the entries that attach files.
//!
//! A file gets a record when it is written here, when somebody opens it, or when its entry comes to a feed that
//! fetches all files. The record is followed, and counted against quotas, as its feed is.

use bytes::Bytes;
use tine_feed::{FILE_ENTRY_START, FeedId, FileMark, FileTag, Sealer};
use tine_identity::group::{Entry, Parser};

/// Where a file belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// The feed that the file is attached to.
    pub feed: FeedId,
    /// The entry that attaches the file.
    pub index: u64,
    /// The identity whose quota the feed shares, if any.
    pub identity: Option<FeedId>,
    /// Whether this node is the feed's author.
    pub is_own: bool,
    /// Whether the file's chunks were dropped on purpose, and so are fetched only for a reader.
    pub is_cleared: bool,
}

/// A file that has a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KnownFile {
    /// The feed that the file is attached to.
    pub feed: FeedId,
    /// The entry that attaches the file.
    pub index: u64,
    /// The id of the file's record.
    pub id: FeedId,
}

impl KnownFile {
    /// The keys between which the files of these entries lie.
    pub fn bounds(feed: FeedId, entries: std::ops::Range<u64>) -> std::ops::Range<Self> {
        let [start, end] = [entries.start, entries.end.max(entries.start)].map(|index| Self {
            feed,
            index,
            id: FeedId([0; 32]),
        });
        start..end
    }
}

/// Finds the tags in the stored entries of one feed. It needs no key.
pub struct TagFinder {
    mark: FileMark,
    sealer: Sealer,
    parser: Parser,
}

impl TagFinder {
    /// A finder for the entries of `feed`.
    pub fn new(feed: FeedId) -> Self {
        Self { mark: FileMark::of(feed), sealer: Sealer::new(feed, None), parser: Parser::new(feed) }
    }

    /// The tag by which `entry` identifies the file that it attaches, if it attaches one. The tag's place differs in a
    /// public entry, a private one and a group's message, so all three are tried.
    pub fn find(&self, index: u64, entry: &Bytes) -> Option<FileTag> {
        let in_private = || self.mark.tag_in(self.sealer.after_header(entry)?);
        let in_message = || match self.parser.parse(index, entry)? {
            Entry::Message(message) => self.mark.tag_in(message.after_header()),
            Entry::Grant(_) => None,
        };
        let in_public = entry.strip_prefix(FILE_ENTRY_START).and_then(|rest| self.mark.tag_in(rest));
        in_public.or_else(in_private).or_else(in_message)
    }
}

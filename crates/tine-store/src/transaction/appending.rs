//! An append by this node, and the bookmarks that move with it.

use std::sync::Arc;

use tine_feed::{AuthorKey, Batch, FeedId, MAX_PRIVATE_ENTRY_SIZE};
use tine_identity::group::MAX_MESSAGE_SIZE;

use super::Transaction;
use crate::{
    AppendTerms, Bookmark, BookmarkMove, Claim, Copies, Record, Refusal, Role,
    edit::{Failure, require},
};

/// How many entries are encrypted at a time.
const PIECE_LENGTH: usize = 1 << 14;

/// Splits a long batch whose entries are to be encrypted, since small entries grow to many times their size. Only then
/// is there a `size_limit`. A batch with an entry over it stays whole, so that it is refused before any of it is added.
fn pieces(batch: Batch, size_limit: Option<usize>) -> Vec<Batch> {
    if batch.len() <= PIECE_LENGTH
        || size_limit.is_none_or(|limit| batch.iter().any(|entry| entry.len() > limit))
    {
        return vec![batch];
    }
    let mut entries = batch.iter();
    let next_piece =
        || Batch::from_entries(entries.by_ref().take(PIECE_LENGTH)).ok().filter(|piece| !piece.is_empty());
    std::iter::from_fn(next_piece).collect()
}

impl Transaction<'_> {
    /// Checks `terms`, encrypts the batch if the feed is a group's, and adds it. In the same step, the bookmark moves,
    /// and a file that was written beforehand (the draft) is attached. The head is signed later, once for all appends.
    pub(super) fn append(
        &mut self,
        id: FeedId,
        key: Arc<AuthorKey>,
        batch: Batch,
        terms: AppendTerms,
    ) -> Result<(), Failure> {
        let edit = self.existing(id)?;
        edit.check_append(&key, &terms)?;
        let group = edit.record.group();
        let size_limit =
            group.map(|_| MAX_MESSAGE_SIZE).or(edit.record.read_key().map(|_| MAX_PRIVATE_ENTRY_SIZE));
        if let Some(identity) = terms.through {
            let is_active = self.membership(identity, id).is_some_and(|member| member.is_reader());
            require(is_active, Refusal::NotMember(identity))?;
        }
        if let Some(bookmark) = &terms.bookmark {
            require(bookmark.expects_value_in(&self.bookmarks(id, terms.through)), Refusal::BookmarkMoved)?;
        }
        let tag = self.tag_for_append(id, &batch, terms.draft)?;
        let mut is_empty = true;
        for piece in pieces(batch, size_limit) {
            let entries = match group {
                Some(group) => self.seal_for_group(group, &key, piece, &terms, tag)?,
                None => piece,
            };
            is_empty &= entries.is_empty();
            self.existing(id)?.append(entries, tag)?;
        }
        // The append was made only to give newcomers a grant, and none needed one.
        if terms.grants_to_newcomers && is_empty {
            return Ok(());
        }
        let edit = self.existing(id)?;
        let is_first_after_restore = edit.record.copies() == Copies::BackedUp && !is_empty;
        let length = edit.record.log.outline.length();
        self.raise_tally(id)?;
        self.unsigned.insert(id, key);
        if is_first_after_restore {
            self.mark_as_only_copy(id);
        }
        if let Some(bookmark) = terms.bookmark {
            self.move_bookmark(id, &bookmark, length);
        }
        if let Some((draft, tag)) = terms.draft.zip(tag) {
            self.finish_draft(draft, id, length - 1, tag);
        }
        Ok(())
    }

    /// Clears [`Copies::BackedUp`], which keeps the node from signing unasked. By appending to a restored feed, the
    /// user says that no other copy of this home is in use. So the mark is also cleared on the roster and the other own
    /// feeds of the feed's identities.
    fn mark_as_only_copy(&mut self, id: FeedId) {
        let is_member_or_directory = |claim: &&Claim| matches!(claim.role, Role::Member(_) | Role::Directory);
        let roots: Vec<FeedId> = self.peek(id, |record| {
            record.claims().iter().filter(is_member_or_directory).map(|claim| claim.identity).collect()
        });
        let mut feeds = Vec::new();
        for root in roots {
            if let Some(identity) = self.peek(root, |record| record.identity().cloned()) {
                feeds.extend(identity.own.iter().copied().chain(identity.roster));
            }
        }
        for feed in feeds.into_iter().chain([id]) {
            if let Some(Ok(own)) = self.load(feed).map(Record::authorship_mut)
                && own.copies == Copies::BackedUp
            {
                own.copies = Copies::None;
            }
        }
    }

    /// The bookmarks that an append to `id` sees: the feed's own, and those of the identity that it goes `through`.
    fn bookmarks(&self, id: FeedId, through: Option<FeedId>) -> Vec<Bookmark> {
        let of_feed = |id| self.peek(id, |record| record.bookmarks().to_vec());
        match through {
            Some(identity) => {
                self.peek(identity, |root| self.peek(id, |feed| feed.bookmarks_through(root, of_feed)))
            }
            None => of_feed(id),
        }
    }

    /// Moves the bookmark in the feed, and in the root of each identity in which the feed is active. The root's copy
    /// lets a writer go on in the next feed after this one is pinned.
    fn move_bookmark(&mut self, id: FeedId, bookmark: &BookmarkMove, length: u64) {
        let is_active =
            |&identity: &FeedId| self.membership(identity, id).is_some_and(|member| member.is_reader());
        let identities: Vec<FeedId> = self.peek(id, |record| record.member_of().filter(is_active).collect());
        for record_id in identities.into_iter().chain([id]) {
            if let Some(Ok(feed)) = self.load(record_id).map(Record::feed_mut) {
                bookmark.clone().apply(&mut feed.bookmarks, length);
            }
        }
    }
}

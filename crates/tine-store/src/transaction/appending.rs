//! An append by this node, and the bookmarks that move with it.

use std::sync::Arc;

use tine_feed::{AuthorKey, Batch, FeedId};

use super::Transaction;
use crate::{
    AppendTerms, Bookmark, BookmarkMove, Claim, Copies, Record, Refusal, Role,
    edit::{Failure, require},
};

impl Transaction<'_> {
    pub(super) fn append(
        &mut self,
        id: FeedId,
        key: Arc<AuthorKey>,
        batch: Batch,
        terms: AppendTerms,
    ) -> Result<(), Failure> {
        let edit = self.existing(id)?;
        edit.check_append(&key, &terms)?;
        let (group, draft) = (edit.record.group(), terms.draft);
        if let Some(identity) = terms.through {
            let is_active = self.membership(identity, id).is_some_and(|member| member.is_reader());
            require(is_active, Refusal::NotMember(identity))?;
        }
        if let Some(bookmark) = &terms.bookmark {
            require(bookmark.starts_right(&self.bookmarks(id, terms.through)), Refusal::BookmarkMoved)?;
        }
        let tag = self.tag_for_append(id, &batch, draft)?;
        let batch = match group {
            Some(group) => self.seal_for_group(group, &key, batch, &terms, tag)?,
            None => batch,
        };
        if terms.welcomes && batch.is_empty() {
            return Ok(());
        }
        let mut edit = self.existing(id)?;
        let is_first_after_restore = edit.record.copies() == Copies::BackedUp && !batch.is_empty();
        edit.append(batch, tag)?;
        let length = edit.record.log.outline.length();
        self.raise_tally(id)?;
        self.unsigned.insert(id, key);
        if is_first_after_restore {
            self.take_for_only_copy(id);
        }
        if let Some(bookmark) = terms.bookmark {
            self.move_bookmark(id, &bookmark, length);
        }
        if let Some((draft, tag)) = draft.zip(tag) {
            self.finish_draft(draft, id, length - 1, tag);
        }
        Ok(())
    }

    /// The user has appended to a restored feed, and so takes this home for the only one at work. That holds for the
    /// roster and the other own feeds of its identities too.
    fn take_for_only_copy(&mut self, id: FeedId) {
        let is_part = |claim: &&Claim| matches!(claim.role, Role::Member(_) | Role::Directory);
        let roots: Vec<FeedId> =
            self.peek(id, |it| it.claims().iter().filter(is_part).map(|it| it.identity).collect());
        let identities = roots.into_iter().filter_map(|root| self.peek(root, |it| it.identity().cloned()));
        let parts: Vec<FeedId> =
            identities.flat_map(|it| it.own.clone().into_iter().chain(it.roster)).collect();
        for feed in parts.into_iter().chain([id]) {
            if let Some(Ok(own)) = self.load(feed).map(Record::authorship_mut)
                && own.copies == Copies::BackedUp
            {
                own.copies = Copies::None;
            }
        }
    }

    fn bookmarks(&self, id: FeedId, through: Option<FeedId>) -> Vec<Bookmark> {
        let of_feed = |id| self.peek(id, |record| record.bookmarks().to_vec());
        match through {
            Some(identity) => {
                self.peek(identity, |root| self.peek(id, |feed| feed.bookmarks_through(root, of_feed)))
            }
            None => of_feed(id),
        }
    }

    /// Each identity in which the feed is active has the bookmark too, and so keeps it when the feed is pinned.
    fn move_bookmark(&mut self, id: FeedId, bookmark: &BookmarkMove, length: u64) {
        let is_active = |&identity: &FeedId| self.membership(identity, id).is_some_and(|it| it.is_reader());
        let identities: Vec<FeedId> = self.peek(id, |record| record.member_of().filter(is_active).collect());
        for owner in identities.into_iter().chain([id]) {
            if let Some(Ok(feed)) = self.load(owner).map(Record::feed_mut) {
                bookmark.clone().apply(&mut feed.bookmarks, length);
            }
        }
    }
}

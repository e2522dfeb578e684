//! All followed [second records](PinnedBranch). They are few, and never sleep.

use std::{collections::BTreeMap, sync::Arc};

use tine_feed::FeedId;
use tine_store::Record;

use crate::{context::Context, feed::PinnedBranch, feeds::Feeds};

#[derive(Default)]
pub(crate) struct Branches(BTreeMap<FeedId, PinnedBranch>);

impl Branches {
    pub(crate) fn get(&self, id: FeedId) -> Option<&PinnedBranch> {
        self.0.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: FeedId) -> Option<&mut PinnedBranch> {
        self.0.get_mut(&id)
    }

    /// Applies `update` to a branch, and then lets the branch act on the result.
    pub(crate) fn with_branch(
        &mut self,
        cx: &mut Context,
        id: FeedId,
        update: impl FnOnce(&mut PinnedBranch, &mut Context),
    ) {
        if let Some(branch) = self.0.get_mut(&id) {
            update(branch, cx);
            branch.advance(cx);
        }
    }

    pub(crate) fn advance_all(&mut self, cx: &mut Context) {
        self.0.values_mut().for_each(|branch| branch.advance(cx));
    }

    /// Takes in a commit: drops a branch that was unfollowed or purged, updates one that goes on, and starts a new
    /// one. `record` is `None` unless the branch is followed now.
    pub(crate) fn stored(&mut self, cx: &mut Context, id: FeedId, record: Option<Arc<Record>>) {
        let is_still_followed =
            |branch: &PinnedBranch| record.as_ref().is_some_and(|new| new.is_same_copy(branch.record()));
        if self.0.get(&id).is_some_and(|branch| !is_still_followed(branch)) {
            self.0.remove(&id);
            // Drop all of the branch's entries that have come only in part.
            cx.partials.prune(id, cx.now, |_| true);
        }
        let Some(record) = record else { return };
        if self.0.contains_key(&id) {
            return self.with_branch(cx, id, |branch, cx| branch.stored(cx, record));
        }
        let branch = PinnedBranch::new(cx, record);
        // Have `catch_up` tell the new branch what each peer holds.
        cx.news_for_branches.extend(cx.sessions.keys().map(|&session| (branch.feed(), session)));
        self.0.insert(id, branch);
        self.with_branch(cx, id, |_, _| ());
    }

    /// Updates each branch with what peers have lately said about its feed.
    pub(crate) fn catch_up(&mut self, cx: &mut Context, feeds: &mut Feeds) {
        for (id, session) in std::mem::take(&mut cx.news_for_branches) {
            let Some(feed) = feeds.wake(id) else { continue };
            for branch in self.0.values_mut().filter(|branch| branch.feed() == id) {
                branch.hear(feed, session);
                branch.advance(cx);
            }
        }
    }
}

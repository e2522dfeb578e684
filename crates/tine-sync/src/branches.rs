//! All followed [second records](Branch). They are few, and never sleep.

use std::{collections::BTreeMap, sync::Arc};

use tine_feed::FeedId;
use tine_store::Record;

use crate::{context::Context, feed::Branch, feeds::Feeds};

#[derive(Default)]
pub(crate) struct Branches(BTreeMap<FeedId, Branch>);

impl Branches {
    pub(crate) fn get(&self, id: FeedId) -> Option<&Branch> {
        self.0.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: FeedId) -> Option<&mut Branch> {
        self.0.get_mut(&id)
    }

    /// Tells a branch something, and lets it act on all that it then knows.
    pub(crate) fn tell(
        &mut self,
        cx: &mut Context,
        id: FeedId,
        tell: impl FnOnce(&mut Branch, &mut Context),
    ) {
        if let Some(branch) = self.0.get_mut(&id) {
            tell(branch, cx);
            branch.advance(cx);
        }
    }

    pub(crate) fn advance_all(&mut self, cx: &mut Context) {
        self.0.values_mut().for_each(|branch| branch.advance(cx));
    }

    /// Takes in a commit. `record` is `None` unless the branch is still followed.
    pub(crate) fn stored(&mut self, cx: &mut Context, id: FeedId, record: Option<Arc<Record>>) {
        let goes_on = |branch: &Branch| record.as_ref().is_some_and(|it| it.is_same_copy(branch.record()));
        if self.0.get(&id).is_some_and(|branch| !goes_on(branch)) {
            self.0.remove(&id);
            cx.partials.prune(id, cx.now, |_| true);
        }
        let Some(record) = record else { return };
        if self.0.contains_key(&id) {
            return self.tell(cx, id, |branch, cx| branch.stored(cx, record));
        }
        let branch = Branch::new(cx, record);
        cx.heard.extend(cx.sessions.keys().map(|&session| (branch.feed(), session)));
        self.0.insert(id, branch);
        self.tell(cx, id, |_, _| ());
    }

    /// Passes on what peers have said of the feeds that have branches.
    pub(crate) fn catch_up(&mut self, cx: &mut Context, feeds: &mut Feeds) {
        for (id, session) in std::mem::take(&mut cx.heard) {
            let Some(feed) = feeds.wake(id) else { continue };
            for branch in self.0.values_mut().filter(|branch| branch.feed() == id) {
                branch.hear(feed, session);
                branch.advance(cx);
            }
        }
    }
}

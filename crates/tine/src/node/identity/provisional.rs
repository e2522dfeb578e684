//! A join or a recovery follows its identity while it waits, and undoes that if it fails. It must not undo what another
//! call has come to rely on meanwhile.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use tine_feed::FeedId;

/// The follows that may still be undone.
#[derive(Default)]
pub(crate) struct ProvisionalFollows(Mutex<Vec<(FeedId, Weak<()>)>>);

/// One call's right to undo its follow.
pub(super) struct Provisional(Arc<()>);

impl ProvisionalFollows {
    /// For a call that may have to undo its follow. It also relies on that of any earlier call.
    pub(super) fn begin(&self, identity: FeedId) -> Provisional {
        let right = Arc::new(());
        self.make_final(identity);
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push((identity, Arc::downgrade(&right)));
        Provisional(right)
    }

    /// Takes the right to undo their follow of `feed` from all calls that are under way.
    pub(crate) fn make_final(&self, feed: FeedId) {
        let mut follows = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        follows.retain(|(followed, right)| *followed != feed && right.strong_count() > 0);
    }
}

impl Provisional {
    pub(super) fn may_be_undone(&self) -> bool {
        Arc::weak_count(&self.0) > 0
    }
}

//! A first-come, first-served queue in which each feed stands at most once.

use std::collections::{BTreeSet, VecDeque};

use tine_feed::FeedId;

#[derive(Default)]
pub(crate) struct FeedQueue {
    order: VecDeque<FeedId>,
    members: BTreeSet<FeedId>,
}

impl FeedQueue {
    pub(crate) fn push(&mut self, feed: FeedId) {
        if self.members.insert(feed) {
            self.order.push_back(feed);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<FeedId> {
        let feed = self.order.pop_front()?;
        self.members.remove(&feed);
        release_spare_room(&mut self.order);
        Some(feed)
    }

    pub(crate) fn contains(&self, feed: FeedId) -> bool {
        self.members.contains(&feed)
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }
}

/// Shrinks a mostly empty queue. A queue that once held every feed would otherwise keep that memory for good.
pub(crate) fn release_spare_room<T>(queue: &mut VecDeque<T>) {
    if queue.capacity() > 4 * queue.len().max(256) {
        queue.shrink_to(2 * queue.len());
    }
}

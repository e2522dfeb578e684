//! What follows from commits: feeds that come and go, and room in the quotas.

use std::cmp::Reverse;

use tine_proto::Shard;
use tine_store::{Refusal, Update};

use super::Replicator;
use crate::{
    feed::Feed,
    files,
    quota::{Quotas, Shortage},
};

impl Replicator {
    /// Takes in a commit: ends the feeds that were unfollowed or purged, updates those that go on, and starts and
    /// offers those that are newly followed.
    pub(super) fn stored(&mut self, updates: Vec<Update>) {
        let mut shards_may_differ = false;
        // Update the ledger for all feeds first, since one feed may fetch into the room that another has freed.
        for Update { feed, new, .. } in &updates {
            self.cx.ledger.note_stored(*feed, new.as_deref());
        }
        for Update { feed: id, old, new } in updates {
            let [was_whole, is_whole] =
                [&old, &new].map(|record| record.as_ref().is_some_and(|it| it.is_whole_file()));
            if was_whole != is_whole
                && let Some(file) = new.iter().chain(&old).find_map(|record| record.as_file())
                && let Some(feed) = self.feeds.wake(file.feed)
            {
                feed.announce_files(&mut self.cx);
            }
            let is_branch = new.iter().chain(&old).any(|record| record.as_branch().is_some());
            let record = new.filter(|record| record.followed);
            if is_branch {
                self.branches.stored(&mut self.cx, id, record);
                continue;
            }
            // A purge and a new follow may have fallen into one commit.
            let has_ended =
                |feed: &mut Feed| record.as_ref().is_none_or(|record| !feed.record().is_same_copy(record));
            if self.feeds.wake(id).is_some_and(has_ended)
                && let Some(feed) = self.feeds.remove(id)
            {
                if !feed.record().is_file() {
                    self.watchers.note_unfollowed(&mut self.cx, id);
                }
                self.cx.awaiting_room.take_if(|(record, _)| *record == id);
                feed.leave(&mut self.cx);
                shards_may_differ = true;
            }
            let Some(record) = record else { continue };
            if self.feeds.get(id).is_some() {
                // Modes are ordered by how much they fetch. A file that is now wanted more is offered to peers.
                let is_newly_wanted = old.is_some_and(|old| old.mode < record.mode);
                self.with_feed(id, |feed, cx| feed.stored(cx, record));
                if is_newly_wanted {
                    files::offer(&mut self.cx, &self.feeds, id);
                }
                continue;
            }
            // The feed or file is newly followed. A file is only offered, and takes no part in gossip.
            self.cx.revision += 1;
            let mut feed = Feed::new(&mut self.cx, record);
            if feed.record().is_file() {
                self.feeds.insert(feed);
                files::offer(&mut self.cx, &self.feeds, id);
                continue;
            }
            feed.introduce(&mut self.cx, self.gossip.remembered(id), self.gossip.fork_source(id));
            self.feeds.insert(feed);
            self.watchers.review_soon(&self.cx);
            shards_may_differ |= self.cx.is_in_shards && !self.gossip.shards().contains(Shard::of(id));
        }
        self.most_feeds = self.most_feeds.max(self.feeds.len());
        if shards_may_differ {
            self.gossip.resubscribe(&mut self.cx, &self.feeds);
        }
    }

    /// Counts all records anew, since what counts depends on which quotas there are, and lets each feed act on them.
    pub(super) fn set_quotas(&mut self, quotas: Quotas) {
        self.cx.ledger.set_quotas(quotas);
        for record in self.cx.store.records(..) {
            self.cx.ledger.note_stored(record.id, Some(&record));
        }
        self.for_feeds_where(
            |_| true,
            |feed, cx| {
                cx.wake_waiters(feed.record().id);
                feed.advance(cx);
            },
        );
        self.branches.advance_all(&mut self.cx);
    }

    /// Tells each feed of the last batch how its changes ended. `outcomes` is empty if the batch was lost.
    pub(super) fn written(&mut self, outcomes: &[Result<u64, Refusal>]) {
        for (feed, outcome) in self.cx.writes.finish(outcomes) {
            if outcome.is_final() {
                self.cx.ledger.release_unused(feed);
            }
            self.branches.with_branch(&mut self.cx, feed, |branch, cx| branch.written(cx, outcome));
            self.with_feed(feed, |feed, cx| feed.written(cx, outcome));
        }
    }

    /// Finds room for a tail. Entries that no tail needs are dropped first. If there are none, the largest other
    /// tail that can spare its oldest entries drops them.
    pub(super) fn make_room_for(&mut self, shortage: Shortage) {
        let mut has_freed_some = false;
        let mut tails = Vec::new();
        self.for_feeds_where(
            |slot| slot.summary().keeps_tail,
            |feed, cx| {
                if cx.ledger.can_ease(feed.record().id, shortage) {
                    has_freed_some |= feed.evict_spare_entries(cx);
                    tails.push((Reverse(feed.record().log.bytes), feed.record().id));
                }
            },
        );
        if has_freed_some {
            return;
        }
        tails.sort();
        for (_, tail) in tails.into_iter().filter(|(_, tail)| *tail != shortage.feed) {
            if self.feeds.wake(tail).is_some_and(|tail| tail.yield_room(&mut self.cx, shortage)) {
                break;
            }
        }
    }
}

//! Writing to a node's store, with the promises checked each time. Commits take time, and are lost in a kill.

use tine_feed::FeedId;
use tine_store::{AuthorOp, Change, Update};
use tine_sync::Input;

use super::World;
use crate::promises::Commit;

impl World {
    /// Commits for the user of a running node.
    pub fn commit(&mut self, node: usize, changes: Vec<Change>) {
        let updates = self.store(node, changes).updates;
        self.input(node, Input::Stored(updates));
        self.promises.check_step(node, &self.nodes, self.now);
    }

    /// Commits what the state machine last asked for.
    pub fn finish_commit(&mut self, node: usize) {
        if let Some(changes) = self.nodes[node].committing.take() {
            let commit = self.checked_commit(node, changes, true);
            self.input(node, Input::Stored(commit.updates));
            self.input(node, Input::Written(commit.outcomes));
        }
    }

    /// Commits without telling the state machine.
    pub fn store(&mut self, node: usize, changes: Vec<Change>) -> tine_store::Commit {
        self.checked_commit(node, changes, false)
    }

    fn checked_commit(
        &mut self,
        node: usize,
        changes: Vec<Change>,
        is_automatic: bool,
    ) -> tine_store::Commit {
        self.trace(node, || format!("commits, by itself: {is_automatic}: {changes:?}"));
        let this = &mut self.nodes[node];
        let before: Vec<_> = this.store.reader().records(..).collect();
        let is_forced = changes.iter().any(|it| {
            matches!(it, Change::Record(_, tine_store::Op::Author(AuthorOp::Unlock { force: true })))
        });
        let commit = this.store.commit(changes).unwrap();
        self.traffic.commits += 1;
        this.home.tally = this.store.reader().tally();
        let updates = &commit.updates;
        let is_purged = |it: &&Update| {
            it.old.as_ref().is_some_and(|old| it.new.as_ref().is_none_or(|new| !new.is_same_copy(old)))
        };
        let purged: Vec<FeedId> = updates.iter().filter(is_purged).map(|update| update.feed).collect();
        let seen = Commit {
            node,
            now: self.now,
            is_automatic,
            is_forced: is_forced && !is_automatic,
            purged,
            before,
            updates,
        };
        self.promises.check_commit(&seen, &self.nodes, &self.stories);
        commit
    }
}

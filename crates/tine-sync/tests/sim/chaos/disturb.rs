//! One random thing that a user, a cheat or bad luck does.

use std::{ops::Range, time::Duration};

use rand::RngExt;
use tine_feed::{FeedId, Quorum};
use tine_proto::Indices;
use tine_store::{AuthorOp, Change, FeedOp, FollowUpdate, LogOp, Mode, RecoveryCause};
use tine_sync::{DemandId, Input, Quotas};

use super::{LENGTH, Run};
use crate::{home::Backup, world::Node};

impl Run {
    pub(super) fn disturb(&mut self) {
        let [anyone, other] = [(); 2].map(|()| self.below(self.world.nodes.len()));
        // The author and the witnesses have the most to lose, so they are picked more often.
        let node = match self.below(4) {
            0 => self.author(),
            1 => 1,
            _ => self.below(self.honest.end),
        };
        if self.owner.is_some() && self.below(5) == 0 {
            return self.disturb_identity(node);
        }
        let feed = [self.sound.feed(), self.forked][self.below(2)];
        match self.below(100) {
            0..18 => self.world.connect(anyone, other),
            18..28 => self.world.connect(node, other),
            28..33 => self.world.isolate(anyone),
            33..36 => self.partition(other),
            36..48 => {
                let count = self.below(11) as u64 + 1;
                self.world.write(self.author(), &self.sound, count);
            }
            48..55 => self.cheat(),
            55 => self.delete_and_import(),
            56..64 => self.change_following(node, feed),
            64..69 => self.purge(node, feed),
            69..72 => self.clear(node, feed),
            72 => self.count_replicas(),
            73 => self.sync(node, feed),
            74..77 => self.read(node, feed),
            77..80 => self.export(anyone, feed),
            80..84 => self.import(node),
            84..86 => self.world.restart(anyone),
            86..91 => _ = self.backups.insert(node, self.world.nodes[node].home.backup()),
            91..98 => self.stop_and_start(node),
            98 => self.hand_over(node),
            _ => self.world.change(self.author(), self.sound.feed(), AuthorOp::Unlock { force: true }),
        }
    }

    pub(super) fn below(&mut self, end: usize) -> usize {
        self.world.dice.random_range(0..end)
    }

    pub(super) fn any_following(&mut self) -> FollowUpdate {
        let tail = [0, 1, 10, 40][self.below(4)];
        let mode =
            [Mode::Sparse { tail }, Mode::Sparse { tail }, Mode::Witness, Mode::Full][self.below(6).min(3)];
        let witnesses: Vec<_> = self.cosigners.iter().map(|&node| self.world.id(node)).collect();
        let required = self.below(3) + 1;
        let quorum = match Quorum::new(witnesses, required) {
            Ok(quorum) if self.below(3) == 0 => Some(quorum),
            _ => None,
        };
        let quota = self.any_quota();
        FollowUpdate { mode: Some(mode), quorum: Some(quorum), quota: Some(quota), ..Default::default() }
    }

    fn any_quota(&mut self) -> Option<u64> {
        [300, 1500, 25_000, 70_000].get(self.below(12)).copied()
    }

    pub(super) fn any_range(&mut self) -> Range<u64> {
        let start = [0, self.below(60) as u64][self.below(2)];
        start..start + [1, 5, 30, LENGTH][self.below(4)]
    }

    fn partition(&mut self, first_of_the_others: usize) {
        for node in 0..first_of_the_others {
            for (link, peer) in self.world.nodes[node].links.clone() {
                if peer >= first_of_the_others {
                    self.world.cut(node, link);
                }
            }
        }
    }

    fn cheat(&mut self) {
        let (which, count) = (self.below(self.cheats.len()), self.below(11) as u64 + 1);
        let (node, story) = &self.cheats[which];
        self.world.change(*node, self.forked, AuthorOp::Unlock { force: true });
        self.world.write(*node, story, count);
    }

    /// One of the cheat's devices deletes its feed, and gets the key again.
    fn delete_and_import(&mut self) {
        let which = self.below(self.cheats.len());
        let node = self.cheats[which].0;
        self.world.change(node, self.forked, AuthorOp::Delete);
        self.world.own(node, self.forked, Some(RecoveryCause::Imported));
    }

    /// Changes the mode, the quorum or the quota, or all three.
    fn change_following(&mut self, node: usize, feed: FeedId) {
        let all = self.any_following();
        let following = match self.below(5) {
            0 => FollowUpdate { mode: all.mode, ..Default::default() },
            1 => FollowUpdate { quorum: all.quorum, ..Default::default() },
            2 => FollowUpdate { quota: all.quota, ..Default::default() },
            _ => all,
        };
        self.world.change(node, feed, FeedOp::Follow(following));
    }

    pub(super) fn purge(&mut self, node: usize, feed: FeedId) {
        let unfollow = Change::new(feed, FeedOp::Unfollow { purge: self.below(4) > 0 });
        let follow = Change::new(feed, FeedOp::Follow(self.any_following()));
        let commits = match self.below(3) {
            0 => vec![vec![unfollow]],
            1 => vec![vec![unfollow], vec![follow]],
            _ => vec![vec![unfollow, follow]],
        };
        for changes in commits {
            self.world.commit(node, changes);
        }
    }

    /// An author clears only what the state machine says that others have.
    fn clear(&mut self, node: usize, feed: FeedId) {
        let range = self.any_range();
        let Some(record) = self.world.nodes[node].store.reader().record(feed) else { return };
        if record.is_own() {
            let (poll, held) = self.poll(node, feed);
            let runs = record
                .log
                .held
                .overlapping(&range)
                .map(|run| run.start.max(range.start)..run.end.min(range.end));
            let entries: Indices = runs.collect();
            let report = self.world.nodes[node].replicator.report(feed);
            if report.first_without_copy(entries.clone(), poll).is_some() {
                return;
            }
            let elsewhere: Indices = held.into_iter().flatten().collect();
            let only_here = entries.iter().find_map(|run| elsewhere.gaps(run).next());
            assert!(only_here.is_none(), "only a real copy counts: the last of {only_here:?} was cleared");
        }
        self.world.change(node, feed, LogOp::Clear(range));
    }

    fn count_replicas(&mut self) {
        let (author, feed) = (self.author(), self.sound.feed());
        let length = self.below(30) as u64 + 1;
        let (poll, held) = self.poll(author, feed);
        let counted = self.world.nodes[author].replicator.report(feed).copies(length, poll);
        let real = held.iter().filter(|held| held.gaps(&(0..length)).next().is_none()).count();
        assert!(counted <= real, "only a real copy counts: {counted} were counted, of {real}");
    }

    /// What `sync` waits for is no less than some peer had when it was called.
    fn sync(&mut self, node: usize, feed: FeedId) {
        let length = |it: &Node| it.store.reader().record(feed).map_or(0, |record| record.length());
        let lengths: Vec<_> = self.world.nodes.iter().map(|it| (it.key.id(), length(it))).collect();
        let (poll, _) = self.poll(node, feed);
        let report = self.world.nodes[node].replicator.report(feed);
        let had =
            lengths.iter().filter(|(id, _)| report.peers.iter().any(|it| it.connected && it.peer == *id));
        if let Some((goal, least)) = report.longest_offer(poll).zip(had.map(|(_, length)| *length).min()) {
            assert!(goal >= least, "sync claims only what it has heard: {goal} of {least}");
        }
    }

    /// Asks the peers of `node`, and waits a while. Gives what each other node has held meanwhile.
    fn poll(&mut self, node: usize, feed: FeedId) -> (u64, Vec<Indices>) {
        let held =
            self.world.nodes.iter().map(|it| it.store.reader().record(feed).map(|it| it.log.held.clone()));
        self.world.promises.watched = Some((feed, held.map(Option::unwrap_or_default).collect()));
        let poll = self.world.nodes[node].replicator.poll_peers(self.world.now);
        self.world.drain(node);
        let patience = self.below(2000) as u64;
        self.world.run_for(Duration::from_millis(patience));
        let (_, mut held) = self.world.promises.watched.take().unwrap();
        held.remove(node);
        (poll, held)
    }

    /// A reader that never gives up.
    fn read(&mut self, node: usize, feed: FeedId) {
        let range = self.any_range();
        self.demand(node, feed, range);
    }

    pub(super) fn demand(&mut self, node: usize, feed: FeedId, range: Range<u64>) {
        self.demands += 1;
        self.world.input(node, Input::Demand(feed, DemandId(self.demands), range));
    }

    pub(super) fn export(&mut self, node: usize, feed: FeedId) {
        if self.world.nodes[node].store.reader().record(feed).is_some() {
            let range = [0..LENGTH, self.any_range()][self.below(2)].clone();
            self.bundles.push(self.world.export(node, feed, range));
        }
    }

    /// Imports one of the bundles made so far, which may be cut off.
    fn import(&mut self, node: usize) {
        if !self.bundles.is_empty() {
            let which = self.below(self.bundles.len());
            let mut bundle = self.bundles[which].clone();
            bundle.items.truncate(self.below(8) + 1);
            self.world.import(node, &bundle);
        }
    }

    /// While the node is down, it may lose its store, get an older one, or be given other options.
    fn stop_and_start(&mut self, node: usize) {
        match self.below(2) {
            0 => self.world.stop(node),
            _ => self.world.kill(node),
        }
        let (mut is_new_node, mut has_lost_all) = (false, false);
        match (self.below(10), self.backups.get(&node)) {
            (0..5, Some(backup)) => self.world.restore(node, backup),
            (5, Some(backup)) => self.world.restore(node, &backup.without_journal()),
            (0 | 6, _) => {
                self.world.restore(node, &Backup::default());
                has_lost_all = true;
            }
            (7, _) => is_new_node = true,
            (8, _) => {
                self.world.nodes[node].config.quotas =
                    Quotas { feed: self.any_quota(), store: self.any_quota() };
            }
            _ => _ = self.backups.insert(node, self.world.nodes[node].home.backup()),
        }
        self.world.start(node, is_new_node);
        if has_lost_all {
            for feed in [self.sound.feed(), self.forked] {
                self.change_following(node, feed);
            }
        }
    }

    /// Moves the sound feed to another device.
    fn hand_over(&mut self, heir: usize) {
        if heir != self.author() {
            self.world.promises.author.as_mut().unwrap().hand_over(heir, &self.world.nodes, self.world.now);
            self.world.own(heir, self.sound.feed(), Some(RecoveryCause::Imported));
        }
    }
}

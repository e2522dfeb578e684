//! A fork that was shown is proven, once its holders can reach each other.

use std::time::Duration;

use tine_feed::tree::Checkpoint;
use tine_store::Record;

use super::Run;
use crate::history::Story;

/// Long enough for announcements that were lost to be repeated.
const HOURS: Duration = Duration::from_secs(3 * 3600);

impl Run {
    /// Whether `node` has the labels to show that `head` is not a prefix of its own.
    fn can_refute(&self, node: usize, head: Checkpoint) -> bool {
        let stored = self.world.nodes[node].store.reader().feed(self.forked).unwrap();
        stored.checkpoint_at(head.length).is_some_and(|ours| ours != head)
    }

    /// The longest head that a follower was shown, unless that is on its own branch.
    fn longest_other_head(&self, node: usize, record: &Record) -> Option<Checkpoint> {
        let shown = self.world.promises.shown.get(&(node, self.forked))?;
        let longest = shown.iter().map(|shown| shown.head).max()?;
        let is_on_its_branch =
            longest.length <= record.length() && Story::of(&self.world.stories, record).has(longest);
        (!is_on_its_branch).then_some(longest)
    }

    /// If `all_are_connected`, the heads that followers were merely shown count too.
    pub(super) fn await_one_proof(&mut self, all_are_connected: bool) {
        let (followers, feed) = (self.followers(self.forked), self.forked);
        let is_refuted = |head| followers.iter().any(|(node, _)| self.can_refute(*node, head));
        let is_provable = followers.iter().any(|(node, record)| {
            record.fork().is_some()
                || is_refuted(record.checkpoint())
                || all_are_connected && self.longest_other_head(*node, record).is_some_and(is_refuted)
        });
        if !is_provable {
            return;
        }
        let agreed = self.world.run_until(HOURS, |world| {
            // A roster that comes meanwhile can end a node's following.
            let records =
                followers.iter().map(|(node, _)| world.record(*node, feed)).filter(|it| it.followed);
            let proofs: Vec<_> = records.map(|it| it.fork().map(|fork| fork.proof.rank())).collect();
            proofs.iter().all(|proof| proof.is_some() && *proof == proofs[0])
        });
        assert!(agreed, "a fork that was shown is proven: no one proof\n{}", self.describe(feed));
    }

    /// Holders of whole branches that can talk find the first entry at which any two differ.
    pub(super) fn check_location(&self) {
        let records = self.followers(self.forked).into_iter().map(|(_, record)| record);
        let whole: Vec<_> = records.filter(|record| record.held_until(0) == record.length()).collect();
        let branch =
            |record: &Record| &Story::of(&self.world.stories, record).entries[..record.length() as usize];
        let pairs = whole.iter().flat_map(|a| whole.iter().map(move |b| (a, b)));
        let differences =
            pairs.filter_map(|(a, b)| branch(a).iter().zip(branch(b)).position(|(a, b)| a != b));
        if let Some(first) = differences.min() {
            let proof = &whole[0].fork().unwrap().proof;
            let differ = proof.rank().differ;
            assert!(
                differ <= first as u64 || differ == first as u64 + 1 && proof.is_located(),
                "a fork is located: {:?} is not at {first}",
                proof.rank()
            );
        }
    }
}

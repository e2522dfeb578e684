//! What must have come about in a healed network, in which every honest node is connected to every other.

use tine_feed::{FeedId, tree::Checkpoint};
use tine_store::{Mode, Record};

use super::Run;
use crate::{
    history::{LARGE_ENTRY, Story},
    promises::under_the_same_quota,
    scenarios::MINUTE,
};

impl Run {
    /// A recovery goes on only while it lacks entries, evidence, or a holder that is gone for good.
    pub(super) fn check_recovery_has_ended(&self) {
        let record = self.world.record(self.author(), self.sound.feed());
        let known = self.world.promises.author.as_ref().and_then(|author| author.recovery.as_ref());
        let Some((recovery, known)) = record.recovery().zip(known) else { return };
        let is_here =
            |peer| self.honest.clone().any(|node| node != self.author() && self.world.id(node) == peer);
        let has_a_reason = record.length() < recovery.longest_seen
            || record.first_missing().is_some()
            || known.brought_to < record.length().max(1)
            || recovery.awaited.iter().any(|awaited| !is_here(awaited.peer));
        assert!(has_a_reason, "a recovery ends: {recovery:?}\n{}", self.describe(record.id));
    }

    pub(super) fn check_followers_have_caught_up(&self) {
        for feed in [self.sound.feed(), self.forked] {
            for (node, record) in self.followers(feed) {
                self.check_head(node, &record);
                self.check_entries(node, &record);
            }
        }
    }

    /// Each follower is asked for three entries at once, of which some may be too large or out of reach.
    pub(super) fn check_reads_are_served(&mut self) {
        let mut reads = Vec::new();
        for feed in [self.sound.feed(), self.forked] {
            for (node, record) in self.followers(feed) {
                let length = record.length();
                for index in [16, length.saturating_sub(1), self.below(length as usize + 1) as u64] {
                    self.demand(node, feed, index..index + 1);
                    if record.mode != Mode::Witness && self.is_in_reach(&record, index) {
                        reads.push((node, feed, index));
                    }
                }
            }
        }
        self.world.run_until(MINUTE, |world| {
            reads.retain(|&(node, feed, index)| !world.record(node, feed).log.held.contains(&index));
            reads.is_empty()
        });
        for (node, feed, index) in reads {
            let record = self.world.record(node, feed);
            let size = Story::of(&self.world.stories, &record).entries[index as usize].len() as u64;
            assert!(
                self.capacity(node, &record) < record.log.bytes + size || !self.is_in_reach(&record, index),
                "one request blocks no other: node {node} never got entry {index}\n{}",
                self.describe(feed)
            );
        }
    }

    pub(super) fn check_quiet(&mut self) {
        self.world.run_for(MINUTE);
        self.world.traffic = Default::default();
        self.world.run_for(10 * MINUTE);
        // Gossip repeats heads. A watcher that missed one before passes it on now, and may be answered, but only once.
        let news = self.world.traffic.light_gossip.len();
        assert!(self.world.traffic.messages == news, "a healed network is quiet: messages go on");
        // On one link, that is at most one message for each history of each feed.
        let mut on_link = std::collections::BTreeMap::<(usize, usize), usize>::new();
        self.world
            .traffic
            .light_gossip
            .iter()
            .for_each(|&(from, to, _)| *on_link.entry((from, to)).or_default() += 1);
        let most = on_link.into_values().max().unwrap_or(0);
        assert!(
            most <= self.world.stories.len(),
            "a healed network is quiet: {most} heads on a light node's link"
        );
        assert!(self.world.traffic.commits == 0, "a healed network is quiet: commits go on");
        let followers = self.followers(self.forked);
        if followers.iter().any(|(_, record)| record.fork().is_some()) {
            let published = self.world.traffic.published.get(&self.forked).copied().unwrap_or(0);
            assert!(published <= followers.len(), "a healed network is quiet: {published} announcements");
        }
    }

    /// It has taken each longer head that a peer can link to its own and has entries for.
    fn check_head(&self, node: usize, record: &Record) {
        if record.disputed_from().is_some_and(|agreed| record.length() >= agreed.max(1)) {
            return;
        }
        let followers = self.followers(record.id);
        for (peer, theirs) in &followers {
            let has_vouched = |(node, it): &&(usize, std::sync::Arc<Record>)| {
                let id = self.world.id(*node);
                record.quorum().is_some_and(|quorum| quorum.witnesses().contains(&id))
                    && it.cosignature_of(id).is_some_and(|it| Some(it.head()) == theirs.log.head)
            };
            let vouching = followers.iter().filter(has_vouched).count();
            let is_on_offer = theirs.log.held.last().is_some_and(|run| run.end > record.length())
                && self.can_link(*peer, record.id, record.checkpoint(), theirs.checkpoint())
                && record.quorum().is_none_or(|quorum| vouching >= quorum.required());
            assert!(
                !is_on_offer,
                "what is undisputed is reached: node {node} is behind {peer}\n{}",
                self.describe(record.id)
            );
        }
    }

    fn check_entries(&self, node: usize, record: &Record) {
        let (wanted, capacity) = (record.wanted(record.length()), self.capacity(node, record));
        let is_owed = |index: &u64| {
            !record.log.held.contains(index)
                && !record.log.cleared.contains(index)
                && self.is_in_reach(record, *index)
        };
        if let Some(index) = wanted.clone().find(is_owed) {
            assert!(
                capacity < record.log.bytes + LARGE_ENTRY,
                "what is undisputed is reached: node {node} lacks entry {index}\n{}",
                self.describe(record.id)
            );
        }
        // A tail holds its newest entries, as far back as they fit.
        let (story, mut size) = (Story::of(&self.world.stories, record), 0);
        if matches!(record.mode, Mode::Sparse { .. }) {
            for index in wanted.rev() {
                size += story.entries[index as usize].len() as u64;
                assert!(
                    size > capacity || !is_owed(&index),
                    "a tail keeps moving: node {node} lacks entry {index}\n{}",
                    self.describe(record.id)
                );
            }
        }
    }

    /// How many bytes of this feed the quotas leave room for.
    fn capacity(&self, node: usize, record: &Record) -> u64 {
        let (quotas, store) = (self.world.nodes[node].config.quotas, self.world.nodes[node].store.reader());
        let others: u64 = store.records(..).filter(|it| it.id != record.id).map(|it| it.log.bytes).sum();
        let in_its_pool =
            under_the_same_quota(&self.world.nodes[node], record).saturating_sub(record.log.bytes);
        let limits = [
            record.quota.or(quotas.feed).map(|quota| quota.saturating_sub(in_its_pool)),
            quotas.store.map(|quota| quota.saturating_sub(others)),
        ];
        if record.is_own() { u64::MAX } else { limits.into_iter().flatten().min().unwrap_or(u64::MAX) }
    }

    /// Whether the entry is undisputed, and a peer has it under a head that somebody can tie to ours.
    fn is_in_reach(&self, record: &Record, index: u64) -> bool {
        let (followers, ours) = (self.followers(record.id), record.checkpoint());
        let story = Story::of(&self.world.stories, record);
        let anyone_can_link =
            |from| followers.iter().any(|(node, _)| self.can_link(*node, record.id, from, ours));
        let agreed = record.fork().map(|fork| fork.proof.agreed());
        let serves = |theirs: &Record| {
            let their_story = Story::of(&self.world.stories, theirs);
            if theirs.length() >= ours.length && their_story.has(ours) {
                true
            } else if theirs.length() < ours.length && story.has(theirs.checkpoint()) {
                anyone_can_link(theirs.checkpoint())
            } else {
                agreed.is_some_and(|it| {
                    it.length <= theirs.length() && their_story.has(it) && anyone_can_link(it)
                })
            }
        };
        index < record.length()
            && agreed.is_none_or(|agreed| index < agreed.length)
            && followers.iter().any(|(_, theirs)| theirs.log.held.contains(&index) && serves(theirs))
    }

    /// Whether `node` can show that `from` is a prefix of `to`.
    fn can_link(&self, node: usize, feed: FeedId, from: Checkpoint, to: Checkpoint) -> bool {
        let certificate = self.world.nodes[node].store.reader().feed(feed).unwrap().certify(from.length, to);
        certificate.is_some_and(|certificate| certificate.open(from.length, to) == Ok(from))
    }

    pub(super) fn describe(&self, feed: FeedId) -> String {
        let mut text = String::new();
        for (node, record) in self.followers(feed) {
            let stories = self.world.stories.iter().filter(|story| story.feed() == feed);
            let branches: Vec<bool> = stories.map(|story| story.has(record.checkpoint())).collect();
            let proof = record.fork().map(|fork| (fork.proof.rank().agreed, fork.proof.rank().differ));
            let unlinked: Vec<u64> = record.unlinked().iter().map(|it| it.head.length()).collect();
            text += &format!(
                "node {node}: {:?} at {} on {branches:?}, holds {:?}, cleared {:?}, unlinked {unlinked:?}, proof {proof:?}, quorum {:?}, {} bytes of {}\n",
                record.mode,
                record.length(),
                record.log.held,
                record.log.cleared,
                record.quorum().map(|quorum| quorum.required()),
                record.log.bytes,
                self.capacity(node, &record),
            );
        }
        text
    }
}

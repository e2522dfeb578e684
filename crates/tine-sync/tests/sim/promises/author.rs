//! An honest author never forks by accident.
//!
//! Its feed has one history here, so an append from a stale copy would do no harm. What is judged is
//! whether the feed takes appends while there was any way to know that the copy is stale.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tine_feed::{FeedId, PeerId, tree::Checkpoint};
use tine_proto::Indices;
use tine_store::Record;
use tine_sync::Time;

use super::{Commit, SETTLING, Shown};
use crate::{bundles::Bundle, liar::Conduct, world::Node};

/// What was sent before a recovery began has been stored by then.
const IN_FLIGHT: Duration = Duration::from_millis(500);

/// Of a peer that has confirmed more separate runs than this, some old ones are forgotten.
const KEPT_RUNS: usize = 16;

pub struct Author {
    /// The device that writes now.
    pub node: usize,
    pub feed: FeedId,
    pub recovery: Option<Recovery>,
    longest_signed: u64,
    /// The longest head that any other node has ever held.
    longest_elsewhere: u64,
    /// Whether its copy may be stale, since a recovery ended on all the evidence to be had, or by force.
    is_excused: bool,
    overridden: Vec<Checkpoint>,
    /// The delivery ticks that it has shown since it started.
    ticks: BTreeMap<PeerId, Indices>,
    was_restored: bool,
}

/// What the world knows about the recovery under way.
pub struct Recovery {
    began_at: Time,
    /// The longest head that others have from before.
    independent: u64,
    /// The known holders, each with the least that it has known since.
    holders: BTreeMap<usize, u64>,
    /// The longest head that a peer has brought it to.
    pub brought_to: u64,
}

/// The longest head that a node knows of.
fn known_length(node: &Node, feed: FeedId) -> u64 {
    let Some(record) = node.store.reader().record(feed) else { return 0 };
    record.unlinked().iter().map(|it| it.head.length()).fold(record.length(), u64::max)
}

impl Author {
    pub fn new(node: usize, feed: FeedId) -> Self {
        Self {
            node,
            feed,
            recovery: None,
            longest_signed: 0,
            longest_elsewhere: 0,
            is_excused: false,
            overridden: Vec::new(),
            ticks: BTreeMap::new(),
            was_restored: false,
        }
    }

    /// The key is about to be imported on `heir`. The old device runs on, and appends no more.
    pub fn hand_over(&mut self, heir: usize, nodes: &[Node], now: Time) {
        let longest_elsewhere = self.longest_elsewhere.max(known_length(&nodes[self.node], self.feed));
        *self = Self {
            longest_signed: self.longest_signed,
            longest_elsewhere,
            overridden: std::mem::take(&mut self.overridden),
            ..Self::new(heir, self.feed)
        };
        // It had the key before and is still recovering, so the import may change nothing.
        if let Some(record) =
            nodes[heir].store.reader().record(self.feed).filter(|it| it.recovery().is_some())
        {
            self.begin_recovery(&record, nodes, now);
        }
    }

    pub fn check_step(&mut self, node: &Node, shown: Option<&Vec<Shown>>, now: Time) {
        let Some(record) = node.store.reader().record(self.feed).filter(|record| record.is_own()) else {
            return;
        };
        let length = record.length();
        if record.recovery().is_none() {
            assert!(
                length >= self.longest_signed || self.is_excused,
                "a stale copy is noticed: it takes appends at {length} of {}",
                self.longest_signed
            );
            let blocks = |it: &&Shown| {
                it.head.length > length && it.at + SETTLING < now && !self.overridden.contains(&it.head)
            };
            let longer = shown.into_iter().flatten().find(blocks).map(|shown| shown.head.length);
            assert!(
                longer.is_none(),
                "a longer head blocks appends: it is open at {length}, and saw {longer:?}"
            );
        }

        let peers = node.replicator.report(self.feed).peers;
        for (peer, earned) in self.ticks.iter().filter(|(_, earned)| earned.len() < KEPT_RUNS) {
            let delivered = peers.iter().find(|it| it.peer == *peer).map(|it| it.delivered.clone());
            let lost = earned.iter().find_map(|run| delivered.clone().unwrap_or_default().gaps(run).next());
            assert!(lost.is_none(), "a tick stays earned: {peer} lost {lost:?}");
        }
        self.ticks = peers.into_iter().map(|peer| (peer.peer, peer.delivered)).collect();
    }

    pub fn check_commit(
        &mut self,
        commit: &Commit,
        nodes: &[Node],
        shown: &BTreeMap<(usize, FeedId), Vec<Shown>>,
    ) {
        if commit.node != self.node {
            self.note_holder(commit.node, nodes);
            if let Some(recovery) = self.recovery.as_mut().filter(|it| commit.now < it.began_at + IN_FLIGHT) {
                recovery.independent = self.longest_elsewhere.max(recovery.independent);
            }
            return;
        }
        let feed = self.feed;
        let Some((old, new)) = commit.changed().find(|(_, new)| new.id == feed && new.is_own()) else {
            return;
        };
        self.longest_signed = self.longest_signed.max(new.length());
        if new.recovery().is_some() && self.recovery.is_none() {
            self.begin_recovery(new, nodes, commit.now);
        }
        let Some(recovery) = &mut self.recovery else { return };
        if commit.is_automatic && old.is_some_and(|old| old.length() < new.length()) {
            recovery.brought_to = new.length();
        }
        if new.recovery().is_some() {
            return;
        }
        let length = new.length();
        if commit.is_forced {
            self.overridden.extend(shown.get(&(self.node, feed)).into_iter().flatten().map(|it| it.head));
            self.overridden.extend(new.unlinked().iter().map(|it| it.head.checkpoint()));
        } else {
            assert!(
                length <= recovery.independent,
                "its own head is no evidence: it recovered at {length}, and others had {}",
                recovery.independent
            );
            let is_unheard =
                |known: &u64| *known > length && self.overridden.iter().all(|it| it.length < *known);
            let unheard = recovery.holders.iter().find(|(_, known)| is_unheard(known));
            assert!(
                unheard.is_none(),
                "holders are waited for: it recovered at {length}, despite {unheard:?}"
            );
        }
        (self.recovery, self.is_excused) = (None, true);
    }

    pub fn note_import(&mut self, node: usize, bundle: &Bundle) {
        if let Some(recovery) = &mut self.recovery
            && node != self.node
            && let Some((_, head)) = bundle.heads().find(|(feed, _)| *feed == self.feed)
            && bundle.made_at <= recovery.began_at
        {
            recovery.independent = recovery.independent.max(head.length);
        }
    }

    pub fn note_restore(&mut self, node: usize, nodes: &[Node], old: &[Arc<Record>]) {
        if node != self.node {
            // What an earlier device brings back from its backup is not from this copy.
            let of_old_device = nodes[node].store.reader().record(self.feed).filter(|it| it.is_own());
            if let Some((recovery, record)) = self.recovery.as_mut().zip(of_old_device) {
                recovery.independent = recovery.independent.max(record.length());
            }
            return self.note_holder(node, nodes);
        }
        let length_before = old.iter().find(|it| it.id == self.feed).map(|it| it.length());
        self.is_excused &=
            nodes[node].store.reader().record(self.feed).map(|it| it.length()) == length_before;
        (self.recovery, self.was_restored) = (None, true);
    }

    pub fn note_start(&mut self, nodes: &[Node], is_current: bool, now: Time) {
        self.ticks.clear();
        let record = nodes[self.node].store.reader().record(self.feed);
        if std::mem::take(&mut self.was_restored)
            && let Some(record) = record.filter(|record| record.recovery().is_some())
        {
            self.begin_recovery(&record, nodes, now);
            if is_current && let Some(recovery) = &mut self.recovery {
                // The copy was made in mid-recovery, and rightly keeps the answers that it had.
                recovery.holders.clear();
            }
        }
    }

    fn begin_recovery(&mut self, record: &Record, nodes: &[Node], now: Time) {
        let is_known =
            |node: &Node| record.holders().iter().any(|it| it.peer == node.key.id() && !it.has_left);
        let holders =
            nodes.iter().enumerate().filter(|(_, it)| it.conduct == Conduct::Honest && is_known(it));
        self.recovery = Some(Recovery {
            began_at: now,
            independent: self.longest_elsewhere,
            holders: holders.map(|(index, node)| (index, known_length(node, self.feed))).collect(),
            brought_to: 0,
        });
    }

    fn note_holder(&mut self, node: usize, nodes: &[Node]) {
        let length = nodes[node].store.reader().record(self.feed).map_or(0, |record| record.length());
        self.longest_elsewhere = self.longest_elsewhere.max(length);
        if let Some(known) = self.recovery.as_mut().and_then(|recovery| recovery.holders.get_mut(&node)) {
            *known = known_length(&nodes[node], self.feed).min(*known);
        }
    }
}

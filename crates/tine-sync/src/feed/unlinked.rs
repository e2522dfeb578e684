//! The signed heads that were seen and are not known to lie on our branch.

use std::time::Duration;

use tine_feed::{Head, PeerId, tree::Checkpoint};
use tine_store::{FeedOp, MAX_UNLINKED, Record};

use crate::Time;

/// How long a head waits to be saved. Most heads are linked within a round trip, and need never be written.
const SAVE_DELAY: Duration = Duration::from_millis(250);

/// One head, and what is known about it.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub(super) head: Head,
    /// The peer that showed the head. `None` if it came from a bundle, or the node has restarted since.
    pub(super) source: Option<PeerId>,
    /// A longer head that is known to continue it.
    pub(super) continued_by: Option<Checkpoint>,
}

pub(super) struct UnlinkedHeads {
    /// Oldest first.
    sightings: Vec<Sighting>,
    /// What the store has, or will have after the changes that are on their way.
    saved: Vec<Checkpoint>,
    save_at: Option<Time>,
    /// Shorter heads that only a peer's labels could link to ours, oldest first. A node that
    /// lags keeps announcing its head, which should not be looked into each time.
    prefixes: Vec<Checkpoint>,
}

impl UnlinkedHeads {
    /// The heads of `record` count as saved, and have yet to be noted.
    pub(super) fn new(record: &Record) -> Self {
        let mut heads =
            Self { sightings: Vec::new(), saved: Vec::new(), save_at: None, prefixes: Vec::new() };
        heads.note_written(record);
        heads
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Sighting> {
        self.sightings.iter().copied()
    }

    pub(super) fn longest(&self) -> Option<Head> {
        self.iter().map(|sighting| sighting.head).max_by_key(Head::length)
    }

    /// Adds a head. If there are then too many, drops one that another kept head continues, or else the oldest. The
    /// longest head is never dropped as the oldest.
    pub(super) fn insert(&mut self, head: Head, source: Option<PeerId>) {
        if self.contains(head.checkpoint()) {
            return;
        }
        self.sightings.push(Sighting { head, source, continued_by: None });
        if self.sightings.len() > MAX_UNLINKED {
            let is_continued = |sighting: Sighting| sighting.continued_by.is_some_and(|by| self.contains(by));
            let continued = self.iter().position(is_continued);
            let oldest = self.iter().position(|sighting| Some(sighting.head) != self.longest());
            self.sightings.remove(continued.or(oldest).unwrap_or(0));
        }
    }

    pub(super) fn note_continued(&mut self, head: Checkpoint, by: Checkpoint) {
        for sighting in self.sightings.iter_mut().filter(|sighting| sighting.head.checkpoint() == head) {
            sighting.continued_by = Some(by);
        }
    }

    /// Drops a head that has turned out to lie on our branch, and those that it continues.
    pub(super) fn remove_linked(&mut self, head: Checkpoint) {
        self.sightings.retain(|sighting| sighting.head.checkpoint() != head);
        while let Some(continued) = self.sightings.iter().find(|sighting| sighting.continued_by == Some(head))
        {
            self.remove_linked(continued.head.checkpoint());
        }
        if self.sightings.is_empty() {
            self.clear();
        }
    }

    /// A peer's labels have shown that `head` is a prefix of ours.
    pub(super) fn note_prefix(&mut self, head: Checkpoint) {
        self.remove_linked(head);
        if !self.is_known_prefix(head) {
            self.prefixes.push(head);
        }
        if self.prefixes.len() > MAX_UNLINKED {
            self.prefixes.remove(0);
        }
    }

    /// The known prefixes, if there is nothing else.
    pub(super) fn prefixes_if_idle(&self) -> Option<&[Checkpoint]> {
        let Self { sightings, saved, save_at, prefixes } = self;
        (sightings.is_empty() && saved.is_empty() && save_at.is_none()).then_some(prefixes)
    }

    pub(super) fn is_known_prefix(&self, head: Checkpoint) -> bool {
        self.prefixes.contains(&head)
    }

    /// Forgets the known prefixes, because the head that continues them never reached the disk.
    pub(super) fn forget_prefixes(&mut self) {
        self.prefixes.clear();
    }

    pub(super) fn clear(&mut self) {
        self.sightings = Vec::new();
    }

    /// Returns the unlinked heads that are new in `record` and that we did not save, so that an import must have put
    /// them there. They count as saved from now on.
    pub(super) fn take_imported(&mut self, old: &Record, record: &Record) -> Vec<Head> {
        let is_old = |head: &Head| old.unlinked().iter().any(|stored| stored.head == *head);
        let mut imported: Vec<Head> = record.unlinked().iter().map(|stored| stored.head).collect();
        imported.retain(|head| !is_old(head) && !self.saved.contains(&head.checkpoint()));
        self.saved.extend(imported.iter().map(Head::checkpoint));
        imported
    }

    /// Nothing more is on its way to disk.
    pub(super) fn note_written(&mut self, record: &Record) {
        self.saved = record.unlinked().iter().map(|stored| stored.head.checkpoint()).collect();
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.save_at
    }

    /// The changes that make the store's unlinked heads match ours. They count as saved from now on. Unless
    /// `is_urgent`, none are returned until the two have differed for [`SAVE_DELAY`].
    pub(super) fn changes_due(&mut self, now: Time, is_urgent: bool) -> Vec<FeedOp> {
        let is_saved =
            self.saved.len() == self.sightings.len() && self.saved.iter().all(|&head| self.contains(head));
        if is_saved {
            self.save_at = None;
            return Vec::new();
        }
        if !is_urgent && now < *self.save_at.get_or_insert(now + SAVE_DELAY) {
            return Vec::new();
        }
        let dropped =
            self.saved.iter().filter(|&&head| !self.contains(head)).map(|&head| FeedOp::DropUnlinked(head));
        let added = self.iter().filter(|sighting| !self.saved.contains(&sighting.head.checkpoint()));
        let changes =
            dropped.chain(added.map(|sighting| FeedOp::KeepUnlinked(Box::new(sighting.head)))).collect();
        self.saved = self.iter().map(|sighting| sighting.head.checkpoint()).collect();
        self.save_at = None;
        changes
    }

    pub(super) fn contains(&self, head: Checkpoint) -> bool {
        self.iter().any(|sighting| sighting.head.checkpoint() == head)
    }
}

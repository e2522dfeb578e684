//! A follower shows as an identity's only what the last roster that it holds allows.

use std::{collections::BTreeMap, sync::Arc};

use tine_feed::FeedId;
use tine_identity::{Roster, named_roster};
use tine_proto::Indices;
use tine_store::{Reader, Record};

use super::Commit;
use crate::{history::Story, world::Node};

pub struct Attribution {
    identity: FeedId,
    members: Vec<FeedId>,
    /// By node and member, as of its last commit.
    before: BTreeMap<(usize, FeedId), Shown>,
}

/// What a reader of the identity would get of one member.
#[derive(Clone, Default)]
pub struct Shown {
    /// The record that the entries come from.
    pub source: Option<Arc<Record>>,
    pub entries: Indices,
    /// How many entries are said to be the identity's, held or not.
    pub length: u64,
    readable: u64,
}

pub fn shown(store: &Reader, identity: FeedId, feed: FeedId) -> Shown {
    let Some(record) = store.record(feed) else { return Shown::default() };
    let Some(member) = record.membership(identity) else { return Shown::default() };
    let source = store.record(member.source()).unwrap();
    let mut entries = source.log.held.clone();
    entries.remove(member.readable()..u64::MAX);
    Shown {
        source: Some(source),
        entries,
        length: member.length(record.length()),
        readable: member.readable(),
    }
}

/// The roster by the rules alone: the last entry of the feed that the root's last entry names.
pub fn known_roster(store: &Reader, identity: FeedId, stories: &[Story]) -> Option<Roster> {
    let last_entry = |feed: FeedId| {
        let record = store.record(feed).filter(|record| record.fork().is_none())?;
        let index = record.length().checked_sub(1).filter(|index| record.log.held.contains(index))?;
        let is_last =
            record.unlinked().iter().all(|it| it.head.length() <= record.length() || it.is_overridden);
        is_last.then(|| (index, Story::of(stories, &record).entries[index as usize].clone()))
    };
    store.record(identity)?.identity()?;
    let (index, entry) = last_entry(identity)?;
    let (_, entry) = last_entry(named_roster(identity, index, &entry)?)?;
    Roster::verify(identity, &entry.into(), |_| true).ok()
}

impl Attribution {
    pub fn new(identity: FeedId, members: Vec<FeedId>) -> Self {
        Self { identity, members, before: BTreeMap::new() }
    }

    pub fn check(&mut self, commit: &Commit, node: &Node, stories: &[Story]) {
        let (store, at) = (node.store.reader(), commit.node);
        let roster = known_roster(store, self.identity, stories);
        for &feed in &self.members {
            let now = shown(store, self.identity, feed);
            let before = self.before.insert((at, feed), now.clone()).unwrap_or_default();
            let Some(roster) = &roster else {
                let end = now.entries.last().map_or(0, |run| run.end).max(now.length);
                assert!(end <= before.length, "an unsound identity gains nothing: node {at} went to {end}");
                continue;
            };
            let Some(row) = roster.row(feed) else {
                assert!(
                    now.entries.is_empty(),
                    "nothing past a pin counts: node {at} shows a feed without a row"
                );
                continue;
            };
            let (Some(pin), Some(source)) = (row.pin(), &now.source) else { continue };
            let pinned =
                stories.iter().find(|story| story.feed() == feed && story.has(pin.prefix())).unwrap();
            let (ours, stored) = (Story::of(stories, source), store.feed(source.id).unwrap());
            let is_refuted = stored.checkpoint_at(pin.length()).is_some_and(|it| it != pin.prefix());
            let is_same_copy = before.source.as_ref().is_some_and(|it| it.is_same_copy(source));
            for index in now.entries.iter().cloned().flatten() {
                assert!(index < pin.length(), "nothing past a pin counts: node {at} shows entry {index}");
                // Until a node can tell that it is on another branch, it keeps what counted before the pin.
                let counted = is_same_copy && index < before.length.min(before.readable) && !is_refuted;
                assert!(
                    counted || ours.entries[index as usize] == pinned.entries[index as usize],
                    "only the pinned branch counts: node {at} shows entry {index} of another"
                );
            }
        }
    }

    pub fn note_restore(&mut self, at: usize, node: &Node) {
        for &feed in &self.members {
            self.before.insert((at, feed), shown(node.store.reader(), self.identity, feed));
        }
    }
}

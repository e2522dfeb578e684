//! An author of arbitrary rosters, as a thief of the key or the words may be. What a real manager decides is played in
//! `tine-sim`.

use std::sync::Arc;

use tine_feed::{Batch, FeedId};
use tine_identity::{Pin, Roster, Secret};
use tine_store::{AppendTerms, AuthorOp, Change, FeedOp, FollowUpdate};

use crate::{history::Story, world::World};

impl World {
    /// Makes `node` the manager, with the roster after the last that it has heard of.
    pub fn take_charge(&mut self, node: usize, secret: &Secret, roster: &Roster) {
        let id = secret.identity();
        let as_manager = FollowUpdate { is_identity: true, quorum: Some(None), ..FollowUpdate::default() };
        self.change(node, id, FeedOp::Follow(as_manager));
        let root = self.record(node, id);
        let index = root.heads().map(|head| head.length()).max().unwrap_or(0);
        let (log, key) = (secret.root_log(index).unwrap(), Arc::new(secret.roster_key(index)));
        let entries = log.entries().flat_map(|it| it.batch().iter().map(<[u8]>::to_vec).collect::<Vec<_>>());
        self.tell(Story::without_key(id, entries.collect()));
        self.own(node, key.id(), None);
        let entry = roster.encode().unwrap();
        if self.record(node, key.id()).log.head.is_none() {
            self.tell(Story::by(key, vec![entry.clone()]));
        }
        self.commit(
            node,
            Change::become_manager(secret, root.log.head, index, Batch::from_entries([entry]).unwrap())
                .unwrap(),
        );
    }

    /// The roster feed that `node` takes to be the identity's, as far as it has it.
    pub fn roster_story(&self, node: usize, identity: FeedId) -> Option<Story> {
        let store = self.nodes[node].store.reader();
        let record = store.record(store.record(identity)?.identity()?.roster?)?;
        let story = Story::of(&self.stories, &record);
        Some(Story::by(story.key(), story.entries[..record.length() as usize].to_vec()))
    }

    /// Appends a roster entry after `so_far`, if the node may.
    pub fn publish(&mut self, node: usize, so_far: &Story, roster: &Roster) {
        let record = self.record(node, so_far.feed());
        if record.is_own() && record.recovery().is_none() && record.fork().is_none() {
            let entry = roster.encode().unwrap();
            self.tell(Story::by(so_far.key(), [&so_far.entries[..], std::slice::from_ref(&entry)].concat()));
            let (batch, terms) = (Batch::from_entries([entry]).unwrap(), AppendTerms::default());
            self.change(node, so_far.feed(), AuthorOp::Append { key: so_far.key(), batch, terms });
        }
    }

    /// Pins the copy that `node` has, if it has the labels and that copy is not in doubt.
    pub fn pin(&self, node: usize, feed: FeedId, length: u64) -> Option<Pin> {
        let stored = self.nodes[node].store.reader().feed(feed)?;
        let record = stored.record();
        let is_in_doubt = record.recovery().is_some() && record.fork().is_none();
        if is_in_doubt { None } else { stored.pin(length.min(record.length()), record.disputed_from()) }
    }

    /// Adds a history, in the place of any that it continues.
    pub fn tell(&mut self, story: Story) {
        let continues = |longer: &Story, shorter: &Story| {
            longer.feed() == shorter.feed() && longer.entries.starts_with(&shorter.entries)
        };
        if !self.stories.iter().any(|known| continues(known, &story)) {
            self.stories.retain(|known| !continues(&story, known));
            self.stories.push(story);
        }
    }
}

//! A witness vouches for one history, and a follower with a quorum takes only what is vouched for.

use std::collections::{BTreeMap, BTreeSet};

use tine_feed::{FeedId, PeerId, tree::Checkpoint};
use tine_store::Record;

use crate::{history::Story, world::Node};

#[derive(Default)]
pub struct Cosigned {
    /// Every head that each id has cosigned.
    heads: BTreeMap<(PeerId, FeedId), BTreeSet<Checkpoint>>,
    /// The ids whose stores have lost a head that they cosigned.
    forgetful: BTreeSet<PeerId>,
}

impl Cosigned {
    pub fn check(&mut self, node: &Node, old: Option<&Record>, new: &Record, stories: &[Story]) {
        let (me, stories) = (node.key.id(), || stories.iter().filter(|story| story.feed() == new.author()));
        if let Some(cosignature) = new.cosignature_of(me) {
            let heads = self.heads.entry((me, new.id)).or_default();
            if heads.insert(cosignature.head().checkpoint()) {
                assert!(!self.forgetful.contains(&me), "a witness that forgot signs nothing: {me} did");
                assert!(
                    stories().any(|story| heads.iter().all(|&head| story.has(head))),
                    "a witness signs one history: {me} signed two"
                );
            }
        }
        if let Some((old, quorum)) = old.zip(new.quorum())
            && old.quorum() == new.quorum()
            && old.log.head != new.log.head
        {
            let continues = |head: &Checkpoint| {
                head.length >= new.length() && stories().any(|it| it.has(*head) && it.has(new.checkpoint()))
            };
            let signed = quorum.witnesses().iter().filter_map(|&witness| self.heads.get(&(witness, new.id)));
            let vouching = signed.filter(|heads| heads.iter().any(continues)).count();
            assert!(vouching >= quorum.required(), "a quorum is required: {vouching} vouched for a head");
        }
    }

    pub fn note_restore(&mut self, node: &Node) {
        for ((witness, feed), heads) in
            self.heads.iter().filter(|((witness, _), _)| *witness == node.key.id())
        {
            let remembered = node.store.reader().record(*feed).map_or(0, |record| record.length());
            if heads.iter().any(|head| head.length > remembered) {
                self.forgetful.insert(*witness);
            }
        }
    }
}

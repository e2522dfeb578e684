//! What this node remembers between two of its messages to a group. All of it can be rebuilt from the stored feeds.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
};

use tine_feed::{FeedId, ReadKey};
use tine_identity::group::{Cipher, Grant};

use crate::Update;

#[derive(Default)]
pub(crate) struct PostCaches {
    pub(crate) by_group: HashMap<FeedId, PostCache>,
}

/// The state of this node's own feed in one group. It is valid while the feed has this `log_number` and `length`.
pub(crate) struct PostCache {
    pub(crate) log_number: u32,
    pub(crate) length: u64,
    /// The feed's last grant.
    pub(crate) grant: Option<Grant>,
    /// The key in that grant, unless this node cannot open the grant.
    pub(crate) key: Option<(ReadKey, Cipher)>,
    /// The position of the feed's last message.
    pub(crate) position: u64,
    /// For each other feed, the entries that this node has said it has, in its messages under this key.
    pub(crate) named: BTreeMap<FeedId, Range<u64>>,
    /// The members whose records have changed since the last message. `None` stands for all members.
    pub(crate) changed_members: Option<BTreeSet<FeedId>>,
}

impl PostCaches {
    /// Tells each group's cache which members a commit has changed, so that the next message looks only at those.
    pub(crate) fn note_changed_members(&mut self, updates: &[Update]) {
        if self.by_group.is_empty() {
            return;
        }
        for record in updates.iter().filter_map(|update| update.new.as_ref()) {
            for claim in record.claims() {
                if let Some(cache) = self.by_group.get_mut(&claim.identity)
                    && let Some(changed) = &mut cache.changed_members
                {
                    changed.insert(record.author());
                }
            }
        }
    }
}

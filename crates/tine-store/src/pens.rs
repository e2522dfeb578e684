//! What this node remembers between two messages to a group. All of it can be read again from its feed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use tine_feed::{FeedId, ReadKey};
use tine_identity::group::{Cipher, Grant};

use crate::Update;

/// By group.
#[derive(Default)]
pub(crate) struct Pens(pub(crate) HashMap<FeedId, Pen>);

pub(crate) struct Pen {
    /// The number of the own feed's record, and its length, for which all this holds.
    pub(crate) copy: (u32, u64),
    /// The feed's last grant.
    pub(crate) grant: Option<Grant>,
    /// Its key, unless it cannot be opened.
    pub(crate) key: Option<(ReadKey, Cipher)>,
    /// The position of the feed's last message.
    pub(crate) position: u64,
    /// What the messages under this key have said that this node has of each other feed.
    pub(crate) named: BTreeMap<FeedId, std::ops::Range<u64>>,
    /// The members whose records have changed since the last message. `None` stands for all.
    pub(crate) news: Option<BTreeSet<FeedId>>,
}

impl Pens {
    pub(crate) fn note(&mut self, updates: &[Update]) {
        if self.0.is_empty() {
            return;
        }
        for record in updates.iter().filter_map(|update| update.new.as_ref()) {
            for claim in record.claims() {
                if let Some(Pen { news: Some(news), .. }) = self.0.get_mut(&claim.identity) {
                    news.insert(record.author());
                }
            }
        }
    }
}

//! What the record of a group's feed knows beyond its entries, so that keys and order outlast `clear` and tails.

use std::collections::BTreeMap;

use tine_feed::FeedId;
use tine_identity::{MAX_ROWS, group::Entry};
use tine_proto::{Indices, Malformed, Proto, pb};

/// The grants and dropped messages of a group's feed. Other feeds have none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupFeed {
    /// The grants that are here only for their keys, and those that held messages need and that have yet to come.
    pub grants: Indices,
    /// The newest entry that has been dropped.
    pub dropped: Option<EntrySummary>,
    /// How much of each other feed the dropped messages have answered.
    pub dropped_names: NamedLengths,
}

impl GroupFeed {
    /// Remembers what must outlast a dropped `message`: how much of the other feeds it says that its writer had, and,
    /// if it is the newest dropped message, its position and grant.
    pub(crate) fn note_dropped(&mut self, index: u64, message: &Entry) {
        if self.dropped.is_none_or(|newest| newest.length <= index) {
            self.dropped = Some(EntrySummary::of(index, message));
        }
        self.dropped_names.add(message);
        // Only a writer that names feeds which do not exist gets past this limit, and only its own answers are lost.
        while self.dropped_names.0.len() > MAX_ROWS {
            self.dropped_names.0.pop_last();
        }
    }
}

/// The greatest length that some messages name of each other feed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NamedLengths(pub(crate) BTreeMap<FeedId, u64>);

impl NamedLengths {
    pub(crate) fn add(&mut self, entry: &Entry) {
        if let Entry::Message(message) = entry {
            self.extend(message.header().named.iter().copied());
        }
    }

    pub(crate) fn extend(&mut self, names: impl IntoIterator<Item = (FeedId, u64)>) {
        for (feed, length) in names {
            let longest = self.0.entry(feed).or_default();
            *longest = length.max(*longest);
        }
    }
}

/// What later messages need to know of an entry, even after the entry has been dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntrySummary {
    /// The feed's length up to and including the entry.
    pub length: u64,
    /// The position of the last message up to and including the entry.
    pub position: u64,
    /// The index of the grant that was in force.
    pub grant: u64,
}

impl EntrySummary {
    pub(crate) fn of(index: u64, entry: &Entry) -> Self {
        Self { length: index + 1, position: entry.position(), grant: entry.grant() }
    }
}

impl Proto for GroupFeed {
    type Form = pb::StoredGroupFeed;

    fn to_proto(&self) -> pb::StoredGroupFeed {
        let dropped = self.dropped.map(|EntrySummary { length, position, grant }| pb::StoredDropped {
            length,
            position,
            grant,
        });
        let name = |(feed, &length): (&FeedId, &u64)| pb::StoredName { feed: feed.to_proto(), length };
        let dropped_names = self.dropped_names.0.iter().map(name).collect();
        pb::StoredGroupFeed { grants: Some(self.grants.to_proto()), dropped, dropped_names }
    }

    fn from_proto(stored: pb::StoredGroupFeed) -> Result<Self, Malformed> {
        let dropped = stored.dropped.map(|pb::StoredDropped { length, position, grant }| EntrySummary {
            length,
            position,
            grant,
        });
        let name = |name: pb::StoredName| Ok((FeedId::from_proto(name.feed)?, name.length));
        let dropped_names =
            NamedLengths(stored.dropped_names.into_iter().map(name).collect::<Result<_, _>>()?);
        Ok(Self { grants: Indices::required(stored.grants)?, dropped, dropped_names })
    }
}

//! What the record of a group's feed knows beyond its entries, so that keys and order outlast `clear` and tails.

use tine_identity::group::Entry;
use tine_proto::{Indices, Malformed, Proto, pb};

/// It is empty in all other feeds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupFeed {
    /// The grants that are here only for their keys, and those that held messages need and that have yet to come.
    pub grants: Indices,
    /// The newest entry that has been dropped.
    pub dropped: Option<Dropped>,
}

/// What a dropped entry said that later messages must go by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dropped {
    /// The feed's length with it.
    pub length: u64,
    /// The position of the last message up to it.
    pub position: u64,
    /// The index of the grant that was in force.
    pub grant: u64,
}

impl Dropped {
    pub(crate) fn of(index: u64, entry: &Entry) -> Self {
        Self { length: index + 1, position: entry.position(), grant: entry.grant() }
    }
}

impl Proto for GroupFeed {
    type Form = pb::StoredGroupFeed;

    fn to_proto(&self) -> pb::StoredGroupFeed {
        let dropped = self.dropped.map(|Dropped { length, position, grant }| pb::StoredDropped {
            length,
            position,
            grant,
        });
        pb::StoredGroupFeed { grants: Some(self.grants.to_proto()), dropped }
    }

    fn from_proto(stored: pb::StoredGroupFeed) -> Result<Self, Malformed> {
        let dropped = stored.dropped.map(|pb::StoredDropped { length, position, grant }| Dropped {
            length,
            position,
            grant,
        });
        Ok(Self { grants: Indices::required(stored.grants)?, dropped })
    }
}

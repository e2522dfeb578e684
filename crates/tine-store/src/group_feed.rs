//! What the record of a group's feed knows beyond its entries, so that keys and order outlast `clear` and tails.

use std::ops::Range;

use tine_identity::group::{Entry, Parser};
use tine_proto::{Indices, Malformed, Proto, pb};

use crate::{FeedRecord, StoreError, edit::Edit, view::View};

const READ_SIZE: usize = 1 << 20;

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

impl FeedRecord {
    /// The grants that held messages need and that are not held. Every mode but a witness's fetches them.
    pub fn lacking_grants(&self) -> impl Iterator<Item = Range<u64>> {
        let wanted = self.wanted(self.length());
        let fetches = self.mode != crate::Mode::Witness;
        let grants = self.group_feed.iter().flat_map(|it| it.grants.iter());
        grants.flat_map(|run| self.held.gaps(run)).filter(move |gap| fetches && gap.start < wanted.end)
    }

    /// Whether this entry is one of the [`lacking_grants`](Self::lacking_grants).
    pub fn lacks_grant(&self, index: u64) -> bool {
        self.lacking_grants().any(|run| run.contains(&index))
    }

    /// How many entries below `end` are stored, leaving out the grants that are kept only for their keys.
    pub fn held_below(&self, end: u64) -> u64 {
        let count = |run: &Range<u64>| run.end.min(end).saturating_sub(run.start);
        let grants = self.group_feed.iter().flat_map(|it| it.grants.iter());
        let held_grants =
            grants.map(|run| count(run) - self.held.gaps(run).map(|gap| count(&gap)).sum::<u64>());
        self.held.iter().map(count).sum::<u64>() - held_grants.sum::<u64>()
    }

    /// What is known of the newest entry that has been dropped, in a group's feed.
    pub fn dropped(&self) -> Option<Dropped> {
        self.group_feed.as_ref()?.dropped
    }
}

impl View<'_> {
    /// The grant that a quota must leave, when all that is held before `index` goes: the one that the next entry needs.
    /// `None` if no entry follows, and so the newest grant must stay.
    pub(crate) fn grant_needed_from(&self, index: u64) -> Option<u64> {
        let next = self.record.held.overlapping(index..u64::MAX).next()?.start.max(index);
        Some(self.group_entry(next)?.grant())
    }
}

impl Edit<'_> {
    /// Notes which grants the `arrived` entries of a group's feed need.
    pub(crate) fn note_needed_grants(&mut self, range: Range<u64>, arrived: &[(u64, Entry)]) {
        let mut state = self.record.group_feed.take().unwrap_or_default();
        let held = &self.record.held;
        for (index, entry) in arrived {
            if let Entry::Message(message) = entry {
                // A writer may have named a message as its grant.
                state.grants.remove(*index..index + 1);
                state.grants.extend(held.gaps(&(message.header().grant..message.header().grant + 1)));
            }
        }
        // A grant that a held entry follows is no longer here for its key alone.
        for run in held.overlapping(&range).filter(|run| run.end - run.start > 1) {
            state.grants.remove(run.start..run.end - 1);
        }
        self.record.group_feed = (*state != GroupFeed::default()).then_some(state);
    }

    /// The parts of `range` that may be dropped from a group's feed. It remembers what the newest of them says.
    ///
    /// `clear` leaves every grant, since peers may need them. To make room under a quota, only the one in force stays.
    pub(crate) fn spare_grants(
        &mut self,
        range: Range<u64>,
        makes_room: bool,
    ) -> Result<Indices, StoreError> {
        let (parser, owned) = (Parser::new(self.record.author()), self.record.owned_length());
        let mut state = self.record.group_feed.clone().unwrap_or_default();
        let mut grants = Vec::new();
        let mut droppable: Indices = self.held_runs(&range).into_iter().collect();
        for mut run in self.held_runs(&range) {
            while !run.is_empty() {
                let batch = match self.view().entries(run.clone(), READ_SIZE) {
                    Err(StoreError::DamagedEntry(_)) => Default::default(),
                    batch => batch?,
                };
                let count = batch.len().max(1) as u64;
                for (index, entry) in (run.start..owned).zip(batch.into_entries()) {
                    match parser.parse(index, &entry) {
                        Some(Entry::Grant(_)) => grants.push(index),
                        Some(entry) if state.dropped.is_none_or(|it| it.length <= index) => {
                            state.dropped = Some(Dropped::of(index, &entry));
                        }
                        _ => {}
                    }
                }
                run.start += count;
            }
        }
        if makes_room {
            let in_force = self.view().grant_needed_from(range.end).or(grants.last().copied());
            grants.retain(|&grant| Some(grant) == in_force);
        }
        for index in grants {
            droppable.remove(index..index + 1);
            state.grants.insert(index..index + 1);
        }
        for run in droppable.iter() {
            state.grants.remove(run.clone());
        }
        self.record.group_feed = (*state != GroupFeed::default()).then_some(state);
        Ok(droppable)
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

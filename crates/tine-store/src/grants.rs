//! Keeping the grants of a group's feed while its entries come and go.
//!
//! A grant is an entry with the key of the messages after it. A node that holds a message needs its grant too, even if
//! that lies outside the entries that it wants. [`GroupFeed::grants`] lists such grants.

use std::ops::Range;

use tine_identity::group::{Entry, Parser};
use tine_proto::Indices;

use crate::{
    GroupFeed, StoreError,
    edit::Edit,
    view::{READ_SIZE, View},
};

impl View<'_> {
    /// The grant that the first held entry from `index` on needs, and that an eviction of the entries before it must
    /// keep. `None` if there is no such entry.
    pub(crate) fn grant_needed_from(&self, index: u64) -> Option<u64> {
        let next = self.record.log.held.overlapping(index..u64::MAX).next()?.start.max(index);
        Some(self.group_entry(next)?.grant())
    }
}

impl Edit<'_> {
    /// Updates [`GroupFeed::grants`] for the entries in `range`, which have just been stored. It adds the grants that
    /// their messages need and that are not held. `arrived` has those entries, parsed.
    pub(crate) fn note_needed_grants(&mut self, range: Range<u64>, arrived: &[(u64, Entry)]) {
        let mut state = self.record.group_feed().cloned().unwrap_or_default();
        let held = &self.record.log.held;
        for (index, entry) in arrived {
            if let Entry::Message(message) = entry {
                // A faulty writer may have named this message as a grant. It is none, so it leaves the list.
                state.grants.remove(*index..index + 1);
                let grant = message.header().grant;
                state.grants.extend(held.gaps(&(grant..grant + 1)));
            }
        }
        // Once the entry after a grant is held, the grant is part of a run and not here just for its key.
        for run in held.overlapping(&range).filter(|run| run.end - run.start > 1) {
            state.grants.remove(run.start..run.end - 1);
        }
        self.set_group_feed(state);
    }

    /// The parts of `range` that may be dropped from a group's feed: all held entries but some grants. The record notes
    /// the grants that stay, and what later messages need to know of the dropped messages.
    ///
    /// Clearing keeps every grant, since peers may need them. An eviction, which `makes_room`, keeps only the grant
    /// that the next held entry needs, or else the last one. Entries past the pin may all be dropped.
    pub(crate) fn droppable_keeping_grants(
        &mut self,
        range: Range<u64>,
        makes_room: bool,
    ) -> Result<Indices, StoreError> {
        let parser = Parser::new(self.record.author());
        let owned_length = self.record.owned_length();
        let mut state = self.record.group_feed().cloned().unwrap_or_default();
        let mut grants_to_keep = Vec::new();
        let mut droppable: Indices = self.held_runs(&range).into_iter().collect();
        for mut run in self.held_runs(&range) {
            while !run.is_empty() {
                let batch = match self.view().entries(run.clone(), READ_SIZE) {
                    Err(StoreError::DamagedEntry(_)) => Default::default(),
                    batch => batch?,
                };
                // A damaged entry gives an empty batch, and is stepped over.
                let count = batch.len().max(1) as u64;
                for (index, entry) in (run.start..owned_length).zip(batch.into_entries()) {
                    match parser.parse(index, &entry) {
                        Some(Entry::Grant(_)) => grants_to_keep.push(index),
                        Some(entry) => state.note_dropped(index, &entry),
                        None => {}
                    }
                }
                run.start += count;
            }
        }
        if makes_room {
            let in_force = self.view().grant_needed_from(range.end).or(grants_to_keep.last().copied());
            grants_to_keep.retain(|&grant| Some(grant) == in_force);
        }
        for index in grants_to_keep {
            droppable.remove(index..index + 1);
            state.grants.insert(index..index + 1);
        }
        for run in droppable.iter() {
            state.grants.remove(run.clone());
        }
        self.set_group_feed(state);
        Ok(droppable)
    }

    fn set_group_feed(&mut self, state: GroupFeed) {
        if let Some(contents) = self.record.contents_mut() {
            contents.group_feed = (state != GroupFeed::default()).then(|| Box::new(state));
        }
    }
}

//! Storing and dropping entries, with the effects on their files and on their group.

use std::{ops::Range, time::Duration};

use tine_feed::{FeedId, ProvenEntries};
use tine_identity::group::{Entry, Parser};
use tine_proto::Indices;

use super::Transaction;
use crate::{
    Record, Refusal,
    edit::{Failure, require},
    times,
};

impl Transaction<'_> {
    /// Stores entries. If the feed [lists its files](Record::lists_files), each file that they attach gets a record.
    /// In a group, it also notes which grants the entries need, and how much of the removed members' feeds they answer.
    pub(super) fn fill(&mut self, id: FeedId, entries: &ProvenEntries) -> Result<(), Failure> {
        self.existing(id)?.fill(entries)?;
        let range = entries.range();
        let record = &*self.existing(id)?.record;
        let feed = record.author();
        let numbered = || range.clone().zip(entries.batch().clone().into_entries());
        if record.lists_files() {
            self.open_files_in(feed, numbered())?;
        }
        if let Some(group) = self.group_of(id) {
            let parser = Parser::new(feed);
            let parsed = numbered().filter_map(|(index, entry)| Some((index, parser.parse(index, &entry)?)));
            let arrived: Vec<(u64, Entry)> = parsed.collect();
            self.existing(id)?.note_needed_grants(range, &arrived);
            self.note_answers(group, id, &arrived)?;
        }
        Ok(())
    }

    /// Stores `entries` in a tail and evicts the `old` ones, so that no commit holds both.
    pub(super) fn displace(
        &mut self,
        id: FeedId,
        entries: &ProvenEntries,
        old: Vec<Range<u64>>,
    ) -> Result<(), Failure> {
        require(self.peek(id, Record::keeps_tail), Refusal::Stale)?;
        self.fill(id, entries)?;
        // The newest go first, so that no grant is kept for messages that are about to be evicted.
        for range in old.into_iter().rev() {
            self.evict(id, range)?;
        }
        Ok(())
    }

    /// Drops entries of a tail to make room, and purges the files that they attached.
    pub(super) fn evict(&mut self, id: FeedId, range: Range<u64>) -> Result<(), Failure> {
        require(self.existing(id)?.record.keeps_tail(), Refusal::Stale)?;
        for run in self.droppable(id, range.clone(), true)? {
            self.existing(id)?.evict(run)?;
        }
        for file in self.files_without_entry(id, range) {
            self.purge(file)?;
        }
        Ok(())
    }

    /// Drops entries on purpose, with the chunks of their files. A root or a roster refuses, since its identity needs
    /// the entries.
    pub(super) fn clear(&mut self, id: FeedId, range: Range<u64>) -> Result<(), Failure> {
        if let Some(claim) = self.existing(id)?.record.claims().iter().find(|claim| claim.is_directory()) {
            return Err(Refusal::PartOf(claim.identity).into());
        }
        for run in self.droppable(id, range.clone(), false)? {
            self.existing(id)?.clear(run)?;
        }
        // The file of an entry that counts keeps its record, marked as cleared. That of a disowned entry is purged, so
        // that it is fetched again if its entry comes to count.
        let end = range.end.max(range.start);
        let disowned_from = self.peek(id, Record::owned_length).clamp(range.start, end);
        for file in self.files_without_entry(id, range.start..disowned_from) {
            self.drop_chunks(file)?;
        }
        for file in self.files_without_entry(id, disowned_from..end) {
            self.purge(file)?;
        }
        Ok(())
    }

    /// Drops entries for their age, and purges the files that they attached. It is refused unless the record still has
    /// a time limit, and all of the entries were stored `before` that time.
    pub(super) fn expire(&mut self, id: FeedId, range: Range<u64>, before: Duration) -> Result<(), Failure> {
        let edit = self.existing(id)?;
        let number = edit.record.log.number;
        let old = times::first_run_within(
            &edit.tables.times,
            number,
            range.clone(),
            &(Duration::ZERO..before),
            u64::MAX,
        )?;
        require(edit.record.retention().is_some() && old.as_ref() == Some(&range), Refusal::Stale)?;
        for run in self.droppable(id, range.clone(), false)? {
            self.existing(id)?.expire(run)?;
        }
        // A group's grants stay. They lose their time, so that they are not found to be old again.
        times::forget(&mut self.tables.times, number, range.clone())?;
        for file in self.files_without_entry(id, range) {
            self.purge(file)?;
        }
        Ok(())
    }

    /// The parts of `range` that may be dropped: all of it, except for the grants that a group's feed must keep.
    fn droppable(&mut self, id: FeedId, range: Range<u64>, makes_room: bool) -> Result<Indices, Failure> {
        if self.group_of(id).is_some() {
            return Ok(self.existing(id)?.droppable_keeping_grants(range, makes_room)?);
        }
        Ok([range].into_iter().filter(|range| !range.is_empty()).collect())
    }
}

//! Entries that come and go, with all that follows for their files and for their group.

use std::ops::Range;

use tine_feed::{FeedId, ProvenEntries};
use tine_identity::group::{Entry, Parser};
use tine_proto::Indices;

use super::Transaction;
use crate::{
    Record, Refusal,
    edit::{Failure, require},
};

impl Transaction<'_> {
    pub(super) fn fill(&mut self, id: FeedId, entries: &ProvenEntries) -> Result<(), Failure> {
        self.existing(id)?.fill(entries)?;
        let (range, record) = (entries.range(), &*self.existing(id)?.record);
        let (feed, wants_files) = (record.author(), record.all_files());
        let numbered = || range.clone().zip(entries.batch().clone().into_entries());
        if wants_files {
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

    /// A tail takes `entries` in the place of `old` ones, so that it never holds both.
    pub(super) fn displace(
        &mut self,
        id: FeedId,
        entries: &ProvenEntries,
        old: Vec<Range<u64>>,
    ) -> Result<(), Failure> {
        require(self.peek(id, Record::keeps_tail), Refusal::Stale)?;
        self.fill(id, entries)?;
        // The newest first, so that no grant stays for messages that are about to go.
        for range in old.into_iter().rev() {
            self.evict(id, range)?;
        }
        Ok(())
    }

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

    pub(super) fn clear(&mut self, id: FeedId, range: Range<u64>) -> Result<(), Failure> {
        if let Some(claim) = self.existing(id)?.record.claims().iter().find(|claim| claim.is_directory()) {
            return Err(Refusal::PartOf(claim.identity).into());
        }
        for run in self.droppable(id, range.clone(), false)? {
            self.existing(id)?.clear(run)?;
        }
        // A disowned file leaves no trace, so that it is fetched again if its entry comes to count.
        let owned = self.peek(id, Record::owned_length).clamp(range.start, range.end.max(range.start));
        for file in self.files_without_entry(id, range.start..owned) {
            self.drop_chunks(file)?;
        }
        for file in self.files_without_entry(id, owned..range.end.max(owned)) {
            self.purge(file)?;
        }
        Ok(())
    }

    fn droppable(&mut self, id: FeedId, range: Range<u64>, makes_room: bool) -> Result<Indices, Failure> {
        if self.group_of(id).is_some() {
            return Ok(self.existing(id)?.spare_grants(range, makes_room)?);
        }
        Ok([range].into_iter().filter(|range| !range.is_empty()).collect())
    }
}

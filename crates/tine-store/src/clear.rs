//! Dropping entries, on purpose, to make room, or because they are damaged.

use std::{ops::Range, sync::Arc};

use tine_feed::{
    LANDMARK_HEIGHT,
    tree::{Label, Labels, Tile, cover},
};

use crate::{
    Fork, Record, RecordKind, SignedFeed, StoreError,
    edit::Edit,
    rows,
    tables::{self, Tables, label_key},
    view::READ_SIZE,
};

/// Up to this length, a roster keeps the labels of the entries that it evicts. With them it can show a restored manager
/// that its newest entry continues the backup's.
const ROSTER_WITH_ALL_LABELS: u64 = 1 << 14;

impl Edit<'_> {
    /// Drops the held entries in `range` on purpose. Their leaf labels stay, so that other entries can still be proven.
    pub(crate) fn clear(&mut self, range: Range<u64>) -> Result<(), StoreError> {
        for run in self.held_runs(&range) {
            let mut index = run.start;
            while index < run.end {
                index = self.keep_leaves(index..run.end)?;
            }
            self.remove_entries(run)?;
        }
        // Clearing the first disputed entry also drops the copies that are kept with the fork proof, of both branches.
        if let RecordKind::Feed(SignedFeed { fork: Some(fork), .. }) = &mut self.record.kind
            && self.record.log.cleared.contains(&fork.proof.agreed().length)
        {
            Arc::make_mut(fork).entries = [false; 2];
            self.tables.fork_entries.remove_feed(self.record.log.number)?;
        }
        self.drop_unneeded_tree()
    }

    /// Drops the held entries in `range` without marking them as cleared, so that they are fetched again if wanted.
    pub(crate) fn discard(&mut self, range: Range<u64>) -> Result<(), StoreError> {
        for run in self.held_runs(&range) {
            // Labels below `LANDMARK_HEIGHT` are normally recomputed from the entries. Store those that cover the run,
            // where they can still be computed, so that the neighbouring entries stay provable.
            let low = cover(run.clone()).filter(|vertex| vertex.height() < LANDMARK_HEIGHT);
            let tiles = low.filter_map(|vertex| Some(Tile { vertex, label: self.view().label(vertex)? }));
            self.put_labels(tiles.collect::<Vec<_>>());
            self.remove_entries(run)?;
        }
        self.drop_unneeded_tree()
    }

    /// Drops the held entries in `range`, and the labels under them, so that a tail does not grow with the feed.
    ///
    /// A dropped run and the missing entries just before it form a *gap*. Of its labels, only those of the largest
    /// subtrees that cover it are kept, since the proofs of other entries need them.
    pub(crate) fn evict(&mut self, range: Range<u64>) -> Result<(), StoreError> {
        for run in self.held_runs(&range) {
            if self.record.is_directory() && self.record.length() <= ROSTER_WITH_ALL_LABELS {
                run.into_iter().try_for_each(|index| self.discard(index..index + 1))?;
                continue;
            }
            let gap = self.gap_before(run.start)..run.end;
            let covering_labels =
                cover(gap.clone()).map(|vertex| Some(Tile { vertex, label: self.view().label(vertex)? }));
            // If one of those labels cannot be computed, the labels below it must stay.
            let Some(covering_labels) = covering_labels.collect::<Option<Vec<Tile>>>() else {
                self.discard(run)?;
                continue;
            };
            self.remove_entries(run)?;
            let [first, end] = [gap.start, gap.end].map(|index| label_key(self.record.log.number, index, 0));
            let reaches_past_gap = |key: &[u8], _: &[u8]| {
                tables::labelled_vertex(key).is_none_or(|vertex| vertex.end() > gap.end)
            };
            self.tables.labels.retain(&first..&end, reaches_past_gap)?;
            self.put_labels(covering_labels);
        }
        Ok(())
    }

    /// Where the stretch before `index` begins in which nothing is held or cleared.
    fn gap_before(&self, index: u64) -> u64 {
        let ends = [&self.record.log.held, &self.record.log.cleared]
            .map(|set| set.overlapping(&(0..index)).next_back().map_or(0, |run| run.end.min(index)));
        ends[0].max(ends[1])
    }

    /// Drops all rows of the record, and gives `true` if a record must still be kept.
    ///
    /// That is so if this node has cosigned the feed: it must never cosign another branch. The record is then replaced
    /// by one with only the head, its digest pool, the tally and any fork proof.
    pub(crate) fn purge(&mut self) -> Result<bool, StoreError> {
        let Tables { entries, leaves, labels, fork_entries, runs, .. } = self.tables;
        for table in [entries, leaves, labels, fork_entries, runs] {
            table.remove_feed(self.record.log.number)?;
        }
        if !self.record.has_cosigned() {
            return Ok(false);
        }
        let fork = self.record.fork().map(|fork| Arc::new(Fork { entries: [false; 2], ..Fork::clone(fork) }));
        let feed =
            SignedFeed { has_cosigned: true, tally: self.record.tally(), fork, ..SignedFeed::default() };
        let number = tables::take_feed_number(&mut self.tables.meta)?;
        let old = std::mem::replace(self.record, Record::new(self.record.id, number, RecordKind::Feed(feed)));
        self.record.log.head = old.log.head;
        self.record.log.outline = old.log.outline.pool().into();
        self.put_outline(&self.record.log.outline.clone(), 0);
        Ok(true)
    }

    /// Drops all of a file but its head, with which it can be fetched again.
    pub(crate) fn drop_chunks(&mut self) -> Result<(), StoreError> {
        self.tables.entries.remove_feed(self.record.log.number)?;
        self.tables.labels.remove_feed(self.record.log.number)?;
        self.record.log.held = Default::default();
        self.record.log.bytes = 0;
        self.put_outline(&self.record.log.outline.clone(), 0);
        Ok(())
    }

    pub(crate) fn held_runs(&self, range: &Range<u64>) -> Vec<Range<u64>> {
        let runs = self.record.log.held.overlapping(range);
        runs.map(|run| run.start.max(range.start)..run.end.min(range.end))
            .filter(|run| !run.is_empty())
            .collect()
    }

    /// Stores the leaf labels of the first entries of `range`, marks those entries as cleared, and returns where it
    /// stopped. A damaged entry is skipped, and is not marked.
    fn keep_leaves(&mut self, range: Range<u64>) -> Result<u64, StoreError> {
        let batch = match self.view().entries(range.clone(), READ_SIZE) {
            Err(StoreError::DamagedEntry(index)) => return Ok(index + 1),
            other => other?,
        };
        let leaves: Vec<Label> = batch.iter().map(Label::leaf).collect();
        rows::write(
            &mut self.tables.leaves,
            self.record.log.number,
            range.start,
            leaves.iter().map(|leaf| &leaf.0[..]),
        )?;
        let end = range.start + leaves.len() as u64;
        self.record.log.cleared.insert(range.start..end);
        Ok(end)
    }

    fn remove_entries(&mut self, run: Range<u64>) -> Result<(), StoreError> {
        let freed = rows::remove(&mut self.tables.entries, self.record.log.number, run.clone())?;
        self.record.log.bytes = self.record.log.bytes.saturating_sub(freed);
        self.record.log.held.remove(run);
        Ok(())
    }
}

//! Dropping entries, on purpose, to make room, for their age, or because they are damaged.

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
    times,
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
            self.drop_with_labels(self.gap_before(run.start), run, Vec::new())?;
        }
        Ok(())
    }

    /// Drops a run of held entries for their age. As after a [`clear`](Self::clear), they are fetched again only for a
    /// reader. As after an [eviction](Self::evict), the labels under them go, back to the last entry that is held.
    ///
    /// The labels stay that link our head to a fork, to a pin, and to what each holder of an own feed has confirmed.
    pub(crate) fn expire(&mut self, run: Range<u64>) -> Result<(), StoreError> {
        let log = &self.record.log;
        let gap_start =
            log.held.overlapping(&(0..run.start)).next_back().map_or(0, |held| held.end.min(run.start));
        let holders = self.record.holders().iter().map(|holder| holder.confirmed.length);
        let cuts = holders.chain(self.record.divergence_lengths()).collect();
        if self.drop_with_labels(gap_start, run.clone(), cuts)? && gap_start < run.start {
            rows::remove(&mut self.tables.leaves, self.record.log.number, gap_start..run.start)?;
        }
        self.record.log.expired_below = self.record.log.expired_below.max(run.end);
        self.record.log.cleared.insert(run);
        self.drop_unneeded_tree()
    }

    /// Drops a run of held entries, and the labels from `gap_start` to its end but for those that cover that gap. Where
    /// it can, it also keeps the labels on either side of each length in `cuts`. Says whether the other labels are gone.
    fn drop_with_labels(
        &mut self,
        gap_start: u64,
        run: Range<u64>,
        cuts: Vec<u64>,
    ) -> Result<bool, StoreError> {
        let gap = gap_start..run.end;
        let tile = |vertex| Some(Tile { vertex, label: self.view().label(vertex)? });
        // If a covering label cannot be computed, the labels below it must stay.
        let Some(mut kept) = cover(gap.clone()).map(tile).collect::<Option<Vec<Tile>>>() else {
            return self.discard(run).map(|()| false);
        };
        for cut in cuts.into_iter().filter(|cut| gap.contains(cut)) {
            kept.extend(cover(gap.start..cut).chain(cover(cut..gap.end)).filter_map(tile));
        }
        self.remove_entries(run)?;
        let [first, end] = [gap.start, gap.end].map(|index| label_key(self.record.log.number, index, 0));
        let reaches_past_gap =
            |key: &[u8], _: &[u8]| tables::labelled_vertex(key).is_none_or(|vertex| vertex.end() > gap.end);
        self.tables.labels.retain(&first..&end, reaches_past_gap)?;
        self.put_labels(kept);
        Ok(true)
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
        let Tables { entries, leaves, labels, fork_entries, runs, times, .. } = self.tables;
        for table in [entries, leaves, labels, fork_entries, runs, times] {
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
        times::forget(&mut self.tables.times, self.record.log.number, run.clone())?;
        self.record.log.held.remove(run);
        Ok(())
    }
}

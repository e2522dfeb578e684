//! Verifying what is stored against the signed head, a piece at a time.

use std::ops::Range;

use tine_feed::{
    LANDMARK_HEIGHT, ProvenEntries,
    tree::{RangeProof, Tile},
};

use crate::{StoreError, StoredFeed};

const PIECE_SIZE: usize = 1 << 20;
/// The size of a *block*: the smallest subtree whose label is always stored. The labels inside a block are recomputed
/// from its entries, so proving one entry needs the others of its block.
const BLOCK: u64 = 1 << LANDMARK_HEIGHT;

/// The result of checking some consecutive entries.
#[derive(Debug)]
pub enum Finding {
    /// The entries are the author's, and so are their labels.
    Sound,
    /// The entries are the author's. Filling them in again restores the labels that are damaged.
    DamagedLabels(Box<ProvenEntries>),
    /// The entries cannot be read, or are not what the author signed.
    Damaged,
    /// The checksums hold, and the entries can be proven once their damaged or discarded neighbours are back.
    BesideDamage,
}

impl StoredFeed {
    /// Checks about 1 MiB of held entries from `from` on, by proving them against the head. Gives the range that was
    /// checked and the finding, or `None` if no such entry is held.
    pub fn check_from(&self, from: u64) -> Result<Option<(Range<u64>, Finding)>, StoreError> {
        let record = self.record();
        let Some(run) = record.log.held.overlapping(from..u64::MAX).next() else { return Ok(None) };
        let (start, pool) = (run.start.max(from), record.log.outline.pool());
        // The entries are proven under the subtree of the digest pool that contains `start`.
        let Some(&anchor) = pool.tiles().iter().find(|tile| start < tile.vertex.end()) else {
            return Ok(Some((start..run.end, Finding::Damaged)));
        };
        let Some(count) = self.readable(start..run.end.min(anchor.vertex.end()), PIECE_SIZE)? else {
            return Ok(Some((start..start + 1, Finding::Damaged)));
        };

        // Try all that was read, then its whole blocks, then its first block. If all fail, only that block is reported.
        let (end, block_end) = (start + count, (start / BLOCK + 1) * BLOCK);
        for end in [end, end / BLOCK * BLOCK, end.min(block_end)].into_iter().filter(|&end| end > start) {
            if let Some(proven) = self.prove(anchor, start..end) {
                // The entries are sound. The labels of whole blocks and above must also be stored correctly.
                let mut must_be_stored =
                    proven.tiles().iter().filter(|tile| tile.vertex.height() >= LANDMARK_HEIGHT);
                let is_stored =
                    |tile: &Tile| self.read(|view| view.stored_label(tile.vertex)) == Ok(Some(tile.label));
                let finding = if must_be_stored.all(is_stored) {
                    Finding::Sound
                } else {
                    Finding::DamagedLabels(proven.into())
                };
                return Ok(Some((start..end, finding)));
            }
        }
        // The proof needs the other entries of the block. So the failure may be the fault of one of those: a held entry
        // that is unreadable, or a wanted entry that is missing and was not cleared.
        let wanted = record.wanted(record.length());
        let is_beside_damage = (block_end - BLOCK..block_end).any(|index| {
            if record.log.held.contains(&index) {
                self.readable(index..index + 1, 0) == Ok(None)
            } else {
                wanted.contains(&index) && !record.log.cleared.contains(&index)
            }
        });
        let finding = if is_beside_damage { Finding::BesideDamage } else { Finding::Damaged };
        Ok(Some((start..end.min(block_end), finding)))
    }

    /// How many entries at the start of `range` can be read in one go; `None` if the first is damaged.
    fn readable(&self, range: Range<u64>, size: usize) -> Result<Option<u64>, StoreError> {
        match self.entries(range, size) {
            Err(StoreError::DamagedEntry(_) | StoreError::Damaged(_)) => Ok(None),
            other => other.map(|batch| Some(batch.len() as u64)),
        }
    }

    fn prove(&self, anchor: Tile, range: Range<u64>) -> Option<ProvenEntries> {
        let proof = RangeProof::gather(self, anchor.vertex, range.clone())?;
        ProvenEntries::verify(anchor, range.start, self.entries(range, usize::MAX).ok()?, &proof).ok()
    }
}

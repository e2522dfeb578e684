//! Some entries from a bundle, checked against the bundle's head.

use std::ops::Range;

use tine_feed::{
    Batch, Head, ProvenEntries,
    tree::{DigestPool, Label, Labels, Outline, RangeProof, Tile, Tiles, Vertex, cover},
};
use tine_proto::{Proto, pb};

/// Bounds the memory that the labels of tiny entries take.
const MAX_COUNT: usize = 1 << 16;

pub(super) struct VerifiedRun {
    pub(super) range: Range<u64>,
    pub(super) batch: Batch,
    leaves: Vec<Label>,
    /// The labels of the subtrees before the entries, over them, and after them.
    outline: Tiles,
}

impl VerifiedRun {
    /// `None` unless `item` is well formed, and its entries and labels together give the digest of `head`.
    pub(super) fn verify(item: pb::BundleEntries, head: Head) -> Option<Self> {
        let batch =
            Batch::from_packed(item.packed).ok().filter(|batch| (1..=MAX_COUNT).contains(&batch.len()))?;
        let range =
            item.start..item.start.checked_add(batch.len() as u64).filter(|&end| end <= head.length())?;
        let leaves = batch.iter().map(Label::leaf).collect();
        let mut run = Self { range: range.clone(), batch, leaves, outline: Tiles::default() };

        let mut labels = Vec::from_proto(item.labels).ok()?;
        // The item has the labels before and after the entries. Those in between are computed.
        let count_before = cover(0..range.start).count();
        if count_before > labels.len() {
            return None;
        }
        let after = labels.split_off(count_before);
        labels.extend(cover(range.clone()).filter_map(|vertex| run.label_of_entries(vertex)).chain(after));
        let outline = Outline::from_labels(&[range.start, range.end], head.length(), &labels).ok()?;
        run.outline = outline.closure().into_iter().collect();
        (outline.pool().checkpoint() == head.checkpoint()).then_some(run)
    }

    /// The entries that lie under `anchor`, proven. `None` if `anchor` commits to other entries.
    pub(super) fn prove(&self, anchor: Tile) -> Option<ProvenEntries> {
        let part = self.range.start.max(anchor.vertex.start())..self.range.end.min(anchor.vertex.end());
        let proof = RangeProof::gather(self, anchor.vertex, part.clone())?;
        let entries = self
            .batch
            .iter()
            .skip((part.start - self.range.start) as usize)
            .take((part.end - part.start) as usize);
        let batch =
            if part == self.range { self.batch.clone() } else { Batch::from_entries(entries).ok()? };
        ProvenEntries::verify(anchor, part.start, batch, &proof).ok()
    }

    /// Computes the label of `vertex`, if all the entries under it are in this run.
    fn label_of_entries(&self, vertex: Vertex) -> Option<Label> {
        let first = usize::try_from(vertex.start().checked_sub(self.range.start)?).ok()?;
        let mut subtree = DigestPool::default();
        let leaves = self.leaves.get(first..)?.get(..vertex.size() as usize)?;
        for &leaf in leaves {
            subtree.push(leaf, drop);
        }
        subtree.tiles().first().map(|root| root.label)
    }
}

impl Labels for VerifiedRun {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        self.outline.label(vertex).or_else(|| self.label_of_entries(vertex))
    }
}

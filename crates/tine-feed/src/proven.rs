//! Hashing entries into the tree, and choosing which labels are worth keeping.
//! A *landmark* is a label that is stored because it would be costly to recompute: that of a tall subtree, or of a
//! large entry. A *tile* is a subtree with its label.

use std::{cell::Cell, ops::Range};

use crate::{
    Batch,
    tree::{DigestPool, Label, ProofError, RangeProof, Tile},
};

/// Labels of this height and above are kept. Lower ones are recomputed from at most 32 entries.
pub const LANDMARK_HEIGHT: u8 = 6;

/// From this size on, an entry's leaf is cheaper to keep than to recompute.
const LARGE_ENTRY: usize = 4 << 10;

/// Whether the label of `tile` is worth keeping. For a leaf, `entry_size` is the size of its entry.
fn is_landmark(tile: &Tile, entry_size: usize) -> bool {
    match tile.vertex.height() {
        0 => entry_size >= LARGE_ENTRY,
        height => height >= LANDMARK_HEIGHT,
    }
}

impl Batch {
    /// Appends the entries to `pool`, and returns the *landmarks* among the new labels: those of tall subtrees and of
    /// large entries, which would be costly to recompute.
    #[doc(hidden)]
    pub fn append_to(&self, pool: &mut DigestPool) -> Vec<Tile> {
        let mut landmarks = Vec::new();
        for entry in self.iter() {
            pool.push(Label::leaf(entry), |tile| {
                if is_landmark(&tile, entry.len()) {
                    landmarks.push(tile);
                }
            });
        }
        landmarks
    }
}

/// Entries shown to lie under an anchor.
#[derive(Clone, Debug)]
pub struct ProvenEntries {
    anchor: Tile,
    start: u64,
    batch: Batch,
    tiles: Vec<Tile>,
}

impl ProvenEntries {
    /// Checks that `batch` holds the entries from `start` on in the subtree `anchor`. Keeps the labels around the
    /// entries, which cannot be recomputed from them, and those among them that would be costly to recompute.
    pub fn verify(anchor: Tile, start: u64, batch: Batch, proof: &RangeProof) -> Result<Self, ProofError> {
        let range = start..start.saturating_add(batch.len() as u64);
        let mut tiles = Vec::new();
        // The size of the entry that was hashed last, which is the one whose leaf is being visited.
        let entry_size = Cell::new(0);
        let leaves = batch.iter().inspect(|entry| entry_size.set(entry.len())).map(Label::leaf);
        proof.verify(anchor, start, leaves, |tile| {
            let is_outside_range = tile.vertex.end() <= range.start || tile.vertex.start() >= range.end;
            if is_outside_range || is_landmark(&tile, entry_size.get()) {
                tiles.push(tile);
            }
        })?;
        Ok(Self { anchor, start, batch, tiles })
    }

    /// The subtree that the entries were checked against. Trust them only if you trust this anchor.
    pub fn anchor(&self) -> Tile {
        self.anchor
    }

    /// The indices of the entries.
    pub fn range(&self) -> Range<u64> {
        self.start..self.start + self.batch.len() as u64
    }

    /// The entries.
    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    /// The labels to keep, so that the entries can be proven to others.
    pub fn tiles(&self) -> &[Tile] {
        &self.tiles
    }
}

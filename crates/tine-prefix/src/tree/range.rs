//! Showing that consecutive entries belong to a log.

use std::ops::Range;

use super::{
    Label, Labels, ProofError, Tile, Vertex, cover,
    labels::{gather, place},
    pool::Forest,
};

/// The labels that fill a subtree, the *anchor*, around a range of its entries. The verifier names
/// the smallest anchor that it already trusts, so labels that it has are never sent again.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RangeProof(pub Vec<Label>);

impl RangeProof {
    /// The proof for `range` within `anchor`, if `source` knows its labels.
    pub fn gather(source: &impl Labels, anchor: Vertex, range: Range<u64>) -> Option<Self> {
        let tiles = gather(source, surroundings(anchor, &range).ok()?)?;
        Some(Self(tiles.iter().map(|tile| tile.label).collect()))
    }

    /// Checks that `leaves` are the labels of the entries from `start` on: with the proof's labels on either side,
    /// they must hash to `anchor`. Calls `visit` with each subtree on the way. Trust these subtrees only if the
    /// result is `Ok`.
    pub fn verify(
        &self,
        anchor: Tile,
        start: u64,
        leaves: impl ExactSizeIterator<Item = Label>,
        mut visit: impl FnMut(Tile),
    ) -> Result<(), ProofError> {
        let range = start..start.checked_add(leaves.len() as u64).ok_or(ProofError::Lengths)?;
        let around = place(surroundings(anchor.vertex, &range)?, &self.0)?;
        let (before, after) = around.split_at(around.partition_point(|tile| tile.vertex.start() < start));

        // Merge siblings from left to right. If all is well, only the anchor is left.
        let mut forest = Forest::of(before, &mut visit);
        for (index, label) in range.zip(leaves) {
            forest.push(Tile { vertex: Vertex::leaf(index), label }, &mut visit);
        }
        for &tile in after {
            forest.push(tile, &mut visit);
        }
        if forest.roots == [anchor] { Ok(()) } else { Err(ProofError::Mismatch) }
    }
}

/// The subtrees that fill `anchor` to the left and to the right of `range`.
fn surroundings(anchor: Vertex, range: &Range<u64>) -> Result<Vec<Vertex>, ProofError> {
    if range.is_empty() || range.start < anchor.start() || range.end > anchor.end() {
        return Err(ProofError::Lengths);
    }
    Ok(cover(anchor.start()..range.start).chain(cover(range.end..anchor.end())).collect())
}

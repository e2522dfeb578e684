//! What a node keeps so that it can relate its position to any other.

use super::{
    Checkpoint, Label, Labels, MAX_LENGTH, PrefixCertificate, ProofError, Tile, Tiles, Union, Vertex,
    labels::gather, vertex::tiling,
};

/// The leaves of entries `0` and `length - 1`, and the subtrees that hang off the paths to them in
/// the smallest complete tree that holds both: at most `2·⌈log2 length⌉` labels.
///
/// Subtrees that the log has not filled yet are missing, so a certificate is *as of* some length,
/// and [`top_up`](Self::top_up) brings it forward.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PositionalCertificate {
    length: u64,
    as_of: u64,
    tiles: Vec<Tile>,
}

impl PositionalCertificate {
    /// The lengths at which an [`Outline`](super::Outline) must be cut to hold the certificate.
    pub fn cuts(length: u64) -> [u64; 3] {
        [1, length.saturating_sub(1), length]
    }

    /// The certificate of `length` in a log that has grown to `as_of` entries, if `source` knows its labels. It
    /// covers the entries up to the next power of two, but for the subtrees that the log has not filled yet.
    pub fn gather(source: &impl Labels, length: u64, as_of: u64) -> Option<Self> {
        if length == 0 || length > as_of || as_of > MAX_LENGTH {
            return None;
        }
        let vertices = tiling(&Self::cuts(length), length.next_power_of_two());
        let tiles = gather(source, vertices.into_iter().filter(|vertex| vertex.end() <= as_of))?;
        Some(Self { length, as_of, tiles })
    }

    /// The position that it certifies.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// The length of the log when it was made or last topped up.
    pub fn as_of(&self) -> u64 {
        self.as_of
    }

    /// Whether the certificate has all its labels, and so never needs a top-up.
    pub fn is_complete(&self) -> bool {
        self.as_of >= self.length.next_power_of_two()
    }

    /// Its subtrees, left to right.
    pub fn tiles(&self) -> &[Tile] {
        &self.tiles
    }

    /// Adds the subtrees that the log has filled since this certificate was made. `certificate` is the prefix
    /// certificate from the log's length then, [`as_of`](Self::as_of), to `to`. Fails if it disagrees with a label
    /// that this certificate has, as it does for another history.
    pub fn top_up(&self, certificate: &PrefixCertificate, to: Checkpoint) -> Result<Self, ProofError> {
        // The log has not grown, so only check that the prefix certificate is empty.
        if to.length == self.as_of {
            return certificate.open(self.as_of, to).map(|_| self.clone());
        }
        let growth = certificate.outline(self.as_of, to)?;
        let agrees = |tile: &Tile| self.label(tile.vertex).is_none_or(|label| label == tile.label);
        if !growth.tiles().iter().all(agrees) {
            return Err(ProofError::Mismatch);
        }
        Self::gather(&Union(self, growth), self.length, to.length).ok_or(ProofError::Lengths)
    }

    /// The prefix certificate from this position to a later one, or `None` if this certificate is
    /// too old. A certificate that is complete, or as of the later position, is never too old.
    pub fn prefix_of(&self, later: &Self) -> Option<PrefixCertificate> {
        PrefixCertificate::gather(&Union(later, self), self.length, later.length)
    }
}

impl Labels for PositionalCertificate {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        self.tiles.iter().copied().collect::<Tiles>().label(vertex)
    }
}

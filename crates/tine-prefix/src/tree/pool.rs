//! Appending in logarithmic memory.

use super::{Digest, Label, Tile, Vertex};

/// A log at one length: the claim that a signature or a certificate is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Checkpoint {
    /// The number of entries.
    pub length: u64,
    /// Their digest.
    pub digest: Digest,
}

impl Checkpoint {
    /// The log with no entries.
    pub fn empty() -> Self {
        DigestPool::default().checkpoint()
    }
}

/// The labels of `cover(0..length)`: all that is needed to append and to compute digests.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DigestPool(pub(super) Forest);

impl DigestPool {
    /// The number of entries.
    pub fn length(&self) -> u64 {
        self.0.roots.last().map_or(0, |tile| tile.vertex.end())
    }

    /// The length with its digest.
    pub fn checkpoint(&self) -> Checkpoint {
        let length = self.length();
        Checkpoint { length, digest: Digest::of(length, self.tiles().iter().map(|tile| tile.label)) }
    }

    /// The subtrees, largest first.
    pub fn tiles(&self) -> &[Tile] {
        &self.0.roots
    }

    /// Appends an entry by its label. Calls `completed` with the leaf, and with each subtree that the leaf fills.
    pub fn push(&mut self, leaf: Label, completed: impl FnMut(Tile)) {
        self.0.push(Tile { vertex: Vertex::leaf(self.length()), label: leaf }, completed);
    }
}

/// Adjacent subtrees, with siblings merged as they meet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Forest {
    pub(super) roots: Vec<Tile>,
}

impl Forest {
    /// Adds `tile`, which must start where the last one ends, and merges siblings. Calls `completed` with the tile,
    /// and with each parent that is made.
    pub(super) fn push(&mut self, mut tile: Tile, mut completed: impl FnMut(Tile)) {
        completed(tile);
        while let Some(&left) = self.roots.last()
            && let Some(vertex) = left.vertex.join(tile.vertex)
        {
            self.roots.pop();
            tile = Tile { vertex, label: Label::parent(left.label, tile.label) };
            completed(tile);
        }
        self.roots.push(tile);
    }

    pub(super) fn of(tiles: &[Tile], mut completed: impl FnMut(Tile)) -> Self {
        let mut forest = Self::default();
        for &tile in tiles {
            forest.push(tile, &mut completed);
        }
        forest
    }
}

//! Where subtrees lie, apart from their labels.

use std::ops::Range;

/// The most entries that a log can have.
pub const MAX_LENGTH: u64 = (1 << 63) - 1;

/// A complete subtree: `2^height` entries that start at a multiple of that size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vertex {
    start: u64,
    height: u8,
}

impl Vertex {
    /// The subtree of this height that holds entry `index`, if a log can be that long.
    pub fn above(index: u64, height: u8) -> Option<Self> {
        let start = index.checked_shr(height.into())? << height;
        (start.checked_add(1 << height)? <= MAX_LENGTH).then_some(Self { start, height })
    }

    /// The index of its first entry.
    pub fn start(self) -> u64 {
        self.start
    }

    /// The index after its last entry.
    pub fn end(self) -> u64 {
        self.start + self.size()
    }

    /// The indices of its entries.
    pub fn range(self) -> Range<u64> {
        self.start..self.end()
    }

    /// How many entries it holds.
    pub fn size(self) -> u64 {
        1 << self.height
    }

    /// Its distance from the leaves.
    pub fn height(self) -> u8 {
        self.height
    }

    /// Its left and right halves, unless it is a leaf.
    pub fn children(self) -> Option<[Self; 2]> {
        let height = self.height.checked_sub(1)?;
        Some([self.start, self.start + (1 << height)].map(|start| Self { start, height }))
    }

    pub(super) fn leaf(index: u64) -> Self {
        Self { start: index, height: 0 }
    }

    /// The parent of this vertex and its neighbour on the right, if they are siblings.
    pub(super) fn join(self, right: Self) -> Option<Self> {
        let is_left_child = self.start & self.size() == 0;
        let are_siblings = is_left_child && self.height == right.height;
        are_siblings.then_some(Self { start: self.start, height: self.height + 1 })
    }
}

/// The fewest complete subtrees that hold exactly the entries in `range`, from left to right. Each is as large as it
/// can be, given that a subtree starts at a multiple of its size.
pub fn cover(range: Range<u64>) -> impl Iterator<Item = Vertex> + Clone {
    let Range { mut start, end } = range;
    std::iter::from_fn(move || {
        let tallest_that_fits = end.checked_sub(start)?.checked_ilog2()?;
        let tallest_aligned = start.trailing_zeros();
        let vertex = Vertex { start, height: tallest_that_fits.min(tallest_aligned) as u8 };
        start = vertex.end();
        Some(vertex)
    })
}

/// The covers of the pieces into which `cuts` divide `0..length`.
pub(super) fn tiling(cuts: &[u64], length: u64) -> Vec<Vertex> {
    let mut edges: Vec<u64> = cuts.iter().copied().filter(|&cut| cut < length).chain([0, length]).collect();
    edges.sort_unstable();
    edges.windows(2).flat_map(|piece| cover(piece[0]..piece[1])).collect()
}

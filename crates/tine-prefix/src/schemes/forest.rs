//! The infinite binary tree on which four of the schemes build. Its subtree `(last, level)` holds
//! the `2^level` items up to `last`.

use crate::{Scheme, Vertex, Vertices};

/// The complete subtrees of the first `n` items, from the left: one for each one bit of `n`.
pub(super) fn roots(n: u64) -> impl Iterator<Item = (u64, u8)> {
    (0..u64::BITS as u8)
        .rev()
        .filter(move |level| n >> level & 1 == 1)
        .map(move |level| (n >> level << level, level))
}

/// The left and right subtrees of `vertex`.
pub(super) fn halves(vertex: Vertex) -> [(u64, u8); 2] {
    let level = vertex.level() - 1;
    [(vertex.last() - (1 << level), level), (vertex.last(), level)]
}

/// The smallest complete tree that holds items 1 and `n`.
pub(super) fn next_root(n: u64) -> (u64, u8) {
    (n.next_power_of_two(), n.next_power_of_two().ilog2() as u8)
}

/// The vertex of a subtree, where the leaves are the items themselves.
pub(super) fn subtree((last, level): (u64, u8)) -> Vertex {
    if level == 0 { Vertex::item(last) } else { Vertex::inner(last, level) }
}

/// The paths from the next root to the leaves of items 1 and `n`.
pub(super) fn certificate_pool(scheme: &impl Scheme, vertex: fn((u64, u8)) -> Vertex, n: u64) -> Vertices {
    [1, n].into_iter().flat_map(|item| scheme.path(vertex(next_root(n)), vertex((item, 0)))).collect()
}

//! What the linking schemes share: a chain with one link for each item.

use crate::{Scheme, Vertex, Vertices};

/// The digest vertex of a linking scheme: the link that item `n` adds to the chain.
pub(super) fn link(n: u64) -> Vertex {
    Vertex::inner(n, 0)
}

/// The out-neighbours of link `n`: the `earlier` links, which must ascend, and item `n`. There is no link 0.
pub(super) fn links_and_item(earlier: impl IntoIterator<Item = u64>, n: u64) -> Vec<Vertex> {
    earlier.into_iter().filter(|&m| m > 0).map(link).chain([Vertex::item(n)]).collect()
}

/// The certificate pool of a linking scheme: from `top` down to link `n`, and on to link 1.
pub(super) fn pool_through(scheme: &impl Scheme, top: Vertex, n: u64) -> Vertices {
    [scheme.path(top, link(n)), scheme.path(link(n), link(1))].into_iter().flatten().collect()
}

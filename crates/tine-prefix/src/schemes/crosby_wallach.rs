use super::forest::{self, halves, next_root, roots, subtree};
use crate::{Scheme, Vertex, Vertices};

/// The history tree of Crosby and Wallach: the transparency log with all items at one depth, so that
/// a vertex on the right edge may have a single child.
#[derive(Clone, Copy, Debug)]
pub struct CrosbyWallach;

/// The ancestor of item `n` at `level`, in the tree of `n` items.
fn right_edge(n: u64, level: u8) -> Vertex {
    if n.trailing_zeros() >= level.into() { subtree((n, level)) } else { Vertex::cap(n, level) }
}

impl Scheme for CrosbyWallach {
    fn name(&self) -> &'static str {
        "crosby-wallach"
    }

    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        // A complete subtree points to its two halves.
        if !vertex.is_cap() {
            return halves(vertex).map(subtree).into();
        }
        // A cap is a subtree on the right edge that the first `n` items do not fill. Its last child holds item `n`.
        // It has another child to the left only if the items before `n` fill a subtree there.
        let (n, child_level) = (vertex.last(), vertex.level() - 1);
        let left = roots(n - 1).find(|&(_, level)| level == child_level);
        left.map(subtree).into_iter().chain([right_edge(n, child_level)]).collect()
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        right_edge(n, next_root(n).1)
    }

    fn commit_set(&self, n: u64) -> Vertices {
        roots(n).map(subtree).collect()
    }

    fn certificate_pool(&self, n: u64) -> Vertices {
        forest::certificate_pool(self, subtree, n)
    }

    fn digest_pool(&self, n: u64) -> Vertices {
        self.commit_set(n)
    }
}

use super::forest::{self, halves, roots, subtree};
use crate::{Scheme, Vertex, Vertices};

/// Certificate transparency (RFC 6962): a Merkle forest whose two smallest trees are joined until
/// one is left. [`rfc6962`](crate::rfc6962) converts its proofs.
#[derive(Clone, Copy, Debug)]
pub struct TransparencyLog;

/// The one vertex above those trees of the first `n` items that are lower than `level`.
fn joined(n: u64, level: u8) -> Vertex {
    // Each one bit of `n` stands for a tree of that height.
    let trees = n & ((1 << level) - 1);
    let tallest = trees.ilog2() as u8;
    if trees.is_power_of_two() { subtree((n, tallest)) } else { Vertex::cap(n, tallest) }
}

impl Scheme for TransparencyLog {
    fn name(&self) -> &'static str {
        "transparency-log"
    }

    /// A complete subtree points to its two halves. A *cap* joins trees of unequal size: it points to the tallest of
    /// them, and to the vertex that joins the rest.
    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        let (n, level) = (vertex.last(), vertex.level());
        if vertex.is_cap() {
            vec![subtree((n >> level << level, level)), joined(n, level)]
        } else {
            halves(vertex).map(subtree).into()
        }
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        joined(n, 63)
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

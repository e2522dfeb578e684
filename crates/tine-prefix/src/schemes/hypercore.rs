use super::forest::{self, halves, roots, subtree};
use crate::{Scheme, Vertex, Vertices};

/// Hypercore: a Merkle forest, with one vertex for each length that points to all of its roots.
///
/// As in the real thing, a power of two has that vertex too.
#[derive(Clone, Copy, Debug)]
pub struct Hypercore;

impl Scheme for Hypercore {
    fn name(&self) -> &'static str {
        "hypercore"
    }

    /// The vertex of a digest, a *cap*, points to the largest complete subtrees of its items. A subtree points to its
    /// two halves.
    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        if vertex.is_cap() {
            roots(vertex.last()).map(subtree).collect()
        } else {
            halves(vertex).map(subtree).into()
        }
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        Vertex::cap(n, 0)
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

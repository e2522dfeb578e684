use super::forest::{self, halves, roots};
use crate::{Scheme, Vertex, Vertices};

/// The threaded authentication tree of Buldas, Lipmaa and Schoenmakers: a Merkle tree in which each
/// leaf also points to the roots of the forest of the items before it.
#[derive(Clone, Copy, Debug)]
pub struct ThreadedTree;

fn vertex((last, level): (u64, u8)) -> Vertex {
    Vertex::inner(last, level)
}

impl Scheme for ThreadedTree {
    fn name(&self) -> &'static str {
        "threaded-tree"
    }

    fn out_neighbours(&self, of: Vertex) -> Vec<Vertex> {
        match of.level() {
            0 => roots(of.last() - 1).map(vertex).chain([Vertex::item(of.last())]).collect(),
            _ => halves(of).map(vertex).into(),
        }
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        vertex((n, 0))
    }

    fn certificate_pool(&self, n: u64) -> Vertices {
        forest::certificate_pool(self, vertex, n)
    }

    fn digest_pool(&self, n: u64) -> Vertices {
        roots(n).map(vertex).collect()
    }
}

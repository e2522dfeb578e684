//! A hash chain with jumps. The graph up to each *vertebra* (1, 3, 7, 15, … in base 2) is `base` *copies* of the
//! graph up to the vertebra before, and one more link.

use super::chain::{link, links_and_item, pool_through};
use crate::{Scheme, Vertex, Vertices};

/// The antimonotone binary linking schemes of Buldas and others: a hash chain in which each link has
/// one more edge, and no two such jumps cross.
///
/// With base `b`, the *vertebrae* are `v(k) = (b^k − 1)/(b − 1)`. The graph up to `v(k)` is `b`
/// copies of that up to `v(k − 1)`, and one more link. A link's *order* is the `k` of the vertebra
/// that it is a copy of.
#[derive(Clone, Copy, Debug)]
pub struct Antimonotone {
    base: u64,
}

impl Antimonotone {
    /// Base 2.
    pub const SIMPLE: Self = Self { base: 2 };
    /// Base 3, which gives the smallest certificates in the long run.
    pub const OPTIMAL: Self = Self { base: 3 };

    /// The first vertebra from `n` on.
    fn next_vertebra(self, n: u64) -> u64 {
        let mut vertebra = 1;
        while vertebra < n {
            vertebra = vertebra * self.base + 1;
        }
        vertebra
    }

    /// The vertebra that link `n` is a copy of, or `n` if it is a vertebra itself. Each step goes to the next smaller
    /// vertebra, and maps `n` to the same place in the first copy of the graph up to there.
    fn original(self, mut n: u64) -> u64 {
        let mut vertebra = self.next_vertebra(n);
        while n != vertebra {
            vertebra /= self.base;
            n = (n - 1) % vertebra + 1;
        }
        n
    }

    /// A vertebra jumps to the one before it, and a copy of one jumps over the whole copy.
    fn jump(self, n: u64) -> u64 {
        let vertebra = self.original(n);
        if vertebra == n { n / self.base } else { n - vertebra }
    }
}

impl Scheme for Antimonotone {
    fn name(&self) -> &'static str {
        if self.base == 2 { "simple-antimonotone" } else { "optimal-antimonotone" }
    }

    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        let n = vertex.last();
        let jump = self.jump(n);
        if jump < n - 1 { links_and_item([jump, n - 1], n) } else { links_and_item([n - 1], n) }
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        link(n)
    }

    fn certificate_pool(&self, n: u64) -> Vertices {
        pool_through(self, link(self.next_vertebra(n)), n)
    }

    /// The last vertebra, and on the way back to it the latest link of each order.
    fn digest_pool(&self, n: u64) -> Vertices {
        let vertebra = link(self.next_vertebra(n + 1) / self.base);
        let mut path = self.path(link(n), vertebra);
        path.dedup_by_key(|vertex| self.original(vertex.last()));
        path.into_iter().chain([vertebra]).collect()
    }
}

use super::{
    chain::{link, links_and_item, pool_through},
    forest,
};
use crate::{Scheme, Vertex, Vertices};

/// CHAINIAC's deterministic skip list: link `n` points to link `n − k` for each power of two `k`
/// that divides `n`.
#[derive(Clone, Copy, Debug)]
pub struct SkipList;

impl Scheme for SkipList {
    fn name(&self) -> &'static str {
        "skip-list"
    }

    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        let n = vertex.last();
        links_and_item((0..=n.trailing_zeros()).rev().map(|power| n - (1 << power)), n)
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        link(n)
    }

    fn certificate_pool(&self, n: u64) -> Vertices {
        pool_through(self, link(n.next_power_of_two()), n)
    }

    fn digest_pool(&self, n: u64) -> Vertices {
        forest::roots(n).map(|(last, _)| link(last)).collect()
    }
}

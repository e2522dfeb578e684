use super::chain::{link, links_and_item};
use crate::{Scheme, Vertex, Vertices};

/// Each link points to its item and to every link before it.
///
/// It has quadratically many edges, so it takes at most 2^12 items.
#[derive(Clone, Copy, Debug)]
pub struct Full;

impl Scheme for Full {
    fn name(&self) -> &'static str {
        "full"
    }

    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        links_and_item(1..vertex.last(), vertex.last())
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        link(n)
    }

    fn certificate_pool(&self, n: u64) -> Vertices {
        [link(n)].into()
    }

    fn digest_pool(&self, n: u64) -> Vertices {
        (1..=n).map(link).collect()
    }

    fn max_length(&self) -> u64 {
        1 << 12
    }
}

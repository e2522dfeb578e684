use super::chain::{link, links_and_item};
use crate::{Scheme, Vertex, Vertices};

/// The hash chain of Haber and Stornetta: each link points to its item and to the link before it.
///
/// Certificates grow with the log, so it takes at most 2^20 items.
#[derive(Clone, Copy, Debug)]
pub struct Linear;

impl Scheme for Linear {
    fn name(&self) -> &'static str {
        "linear"
    }

    fn out_neighbours(&self, vertex: Vertex) -> Vec<Vertex> {
        links_and_item([vertex.last() - 1], vertex.last())
    }

    fn digest_vertex(&self, n: u64) -> Vertex {
        link(n)
    }

    fn certificate_pool(&self, n: u64) -> Vertices {
        (1..=n).map(link).collect()
    }

    fn digest_pool(&self, n: u64) -> Vertices {
        [link(n)].into()
    }

    fn max_length(&self) -> u64 {
        1 << 20
    }
}

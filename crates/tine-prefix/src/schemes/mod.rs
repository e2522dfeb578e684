//! The schemes of the literature. Each file is one graph.

mod antimonotone;
mod crosby_wallach;
mod forest;
mod full;
mod hypercore;
mod linear;
mod skip_list;
mod slls;
mod threaded_tree;
mod transparency_log;

pub use self::{
    antimonotone::Antimonotone, crosby_wallach::CrosbyWallach, full::Full, hypercore::Hypercore,
    linear::Linear, skip_list::SkipList, slls::Slls, threaded_tree::ThreadedTree,
    transparency_log::TransparencyLog,
};
use crate::{Scheme, Vertex, Vertices};

/// Every scheme here.
pub const ALL: &[&(dyn Scheme + Sync)] = &[
    &Linear,
    &Full,
    &SkipList,
    &Antimonotone::SIMPLE,
    &Antimonotone::OPTIMAL,
    &ThreadedTree,
    &Hypercore,
    &TransparencyLog,
    &CrosbyWallach,
    &Slls::BINARY,
    &Slls::TERNARY,
];

/// The scheme with this [name](Scheme::name).
pub fn named(name: &str) -> Option<&'static (dyn Scheme + Sync)> {
    ALL.iter().copied().find(|scheme| scheme.name() == name)
}

/// The digest vertex of a linking scheme: the link that item `n` adds to the chain.
fn link(n: u64) -> Vertex {
    Vertex::inner(n, 0)
}

/// The out-neighbours of link `n`: the links with these ascending numbers that exist, and item `n`.
fn links_and_item(earlier: impl IntoIterator<Item = u64>, n: u64) -> Vec<Vertex> {
    earlier.into_iter().filter(|&m| m > 0).map(link).chain([Vertex::item(n)]).collect()
}

/// The certificate pool of a linking scheme: from `summit` down to link `n`, and on to link 1.
fn pool_through(scheme: &impl Scheme, summit: Vertex, n: u64) -> Vertices {
    [scheme.path(summit, link(n)), scheme.path(link(n), link(1))].into_iter().flatten().collect()
}

//! The schemes of the literature. Each file is one graph.

mod antimonotone;
mod chain;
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
use crate::Scheme;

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

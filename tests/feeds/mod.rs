//! Writing, following and reading feeds and their files.

mod everyday;
mod files;
mod logrotate;
pub mod modes;
mod private;
mod proofs_and_bundles;
mod replication;
mod shipping;
mod times;

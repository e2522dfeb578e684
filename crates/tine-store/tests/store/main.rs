//! The store, through its public API.
#![cfg(test)]

mod fixture;
mod model;
mod on_disk;
mod rules;

//! The rules of identities, through the crate's public API.
#![cfg(test)]

mod fixture;
mod groups;
mod order;
mod proofs;
mod rosters;
mod vectors;
mod words;

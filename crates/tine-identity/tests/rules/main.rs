//! The rules of identities, through the crate's public API.
#![cfg(test)]

mod fixture;
mod groups;
mod invites;
mod order;
mod pins;
mod proofs;
mod rosters;
mod rows;
mod vectors;
mod words;

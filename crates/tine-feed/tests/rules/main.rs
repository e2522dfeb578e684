//! What each check accepts and refuses, with no store and no network.
#![cfg(test)]

mod batches;
mod forks;
mod history;
mod keys;
mod proofs;
mod witnesses;

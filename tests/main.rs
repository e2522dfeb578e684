//! The real binary, used as people use it, on loopback.
#![cfg(test)]

mod admin_api;
mod bad_input;
mod forks;
mod harness;
mod light;
mod netns;
mod network;
mod offline;
mod operation;
mod readme;
mod recovery;
mod replication;
mod schemes;

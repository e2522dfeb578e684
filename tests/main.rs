//! The real binary, used as people use it, on loopback.
#![cfg(test)]

mod admin_api;
mod bad_input;
mod compatibility;
mod connections;
mod damage;
mod device;
mod forks;
mod harness;
mod light;
mod limits;
mod netns;
mod network;
mod offline;
mod openapi;
mod operation;
mod private;
mod readme;
mod recovery;
mod replication;
mod rogue;
mod schemes;
mod soak;

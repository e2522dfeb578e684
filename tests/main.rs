//! The real binary, used as people use it, on loopback.
#![cfg(test)]

mod admin_api;
mod attachments;
mod backup;
mod bad_input;
mod compatibility;
mod connections;
mod damage;
mod device;
mod everyday;
mod files;
mod forks;
mod groups;
mod harness;
mod identities;
mod light;
mod limits;
#[path = "../bench/src/link.rs"]
mod link;
mod million;
mod moves;
mod netns;
mod network;
mod offline;
mod openapi;
mod operation;
mod private;
mod readme;
mod recovery;
mod relays;
mod release;
mod replication;
mod rogue;
mod schemes;
mod shipping;
mod slow_links;
mod soak;
mod watchers;
mod witness;

//! Nodes in one process, through the public API, on loopback.
#![cfg(test)]

mod cursor;
mod fixture;
mod gossip;
mod lifecycle;
mod replication;
mod subscription;

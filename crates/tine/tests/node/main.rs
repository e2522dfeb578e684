//! Nodes in one process, through the public API, on loopback.
#![cfg(test)]

mod copies;
mod cursor;
mod devices;
mod file_keeping;
mod files;
mod fixture;
mod fork_account;
mod gossip;
mod group;
mod group_keys;
mod group_order;
mod growth;
mod hosts;
mod identity;
mod identity_recovery;
mod lifecycle;
mod managing;
mod outrun_roster;
mod replication;
mod subscription;
mod times;
mod two_rosters;

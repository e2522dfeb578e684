//! The real binary, used as people use it, on loopback.
#![cfg(test)]

mod advice;
mod api;
mod compatibility;
mod feeds;
mod forks;
mod harness;
mod identities;
mod input;
#[path = "../bench/src/link.rs"]
mod link;
mod network;
mod operating;
mod tools;

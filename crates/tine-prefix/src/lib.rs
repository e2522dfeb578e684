//! Prefix authentication: a short digest commits to a log, and a short certificate shows that one
//! log is a prefix of another.
//!
//! [`tree`] is the Merkle tree that tine's feeds use. This crate does no I/O.

pub mod tree;

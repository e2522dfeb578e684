//! The store, through its public API.
#![cfg(test)]

mod damage;
mod disk;
mod faults;
mod fixture;
mod identities;
mod journal;
mod merges;
mod model;
mod on_disk;
mod rules;
mod times;

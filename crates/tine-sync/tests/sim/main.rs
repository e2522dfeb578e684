//! The real state machine and the real store, on a simulated network and virtual time.
#![cfg(test)]

mod chaos;
mod history;
mod liar;
mod light;
mod quorum;
mod resume;
mod scale;
mod scenarios;
mod world;

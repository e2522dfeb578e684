//! The real state machine and the real store, on a simulated network and virtual time.
#![cfg(test)]

mod bundles;
mod chaos;
mod copies;
mod crowds;
mod evidence;
mod files;
mod history;
mod home;
mod liar;
mod light;
mod promises;
mod quorum;
mod reach;
mod recovery;
mod resume;
mod rosters;
mod scale;
mod scenarios;
mod slow_links;
mod tails;
mod watch_limits;
mod watchers;
mod world;

//! The real state machine and the real store, on a simulated network and virtual time.
#![cfg(test)]

mod bundles;
mod chaos;
mod copies;
mod evidence;
mod files;
mod groups;
mod history;
mod home;
mod liar;
mod light;
mod manager;
mod promises;
mod quorum;
mod reach;
mod recovery;
mod resume;
mod scale;
mod scenarios;
mod slow_links;
mod tails;
mod watch_limits;
mod watchers;
mod world;

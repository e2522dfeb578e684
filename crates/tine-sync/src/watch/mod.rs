//! Gossip for light nodes, which join no shard.
//!
//! A light node tells a few [`Watchers`] where it stands in each of its feeds. A watcher keeps such [`Clients`]:
//! it passes on what it hears of their feeds, and announces their heads for them. It remembers a client that has
//! left, so that waking takes one request.

mod choice;
mod clients;
mod duty;
mod watcher;
mod watchers;

use tine_feed::FeedId;
use tine_proto::{Announcement, Fingerprints, Message, WatchedFeed};

pub(crate) use self::{
    clients::{Clients, Source},
    watchers::Watchers,
};

/// Of a list of feeds in order of id, each with where the light node stands.
fn fingerprint(salt: [u8; 32], list: impl Iterator<Item = (FeedId, Option<Announcement>)>) -> Fingerprints {
    let listing =
        |(feed, known)| (feed, Message::Watch(Box::new(WatchedFeed { feed, known, publish: false })));
    Fingerprints::of(salt, list.map(listing))
}

//! Gossip for light nodes, which join no shard.
//!
//! A light node tells a few [`Watchers`] where it stands in each of its feeds. A watcher keeps such [`Clients`]:
//! it passes on what it hears of their feeds, and announces their heads for them. It remembers a client that has
//! left, so that waking takes one request.

mod clients;
mod feed_watch;
mod independence;
mod watcher;
mod watchers;

use tine_feed::FeedId;
use tine_proto::{Announcement, Fingerprints, Message, WatchedFeed};

pub(crate) use self::{
    clients::{Clients, Source},
    watchers::Watchers,
};

/// The fingerprints of a light node's feeds. `list` is in order of id, and has the node's head or fork proof of
/// each.
fn fingerprint(salt: [u8; 32], list: impl Iterator<Item = (FeedId, Option<Announcement>)>) -> Fingerprints {
    let listing =
        |(feed, known)| (feed, Message::Watch(Box::new(WatchedFeed { feed, known, publish: false })));
    Fingerprints::of(salt, list.map(listing))
}

//! Finding the peers that are *independent*: no author of a followed feed can have steered us to them.

use std::collections::{BTreeSet, VecDeque};

use tine_feed::PeerId;

use crate::{context::Context, feeds::Feeds};

const REMEMBERED_PEERS: usize = 1024;

/// The peers that lookups of feeds have named lately. Anyone can claim to hold a feed.
#[derive(Default)]
pub(super) struct FoundForFeeds(VecDeque<PeerId>);

impl FoundForFeeds {
    pub(super) fn note(&mut self, peer: PeerId) {
        self.0.retain(|&known| known != peer);
        self.0.push_front(peer);
        self.0.truncate(REMEMBERED_PEERS);
    }
}

/// The connected peers that we have dialled, that share no feed with us, and that no link or lookup has named.
pub(super) fn independent_peers(cx: &Context, feeds: &Feeds, found: &FoundForFeeds) -> BTreeSet<PeerId> {
    let dialled = cx.sessions.values().filter(|session| session.dialled && !found.0.contains(&session.peer));
    let mut peers: BTreeSet<PeerId> = dialled.map(|session| session.peer).collect();
    for (_, slot) in feeds.iter() {
        let sharing = slot.sessions().into_iter().filter_map(|session| cx.peer(session));
        for peer in sharing.chain(slot.record().link_peers().iter().copied()) {
            peers.remove(&peer);
        }
    }
    peers
}

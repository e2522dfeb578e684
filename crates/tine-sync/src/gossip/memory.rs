//! What we last heard of feeds that we do not follow. It is bounded, and never reaches the disk.

use std::collections::{BTreeMap, VecDeque};

use tine_feed::{FeedId, ForkClaim, Head, PeerId, SignedHead};
use tine_proto::Announcement;

use crate::limits::{REMEMBERED_FORKS, REMEMBERED_HEADS};

/// A map that forgets its oldest feed to make room.
struct Bounded<V, const CAPACITY: usize> {
    values: BTreeMap<FeedId, V>,
    order: VecDeque<FeedId>,
}

impl<V, const CAPACITY: usize> Default for Bounded<V, CAPACITY> {
    fn default() -> Self {
        Self { values: BTreeMap::new(), order: VecDeque::new() }
    }
}

impl<V, const CAPACITY: usize> Bounded<V, CAPACITY> {
    fn insert(&mut self, feed: FeedId, value: V) {
        if self.values.insert(feed, value).is_none() {
            self.order.push_back(feed);
        }
        if self.order.len() > CAPACITY
            && let Some(oldest) = self.order.pop_front()
        {
            self.values.remove(&oldest);
        }
    }
}

#[derive(Default)]
pub(super) struct Memory {
    /// The last two different heads of each feed, newest first. Two are kept since they may be on different
    /// branches.
    heads: Bounded<[SignedHead; 2], REMEMBERED_HEADS>,
    /// The best proof of each forked feed, and the peer that first showed the fork.
    forks: Bounded<(ForkClaim, PeerId), REMEMBERED_FORKS>,
}

impl Memory {
    /// Verifies and remembers an announcement from `peer`. Says whether it was news, or `None` if it is invalid.
    pub(super) fn remember(&mut self, peer: PeerId, announcement: &Announcement) -> Option<bool> {
        match announcement {
            Announcement::Head(feed, head) => {
                let known = self.heads.values.get(feed);
                if known.is_some_and(|known| known.contains(head)) {
                    return Some(false);
                }
                head.verify(*feed).ok()?;
                self.heads.insert(*feed, [*head, known.map_or(*head, |known| known[0])]);
                Some(true)
            }
            Announcement::Fork(claim) => {
                let known = self.fork(claim.feed);
                if known == Some(claim) {
                    return Some(false);
                }
                claim.clone().verify().ok()?;
                let is_best = known.is_none_or(|known| claim.rank().beats(&known.rank()));
                if is_best {
                    let source = self.fork_source(claim.feed).unwrap_or(peer);
                    self.forks.insert(claim.feed, ((**claim).clone(), source));
                }
                Some(is_best)
            }
        }
    }

    pub(super) fn fork(&self, feed: FeedId) -> Option<&ForkClaim> {
        self.forks.values.get(&feed).map(|(claim, _)| claim)
    }

    pub(super) fn fork_source(&self, feed: FeedId) -> Option<PeerId> {
        self.forks.values.get(&feed).map(|&(_, peer)| peer)
    }

    pub(super) fn heads(&self, feed: FeedId) -> impl Iterator<Item = Head> {
        let heads: &[SignedHead] = match self.heads.values.get(&feed) {
            None => &[],
            Some(heads) if heads[0] == heads[1] => &heads[..1],
            Some(heads) => heads,
        };
        heads.iter().map(move |head| head.verified_earlier(feed))
    }

    /// The proof of a feed's fork, or else its heads.
    pub(super) fn about(&self, feed: FeedId) -> Vec<Announcement> {
        match self.fork(feed) {
            Some(claim) => vec![Announcement::Fork(Box::new(claim.clone()))],
            None => self.heads(feed).map(|head| Announcement::Head(feed, head.signed())).collect(),
        }
    }

    pub(super) fn announcements(&self) -> impl Iterator<Item = Announcement> {
        let unforked = self.heads.values.keys().filter(|&&feed| self.fork(feed).is_none());
        self.forks.values.keys().chain(unforked).flat_map(|&feed| self.about(feed))
    }
}

//! Bounding how many messages reach gossipsub, which remembers each for two minutes, whatever we
//! then make of it.
//!
//! Each *class* of announcement has a budget for one second, the *window*. Once that is spent, each peer may still
//! send a small *reserve*.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use libp2p::{
    PeerId,
    gossipsub::{DataTransform, Message, RawMessage, TopicHash},
};
use tine_proto::{Announcement, Shard, Shards};
use tokio::time::Instant;

use crate::IsFollowed;

const WINDOW: Duration = Duration::from_secs(1);
/// Once a class has had its total, each peer may still send this fraction of it, so that a flood
/// silences only its source.
const RESERVE_DIVISOR: u32 = 20;

/// The kinds of announcement that have separate budgets. Anyone can make keys, so announcements of feeds that
/// we do not follow must not crowd out the others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Class {
    Followed,
    StrangersHead,
    StrangersFork,
}

impl Class {
    /// New messages in one window, from all peers together.
    fn total(self) -> u32 {
        match self {
            Self::Followed => 1000,
            // Twice what a million authors announce.
            Self::StrangersHead => 4000,
            Self::StrangersFork => 100,
        }
    }
}

#[derive(Default)]
struct Counts {
    ends_at: Option<Instant>,
    totals: HashMap<Class, u32>,
    by_peer: HashMap<(Class, PeerId), u32>,
}

impl Counts {
    fn count(&mut self, class: Class, peer: PeerId, now: Instant) {
        if self.ends_at.is_none_or(|end| end <= now) {
            *self = Self { ends_at: Some(now + WINDOW), ..Self::default() };
        }
        *self.totals.entry(class).or_default() += 1;
        *self.by_peer.entry((class, peer)).or_default() += 1;
    }

    /// Whether, in this window, both the total of `class` and this peer's reserve are used up.
    fn is_spent(&self, class: Class, peer: PeerId, now: Instant) -> bool {
        self.totals.get(&class).is_some_and(|&count| count >= class.total())
            && self.by_peer.get(&(class, peer)).is_some_and(|&count| count >= class.total() / RESERVE_DIVISOR)
            && self.ends_at.is_some_and(|end| now < end)
    }
}

#[derive(Default)]
struct State {
    counts: Counts,
    shards: Shards,
    sender: Option<PeerId>,
}

/// The one hook that gossipsub calls before it remembers a message. Clones share their state.
#[derive(Clone)]
pub(crate) struct Limiter {
    is_followed: IsFollowed,
    state: Arc<Mutex<State>>,
}

impl Limiter {
    pub(super) fn new(is_followed: IsFollowed) -> Self {
        Self { is_followed, state: Arc::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn subscribe(&self, shards: Shards) {
        self.state().shards = shards;
    }

    /// Says whose messages come next, which gossipsub does not tell the hook.
    pub(super) fn listen_to(&self, peer: PeerId) {
        self.state().sender = Some(peer);
    }

    /// Counts an announcement that was new to gossipsub against its class's budget and its sender's. Returns the
    /// class.
    pub(super) fn count(&self, peer: PeerId, announcement: &Announcement) -> Class {
        let class = self.class(announcement);
        self.state().counts.count(class, peer, Instant::now());
        class
    }

    fn class(&self, announcement: &Announcement) -> Class {
        match announcement {
            _ if (self.is_followed)(announcement.feed()) => Class::Followed,
            Announcement::Head(..) => Class::StrangersHead,
            Announcement::Fork(_) => Class::StrangersFork,
        }
    }

    /// Whether gossipsub may see a message. It must be on a shard that we have joined, of a kind that we know, and
    /// within its sender's budget.
    fn admits(&self, message: &RawMessage) -> bool {
        let state = self.state();
        let is_subscribed =
            |shard: Shard| state.shards.contains(shard) && shard.topic() == message.topic.as_str();
        if !Shard::from_topic(message.topic.as_str()).is_some_and(is_subscribed) {
            return false;
        }
        match (Announcement::decode(&message.data), state.sender) {
            (Ok(Some(announcement)), Some(peer)) => {
                !state.counts.is_spent(self.class(&announcement), peer, Instant::now())
            }
            // Of a kind that this release does not know, or from no known sender.
            (Ok(_), _) => false,
            // A malformed message is let through, since rejecting it lowers the score of its sender until
            // gossipsub ignores that peer.
            (Err(_), _) => true,
        }
    }
}

impl DataTransform for Limiter {
    /// Lets an admitted message through, and blanks any other. An error would count against a peer that may only be
    /// passing a flood on. All blanked messages are one and the same, so gossipsub drops them as duplicates.
    fn inbound_transform(&self, message: RawMessage) -> io::Result<Message> {
        let (topic, data) = if self.admits(&message) {
            (message.topic, message.data)
        } else {
            (TopicHash::from_raw(""), Vec::new())
        };
        Ok(Message { source: None, sequence_number: None, topic, data })
    }

    fn outbound_transform(&self, _: &TopicHash, data: Vec<u8>) -> io::Result<Vec<u8>> {
        Ok(data)
    }
}

#[cfg(test)]
mod tests {
    use super::{Class::*, *};

    #[test]
    fn a_flood_spends_its_own_class_for_the_rest_of_the_second_and_leaves_other_peers_their_reserve() {
        let (mut counts, [flooder, other], now) =
            (Counts::default(), [(); 2].map(|()| PeerId::random()), Instant::now());
        let mut flood = |class, peer, at| {
            let take = |_: &u32| {
                (!counts.is_spent(class, peer, at)).then(|| counts.count(class, peer, at)).is_some()
            };
            (0..10_000).filter(take).count()
        };
        assert_eq!(flood(StrangersHead, flooder, now), 4000);
        assert_eq!(flood(StrangersHead, other, now), 200);
        assert_eq!(flood(StrangersFork, flooder, now), 100);
        assert_eq!(flood(Followed, flooder, now), 1000);
        assert_eq!(flood(StrangersHead, flooder, now + WINDOW), 4000);
    }
}

//! All followed feeds. Those that were used last are awake, and the others [sleep](Sleeper).

use std::{collections::BTreeMap, ops::RangeBounds, sync::Arc};

use tine_feed::{FeedId, PeerId};
use tine_store::{CompactRecord, Reader, Record};

use crate::{
    FeedReport, SessionId,
    context::Context,
    feed::{Feed, Sleeper, Summary},
    queue::FeedQueue,
};

pub(crate) struct Feeds {
    slots: BTreeMap<FeedId, Slot>,
    /// The feeds that were woken or used last, oldest first. A feed that is too busy to sleep when it leaves this
    /// queue will be used again, and so rejoins the queue.
    recent: FeedQueue,
    most_awake: usize,
    store: Reader,
}

pub(crate) enum Slot {
    Awake(Box<Feed>),
    Asleep(Box<Sleeper>),
}

impl Feeds {
    pub(crate) fn new(store: Reader, most_awake: usize) -> Self {
        Self { slots: BTreeMap::new(), recent: FeedQueue::default(), most_awake, store }
    }

    /// Rebuilds the map, since filling it in order leaves its nodes half empty.
    pub(crate) fn shrink_to_fit(&mut self) {
        self.slots = std::mem::take(&mut self.slots).into_iter().collect();
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(crate) fn get(&self, id: FeedId) -> Option<&Slot> {
        self.slots.get(&id)
    }

    /// The feeds with these ids. Files are left out.
    pub(crate) fn range(&self, ids: impl RangeBounds<FeedId>) -> impl Iterator<Item = (FeedId, &Slot)> {
        self.slots.range(ids).filter(|(_, slot)| !slot.is_file()).map(|(&id, slot)| (id, slot))
    }

    /// All feeds. Files are left out.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (FeedId, &Slot)> {
        self.range(..)
    }

    /// The ids of the matching feeds and files.
    pub(crate) fn ids_where(&self, predicate: impl Fn(&Slot) -> bool) -> Vec<FeedId> {
        self.slots.iter().filter(|(_, slot)| predicate(slot)).map(|(&id, _)| id).collect()
    }

    /// Returns a feed, after waking it if it sleeps.
    pub(crate) fn wake(&mut self, id: FeedId) -> Option<&mut Feed> {
        if !self.slots.contains_key(&id) {
            return None;
        }
        self.note_used(id);
        let slot = self.slots.get_mut(&id)?;
        if let Slot::Asleep(sleeper) = slot {
            *slot = Slot::Awake(Box::new(sleeper.wake()));
        }
        if let Slot::Awake(feed) = slot { Some(feed) } else { None }
    }

    pub(crate) fn insert(&mut self, feed: Feed) {
        let id = feed.record().id;
        self.note_used(id);
        self.slots.insert(id, Slot::Awake(Box::new(feed)));
    }

    pub(crate) fn remove(&mut self, id: FeedId) -> Option<Feed> {
        Some(match self.slots.remove(&id)? {
            Slot::Awake(feed) => *feed,
            Slot::Asleep(sleeper) => sleeper.wake(),
        })
    }

    /// Lets the feeds sleep that were used longest ago, if too many are awake.
    pub(crate) fn let_sleep(&mut self) {
        while self.recent.len() > self.most_awake
            && let Some(id) = self.recent.pop()
        {
            if let Some(slot) = self.slots.get_mut(&id)
                && let Slot::Awake(feed) = slot
                && let Some(sleeper) = Sleeper::of(feed, &self.store)
            {
                *slot = Slot::Asleep(Box::new(sleeper));
            }
        }
    }

    fn note_used(&mut self, id: FeedId) {
        if !self.recent.contains(id) {
            self.let_sleep();
            self.recent.push(id);
        }
    }
}

/// What a pass over all feeds needs to know, without waking them.
impl Slot {
    pub(crate) fn record(&self) -> Arc<Record> {
        self.kept_record().unpack()
    }

    pub(crate) fn kept_record(&self) -> CompactRecord {
        match self {
            Self::Awake(feed) => feed.shared_record().into(),
            Self::Asleep(sleeper) => sleeper.record.clone(),
        }
    }

    pub(crate) fn is_shared_with(&self, session: SessionId) -> bool {
        match self {
            Self::Awake(feed) => feed.is_shared_with(session),
            Self::Asleep(sleeper) => sleeper.sessions().any(|it| it == session),
        }
    }

    pub(crate) fn sessions(&self) -> Vec<SessionId> {
        match self {
            Self::Awake(feed) => feed.sessions(),
            Self::Asleep(sleeper) => sleeper.sessions().collect(),
        }
    }

    pub(crate) fn was_held_by(&self, peer: PeerId) -> bool {
        match self {
            Self::Awake(feed) => feed.was_held_by(peer),
            Self::Asleep(sleeper) => sleeper.was_held_by(peer),
        }
    }

    pub(crate) fn is_file(&self) -> bool {
        match self {
            Self::Awake(feed) => feed.record().is_file(),
            Self::Asleep(sleeper) => sleeper.summary.is_file,
        }
    }

    pub(crate) fn summary(&self) -> Summary {
        match self {
            Self::Awake(feed) => feed.summary(),
            Self::Asleep(sleeper) => sleeper.summary,
        }
    }

    /// A feed that has forked, recovers, or has heads to save never sleeps.
    pub(crate) fn is_awake(&self) -> bool {
        matches!(self, Self::Awake(_))
    }

    pub(crate) fn report(&self, cx: &Context) -> FeedReport {
        match self {
            Self::Awake(feed) => feed.report(cx),
            Self::Asleep(sleeper) => sleeper.wake().report(cx),
        }
    }
}

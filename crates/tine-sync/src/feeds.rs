//! All followed feeds. Those that were used last are awake, and the others [sleep](Sleeper).

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeBounds,
    sync::Arc,
};

use tine_feed::{FeedId, PeerId};
use tine_store::{CompactRecord, KnownFile, Reader, Record};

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
    /// The files that are awake or wanted, so that a feed's wanted files are found without a pass over all of its files.
    busy_files: BTreeSet<KnownFile>,
    most_awake: usize,
    store: Reader,
}

pub(crate) enum Slot {
    Awake(Box<Feed>),
    Asleep(Box<Sleeper>),
}

impl Feeds {
    pub(crate) fn new(store: Reader, most_awake: usize) -> Self {
        Self {
            slots: BTreeMap::new(),
            recent: FeedQueue::default(),
            busy_files: BTreeSet::new(),
            most_awake,
            store,
        }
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

    /// The followed files of `feed` that lack their head or some wanted chunks, in the order of their entries.
    pub(crate) fn wanted_files(&self, feed: FeedId) -> impl Iterator<Item = (FeedId, &Slot)> {
        let busy = self.busy_files.range(KnownFile::bounds(feed, 0..u64::MAX));
        busy.filter_map(|file| Some((file.id, self.get(file.id)?)))
            .filter(|(_, slot)| is_wanted(slot.summary()))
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
            let feed = sleeper.wake();
            self.busy_files.extend(feed.record().as_file());
            *slot = Slot::Awake(Box::new(feed));
        }
        if let Slot::Awake(feed) = slot { Some(feed) } else { None }
    }

    pub(crate) fn insert(&mut self, feed: Feed) {
        let id = feed.record().id;
        self.note_used(id);
        self.busy_files.extend(feed.record().as_file());
        self.slots.insert(id, Slot::Awake(Box::new(feed)));
    }

    pub(crate) fn remove(&mut self, id: FeedId) -> Option<Feed> {
        let feed = match self.slots.remove(&id)? {
            Slot::Awake(feed) => *feed,
            Slot::Asleep(sleeper) => sleeper.wake(),
        };
        if let Some(file) = feed.record().as_file() {
            self.busy_files.remove(&file);
        }
        Some(feed)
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
                if let Some(file) = feed.record().as_file()
                    && !is_wanted(sleeper.summary)
                {
                    self.busy_files.remove(&file);
                }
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

fn is_wanted(file: Summary) -> bool {
    file.lacks_entries || !file.has_head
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

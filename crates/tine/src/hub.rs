//! Where a node's threads leave news for the tasks that wait on it. Nobody here waits for a reader.

use std::{collections::HashMap, sync::Mutex};

use tine_feed::FeedId;
use tine_store::{FeedRecord, StoreError};
use tokio::sync::{broadcast, watch};

use crate::{Event, model::Counters, threads::lock};

/// How far a reader of events may fall behind before it is told that it has.
const EVENT_BACKLOG: usize = 4096;

pub(crate) struct Hub {
    events: broadcast::Sender<Event>,
    watched: Mutex<HashMap<FeedId, watch::Sender<()>>>,
    /// The last poll that all peers have answered.
    pub(crate) polled: watch::Sender<u64>,
    pub(crate) storage_error: watch::Sender<Option<StoreError>>,
    pub(crate) counters: Counters,
}

impl Hub {
    pub(crate) fn new() -> Self {
        Self {
            events: broadcast::Sender::new(EVENT_BACKLOG),
            watched: Mutex::default(),
            polled: watch::Sender::new(0),
            storage_error: watch::Sender::new(None),
            counters: Counters::default(),
        }
    }

    pub(crate) fn events(&self) -> broadcast::Receiver<Event> {
        self.events.subscribe()
    }

    pub(crate) fn emit(&self, event: Event) {
        _ = self.events.send(event);
    }

    /// Wakes whenever the feed, or what is known of its peers, changes.
    pub(crate) fn watch(&self, feed: FeedId) -> watch::Receiver<()> {
        lock(&self.watched).entry(feed).or_default().subscribe()
    }

    pub(crate) fn wake(&self, feed: FeedId) {
        let mut watched = lock(&self.watched);
        if watched.get(&feed).is_some_and(|watchers| watchers.send(()).is_err()) {
            watched.remove(&feed);
        }
    }

    /// Reports what a commit did to a feed.
    pub(crate) fn report(&self, old: Option<&FeedRecord>, new: &FeedRecord) {
        let feed = new.id;
        if new.followed
            && old.is_none_or(|old| !old.followed || (old.mode, &old.read_key) != (new.mode, &new.read_key))
        {
            self.emit(Event::Followed { feed });
        }
        if old.map_or(new.head.is_some(), |old| (old.head, &old.held) != (new.head, &new.held)) {
            self.emit(Event::Progress { feed, length: new.length(), held: new.held_count() });
        }
        let extent = |record: &FeedRecord| {
            record.fork.as_ref().map(|fork| (fork.proof.agreed(), fork.proof.is_located()))
        };
        if let Some((agreed, located)) = extent(new).filter(|&now| Some(now) != old.and_then(extent)) {
            tracing::warn!(%feed, agreed_length = agreed.length, located, "the author of this feed has forked it");
            self.emit(Event::Fork { feed, agreed_length: agreed.length, located });
        }
        match (old.is_some_and(|old| old.recovery.is_some()), &new.recovery) {
            (false, Some(recovery)) => {
                tracing::warn!(%feed, cause = ?recovery.cause, "recovering: appends wait until it has caught up");
                self.emit(Event::Recovering { feed });
            }
            (true, None) => {
                tracing::info!(%feed, length = new.length(), "recovered: appends are taken again");
                self.emit(Event::Recovered { feed });
            }
            _ => {}
        }
    }
}

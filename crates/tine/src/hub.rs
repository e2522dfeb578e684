//! Where a node's threads leave news for the tasks that wait on it. Nobody here waits for a reader.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
};

use tine_feed::FeedId;
use tine_net::Traffic;
use tine_store::{FeedRecord, StoreError};
use tokio::sync::{broadcast, watch};

use crate::{Event, model::CommitTimes, mutex::lock};

/// How far a reader of events may fall behind before it is told that it has.
const EVENT_BACKLOG: usize = 4096;

const COSIGNING_ENDED: &str = "this node's store was lost, copied or restored, so it cannot know what its id has \
     cosigned; to cosign again, stop it, remove node.key from its home, and give followers its new id";

pub(crate) struct Hub {
    events: broadcast::Sender<Event>,
    watched: Mutex<HashMap<FeedId, watch::Sender<()>>>,
    /// The last poll that all peers have answered.
    pub(crate) polled: watch::Sender<u64>,
    pub(crate) storage_error: watch::Sender<Option<StoreError>>,
    pub(crate) traffic: Arc<Traffic>,
    pub(crate) commit_times: CommitTimes,
    has_cosigning_ended: AtomicBool,
}

impl Hub {
    pub(crate) fn new() -> Self {
        Self {
            events: broadcast::Sender::new(EVENT_BACKLOG),
            watched: Mutex::default(),
            polled: watch::Sender::new(0),
            storage_error: watch::Sender::new(None),
            traffic: Arc::default(),
            commit_times: CommitTimes::default(),
            has_cosigning_ended: AtomicBool::new(false),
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
        let mut watched = lock(&self.watched);
        if watched.len() == watched.capacity() {
            // Before the map grows, the feeds that nobody waits for any more leave it.
            watched.retain(|_, watchers| !watchers.is_closed());
            let room = watched.len();
            watched.reserve(room);
        }
        watched.entry(feed).or_default().subscribe()
    }

    pub(crate) fn wake(&self, feed: FeedId) {
        let mut watched = lock(&self.watched);
        if watched.get(&feed).is_some_and(|watchers| watchers.send(()).is_err()) {
            watched.remove(&feed);
        }
    }

    pub(crate) fn note_cosigning_ended(&self) {
        tracing::error!("not cosigning: {COSIGNING_ENDED}");
        self.has_cosigning_ended.store(true, Ordering::Relaxed);
    }

    pub(crate) fn cosign_error(&self) -> Option<String> {
        self.has_cosigning_ended.load(Ordering::Relaxed).then(|| COSIGNING_ENDED.into())
    }

    /// Reports what a commit did to a feed.
    pub(crate) fn report(&self, old: Option<&FeedRecord>, new: &FeedRecord) {
        let feed = new.id;
        let old = old.filter(|old| old.is_same_copy(new) || !new.followed);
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
            if located {
                tracing::warn!(%feed, agreed_length = agreed.length, located, "the author of this feed has forked it");
            } else {
                tracing::warn!(%feed, located, "the author of this feed has forked it; where is not known yet");
            }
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

//! Where a node's threads leave news for the tasks that wait on it. Nobody here waits for a reader.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tine_feed::{FeedId, PeerId};
use tine_net::{Traffic, WallClock};
use tine_store::StoreError;
use tine_sync::SessionId;
use tokio::{
    sync::{Notify, broadcast, watch},
    time::Instant,
};

use crate::{Event, model::CommitTimes, mutex::lock, pending::Pending};

/// How far a reader of events may fall behind before it is told that it has.
const EVENT_BACKLOG: usize = 4096;

const COSIGNING_ENDED: &str = "this node's store was lost, copied or restored, so it cannot know what its id has \
     cosigned; to cosign again, stop it, remove node.key from its home, and give followers its new id";

pub(crate) struct Hub {
    pub(crate) clock: WallClock,
    events: broadcast::Sender<Event>,
    watched: Mutex<HashMap<FeedId, watch::Sender<()>>>,
    /// The identities for which the background task may have work.
    maintenance_due: Pending<FeedId>,
    /// Pairs of a feed and an identity. The identity is due for maintenance when the feed next changes.
    awaited_news: Mutex<BTreeSet<(FeedId, FeedId)>>,
    pub(crate) has_new_invite: Notify,
    /// What [`steady_now`](Self::steady_now) last gave, and when.
    steady: Mutex<(Duration, Instant)>,
    /// Told when held entries are to be searched for files.
    pub(crate) has_unsearched: Notify,
    /// Told when a feed gets another time for which its entries are kept.
    pub(crate) has_new_retention: Notify,
    pub(crate) clock_warning: Mutex<Option<String>>,
    /// The newest session of each connected peer.
    pub(crate) sessions: watch::Sender<BTreeMap<PeerId, SessionId>>,
    /// Told of a change to our hosts, to what we hand them, or to the hosts of others.
    pub(crate) hosting_news: watch::Sender<()>,
    /// Our hosts that are to be asked for our account.
    pub(crate) check_ins_due: Mutex<BTreeSet<PeerId>>,
    /// Our hosts that have been out of reach for a while.
    pub(crate) gone_hosts: Mutex<BTreeSet<PeerId>>,
    /// The peers that the user has just disconnected, which the network has forgotten.
    pub(crate) disconnected: Pending<PeerId>,
    /// On a host, the clients whose accounts have changed.
    pub(crate) to_nudge: Pending<PeerId>,
    /// On a host, the new entries of groups' feeds, each as the feed, the first index and the end.
    pub(crate) hosted_arrivals: Pending<(FeedId, u64, u64)>,
    /// The last poll that all peers have answered.
    pub(crate) polled: watch::Sender<u64>,
    pub(crate) storage_error: watch::Sender<Option<StoreError>>,
    pub(crate) traffic: Arc<Traffic>,
    pub(crate) commit_times: CommitTimes,
    has_cosigning_ended: AtomicBool,
}

impl Hub {
    pub(crate) fn new(clock: WallClock) -> Self {
        Self {
            steady: Mutex::new((clock.now(), Instant::now())),
            clock,
            awaited_news: Mutex::default(),
            has_new_invite: Notify::new(),
            events: broadcast::Sender::new(EVENT_BACKLOG),
            watched: Mutex::default(),
            maintenance_due: Pending::default(),
            sessions: watch::Sender::default(),
            hosting_news: watch::Sender::default(),
            check_ins_due: Mutex::default(),
            gone_hosts: Mutex::default(),
            disconnected: Pending::default(),
            to_nudge: Pending::default(),
            hosted_arrivals: Pending::default(),
            has_unsearched: Notify::new(),
            has_new_retention: Notify::new(),
            clock_warning: Mutex::default(),
            polled: watch::Sender::new(0),
            storage_error: watch::Sender::new(None),
            traffic: Arc::default(),
            commit_times: CommitTimes::default(),
            has_cosigning_ended: AtomicBool::new(false),
        }
    }

    /// The time since the Unix epoch. While the node runs, this time advances even if the clock is set back.
    pub(crate) fn steady_now(&self) -> Duration {
        let mut steady = lock(&self.steady);
        let (last_time, last_instant) = *steady;
        let instant = Instant::now();
        let now = self.clock.now().max(last_time + instant.duration_since(last_instant));
        *steady = (now, instant);
        now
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
            // Before the map grows, drop the feeds that nobody waits for any more. Then leave as much room as is in
            // use, so that such sweeps stay rare.
            watched.retain(|_, watchers| !watchers.is_closed());
            let room = watched.len();
            watched.reserve(room);
        }
        watched.entry(feed).or_default().subscribe()
    }

    /// Wakes those who watch `feed`, and requests maintenance of the identities that were waiting for it to change.
    pub(crate) fn wake(&self, feed: FeedId) {
        let of_feed = (feed, FeedId([0; 32]))..=(feed, FeedId([u8::MAX; 32]));
        for (_, identity) in lock(&self.awaited_news).extract_if(of_feed, |_| true) {
            self.request_maintenance(identity);
        }
        let mut watched = lock(&self.watched);
        if watched.get(&feed).is_some_and(|watchers| watchers.send(()).is_err()) {
            watched.remove(&feed);
        }
    }

    pub(crate) fn maintain_on_change_of(&self, feeds: Vec<FeedId>, identity: FeedId) {
        lock(&self.awaited_news).extend(feeds.into_iter().map(|feed| (feed, identity)));
    }

    pub(crate) fn request_maintenance(&self, identity: FeedId) {
        self.maintenance_due.add(identity);
    }

    pub(crate) async fn next_to_maintain(&self) -> FeedId {
        self.maintenance_due.take_one().await
    }

    pub(crate) fn session_with(&self, peer: PeerId) -> Option<SessionId> {
        self.sessions.borrow().get(&peer).copied()
    }

    pub(crate) fn note_hosting_news(&self) {
        self.hosting_news.send_replace(());
    }

    pub(crate) fn check_in_with(&self, host: PeerId) {
        lock(&self.check_ins_due).insert(host);
        self.note_hosting_news();
    }

    pub(crate) fn note_cosigning_ended(&self) {
        tracing::error!("not cosigning: {COSIGNING_ENDED}");
        self.has_cosigning_ended.store(true, Ordering::Relaxed);
    }

    pub(crate) fn cosign_error(&self) -> Option<String> {
        self.has_cosigning_ended.load(Ordering::Relaxed).then(|| COSIGNING_ENDED.into())
    }
}

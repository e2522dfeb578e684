//! The handle that applications hold. Each file here adds one group of its methods.

mod authoring;
mod check;
mod events;
mod feeds;
mod follow;
mod forks;
mod peers;
mod proofs;
mod read;
mod subscribe;
mod sync;
mod upkeep;

use std::{fmt, path::PathBuf, sync::Arc};

use tine_feed::{FeedId, PeerId};
use tine_store::{Change, FeedRecord, Op, Reader, Refusal, StoredFeed};
use tine_sync::{Replicator, Time};
use tokio::{
    sync::{Mutex, mpsc, oneshot, watch},
    task::unconstrained,
};

pub use self::{
    check::{CheckReport, Problem},
    events::Events,
    follow::Follow,
    read::Entries,
    subscribe::Subscription,
    sync::Syncing,
    upkeep::Compaction,
};
pub(crate) use self::{
    feeds::checked_name,
    peers::{AddressBook, load_blocked},
    read::indices,
};
use crate::{
    Builder, Error, Recovery,
    engine::Command,
    home::Keyring,
    hub::Hub,
    net::{Network, Order},
    threads::Threads,
    writer::{Job, Reply, Submission},
};

/// A running node. Clones share it, and it stops when the last is dropped.
#[derive(Clone)]
pub struct Node(Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) peer_id: PeerId,
    pub(crate) store: Reader,
    pub(crate) keyring: Keyring,
    pub(crate) book: Mutex<AddressBook>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) to_engine: mpsc::Sender<Command>,
    pub(crate) to_writer: mpsc::Sender<Job>,
    pub(crate) to_network: mpsc::Sender<Order>,
    pub(crate) threads: Threads,
}

impl Node {
    /// A node that keeps its keys and feeds in the directory `home`.
    pub fn builder(home: impl Into<PathBuf>) -> Builder {
        Builder::new(Some(home.into()))
    }

    /// A node that keeps nothing once it stops.
    pub fn in_memory() -> Builder {
        Builder::new(None)
    }

    /// The id by which peers know this node.
    pub fn peer_id(&self) -> PeerId {
        self.0.peer_id
    }

    /// Stops the node, for all of its clones. When this returns, its threads have ended, its ports
    /// are free, and its home can be opened again.
    pub async fn shutdown(&self) {
        if self.ask_network(Network::save_known_peers).await.is_ok() {
            // Waits behind that save, and whatever else was submitted.
            _ = self.commit_all(Vec::new()).await;
        }
        self.0.threads.stop().await;
    }

    /// Waits until the node begins to stop.
    pub async fn stopped(&self) {
        self.0.threads.stopping.cancelled().await;
    }

    pub(crate) fn new(shared: Shared) -> Self {
        Self(Arc::new(shared))
    }

    pub(crate) fn record(&self, feed: FeedId) -> Result<Arc<FeedRecord>, Error> {
        self.0.store.record(feed).ok_or_else(|| Error::unknown(feed))
    }

    pub(crate) fn stored(&self, feed: FeedId) -> Result<StoredFeed, Error> {
        if self.0.threads.stopping.is_cancelled() {
            return Err(Error::Stopped);
        }
        self.0.store.feed(feed).ok_or_else(|| Error::unknown(feed))
    }

    async fn change(&self, feed: FeedId, op: Op) -> Result<u64, Error> {
        self.commit(Change::Feed(feed, op)).await
    }

    /// Returns the feed's length once the change is durable. Dropping the future does not undo it.
    pub(crate) async fn commit(&self, change: Change) -> Result<u64, Error> {
        let feed = if let Change::Feed(feed, _) = change { Some(feed) } else { None };
        let outcome = self.commit_all(vec![change]).await?.pop().ok_or(Error::Stopped)?;
        outcome.map_err(|refusal| feed.map_or(Error::Stopped, |feed| self.explain(feed, refusal)))
    }

    pub(crate) async fn commit_all(&self, changes: Vec<Change>) -> Result<Vec<Result<u64, Refusal>>, Error> {
        let (reply, outcomes) = oneshot::channel();
        let job = Job::Commit(Submission { changes, reply: Reply::Caller(reply) });
        Ok(ask(&self.0.to_writer, job, outcomes).await??)
    }

    fn explain(&self, feed: FeedId, refusal: Refusal) -> Error {
        let record = self.0.store.record(feed);
        let overtaken = || Error::Overtaken(feed);
        match refusal {
            Refusal::UnknownFeed => Error::unknown(feed),
            Refusal::NameTaken(name, feed) => Error::NameTaken { name, feed },
            Refusal::NotWritable => Error::NotWritable(feed),
            Refusal::Entry(error) => error.into(),
            Refusal::OtherReadKey => Error::OtherReadKey(feed),
            Refusal::OwnFeed => Error::OwnFeed(feed),
            Refusal::Forked => {
                record.and_then(|record| require_unforked(&record).err()).unwrap_or_else(overtaken)
            }
            Refusal::Recovering => match record.and_then(|record| Recovery::of(&record)) {
                Some(recovery) => Error::Recovering { feed, recovery },
                None => overtaken(),
            },
            Refusal::Stale | Refusal::NoQuorum => overtaken(),
        }
    }

    async fn ask_engine<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Replicator, Time) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        let query = Command::Query(Box::new(move |replicator, now| _ = reply.send(query(replicator, now))));
        ask(&self.0.to_engine, query, answer).await
    }

    async fn ask_network<T: Send + 'static>(
        &self,
        order: impl FnOnce(&mut Network) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        let order: Order = Box::new(move |network| _ = reply.send(order(network)));
        ask(&self.0.to_network, order, answer).await
    }

    async fn changed<T>(&self, watcher: &mut watch::Receiver<T>) -> Result<(), Error> {
        match unconstrained(self.0.threads.stopping.run_until_cancelled(watcher.changed())).await {
            Some(Ok(())) => Ok(()),
            _ => Err(Error::Stopped),
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.0.peer_id).finish()
    }
}

fn require_unforked(record: &FeedRecord) -> Result<(), Error> {
    record
        .disputed_from()
        .map_or(Ok(()), |agreed_length| Err(Error::Forked { feed: record.id, agreed_length }))
}

/// Sends a question to another thread, and waits for the answer.
///
/// Like waits for a change, it is outside tokio's budget for a task. Under that, an app which joins
/// thousands of calls would have all of them polled for every hundred that could go on.
async fn ask<Q, A>(thread: &mpsc::Sender<Q>, question: Q, answer: oneshot::Receiver<A>) -> Result<A, Error> {
    unconstrained(thread.send(question)).await.map_err(|_| Error::Stopped)?;
    unconstrained(answer).await.map_err(|_| Error::Stopped)
}

/// Does disk work off the caller's runtime. It runs to its end even if the future is dropped.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Stopped)?
}

/// For a change of several steps, which a dropped future must not leave half made.
async fn to_the_end<T: Send + 'static>(
    steps: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<T, Error> {
    unconstrained(tokio::spawn(steps)).await.map_err(|_| Error::Stopped)?
}

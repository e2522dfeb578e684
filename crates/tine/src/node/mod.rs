//! The handle that applications hold. Each file here adds one group of its methods.

mod append;
mod asking;
mod authoring;
mod events;
mod feeds;
mod files;
mod follow;
mod forks;
mod hosting;
mod identity;
mod managing;
mod peers;
mod proofs;
mod read;
mod reading;
mod retention;
mod sync;
mod upkeep;

use std::{fmt, path::PathBuf, sync::Arc};

use tine_feed::{FeedId, NodeKey, PeerId};
use tine_net::Request;
use tine_store::{Change, Op, Reader, Record, Refusal, StoredFeed};
use tine_sync::FeedReport;
use tokio::{
    sync::{Mutex, RwLock, oneshot, watch},
    task::unconstrained,
};

pub use self::{
    append::Appending,
    events::Events,
    files::{Attaching, OpenFile},
    follow::Follow,
    hosting::SyncingHosts,
    identity::{CreateGroup, Joining, Recover},
    read::{Entries, Subscription},
    sync::Syncing,
};
pub(crate) use self::{
    hosting::host_and_be_hosted,
    peers::load_blocked,
    reading::{DEFAULT_TIMEOUT, Reading},
    retention::drop_old_entries,
};
use crate::{
    Error,
    address_book::AddressBook,
    home::Keyring,
    hub::Hub,
    lookup::Lookup,
    refusal::explain,
    tasks::ask,
    threads::{
        Senders, Threads,
        messages::{Reply, Submission, ToEngine, ToWriter},
    },
};

/// A running node. Clones share it, and it stops when the last is dropped.
#[derive(Clone)]
pub struct Node(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) node_key: NodeKey,
    /// `None` in memory.
    pub(crate) directory: Option<PathBuf>,
    pub(crate) store: Reader,
    pub(crate) keyring: Arc<Keyring>,
    pub(crate) book: Mutex<AddressBook>,
    /// Held for writing while a plan is made and carried out, and for reading by appends through an identity.
    pub(crate) managing: RwLock<()>,
    pub(crate) provisional: identity::ProvisionalFollows,
    /// Each live reader and each wait holds a clone, by which the network knows that somebody expects news.
    pub(crate) waiting: Arc<()>,
    pub(crate) hub: Arc<Hub>,
    pub(crate) senders: Senders,
    pub(crate) threads: Threads,
}

impl Node {
    /// The id by which peers know this node.
    pub fn peer_id(&self) -> PeerId {
        self.0.node_key.id()
    }

    /// Stops the node, for all of its clones. When this returns, its threads have ended, its ports
    /// are free, and its home can be opened again.
    pub async fn shutdown(&self) {
        _ = self.save_notes().await;
        self.0.threads.stop().await;
    }

    /// Waits until the node begins to stop.
    pub async fn stopped(&self) {
        self.0.threads.stopping.cancelled().await;
    }

    /// Why the node has stopped by itself, if it has. That is a fault in tine or in a library that it uses.
    /// Nothing that was acknowledged is lost, and after [`shutdown`](Self::shutdown) it can be started again.
    pub fn failure(&self) -> Option<String> {
        self.0.threads.failure()
    }

    /// Stores what the network has learned. Even with nothing to save, this waits behind all that was submitted.
    pub(crate) async fn save_notes(&self) -> Result<(), Error> {
        let notes = self.ask_network(Request::Notes).await?;
        self.commit_all(notes.into_iter().map(|note| Change::Note(note.name, note.bytes)).collect()).await?;
        Ok(())
    }

    pub(crate) fn new(shared: Shared) -> Self {
        Self(Arc::new(shared))
    }

    pub(crate) fn store(&self) -> &Reader {
        &self.0.store
    }

    pub(crate) fn record(&self, feed: FeedId) -> Result<Arc<Record>, Error> {
        self.store().require_record(feed)
    }

    pub(crate) fn require_running(&self) -> Result<(), Error> {
        if self.0.threads.stopping.is_cancelled() { Err(Error::Stopped) } else { Ok(()) }
    }

    pub(crate) fn stored(&self, feed: FeedId) -> Result<StoredFeed, Error> {
        self.require_running()?;
        self.store().require_feed(feed)
    }

    pub(crate) async fn change(&self, feed: FeedId, op: impl Into<Op>) -> Result<u64, Error> {
        self.commit(Change::new(feed, op)).await
    }

    /// Commits one change, and returns the feed's length once it is durable. A refusal by the store becomes an error
    /// about the feed that it concerns. Dropping the future does not undo the change.
    pub(crate) async fn commit(&self, change: Change) -> Result<u64, Error> {
        let feed = if let Change::Record(feed, _) = change { Some(feed) } else { None };
        let outcome = self.commit_all(vec![change]).await?.pop().ok_or(Error::Stopped)?;
        outcome.map_err(|refusal| match (refusal, feed) {
            (Refusal::Part(feed, refusal), _) => explain(self.store(), feed, *refusal),
            (refusal, feed) => feed.map_or(Error::Stopped, |feed| explain(self.store(), feed, refusal)),
        })
    }

    pub(crate) async fn commit_all(&self, changes: Vec<Change>) -> Result<Vec<Result<u64, Refusal>>, Error> {
        let submit = |reply| ToWriter::Commit(Submission { changes, reply: Reply::Caller(reply) });
        Ok(ask(&self.0.senders.writer, submit).await??)
    }

    pub(crate) async fn report(&self, feed: FeedId) -> Result<FeedReport, Error> {
        self.reports(vec![feed]).await?.pop().ok_or(Error::Stopped)
    }

    async fn reports(&self, feeds: Vec<FeedId>) -> Result<Vec<FeedReport>, Error> {
        ask(&self.0.senders.engine, |answer| ToEngine::Report { feeds, answer }).await
    }

    async fn ask_network<A>(&self, request: impl FnOnce(oneshot::Sender<A>) -> Request) -> Result<A, Error> {
        ask(&self.0.senders.network, request).await
    }

    pub(crate) async fn tell_network(&self, request: Request) -> Result<(), Error> {
        unconstrained(self.0.senders.network.send(request)).await.map_err(|_| Error::Stopped)
    }

    /// Waits for the next change of `watcher`, or fails when the node stops.
    pub(crate) async fn changed<T>(&self, watcher: &mut watch::Receiver<T>) -> Result<(), Error> {
        match unconstrained(self.0.threads.stopping.run_until_cancelled(watcher.changed())).await {
            Some(Ok(())) => Ok(()),
            _ => Err(Error::Stopped),
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.peer_id()).finish()
    }
}

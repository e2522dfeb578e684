//! The handle that applications hold. Each file here adds one group of its methods.

mod address_book;
mod append;
mod authoring;
mod check;
mod entries;
mod events;
mod feeds;
mod files;
mod follow;
mod forks;
mod group;
mod identity;
mod peers;
mod proofs;
mod read;
mod share;
mod steward;
mod subscribe;
mod sync;
mod trail;
mod turn;
mod turns;
mod upkeep;

use std::{fmt, path::PathBuf, sync::Arc};

use tine_feed::{FeedId, NodeKey, PeerId};
use tine_net::Request;
use tine_store::{Change, FeedRecord, Op, Reader, Refusal, StoredFeed};
use tine_sync::FeedReport;
use tokio::{
    sync::{Mutex, oneshot, watch},
    task::unconstrained,
};

pub(crate) use self::{address_book::AddressBook, peers::load_blocked, read::indices, steward::new_steward};
pub use self::{
    append::Appending,
    check::{CheckReport, Problem},
    entries::Entries,
    events::Events,
    files::{Attaching, FileReader, OpenFile},
    follow::Follow,
    group::CreateGroup,
    identity::{Joining, Recover},
    subscribe::Subscription,
    sync::Syncing,
};
pub(crate) use crate::tasks::{ask, blocking, to_the_end};
use crate::{
    Error, Recovery,
    home::Keyring,
    hub::Hub,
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
    /// Held while a roster or the invites are read, changed and written.
    pub(crate) managing: Mutex<()>,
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

    pub(crate) fn record(&self, feed: FeedId) -> Result<Arc<FeedRecord>, Error> {
        self.0.store.record(feed).ok_or_else(|| Error::unknown(feed))
    }

    pub(crate) fn require_running(&self) -> Result<(), Error> {
        if self.0.threads.stopping.is_cancelled() { Err(Error::Stopped) } else { Ok(()) }
    }

    pub(crate) fn stored(&self, feed: FeedId) -> Result<StoredFeed, Error> {
        self.require_running()?;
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
        let submit = |reply| ToWriter::Commit(Submission { changes, reply: Reply::Caller(reply) });
        Ok(ask(&self.0.senders.writer, submit).await??)
    }

    /// Commits changes together, and gives the first refusal as its error.
    async fn commit_together(&self, changes: Vec<Change>) -> Result<(), Error> {
        let feed_of = |change: &Change| if let Change::Feed(feed, _) = change { Some(*feed) } else { None };
        let feeds: Vec<Option<FeedId>> = changes.iter().map(feed_of).collect();
        let mut outcomes = feeds.into_iter().zip(self.commit_all(changes).await?);
        outcomes.find_map(|(feed, outcome)| Some(self.explain(feed?, outcome.err()?))).map_or(Ok(()), Err)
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
            Refusal::OtherLength { expected, length } => Error::OtherLength { feed, expected, length },
            Refusal::PosesAsFile => Error::PosesAsFile(feed),
            Refusal::BookmarkMoved => Error::BookmarkMoved(feed),
            Refusal::PartOf(identity) => Error::PartOf { feed, identity },
            Refusal::NotInGroup(group) => Error::NotInGroup(group),
            Refusal::ReadersUnknown(group) => self.why_readers_are_unknown(group),
            Refusal::MessageTooLarge(size) => Error::MessageTooLarge(size),
            Refusal::Manager => Error::Manager(feed),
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

    async fn report(&self, feed: FeedId) -> Result<FeedReport, Error> {
        self.reports(vec![feed]).await?.pop().ok_or(Error::Stopped)
    }

    async fn reports(&self, feeds: Vec<FeedId>) -> Result<Vec<FeedReport>, Error> {
        ask(&self.0.senders.engine, |answer| ToEngine::Report { feeds, answer }).await
    }

    async fn ask_network<A>(&self, request: impl FnOnce(oneshot::Sender<A>) -> Request) -> Result<A, Error> {
        ask(&self.0.senders.network, request).await
    }

    async fn tell_network(&self, request: Request) -> Result<(), Error> {
        unconstrained(self.0.senders.network.send(request)).await.map_err(|_| Error::Stopped)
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
        f.debug_tuple("Node").field(&self.peer_id()).finish()
    }
}

fn require_unforked(record: &FeedRecord) -> Result<(), Error> {
    let Some(fork) = &record.fork else { return Ok(()) };
    let (agreed_length, located) = (fork.proof.agreed().length, fork.proof.is_located());
    Err(Error::Forked { feed: record.id, agreed_length, located })
}

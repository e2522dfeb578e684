//! All that is said to the engine and to the writer. What is said to and by the network is in `tine_net`.

use std::{collections::BTreeMap, ops::Range};

use futures::future::BoxFuture;
use tine_feed::{FeedId, PeerId};
use tine_proto::{HostRequest, Join, Request};
use tine_store::{Change, Refusal, StoreError};
use tine_sync::{FeedReport, Input, ReplyTo, WatchReport};
use tokio::sync::{mpsc, oneshot};

use crate::Compaction;

/// From the application or the writer. They share a queue, so that a caller's question comes after the
/// news of its own commit.
pub(crate) enum ToEngine {
    /// What has become of the store.
    Input(Input),
    /// Fetch these entries, until the sender of `wanted` is dropped.
    Demand { feed: FeedId, range: Range<u64>, wanted: oneshot::Receiver<()> },
    /// Say how each of these feeds stands with its peers.
    Report { feeds: Vec<FeedId>, answer: oneshot::Sender<Vec<FeedReport>> },
    /// Say who watches for whom.
    WatchReport(oneshot::Sender<WatchReport>),
    /// On a host, say how much each client stores.
    UsageOfClients(oneshot::Sender<BTreeMap<PeerId, u64>>),
    /// Begin a poll of the peers, and give its number.
    Poll(oneshot::Sender<u64>),
    /// Send a request to a peer. The answer is `None` without a session.
    Ask { peer: PeerId, request: Box<Request>, answer: oneshot::Sender<Option<Box<tine_proto::Reply>>> },
}

/// A peer's request to join an identity, on its way from the engine to the background task.
pub(crate) type JoinRequest = (ReplyTo, Box<Join>);

/// Likewise, a request from a client or a host.
pub(crate) type HostQuestion = (ReplyTo, PeerId, Box<HostRequest>);

/// The queues of peers' requests to the background task.
pub(crate) struct ToBackground {
    pub(crate) joins: mpsc::Sender<JoinRequest>,
    pub(crate) hosting: mpsc::Sender<HostQuestion>,
}

/// The node's background task, which the engine's thread runs.
pub(crate) struct BackgroundTask {
    pub(crate) queues: ToBackground,
    pub(crate) future: BoxFuture<'static, ()>,
}

/// From the application or the engine.
pub(crate) enum ToWriter {
    Commit(Submission),
    /// Move all that is in the journal into the database.
    Merge(oneshot::Sender<Result<(), StoreError>>),
    Compact(oneshot::Sender<Result<Compaction, StoreError>>),
    /// Data has been dropped. If the disk is short of room, shrink the store now.
    GiveBackSpace(oneshot::Sender<()>),
}

/// Changes that are committed together.
pub(crate) struct Submission {
    pub(crate) changes: Vec<Change>,
    pub(crate) reply: Reply,
}

/// Who is told the outcomes.
pub(crate) enum Reply {
    Caller(oneshot::Sender<Result<Outcomes, StoreError>>),
    Engine,
    Nobody,
}

/// For each change, the length of its feed afterwards, or why it was refused.
pub(crate) type Outcomes = Vec<Result<u64, Refusal>>;

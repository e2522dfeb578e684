//! All that the network and the other threads say to each other: one enum for each direction.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::AtomicBool},
};

use libp2p::gossipsub::MessageId;
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Message, Shards};
use tine_sync::{Offence, SessionId, Survey, Verdict};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use crate::{Address, Note, Report, Traffic};

/// From the application to the network. Requests are carried out in order.
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Request {
    /// Report the network's status.
    Report(oneshot::Sender<Report>),
    /// Say which of our addresses are worth giving to others.
    Advertised(oneshot::Sender<Vec<Address>>),
    /// Give the notes that may differ from those that the network started with.
    Notes(oneshot::Sender<Vec<Note>>),
    /// Dial once, and say who answered or why nobody did. The new session replaces any old one.
    Connect { address: Address, outcome: oneshot::Sender<Result<PeerId, String>> },
    /// Stay connected to each of these peers, which is given by its addresses.
    Keep(Vec<Vec<Address>>),
    /// Close a peer's connections, and dial it no more.
    Disconnect { peer: PeerId, was_known: oneshot::Sender<bool> },
    /// Dial these peers no more, and close their sessions soon unless they share a feed.
    Release(Vec<PeerId>),
    /// Undo [`Keep`](Self::Keep) for each peer that is kept under one of these addresses. Its session stays.
    Unkeep(Vec<Address>),
    /// Refuse exactly these peers.
    SetBlocked { peers: BTreeSet<PeerId>, done: oneshot::Sender<()> },
    /// Relay for these `clients` of this host, and be relayed by these `hosts` of this node.
    SetHosting { clients: BTreeSet<PeerId>, hosts: BTreeSet<PeerId> },
    /// Close all connections and make none, or undo that.
    SetOffline { is_offline: bool, done: oneshot::Sender<()> },
    /// Somebody is waiting for this feed, so dial and look it up without delay.
    Hurry(FeedId),
    /// Somebody expects new entries, in this feed or in any. A light node dials at once, and keeps trying for
    /// as long as `waiting` has more than one strong reference.
    Expect { feed: Option<FeedId>, waiting: std::sync::Weak<()> },
}

/// From the engine to the network. Frames go by a [`SessionHandle`] instead.
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum FromEngine {
    /// Publish this by gossipsub. A new `round` makes a repeated announcement a new message.
    Publish { announcement: Announcement, round: u64 },
    /// What to do with an announcement that came from `peer`.
    Judge { peer: PeerId, id: GossipId, verdict: Verdict },
    /// The answer to [`Arrival::SurveyDue`].
    Survey(Survey),
    /// This peer is late with a poll, so its connection may be dead.
    Unanswered(PeerId),
    /// A light node needs another peer for this feed. Either no peer has the head that gossip has shown, or no peer
    /// shares an own feed that has just grown.
    Seek(FeedId),
}

/// From the network to the engine.
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Arrival {
    /// A session has begun.
    Opened { session: SessionId, peer: PeerId, dialled: bool, handle: SessionHandle },
    /// A session has ended, or has been replaced. This may come twice.
    Closed(SessionId),
    /// A whole message has come.
    Message(SessionId, Message),
    /// Part of a message, or a heartbeat, has come.
    Receiving(SessionId),
    /// Gossip has come, and waits for [`FromEngine::Judge`].
    Announcement { peer: PeerId, announcement: Announcement, id: GossipId },
    /// A peer that had no session has one.
    Connected(PeerId),
    /// A peer's last session has lost its connection. This may come before `Closed`.
    Disconnected { peer: PeerId, session: SessionId },
    /// The network needs to know who shares what.
    SurveyDue,
    /// Some connections may have died without a word, which a poll would show.
    PollDue,
    /// A lookup of a feed has named this peer, which is about to be dialled.
    FoundForFeed(PeerId),
    /// Something to store for the next start.
    Note(Note),
}

/// Names a gossip message until it has been judged.
pub struct GossipId(pub(crate) MessageId);

/// The engine's end of a session.
pub struct SessionHandle {
    /// For each lane, the frames to write.
    pub lanes: [mpsc::Sender<Vec<u8>>; 2],
    /// Ends the session.
    pub end: oneshot::Sender<Offence>,
    /// Whether the peer has been asked for something that comes on the bulk lane.
    pub owes_bulk: Arc<AtomicBool>,
}

/// The engine's ends of the queues. Arrivals have several, so that no kind can crowd out another.
pub struct EngineEnds {
    /// The opening and closing of sessions, and their control messages.
    pub control: mpsc::Receiver<Arrival>,
    /// The entries that sessions have received.
    pub bulk: mpsc::Receiver<Arrival>,
    /// Announcements.
    pub gossip: mpsc::Receiver<Arrival>,
    /// All other arrivals.
    pub news: mpsc::Receiver<Arrival>,
    /// Notified when a lane that was full has room again.
    pub drained: Arc<Notify>,
    /// A message that does not fit in this queue may be dropped, since the engine repeats all of them.
    pub to_network: mpsc::Sender<FromEngine>,
    /// The shards to subscribe to.
    pub shards: watch::Sender<Shards>,
}

/// The network's ends of the queues.
pub struct NetworkEnds {
    pub(crate) requests: mpsc::Receiver<Request>,
    pub(crate) from_engine: mpsc::Receiver<FromEngine>,
    pub(crate) shards: watch::Receiver<Shards>,
    pub(crate) engine: ToEngine,
}

/// The senders of [`EngineEnds`].
#[derive(Clone)]
pub(crate) struct ToEngine {
    pub(crate) lanes: [mpsc::Sender<Arrival>; 2],
    pub(crate) gossip: mpsc::Sender<Arrival>,
    pub(crate) news: mpsc::Sender<Arrival>,
    pub(crate) drained: Arc<Notify>,
    pub(crate) traffic: Arc<Traffic>,
}

/// Makes the queues between the application, the engine and a network that counts its `traffic`.
pub fn channels(traffic: Arc<Traffic>) -> (mpsc::Sender<Request>, EngineEnds, NetworkEnds) {
    let (to_requests, requests) = mpsc::channel(64);
    let (to_network, from_engine) = mpsc::channel(1024);
    let (to_control, control) = mpsc::channel(128);
    let (to_bulk, bulk) = mpsc::channel(2);
    let (to_gossip, gossip) = mpsc::channel(512);
    let (to_news, news) = mpsc::channel(4096);
    let (shards, subscribed) = watch::channel(Shards::default());
    let drained = Arc::new(Notify::new());
    let engine = ToEngine {
        lanes: [to_control, to_bulk],
        gossip: to_gossip,
        news: to_news,
        drained: drained.clone(),
        traffic,
    };
    (
        to_requests,
        EngineEnds { control, bulk, gossip, news, drained, to_network, shards },
        NetworkEnds { requests, from_engine, shards: subscribed, engine },
    )
}

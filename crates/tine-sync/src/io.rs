//! What goes into the state machine, and what comes out.

use std::{collections::BTreeSet, ops::Range, time::Duration};

use tine_feed::{FeedId, NodeKey, PeerId, tree::ProofError};
use tine_proto::{Announcement, HostRequest, Join, Malformed, Message, Reply, Request, Shards};
use tine_store::{Refusal, Update};

/// The time since the Unix epoch. It must never run backwards.
pub type Time = Duration;

/// One connection's pair of lanes. A driver never uses a number twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub u64);

/// Identifies one reader's demand for entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DemandId(pub u64);

/// One of the driver's requests to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QuestionId(pub u64);

/// Where the answer to a peer's request goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyTo(pub(crate) SessionId, pub(crate) u64);

/// A node's part in gossip.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// It joins no shard, and has watchers.
    Light,
    /// It joins the shards of the feeds that it follows.
    #[default]
    Follower,
    /// It joins all shards, and is a watcher for light nodes.
    Relay,
}

/// How a node takes part.
#[derive(Clone, Debug)]
pub struct Config {
    /// The node's part in gossip.
    pub role: Role,
    /// The key with which to cosign every head that is accepted, if any.
    pub cosigner: Option<NodeKey>,
    /// How much the node may fetch.
    pub quotas: crate::Quotas,
    /// How many idle feeds stay unpacked in memory, such as [`AWAKE_FEEDS`](crate::limits::AWAKE_FEEDS).
    /// It changes nothing but speed and memory.
    pub awake_feeds: usize,
    /// Seeds the jitter of timers.
    pub seed: u64,
}

/// Something that happened.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Input {
    /// A session began. The side that `dialled` lists its feeds.
    Opened { session: SessionId, peer: PeerId, dialled: bool },
    /// A session ended.
    Closed(SessionId),
    /// A message came.
    Message(SessionId, Message),
    /// Bytes came that are not a whole message. They show that the peer is still there.
    Receiving(SessionId),
    /// These feeds changed on disk, whoever asked for it.
    Stored(Vec<Update>),
    /// The changes last taken were committed, with these outcomes. Comes after their `Stored`.
    Written(Vec<Result<u64, Refusal>>),
    /// The changes last taken were lost.
    WriteFailed,
    /// Whether the store can take changes. While it cannot, nothing is fetched.
    Writable(bool),
    /// The node's quotas have changed.
    Quotas(crate::Quotas),
    /// A reader wants these entries, whatever the mode.
    Demand(FeedId, DemandId, Range<u64>),
    /// The reader has stopped wanting the entries of this demand.
    Withdraw(FeedId, DemandId),
    /// Ask the peers what they hold of this file.
    AskAbout(FeedId),
    /// Put a request of the driver to this peer. [`Action::Answered`] follows.
    Ask(QuestionId, PeerId, Box<Request>),
    /// The answer to an [`Action::JoinAsked`] or an [`Action::HostAsked`].
    Answer(ReplyTo, Box<Reply>),
    /// These peers are this node's hosts.
    Hosts(BTreeSet<PeerId>),
    /// A lookup of a feed has named this peer, so the feed's author may control the peer.
    FoundForFeed(PeerId),
    /// A deadline may have passed.
    Tick,
}

/// Something for the driver to do or to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// End this session, which the state machine has already forgotten.
    Drop(SessionId, Offence),
    /// Publish this by gossipsub.
    Publish(Announcement),
    /// Subscribe to exactly these shards.
    Subscribe(Shards),
    /// What is known of the peers of this feed has changed.
    PeersChanged(FeedId),
    /// A peer has stored these entries of our own feed.
    Confirmed(FeedId, PeerId, Range<u64>),
    /// A peer has answered a poll. Every peer that answers has said all that it had to say when the
    /// poll of this number began.
    Polled(u64),
    /// This peer was late with the last poll, so its connection may be dead.
    Unanswered(PeerId),
    /// A peer asks to join an identity. Answer with [`Input::Answer`].
    JoinAsked(ReplyTo, Box<Join>),
    /// A peer asks something as a client or as a host. Answer with [`Input::Answer`].
    HostAsked(ReplyTo, PeerId, Box<HostRequest>),
    /// The peer's answer, or `None` if there was no session with the peer, or the session ended first.
    Answered(QuestionId, Option<Box<Reply>>),
    /// A light node needs another peer for this feed. Either no peer has the head that gossip has shown, or no peer
    /// shares an own feed that has just grown.
    Seek(FeedId),
    /// The node has stopped cosigning, since its store may have lost some of what the node has cosigned.
    CosigningEnded,
    /// A quota keeps entries of this feed out. It comes once for each quota.
    QuotaReached(FeedId, crate::Pause),
}

/// What gossipsub should do with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Forward it.
    Accept,
    /// Drop it.
    Ignore,
    /// Drop it, and hold it against the peer that sent it.
    Reject,
}

/// Why a peer is dropped. None of these is evidence against an author.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Offence {
    /// Bytes that are no message.
    #[error("it sent a {0}")]
    Malformed(#[from] Malformed),
    /// A head that the author did not sign.
    #[error("it sent a head or cosignature with a bad signature")]
    Signature,
    /// A certificate that does not open its head.
    #[error("it sent a bad certificate: {0}")]
    Certificate(ProofError),
    /// Entries that are not the author's.
    #[error("it sent entries that do not verify")]
    Entries,
    /// An announcement that proves nothing.
    #[error("it sent an announcement that does not verify")]
    Announcement,
    /// A reply to no request, or of the wrong kind.
    #[error("it sent a reply that nobody asked for")]
    Unasked,
    /// More requests than the protocol allows.
    #[error("it sent too many requests at once")]
    Flood,
    /// No replies. This ends the session, and is not held against the peer.
    #[error("it stopped answering")]
    Silent,
}

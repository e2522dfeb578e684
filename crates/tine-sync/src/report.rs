//! What the state machine can tell people about a feed.

use tine_feed::PeerId;

use crate::Time;

/// How a peer's head relates to ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It is ours, or a prefix of ours.
    Confirmed,
    /// We are finding out.
    Checking,
    /// Nobody has been willing or able to certify it.
    Unproven,
    /// It lies on another branch of a fork.
    OtherBranch,
}

/// What one peer last said about a feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerReport {
    /// The peer.
    pub peer: PeerId,
    /// Whether a session with it shares the feed now.
    pub connected: bool,
    /// The length of the head that it announced.
    pub length: u64,
    /// How that head relates to ours.
    pub standing: Standing,
    /// How many entries of our branch it has confirmed, from the start and without a gap.
    pub confirmed: u64,
    /// When it last said anything.
    pub heard_at: Time,
}

/// The peers of a feed, past and present.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FeedReport {
    /// One for each peer.
    pub peers: Vec<PeerReport>,
    /// For each witness of the quorum, the longest head that peers have shown it to have cosigned.
    pub cosigned: Vec<(PeerId, u64)>,
}

//! What the state machine can tell people about a feed.

use std::{collections::BTreeMap, ops::Range};

use tine_feed::{FeedId, PeerId};

use crate::{Quota, Time};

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
#[derive(Clone, Debug, PartialEq, Eq)]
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
    /// The last run of entries that it has confirmed.
    pub newest: Range<u64>,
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
    /// The quota that keeps wanted entries from being fetched, if one does.
    pub paused: Option<Quota>,
    /// Whether its recovery will end unless some peer shows more.
    pub is_about_to_recover: bool,
}

/// Who shares what, for choosing peers.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// Each followed feed, in order of id.
    pub feeds: Vec<FeedCompany>,
    /// How many feeds each peer shares.
    pub shared_feeds: BTreeMap<PeerId, usize>,
}

/// How well one feed is connected.
#[derive(Clone, Copy, Debug)]
pub struct FeedCompany {
    /// The feed.
    pub feed: FeedId,
    /// Whether we have a head of it, or are its author.
    pub has_head: bool,
    /// How many peers share it; 0 if none of them has what we are missing.
    pub peers: usize,
}

//! What the state machine can tell people about a feed.

use std::{collections::BTreeMap, ops::Range};

use tine_feed::{FeedId, PeerId, SignedHead, tree::Digest};
use tine_proto::{FileTally, Indices};

use crate::{Pause, Time};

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
    /// Whether the peer is connected and shares the feed.
    pub connected: bool,
    /// The length of the head that the peer announced.
    pub length: u64,
    /// That head, while the peer is connected. Its signature may not have been checked.
    pub head: Option<SignedHead>,
    /// How that head relates to ours.
    pub standing: Standing,
    /// How many entries of our branch the peer has confirmed, from the start and without a gap.
    pub confirmed: u64,
    /// The last run of entries that the peer has confirmed.
    pub newest: Range<u64>,
    /// The digests of the peer's head and of its pinned branches, each with how many entries the peer holds from the
    /// start. Empty unless the peer is connected.
    pub branches: Vec<(Digest, u64)>,
    /// How many of the feed's files the peer holds.
    pub files: FileTally,
    /// When the peer last said anything.
    pub heard_at: Time,
    /// The last [poll](crate::Replicator::poll_peers) that the peer has answered with a head on our branch.
    pub polled: u64,
    /// The last poll that the peer has answered at all, or 0 if it is not connected.
    pub answered: u64,
    /// Whether the peer is connected, and late with an answer.
    pub is_late: bool,
    /// Whether the peer may have more than it has said, since it was asked to say so only when polled.
    pub is_outdated: bool,
    /// The entries that the peer has confirmed at any time, whatever it holds now.
    pub delivered: Indices,
    /// Whether the peer has stopped following the feed.
    pub has_left: bool,
}

impl PeerReport {
    /// The entries of our branch that the peer holds, or `None` if it has not said so since `poll` began.
    pub fn copy_since(&self, poll: u64) -> Option<Indices> {
        let runs = [0..self.confirmed, self.newest.clone()].into_iter().filter(|run| !run.is_empty());
        (self.polled >= poll).then(|| runs.collect())
    }
}

/// The peers of a feed, past and present.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FeedReport {
    /// One for each peer.
    pub peers: Vec<PeerReport>,
    /// For each witness of the quorum, the longest head that peers have shown it to have cosigned.
    pub cosigned: Vec<(PeerId, u64)>,
    /// The entries that some connected peer holds, and has not declined to serve.
    pub offered: Indices,
    /// Why wanted entries are not fetched, if a quota stops that.
    pub paused: Option<Pause>,
    /// Why wanted files of the feed are not fetched, if a quota stops that.
    pub files_paused: Option<Pause>,
    /// Whether a longer head waits for a peer that holds some of its new entries.
    pub lacks_supplier: bool,
    /// How much has come of the entries that are coming in parts.
    pub partial_bytes: usize,
    /// Whether the feed's recovery will end unless some peer shows more.
    pub is_about_to_recover: bool,
    /// Whether the name of a new holder of an own feed is on its way to disk.
    pub is_storing_holder: bool,
    /// Whether the feed's first fork proof is on its way to disk.
    pub is_storing_fork: bool,
}

impl FeedReport {
    /// The longest head that a connected peer has, leaving out those that cannot be taken. `None` until
    /// one of those peers has answered `poll`, since what they said before may be out of date.
    pub fn longest_offer(&self, poll: u64) -> Option<u64> {
        let usable =
            || self.peers.iter().filter(|peer| peer.connected && peer.standing != Standing::Unproven);
        if !usable().any(|peer| peer.answered >= poll) {
            return None;
        }
        usable().map(|peer| peer.length).max()
    }

    /// How many peers have said, since `poll` began, that they hold the first `length` entries.
    pub fn copies(&self, length: u64, poll: u64) -> usize {
        let copies = self.peers.iter().filter_map(|peer| peer.copy_since(poll));
        copies.filter(|copy| copy.gaps(&(0..length)).next().is_none()).count()
    }

    /// How many peers have at any time confirmed the last of the first `length` entries.
    pub fn deliveries(&self, length: u64) -> usize {
        self.peers.iter().filter(|peer| length == 0 || peer.delivered.contains(&(length - 1))).count()
    }

    /// The first of `entries` that no peer has said, since `poll` began, that it holds.
    pub fn first_without_copy(&self, mut entries: Indices, poll: u64) -> Option<u64> {
        for run in self.peers.iter().filter_map(|peer| peer.copy_since(poll)).flatten() {
            entries.remove(run);
        }
        entries.first().map(|run| run.start)
    }
}

/// Who shares what, for choosing peers.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// Each followed feed, in order of id.
    pub feeds: Vec<FeedConnectivity>,
    /// How many feeds each peer shares. To watch, or to be watched for, counts as one more.
    pub shared_feeds: BTreeMap<PeerId, usize>,
    /// Who watches for whom.
    pub watch: WatchReport,
    /// On a light node, whether some own feed has a head that no peer has taken.
    pub has_unsent: bool,
}

/// A light node's watchers, or the light nodes that a relay watches for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WatchReport {
    /// Whether this node is light.
    pub is_light: bool,
    /// The peers that watch for this node.
    pub watchers: Vec<WatcherReport>,
    /// How many more peers this node would ask to watch, if it were connected to them.
    pub wanted: usize,
    /// Whether this node has joined shards because it lacks watchers.
    pub falls_back: bool,
    /// The connected peers that this node watches for.
    pub clients: Vec<PeerId>,
}

/// One watcher.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatcherReport {
    /// The peer.
    pub peer: PeerId,
    /// Whether we dialled the peer, and did not come by it through a followed feed.
    pub is_independent: bool,
    /// Whether the peer has said that it gossips with several others.
    pub is_well_connected: bool,
}

/// How well one feed is connected.
#[derive(Clone, Copy, Debug)]
pub struct FeedConnectivity {
    /// The feed.
    pub feed: FeedId,
    /// Whether we have a head of it, or are its author.
    pub has_head: bool,
    /// Whether we are its author, or manage the identity whose root it is.
    pub is_written_here: bool,
    /// Whether we keep it only for the clients of this host, who bring it themselves.
    pub is_only_for_clients: bool,
    /// Whether we want one of its files, and no connected peer has what comes next of that.
    pub lacks_file: bool,
    /// How many peers share the feed. It is 0 if none of them has what we are missing, or the longest head that we
    /// know of.
    pub peers: usize,
}

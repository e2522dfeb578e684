//! The state of a node, its peers and its feeds.

use std::{fmt, ops::Range, str::FromStr, time::SystemTime};

use serde::{Deserialize, Serialize};
use tine_feed::{FeedId, PeerId, tree::Digest};
use tine_store::FeedRecord;
use tine_sync::{FeedReport, PeerReport};

use super::text::{ParseError, excerpt, hex, rfc3339, wall_time};
use crate::{Address, Cosigned, QuorumStatus};

/// A node at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its id.
    pub peer_id: PeerId,
    /// Where it can be dialled. Each ends in its id.
    pub addresses: Vec<Address>,
    /// Whether others can dial it.
    pub reachability: Reachability,
    /// The peers that are connected.
    pub peers: Vec<PeerStatus>,
    /// The remembered peers that are not, and are being redialled.
    pub redialling: Vec<Address>,
    /// The peers that it refuses.
    pub blocked: Vec<PeerId>,
    /// Whether it has been told to [go offline](crate::Node::go_offline).
    pub offline: bool,
    /// The feeds that it writes or follows.
    pub feeds: Vec<FeedStatus>,
    /// Why nothing can be stored, while that is so.
    pub storage_error: Option<String>,
}

/// How a connection is carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Transport {
    /// TCP, with Noise and Yamux.
    Tcp,
    /// QUIC.
    Quic,
    /// A circuit through a relay.
    Relay,
}

/// Whether others can dial a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Reachability {
    /// No peer has tried yet.
    Unknown,
    /// A peer has dialled it back at a public address, or it was told that it has one.
    Public,
    /// A peer on its own network has dialled it back.
    Local,
    /// It is not known to be dialable, and is using a relay.
    Relayed,
    /// Peers cannot dial it, and it has no relay.
    Unreachable,
}

/// A connected peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Its id.
    pub peer_id: PeerId,
    /// Its end of the connection.
    pub address: Address,
    /// How the connection is carried.
    pub transport: Transport,
    /// Whether it dialled us.
    pub inbound: bool,
    /// When the connection was made.
    #[serde(with = "rfc3339")]
    pub since: SystemTime,
}

/// How much of a feed a node keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// Every entry.
    #[default]
    Full,
    /// The entries that are read, and perhaps the newest few.
    Sparse,
    /// No entries: only what it takes to check each head and to prove a fork.
    Witness,
}

impl FromStr for Mode {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let matches = |mode: &Self| mode.to_string().eq_ignore_ascii_case(text.trim());
        [Self::Full, Self::Sparse, Self::Witness]
            .into_iter()
            .find(matches)
            .ok_or_else(|| ParseError::Mode(excerpt(text)))
    }
}

/// Whether a feed can grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FeedState {
    /// It can.
    Ok,
    /// It is our own, and we may not hold all that we once signed.
    Recovering,
    /// Its author signed two histories.
    Forked,
}

/// How a peer's head relates to ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Standing {
    /// It is ours, or a prefix of ours.
    Confirmed,
    /// We are finding out.
    Checking,
    /// The author signed it, but no peer has been willing or able to certify it.
    Unproven,
    /// It lies on another branch of a fork.
    OtherBranch,
}

macro_rules! display_as_serialized {
    ($($type:ty),*) => {$(
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.serialize(f)
            }
        }
    )*};
}

display_as_serialized!(Reachability, Transport, Mode, FeedState, Standing);

/// One feed on one node.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeedStatus {
    /// The feed.
    pub id: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// How many entries it has, by the head that this node has accepted.
    pub length: u64,
    /// How many of them are stored here.
    pub held: u64,
    /// Their size.
    pub bytes: u64,
    /// How many were dropped on purpose.
    pub cleared: u64,
    /// The digest at that length.
    #[serde(with = "hex")]
    pub digest: Digest,
    /// How much of it is kept.
    pub mode: Mode,
    /// In sparse mode, how many of the newest entries are fetched unasked.
    pub tail: u64,
    /// Whether this node is its author.
    pub writable: bool,
    /// Whether this node has a key to read it. A mirror of a private feed does not.
    pub has_read_key: bool,
    /// Whether it is replicated. An unfollowed feed keeps its entries until it is purged.
    pub followed: bool,
    /// Whether it can grow.
    pub state: FeedState,
    /// Why it is recovering, while it is.
    pub recovery: Option<Recovery>,
    /// The most bytes of its entries that are fetched, if it has a quota of its own.
    pub quota: Option<u64>,
    /// Why its entries are not being fetched, while a quota stops that.
    pub paused: Option<String>,
    /// The cosignatures that its heads need, if any.
    pub quorum: Option<QuorumStatus>,
    /// The cosignatures that are kept, newest first.
    pub cosignatures: Vec<Cosigned>,
    /// The peers that have it, or had it when last heard.
    pub peers: Vec<FeedPeer>,
}

/// What one peer last said about a feed.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeedPeer {
    /// The peer.
    pub peer_id: PeerId,
    /// Whether it is connected and still follows the feed.
    pub connected: bool,
    /// The length of the head that it announced.
    pub length: u64,
    /// How that head relates to ours.
    pub standing: Standing,
    /// How many of our entries it has confirmed as stored, from the start and without a gap.
    pub confirmed_length: u64,
    /// The last run of entries that it has confirmed, which in a sparse peer need not start at 0.
    pub confirmed_newest: Range<u64>,
    /// When it last said anything.
    #[serde(with = "rfc3339")]
    pub last_heard: SystemTime,
}

/// Why appends to one of our own feeds are refused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recovery {
    /// What started it.
    pub cause: RecoveryCause,
    /// The longest head of the feed that anyone has shown.
    pub longest_seen: u64,
    /// What would end it, in words.
    pub waiting_for: String,
}

/// What started a recovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RecoveryCause {
    /// A peer showed a longer head than ours.
    LongerHead,
    /// The key was imported.
    Imported,
    /// The home was copied, or restored from a backup.
    Restored,
}

impl fmt::Display for RecoveryCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::LongerHead => "a peer showed more of it than this node had",
            Self::Imported => "its key was imported",
            Self::Restored => "this home was copied, or restored from a backup",
        })
    }
}

impl Recovery {
    pub(crate) fn of(record: &FeedRecord) -> Option<Self> {
        let tine_store::Recovery { cause, longest_seen, .. } = *record.recovery.as_ref()?;
        let length = record.length();
        let waiting_for = match record.first_missing() {
            _ if longest_seen > length => {
                format!("a peer to bring it from length {length} to {longest_seen}")
            }
            Some(index) => format!("a peer to hand back its entries from {index} on"),
            None if length == 0 => "a peer that holds the feed".into(),
            None => format!("a peer that holds the feed to confirm that it ends at length {length}"),
        };
        let cause = match cause {
            tine_store::RecoveryCause::LongerHead => RecoveryCause::LongerHead,
            tine_store::RecoveryCause::Imported => RecoveryCause::Imported,
            tine_store::RecoveryCause::Restored => RecoveryCause::Restored,
        };
        Some(Self { cause, longest_seen, waiting_for })
    }
}

impl FeedStatus {
    pub(crate) fn of(record: &FeedRecord, report: FeedReport) -> Self {
        let (mode, tail) = match record.mode {
            tine_store::Mode::Full => (Mode::Full, 0),
            tine_store::Mode::Sparse { tail } => (Mode::Sparse, tail),
            tine_store::Mode::Witness => (Mode::Witness, 0),
        };
        let state = match (&record.fork, &record.recovery) {
            (Some(_), _) => FeedState::Forked,
            (None, Some(_)) => FeedState::Recovering,
            (None, None) => FeedState::Ok,
        };
        Self {
            id: record.id,
            name: record.name.clone(),
            length: record.length(),
            held: record.held_count(),
            bytes: record.bytes,
            cleared: record.cleared.iter().map(|range| range.end - range.start).sum(),
            digest: record.checkpoint().digest,
            mode,
            tail,
            writable: record.writable,
            has_read_key: record.read_key.is_some(),
            followed: record.followed,
            state,
            recovery: Recovery::of(record).filter(|_| state == FeedState::Recovering),
            quota: record.quota,
            paused: report.paused.map(|quota| quota.to_string()),
            quorum: QuorumStatus::of(record, &report),
            cosignatures: Cosigned::of(record),
            peers: report.peers.into_iter().map(FeedPeer::of).collect(),
        }
    }
}

impl FeedPeer {
    /// Whether it has confirmed that it has stored this entry.
    pub fn has_stored(&self, index: u64) -> bool {
        index < self.confirmed_length || self.confirmed_newest.contains(&index)
    }

    fn of(report: PeerReport) -> Self {
        let standing = match report.standing {
            tine_sync::Standing::Confirmed => Standing::Confirmed,
            tine_sync::Standing::Checking => Standing::Checking,
            tine_sync::Standing::Unproven => Standing::Unproven,
            tine_sync::Standing::OtherBranch => Standing::OtherBranch,
        };
        Self {
            peer_id: report.peer,
            connected: report.connected,
            length: report.length,
            standing,
            confirmed_length: report.confirmed,
            confirmed_newest: report.newest,
            last_heard: wall_time(report.heard_at),
        }
    }
}

//! The state of a node, its peers and its feeds.

use std::{
    fmt,
    ops::Range,
    str::FromStr,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize, Serializer};
use tine_feed::{FeedId, PeerId, tree::Digest};
use tine_net::{ConnectedPeer, Reachability, Transport};
use tine_proto::Indices;
use tine_store::{Reader, Record};
use tine_sync::{FeedReport, PeerReport};

use super::text::{HexDigest, OptionalRfc3339, OptionalSeconds, ParseError, Rfc3339, excerpt, wall_time};
use crate::{
    Address, Cosigned, Files, HostStatus, IdentitySummary, LightStatus, Part, QuorumStatus, Recovery, fork,
    lookup::Lookup, progress::Holding,
};

/// A node at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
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
    /// The remembered peers that are not connected, and are being redialled.
    pub redialling: Vec<Address>,
    /// Why the last dial of each such peer failed, once for each transport that was tried.
    #[serde(default)]
    pub dial_failures: Vec<DialFailure>,
    /// The peers whose node key has lately been seen in use in two places.
    #[serde(default)]
    pub cloned_peers: Vec<PeerId>,
    /// The peers that it refuses.
    pub blocked: Vec<PeerId>,
    /// Whether it has been told to [go offline](crate::Node::go_offline).
    pub offline: bool,
    /// The feeds that it writes or follows.
    pub feeds: Vec<FeedStatus>,
    /// The size of all entries and files in the store, those of feeds that are no longer followed included.
    #[serde(default)]
    pub stored_bytes: u64,
    /// Why nothing can be stored, while that is so.
    pub storage_error: Option<String>,
    /// Why it does not cosign although it was told to, and what to do about that.
    pub cosign_error: Option<String>,
    /// Why entries that are too old are dropped only by degrees, while that is so.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clock_warning: Option<String>,
    /// The hosts that keep what it writes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hosts: Vec<HostStatus>,
    /// Set if it is a light node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub light: Option<LightStatus>,
    /// The connected light nodes whose feeds it watches.
    #[serde(default)]
    pub watches_for: Vec<PeerId>,
}

/// A dial that gave no session.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DialFailure {
    /// What was dialled. Of several addresses of one transport, it is the first.
    pub address: Address,
    /// Why it failed, in words.
    pub cause: String,
    /// When it failed.
    #[serde(with = "Rfc3339")]
    pub at: SystemTime,
}

impl DialFailure {
    pub(crate) fn of(tine_net::DialFailure { address, cause, at }: tine_net::DialFailure) -> Self {
        Self { address: Address(address), cause, at }
    }
}

/// A connected peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Peer"))]
#[non_exhaustive]
pub struct PeerStatus {
    /// Its id.
    pub peer_id: PeerId,
    /// The address of the peer's end of the connection.
    pub address: Address,
    /// How the connection is carried.
    pub transport: Transport,
    /// Whether it dialled us.
    pub inbound: bool,
    /// When the connection was made.
    #[serde(with = "Rfc3339")]
    pub since: SystemTime,
}

impl PeerStatus {
    pub(crate) fn of(ConnectedPeer { peer, address, inbound, since }: ConnectedPeer) -> Self {
        Self { peer_id: peer, transport: address.transport(), address: Address(address), inbound, since }
    }
}

/// How much of a feed a node keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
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
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FeedState {
    /// The feed can grow.
    Ok,
    /// The feed is our own, and we may not hold all that we once signed.
    Recovering,
    /// Its author signed two histories.
    Forked,
}

/// How a peer's head relates to ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Standing {
    /// The head is ours, or a prefix of ours.
    Confirmed,
    /// The head is being checked.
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

display_as_serialized!(Mode, FeedState, Standing);

/// One feed on one node. For an identity, the lengths and sizes are those of its members together.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Feed"))]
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
    /// The size of the stored entries.
    pub bytes: u64,
    /// The size of what is stored of the files that they attach.
    #[serde(default)]
    pub file_bytes: u64,
    /// Which of those files are fetched.
    #[serde(default)]
    pub files: Files,
    /// How many entries were dropped on purpose.
    pub cleared: u64,
    /// The digest of the accepted head.
    #[serde(with = "HexDigest")]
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
    /// Whether it has forked and nothing is left to decide, since each of its identities has pinned or replaced it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fork_settled: bool,
    /// Whether an append to it would be accepted now, and would count in its identity or group.
    #[serde(default)]
    pub takes_appends: bool,
    /// Why it is recovering, while it is.
    pub recovery: Option<Recovery>,
    /// The most bytes of its entries that are fetched, if it has a quota of its own.
    pub quota: Option<u64>,
    /// For how long its entries are [kept](crate::Follow::keep), unless that is for ever.
    #[serde(default, with = "OptionalSeconds", skip_serializing_if = "Option::is_none")]
    pub keep: Option<Duration>,
    /// When its newest entry was stored here. This stays when that entry is dropped.
    #[serde(default, with = "OptionalRfc3339", skip_serializing_if = "Option::is_none")]
    pub last_received: Option<SystemTime>,
    /// Why its entries or files are not being fetched, while a quota stops that.
    pub paused: Option<String>,
    /// Whether that quota is the store's, which no quota of the feed can lift.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paused_by_store: bool,
    /// The cosignatures that its heads need, if any.
    pub quorum: Option<QuorumStatus>,
    /// The cosignatures that are kept, newest first.
    pub cosignatures: Vec<Cosigned>,
    /// The peers that have it, or had it when last heard. For an own feed, also those that took
    /// entries and then [left](FeedPeer::has_left); the JSON form omits them.
    #[serde(serialize_with = "serialize_followers")]
    pub peers: Vec<FeedPeer>,
    /// Set if it is an identity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<IdentitySummary>,
    /// The identities on this node that it belongs to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub part_of: Vec<Part>,
}

/// What one peer last said about a feed. For an identity, the lengths are those of its members together.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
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
    /// Whether it holds every entry and file that counts, and of an identity also the newest roster.
    #[serde(default)]
    pub has_all: bool,
    /// Whether it has not confirmed some file. Files count if this node has the feed's key, or fetches all of them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_files: bool,
    /// When it last said anything.
    #[serde(with = "Rfc3339")]
    pub last_heard: SystemTime,
    /// Whether it is connected and late with an answer, so that what it last said may be out of date.
    #[serde(default)]
    pub late: bool,
    /// Whether it may hold more than it has said. Among many peers, most of those that get the feed from others tell
    /// this node only when it [syncs](crate::Node::sync). They always tell the feed's author.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_hold_more: bool,
    /// Whether it has stopped following the feed, and so counts as holding none of it.
    #[serde(skip)]
    pub has_left: bool,
    /// The entries that it has confirmed at any time.
    #[serde(skip)]
    delivered: Indices,
}

fn serialize_followers<S: Serializer>(peers: &[FeedPeer], serializer: S) -> Result<S::Ok, S::Error> {
    peers.iter().filter(|peer| !peer.has_left).collect::<Vec<_>>().serialize(serializer)
}

impl FeedStatus {
    /// The status of one record. `describe::feed` adds what depends on the members of an identity.
    pub(crate) fn of(store: &Reader, record: &Record, report: &FeedReport) -> Self {
        let pause = report.paused.or(report.files_paused);
        // A root is fetched in a way of its own, so an identity shows the settings that its members are followed with.
        let settings = record.identity().map(|identity| &identity.settings);
        let (mode, tail) = match settings.map_or(record.mode, |it| it.mode) {
            tine_store::Mode::Full => (Mode::Full, 0),
            tine_store::Mode::Sparse { tail } => (Mode::Sparse, tail),
            tine_store::Mode::Witness => (Mode::Witness, 0),
        };
        let state = match (record.fork(), record.recovery()) {
            (Some(_), _) => FeedState::Forked,
            (None, Some(_)) => FeedState::Recovering,
            (None, None) => FeedState::Ok,
        };
        Self {
            id: record.id,
            name: record.name().map(String::from),
            length: record.length(),
            held: record.held_below(u64::MAX),
            bytes: record.log.bytes,
            file_bytes: store.file_bytes(record.id),
            files: if settings.map_or(record.all_files(), |it| it.all_files) {
                Files::All
            } else {
                Files::OnDemand
            },
            cleared: record.cleared_below(u64::MAX),
            digest: record.checkpoint().digest,
            mode,
            tail,
            writable: record.is_own(),
            has_read_key: record.read_key().is_some(),
            followed: record.followed,
            state,
            fork_settled: fork::is_settled(store, record),
            takes_appends: store.takes_appends(record),
            recovery: if state == FeedState::Recovering { Recovery::of(record) } else { None },
            quota: settings.map_or(record.quota, |it| it.quota),
            keep: settings.map_or(record.keep, |it| it.keep),
            last_received: record.log.last_received.map(wall_time),
            paused: pause.map(|pause| pause.to_string()),
            paused_by_store: pause.is_some_and(|pause| pause.is_of_store()),
            quorum: QuorumStatus::of(record, report),
            cosignatures: Cosigned::of(record),
            peers: report
                .peers
                .iter()
                .map(|peer| FeedPeer::of(peer, Holding::of_feed(store, record, peer)))
                .collect(),
            identity: None,
            part_of: Part::all_of(store, record),
        }
    }
}

impl FeedPeer {
    /// Whether it has ever confirmed that it has stored this entry: a delivery tick, which stays
    /// even if the peer has dropped the entry since.
    pub fn has_stored(&self, index: u64) -> bool {
        index < self.confirmed_length
            || self.confirmed_newest.contains(&index)
            || self.delivered.contains(&index)
    }

    pub(crate) fn set_holding(&mut self, holding: Holding) {
        self.length = holding.announced;
        self.confirmed_length = holding.confirmed;
        self.has_all = holding.has_all();
        self.lacks_files = holding.lacks_files;
        self.may_hold_more = holding.is_outdated;
    }

    fn of(report: &PeerReport, holding: Holding) -> Self {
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
            confirmed_newest: report.newest.clone(),
            has_all: holding.has_all(),
            lacks_files: holding.lacks_files,
            last_heard: wall_time(report.heard_at),
            late: report.is_late,
            may_hold_more: holding.is_outdated,
            has_left: report.has_left,
            delivered: report.delivered.clone(),
        }
    }
}

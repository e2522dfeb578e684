//! A proven fork, laid out for people.

use std::{ops::Range, time::SystemTime};

use serde::{Deserialize, Serialize};
use tine_feed::{FeedId, PeerId, tree::Digest};

use super::text::{HexDigest, Payload, Rfc3339};
use crate::{FileInfo, Part};

/// What is known of a feed's fork, and what to do about it.
///
/// Its sentences call the branches A and B. They may quote names and labels, which are other people's text.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Fork"))]
#[non_exhaustive]
pub struct ForkReport {
    /// The feed.
    pub feed: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// What to call it, such as `feed news`, `feed club/Bob` or `the roster of identity shop`.
    #[serde(default)]
    pub title: String,
    /// Whether this node is its author.
    pub own: bool,
    /// How many entries the branches are shown to share.
    pub agreed_length: u64,
    /// The digest of the shared entries.
    #[serde(with = "HexDigest")]
    pub agreed_digest: Digest,
    /// The length by which the branches are shown to differ.
    pub differ_length: u64,
    /// Whether `agreed_length` is the index of the first entry that differs.
    pub located: bool,
    /// The two histories.
    pub branches: [BranchReport; 2],
    /// The length of this node's own copy.
    pub length: u64,
    /// Where that copy lies in the fork, in words.
    #[serde(default)]
    pub holding: String,
    /// The peer from which this node first learned of the fork. It may only have passed the proof on, and hold either
    /// branch or none. `None` if this node found the fork in a bundle, or in heads that it had kept.
    pub source: Option<PeerId>,
    /// When this node learned of the fork.
    #[serde(with = "Rfc3339")]
    pub found_at: SystemTime,
    /// The identities on this node that the feed belongs to. One that has pinned it has chosen a branch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub part_of: Vec<Part>,
    /// What each identity that has pinned the feed keeps of it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<PinReport>,
    /// As [`FeedStatus::fork_settled`](crate::FeedStatus::fork_settled).
    #[serde(default)]
    pub settled: bool,
    /// What to do, in order.
    #[serde(default)]
    pub advice: Vec<Advice>,
}

/// One of the histories in a fork.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Branch"))]
#[non_exhaustive]
pub struct BranchReport {
    /// The length of its signed head.
    pub length: u64,
    /// The digest of that head.
    #[serde(with = "HexDigest")]
    pub digest: Digest,
    /// Whether an identity has chosen it.
    #[serde(default)]
    pub standing: BranchStanding,
    /// Whether this node's copy has this branch's first differing entry, and is not known to leave the branch later.
    pub held: bool,
    /// How many of its entries this node's copy is shown to share, from the start.
    #[serde(default)]
    pub shared_length: u64,
    /// The connected peers that have this head.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<PeerId>,
    /// Its first entry after the shared ones, if that is known and was asked for.
    pub entry: Option<Payload>,
    /// The file that this entry attaches. The `entry` is then the text that goes with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<FileInfo>,
    /// Whether that entry is still encrypted, for want of the read key.
    pub encrypted: bool,
    /// Whether that entry is no message of its group, but a grant of the key for the next ones.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub grant: bool,
    /// The bytes in which that entry differs from the other branch's, widened to whole words. Both branches have as
    /// many of these places, and one of a pair may be empty.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub differences: Vec<Range<usize>>,
    /// The identities on this node whose pin is shown to lie on this branch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pinned_by: Vec<FeedId>,
}

/// What the identities on this node have decided about a branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum BranchStanding {
    /// No pin is known to decide for the branch or against it.
    #[default]
    Disputed,
    /// A pin lies on the branch.
    Pinned,
    /// Every identity of the feed has pinned it elsewhere.
    Disowned,
}

/// One identity's choice of the entries that count.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Pin"))]
#[non_exhaustive]
pub struct PinReport {
    /// The identity or group.
    pub identity: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// How many entries it keeps.
    pub length: u64,
    /// Whether those all lie before the fork. If they lie on a branch, its `pinned_by` says so.
    pub on_trunk: bool,
    /// Which entries it keeps, in words.
    pub keeps: String,
    /// The feed that takes the place of the forked one, if any.
    pub next: Option<FeedId>,
    /// What the roster calls that feed.
    pub next_label: Option<String>,
}

/// One step to take.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Advice {
    /// What to do, or to know.
    pub text: String,
    /// The shell commands that do it on this node, in order. `INVITE` stands for an invite.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub commands: Vec<String>,
}

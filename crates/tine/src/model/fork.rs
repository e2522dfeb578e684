//! A proven fork, laid out for people.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tine_feed::{Branch, FeedId, PeerId, tree::Digest};
use tine_store::StoredFeed;

use super::text::{Payload, hex, rfc3339, wall_time};
use crate::Part;

/// What is known of a feed's fork.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ForkReport {
    /// The feed.
    pub feed: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// Whether this node is its author.
    pub own: bool,
    /// How many entries the branches are shown to share.
    pub agreed_length: u64,
    /// The digest of those.
    #[serde(with = "hex")]
    pub agreed_digest: Digest,
    /// The length by which they are shown to differ.
    pub differ_length: u64,
    /// Whether `agreed_length` is the index of the first entry that differs.
    pub located: bool,
    /// The two histories.
    pub branches: [BranchReport; 2],
    /// The length of this node's own copy.
    pub length: u64,
    /// The peer that first showed the fork, unless a file did.
    pub source: Option<PeerId>,
    /// When that was.
    #[serde(with = "rfc3339")]
    pub found_at: SystemTime,
    /// The identities on this node that the feed belongs to. One that has pinned it has chosen a branch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub part_of: Vec<Part>,
}

/// One of the histories in a fork.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BranchReport {
    /// The length of its signed head.
    pub length: u64,
    /// The digest of that head.
    #[serde(with = "hex")]
    pub digest: Digest,
    /// Whether this node's copy is on this branch.
    pub held: bool,
    /// Its first entry after the shared ones, if that is known and was asked for.
    pub entry: Option<Payload>,
    /// Whether that entry is still encrypted, for want of the read key.
    pub encrypted: bool,
}

impl ForkReport {
    pub(crate) fn of(stored: &StoredFeed, with_entries: bool) -> Option<Self> {
        let record = stored.record();
        let fork = record.fork.as_ref()?;
        let (proof, differ_length) = (&fork.proof, fork.proof.rank().differ);
        let ours = stored.checkpoint_at(differ_length);
        let branches = Branch::BOTH.map(|branch| {
            let head = proof.head(branch).checkpoint();
            let entry = with_entries.then(|| stored.fork_entry(branch).ok()?).flatten();
            let opened =
                entry.as_ref().map_or(Ok(None), |entry| record.sealer().open(proof.agreed().length, entry));
            BranchReport {
                encrypted: opened.is_err(),
                length: head.length,
                digest: head.digest,
                held: ours == Some(proof.differing(branch)) || record.checkpoint() == head,
                entry: opened.ok().flatten().map(Into::into).or(entry).map(Payload),
            }
        });
        Some(Self {
            feed: record.id,
            name: record.name.clone(),
            own: record.writable,
            agreed_length: proof.agreed().length,
            agreed_digest: proof.agreed().digest,
            differ_length,
            located: proof.is_located(),
            branches,
            length: record.length(),
            source: fork.source,
            found_at: wall_time(fork.found_at),
            part_of: Part::all_of(record),
        })
    }
}

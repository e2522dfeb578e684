//! A proven fork, laid out for people.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tine_feed::{
    Branch, FeedId, ForkProof, PeerId,
    tree::{Digest, Outline},
};
use tine_store::{Membership, Reader, Record, StoredFeed};

use super::text::{HexDigest, Payload, Rfc3339, wall_time};
use crate::{Entry, FileInfo, Part};

/// What is known of a feed's fork.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Fork"))]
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
    /// The peer that first showed the fork, unless a file did.
    pub source: Option<PeerId>,
    /// When this node learned of the fork.
    #[serde(with = "Rfc3339")]
    pub found_at: SystemTime,
    /// The identities on this node that the feed belongs to. One that has pinned it has chosen a branch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub part_of: Vec<Part>,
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
    /// Whether this node's copy is on this branch.
    pub held: bool,
    /// Its first entry after the shared ones, if that is known and was asked for.
    pub entry: Option<Payload>,
    /// The file that this entry attaches. The `entry` is then the text that goes with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<FileInfo>,
    /// Whether that entry is still encrypted, for want of the read key.
    pub encrypted: bool,
    /// The identities on this node whose pin is shown to lie on this branch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pinned_by: Vec<FeedId>,
}

impl ForkReport {
    /// Gives `None` if the feed has not forked. `with_entries` adds each branch's first differing entry, where it is
    /// held.
    pub(crate) fn of(store: &Reader, stored: &StoredFeed, with_entries: bool) -> Option<Self> {
        let record = stored.record();
        let fork = record.fork()?;
        let (proof, differ_length) = (&fork.proof, fork.proof.rank().differ);
        let our_checkpoint = stored.checkpoint_at(differ_length);
        let branches = Branch::BOTH.map(|branch| {
            let head = proof.head(branch).checkpoint();
            let (index, mut encrypted) = (proof.agreed().length, false);
            let data = if with_entries { stored.fork_entry(branch).ok().flatten() } else { None };
            let entry = data.map(|data| {
                let mut entry = Entry::as_stored(record.id, index, data);
                match record.sealer().open(index, &entry.data) {
                    Ok(decrypted) => entry.open(decrypted),
                    Err(_) => encrypted = true,
                }
                entry
            });
            BranchReport {
                encrypted,
                pinned_by: identities_pinning(store, record, proof, branch),
                length: head.length,
                digest: head.digest,
                held: our_checkpoint == Some(proof.differing(branch)) || record.checkpoint() == head,
                file: entry.as_ref().and_then(|entry| entry.file.as_deref().cloned()),
                entry: entry.map(|entry| Payload(entry.data)),
            }
        });
        Some(Self {
            feed: record.id,
            name: record.name().map(String::from),
            own: record.is_own(),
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

/// The identities whose pin of this feed lies on `branch`. A pin that ends before the branches differ lies on neither.
/// A longer one is on `branch` if it has that branch's head, or the branch's digest at the length where they differ.
/// That digest comes from the pin's own labels, or else from the stored entries that were checked against the pin.
fn identities_pinning(store: &Reader, record: &Record, proof: &ForkProof, branch: Branch) -> Vec<FeedId> {
    let differing = proof.differing(branch);
    let is_pinned_on_branch = |member: &Membership| {
        let Some(pin) = member.row.pin().filter(|pin| pin.length() >= differing.length) else { return false };
        let checkpoint_from_pin =
            Outline::gather(pin.outline(), &[], differing.length).map(|it| it.pool().checkpoint());
        let checked_copy =
            if member.readable() >= differing.length { store.feed(member.source()) } else { None };
        let checkpoint_from_copy = checked_copy.and_then(|copy| copy.checkpoint_at(differing.length));
        pin.head() == Some(proof.head(branch))
            || checkpoint_from_pin.or(checkpoint_from_copy) == Some(differing)
    };
    record
        .claims()
        .iter()
        .filter(|claim| claim.membership().is_some_and(is_pinned_on_branch))
        .map(|claim| claim.identity)
        .collect()
}

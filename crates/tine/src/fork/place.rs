//! Where a history lies in a fork. A history is this node's copy of the feed, or what a pin keeps.
//!
//! A proof shows two heads, but the author may have signed more. So a history that has one branch's first differing
//! entry need not lie on that branch, and is compared with it as far as labels are known.

use tine_feed::{
    Branch, ForkProof,
    tree::{Checkpoint, Label, Labels, Outline, Tiles, Union, Vertex},
};
use tine_identity::{Agreement, agreement};
use tine_store::{Membership, Reader, StoredFeed};
use tine_sync::{FeedReport, PeerReport, Standing};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// The history ends before the branches part.
    Trunk,
    /// It and the head of this branch are one history.
    On(Branch),
    /// Its first `shared` entries are this branch's. Labels are lacking to compare the others.
    StartsOn {
        branch: Branch,
        shared: u64,
    },
    /// It conflicts with both heads. It may have one branch's first differing entry, and leave that branch later.
    Third {
        leaves: Option<Branch>,
    },
    Unknown,
}

impl Place {
    pub(super) fn is_on(self, branch: Branch) -> bool {
        matches!(self, Self::On(it) | Self::StartsOn { branch: it, .. } if it == branch)
    }

    pub(super) fn describe_copy(self, length: u64) -> String {
        match self {
            _ if length == 0 => "This node holds nothing of the feed.".into(),
            Self::Third { .. } => {
                format!("This node holds neither head. Its copy, of length {length}, {}.", self.lies())
            }
            _ => format!("This node's copy, of length {length}, {}.", self.lies()),
        }
    }

    pub(super) fn describe_pin(self, length: u64) -> String {
        match self {
            _ if length == 0 => "It keeps no entries.".into(),
            _ => format!("It keeps the feed up to length {length}, which {}.", self.lies()),
        }
    }

    /// The end of a sentence whose subject is the history.
    fn lies(self) -> String {
        let letter = |branch: Branch| if branch == Branch::First { 'A' } else { 'B' };
        match self {
            Self::Trunk => "ends before the branches part".into(),
            Self::On(branch) => format!("is on branch {}", letter(branch)),
            Self::StartsOn { branch, shared } => format!(
                "is on branch {} up to length {shared}; this node cannot tell whether the rest is",
                letter(branch)
            ),
            Self::Third { leaves: Some(branch) } => {
                format!(
                    "is on a third branch: it starts as branch {} does, and leaves it later",
                    letter(branch)
                )
            }
            Self::Third { leaves: None } => "is on a third branch".into(),
            Self::Unknown => "is not shown to be on either branch".into(),
        }
    }
}

/// The labels of a tree's first entries, and none past those.
struct Prefix<L>(L, u64);

impl<L: Labels> Labels for Prefix<L> {
    fn label(&self, vertex: Vertex) -> Option<Label> {
        if vertex.end() <= self.1 { self.0.label(vertex) } else { None }
    }
}

/// What is known of the two branches.
pub(super) struct Map<'a> {
    proof: &'a ForkProof,
    /// For each branch, the labels in the proof's certificates.
    labels: [Tiles; 2],
    copy: &'a StoredFeed,
    /// How far this node's copy agrees with each branch.
    copy_agrees: [Agreement; 2],
}

impl<'a> Map<'a> {
    pub(super) fn new(proof: &'a ForkProof, copy: &'a StoredFeed, peers: &FeedReport) -> Self {
        let labels = Branch::BOTH.map(|branch| labels_in(proof, branch));
        let length = copy.record().length();
        let copy_agrees = Branch::BOTH.map(|branch| {
            let head = proof.head(branch).checkpoint();
            let mut found = compare(proof, branch, &labels[branch as usize], Prefix(copy, length));
            // The engine has compared our head with each peer's, by labels that the store may not have kept.
            for peer in peers_with_head(peers, head) {
                match peer.standing {
                    Standing::Confirmed if !found.is_contradicted => found.length = length.min(head.length),
                    Standing::OtherBranch => found.is_contradicted = true,
                    _ => {}
                }
            }
            found
        });
        Self { proof, labels, copy, copy_agrees }
    }

    pub(super) fn shared_with_copy(&self, branch: Branch) -> u64 {
        self.copy_agrees[branch as usize].length
    }

    pub(super) fn place_of_copy(&self) -> Place {
        self.place(self.copy.record().length(), &self.copy_agrees)
    }

    /// Gives `None` if the member has no pin.
    pub(super) fn place_of_pin(&self, store: &Reader, member: &Membership) -> Option<Place> {
        let (pin, length) = (member.row.pin()?, member.pinned_length()?);
        let source = store.feed(member.source())?;
        // The stored entries add labels only once they are proven to be the pinned ones.
        let is_proven = member.branch.is_some() || source.checkpoint_at(pin.length()) == Some(pin.prefix());
        let pinned =
            Union(Prefix(pin.outline(), pin.length()), Prefix(&source, if is_proven { length } else { 0 }));
        let agrees = Branch::BOTH.map(|branch| {
            // The pin's outline is that of the head under which it was made, which may be this branch's.
            let has_same_head = pin.head() == Some(self.proof.head(branch));
            let from_pin = Prefix(pin.outline(), if has_same_head { u64::MAX } else { 0 });
            let from_copy = Prefix(self.copy, self.shared_with_copy(branch));
            let known = Union(Union(&self.labels[branch as usize], from_pin), from_copy);
            compare(self.proof, branch, &known, Prefix(&pinned, length))
        });
        Some(self.place(length, &agrees))
    }

    /// The place of a history of `length` entries, from how far it agrees with each branch.
    fn place(&self, length: u64, agrees: &[Agreement; 2]) -> Place {
        let differ_length = self.proof.rank().differ;
        let shared = |branch: Branch| agrees[branch as usize].length;
        let fits_head = |branch: Branch| shared(branch) >= length.min(self.proof.head(branch).length());
        let starts_as = Branch::BOTH.into_iter().find(|&branch| shared(branch) >= differ_length);
        let possible: Vec<Branch> =
            Branch::BOTH.into_iter().filter(|&branch| !agrees[branch as usize].is_contradicted).collect();
        match (&possible[..], starts_as) {
            ([], leaves) => Place::Third { leaves },
            (_, Some(branch)) if !possible.contains(&branch) => Place::Third { leaves: Some(branch) },
            (_, Some(branch)) | (&[branch], None) if fits_head(branch) => Place::On(branch),
            (_, Some(branch)) => Place::StartsOn { branch, shared: shared(branch) },
            _ if length <= self.proof.agreed().length || Branch::BOTH.into_iter().all(fits_head) => {
                Place::Trunk
            }
            _ => Place::Unknown,
        }
    }
}

/// The connected peers that announce this head.
pub(super) fn peers_with_head(report: &FeedReport, head: Checkpoint) -> impl Iterator<Item = &PeerReport> {
    report.peers.iter().filter(move |peer| peer.head.is_some_and(|theirs| theirs.checkpoint == head))
}

fn labels_in(proof: &ForkProof, branch: Branch) -> Tiles {
    let (claim, head) = (proof.claim(), proof.head(branch).checkpoint());
    let outlines = (claim.agree.iter().chain([&claim.differ])).filter_map(|comparison| {
        comparison.certificates[branch as usize].outline(comparison.length, head).ok()
    });
    outlines.flat_map(|outline| outline.tiles().to_vec()).collect()
}

/// Compares a history with one branch: by the branch's `labels`, and by its digests at the lengths in the proof.
fn compare(
    proof: &ForkProof,
    branch: Branch,
    labels: &impl Labels,
    history: Prefix<impl Labels>,
) -> Agreement {
    let head = proof.head(branch).checkpoint();
    let mut found = agreement(&history, labels, history.1.min(head.length));
    for theirs in [proof.agreed(), proof.differing(branch), head] {
        match Outline::gather(&history, &[], theirs.length).map(|outline| outline.pool().checkpoint()) {
            Some(ours) if ours == theirs => found.length = found.length.max(theirs.length),
            Some(_) => found.is_contradicted = true,
            None => {}
        }
    }
    found
}

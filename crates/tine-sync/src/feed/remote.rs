//! What one peer has said about one feed, and what we have made of it.

use std::ops::Range;

use tine_feed::{
    Cosignature, Endorsement, Extension, ForkRank, PeerId, SignedHead,
    tree::{Checkpoint, Digest},
};
use tine_proto::{FileTally, ForkSummary, Have, HeldBranch, Indices, Interest, MAX_HELD_RANGES};
use tine_store::Confirmed;

use crate::{SessionId, Standing};

/// A connected peer that shares the feed.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Remote {
    // From its last `Have`.
    pub(super) head: Option<SignedHead>,
    pub(super) held: Indices,
    pub(super) wants_entries: bool,
    pub(super) fork: Option<ForkSummary>,
    /// The cosignatures that the peer sent and that are newer than ours, verified.
    pub(super) cosignatures: Vec<Cosignature>,
    /// The witnesses of the peer's quorum.
    pub(super) witnesses: Vec<PeerId>,
    pub(super) branches: Vec<HeldBranch>,
    /// Its last tally of the feed's files. A peer that holds none sends none.
    pub(super) files: FileTally,

    // What we have made of that.
    /// Whether the signature of `head` has been checked.
    pub(super) is_verified: bool,
    /// `None` until we know how `head` relates to ours.
    pub(super) standing: Option<Standing>,
    /// What the peer held under its last head on our branch, less what it has dropped since.
    pub(super) confirmed: Confirmed,
    /// A longer head that the peer has proven, and that we are not ready to accept.
    pub(super) next_head: Option<Box<NextHead>>,
    /// The entries in `held` that the peer has declined to serve.
    pub(super) declined: Indices,
    /// Counts the times that we gained new anchors. A refusal from an earlier round is ignored, since the peer may
    /// serve the same entries under a new anchor.
    pub(super) anchor_round: u64,

    pub(super) interests: Interests,
    pub(super) asked: Asked,
    pub(super) awaited: AwaitedReplies,
    pub(super) told: Told,
    pub(super) searching: SearchState,
    /// The number of the feed's last request to this peer. The peer with the lowest number is asked first.
    pub(super) last_asked: u64,
}

/// What we and one peer want of each other. [`supply`](super::supply) decides ours.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Interests {
    pub(super) ours: Interest,
    pub(super) theirs: Interest,
    /// Whether the peer is the feed's source. Without a source, no peer is muted.
    pub(super) is_source: bool,
}

/// What has been tried with a peer, and is not tried again until one side has news.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Asked {
    /// The sessions that were asked to link its head and ours.
    pub(super) to_link: Vec<SessionId>,
    /// The checkpoints that the peer was asked to compare with its head.
    pub(super) to_compare: Vec<Checkpoint>,
    /// The cosigned heads that the peer was asked to link to ours.
    pub(super) to_endorse: Vec<Checkpoint>,
    /// Whether the peer was asked to prove that it has the head of our recovering feed.
    pub(super) to_vouch: bool,
    pub(super) for_position: bool,
}

/// The replies that are under way.
#[derive(Clone, Default, PartialEq)]
pub(super) struct AwaitedReplies {
    /// A link between its head and ours, from any peer.
    pub(super) link: bool,
    /// Whether a peer that could give the link is late with other replies. It is asked once it has caught up.
    pub(super) late_peer: bool,
    pub(super) comparison: bool,
    pub(super) endorsement: bool,
    pub(super) fork_entry: bool,
}

/// What we have told the peer, and what we have told the driver about the peer.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Told {
    /// Whether a `Have` for the peer is waiting to be sent.
    pub(super) is_have_queued: bool,
    pub(super) is_file_tally_queued: bool,
    /// The length and the proof that the peer was last sent.
    pub(super) length: u64,
    pub(super) fork: Option<ForkRank>,
    /// Its first and its last confirmed run, as the driver was last told them.
    pub(super) confirmed_runs: [Range<u64>; 2],
}

/// How far we are in comparing a peer's branch of a forked feed with ours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum SearchState {
    #[default]
    NotYet,
    Running,
    /// One side lacked labels. The search starts again when either side gains some.
    Stalled,
    Done,
}

/// A longer head, with the proof that it continues ours.
#[derive(Clone, PartialEq)]
pub(super) enum NextHead {
    Extend(Extension),
    /// An extension with the cosignatures that its quorum needs.
    Endorse(Box<Endorsement>),
}

impl NextHead {
    pub(super) fn extension(&self) -> &Extension {
        match self {
            Self::Extend(extension) => extension,
            Self::Endorse(endorsement) => endorsement.extension(),
        }
    }
}

impl Remote {
    pub(super) fn length(&self) -> u64 {
        self.checkpoint().map_or(0, |checkpoint| checkpoint.length)
    }

    pub(super) fn checkpoint(&self) -> Option<Checkpoint> {
        self.head.map(|head| head.checkpoint)
    }

    /// How many entries the peer holds from the start, without a gap.
    pub(super) fn gapless(&self) -> u64 {
        self.held.get(&0).map_or(0, |run| run.end).min(self.length())
    }

    /// The digest of its head and of each pinned branch, with how many entries it holds of each from the start.
    pub(super) fn gapless_by_branch(&self) -> Vec<(Digest, u64)> {
        let pinned =
            self.branches.iter().map(|branch| (branch.digest, branch.held.get(&0).map_or(0, |run| run.end)));
        self.checkpoint().map(|head| (head.digest, self.gapless())).into_iter().chain(pinned).collect()
    }

    /// The entries that the peer holds, and has not declined to serve.
    pub(super) fn offered(&self) -> impl Iterator<Item = Range<u64>> {
        self.held.iter().flat_map(|run| self.declined.gaps(run))
    }

    /// Counts all the runs that the peer holds as delivered, and not only the first and the last.
    pub(super) fn confirm_all_runs(&mut self) {
        if self.is(Standing::Confirmed) {
            // A `Have` with too many runs merges the last ones, gaps and all, so its last range may not be held.
            let runs =
                self.held.iter().take(MAX_HELD_RANGES - 1).filter(|run| run.end <= self.confirmed.length);
            self.confirmed.add_runs(runs.cloned().collect::<Vec<_>>().into_iter());
        }
    }

    /// The entries that the peer may have of the branch with this head.
    pub(super) fn offer_of_branch(&self, head: Digest) -> Indices {
        let pinned = self.branches.iter().filter(|branch| branch.digest == head);
        self.held.iter().chain(pinned.flat_map(|branch| branch.held.iter())).cloned().collect()
    }

    /// Whether the peer holds the last entry under its head.
    pub(super) fn holds_newest(&self) -> bool {
        self.length().checked_sub(1).is_some_and(|newest| self.held.contains(&newest))
    }

    pub(super) fn is(&self, standing: Standing) -> bool {
        self.standing == Some(standing)
    }

    /// Whether the peer's head is unproven only until a late peer can be asked about it.
    pub(super) fn is_put_off(&self) -> bool {
        self.awaited.late_peer && self.is(Standing::Unproven)
    }

    /// Takes in the peer's newest `Have`, with those of its `cosignatures` that are new and verified. All that was
    /// tried with the peer may be tried again, and a new head must be checked.
    pub(super) fn update(&mut self, have: Have, cosignatures: Vec<Cosignature>) {
        if have.ask {
            // A peer that asks has started over, and remembers nothing that we said.
            self.told.length = 0;
            self.told.fork = None;
        }
        if self.head != have.head {
            self.head = have.head;
            self.is_verified = false;
            self.reconsider();
        }
        self.held = have.held;
        self.wants_entries = have.wants_entries;
        self.fork = have.fork;
        self.witnesses = have.witnesses;
        self.branches = have.branches;
        self.cosignatures = cosignatures;
        self.declined = Indices::new();
        self.asked = Asked::default();
        self.retry();
        if self.is(Standing::Confirmed) {
            self.conclude(Standing::Confirmed);
        } else {
            // Until its head is checked, a peer can lose confirmed entries but gain none.
            let Confirmed { length, gapless, ref newest, .. } = self.confirmed;
            let still_holds_newest = self.held.gaps(newest).next().is_none();
            let newest = if still_holds_newest { newest.clone() } else { 0..0 };
            self.confirmed.replace(length, gapless.min(self.gapless()), newest);
        }
    }

    /// Sets how the peer's head relates to ours. On our branch, its first and last run count as confirmed. On another
    /// branch, or unproven, none of its entries do, though its last confirmed length is remembered.
    pub(super) fn conclude(&mut self, standing: Standing) {
        self.standing = Some(standing);
        match standing {
            Standing::Confirmed => {
                // A `Have` with too many runs merges the last ones, gaps and all, so that range proves nothing.
                let newest = match self.held.last() {
                    Some(run) if self.held.len() < MAX_HELD_RANGES => run.start..run.end.min(self.length()),
                    _ => 0..0,
                };
                self.confirmed.replace(self.length(), self.gapless(), newest);
            }
            Standing::OtherBranch | Standing::Unproven => {
                self.confirmed.replace(self.confirmed.length, 0, 0..0)
            }
            Standing::Checking => {}
        }
    }

    /// Forgets all conclusions about the peer's head.
    pub(super) fn reconsider(&mut self) {
        self.standing = None;
        self.next_head = None;
        self.asked.to_link.clear();
        if self.searching != SearchState::Running {
            self.searching = SearchState::NotYet;
        }
    }

    /// Looks again at what failed for want of labels.
    pub(super) fn retry(&mut self) {
        if self.searching == SearchState::Stalled {
            self.searching = SearchState::NotYet;
        }
        if self.is(Standing::Unproven) {
            self.standing = None;
        }
    }
}

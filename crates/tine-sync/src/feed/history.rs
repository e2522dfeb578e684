//! What the author is known to have signed: the branch that we hold, other heads, and what they prove.
//!
//! Every validly signed head is evidence, however it came, and goes through [`History::note_head`].

use std::sync::Arc;

use tine_feed::{
    Bisection, Branch, FeedId, ForkProof, Head, PeerId, SignedHead,
    tree::{Checkpoint, Labels, Outline, Tiles, Union},
};
use tine_proto::Announcement;
use tine_store::{AuthorOp, FeedOp, LogOp, Op, Record, RecoveryStep};

use super::{
    remote::{NextHead, Remote},
    remotes::Remotes,
    unlinked::{Sighting, UnlinkedHeads},
};
use crate::{
    Offence, Standing, Time,
    context::Context,
    evidence::{Comparison, compare, find_conflict},
};

pub(super) struct History {
    /// The committed record. Nothing uncommitted is ever announced.
    record: Arc<Record>,
    unstored: Option<Box<UnstoredHead>>,
    unlinked: UnlinkedHeads,
    /// The best fork proof, on disk or on its way there.
    fork: Option<ForkProof>,
    /// Whether labels are on their way to disk. They change no record, so no update tells of them.
    is_storing_labels: bool,
}

/// A head that is accepted, and on its way to disk.
struct UnstoredHead {
    head: Head,
    outline: Outline,
}

/// Our own branch.
impl History {
    /// Starts from a stored record, and compares its unlinked heads and its proof with our tree again.
    pub(super) fn new(cx: &mut Context, record: Arc<Record>) -> Self {
        let mut history = Self {
            record: record.clone(),
            unstored: None,
            unlinked: UnlinkedHeads::new(&record),
            fork: record.fork().map(|fork| fork.proof.clone()),
            is_storing_labels: false,
        };
        for unlinked in record.unlinked() {
            history.note_head(cx, &Remotes::default(), unlinked.head, None);
        }
        history.narrow_proof(cx);
        history
    }

    /// Rebuilds an idle history from the result of [`known_prefixes_if_idle`](Self::known_prefixes_if_idle).
    pub(super) fn idle(record: Arc<Record>, known_prefixes: &[Checkpoint]) -> Self {
        let mut unlinked = UnlinkedHeads::new(&record);
        for &prefix in known_prefixes {
            unlinked.note_prefix(prefix);
        }
        Self { record, unstored: None, unlinked, fork: None, is_storing_labels: false }
    }

    /// The known prefixes, which are all the state that an idle history has beside its record. `None` if a write is
    /// pending, or there is a fork or an unlinked head.
    pub(super) fn known_prefixes_if_idle(&self) -> Option<&[Checkpoint]> {
        let Self { record, unstored, unlinked, fork, is_storing_labels } = self;
        let is_idle =
            unstored.is_none() && fork.is_none() && !is_storing_labels && record.unlinked().is_empty();
        if is_idle { unlinked.prefixes_if_idle() } else { None }
    }

    pub(super) fn record(&self) -> &Arc<Record> {
        &self.record
    }

    pub(super) fn id(&self) -> FeedId {
        self.record.id
    }

    /// The newest head that we have accepted, whether or not it is stored yet.
    pub(super) fn head(&self) -> Option<Head> {
        self.unstored.as_ref().map(|unstored| unstored.head).or(self.record.log.head)
    }

    pub(super) fn checkpoint(&self) -> Checkpoint {
        self.head().as_ref().map_or_else(Checkpoint::empty, Head::checkpoint)
    }

    pub(super) fn length(&self) -> u64 {
        self.head().map_or(0, |head| head.length())
    }

    /// The labels of a head that is on its way to disk, if one is.
    pub(super) fn unstored_outline(&self) -> Option<&Outline> {
        self.unstored.as_ref().map(|unstored| &unstored.outline)
    }

    /// Our branch at `length`, if we can tell without asking.
    pub(super) fn checkpoint_at(&self, cx: &Context, length: u64) -> Option<Checkpoint> {
        match self.head() {
            Some(head) if head.length() == length => Some(head.checkpoint()),
            _ if length > self.record.length() => None,
            _ => cx.store.feed(self.id())?.checkpoint_at(length),
        }
    }

    pub(super) fn is_on_our_branch(&self, cx: &Context, checkpoint: Checkpoint) -> bool {
        self.checkpoint_at(cx, checkpoint.length) == Some(checkpoint)
    }

    /// Makes a longer head ours at once, queues it for the store, and reopens the checks of the peers' heads.
    pub(super) fn accept_head(&mut self, cx: &mut Context, remotes: &mut Remotes, next_head: NextHead) {
        let extension = next_head.extension();
        let head = extension.head();
        self.unstored = Some(Box::new(UnstoredHead { head, outline: extension.outline().clone() }));
        self.note_growth(remotes, extension.base().length);
        let op: Op = match next_head {
            NextHead::Extend(extension) => LogOp::Extend(Box::new(extension)).into(),
            NextHead::Endorse(endorsement) => FeedOp::Endorse(endorsement).into(),
        };
        cx.writes.push(self.id(), op);
        if self.record.is_own() {
            // A peer that has more of an own feed cannot have got it from this copy. So the head counts as *vouched*
            // for: confirmed from outside, which a recovery needs before it can end.
            cx.writes.push(self.id(), AuthorOp::Recovering(RecoveryStep::Vouched(head.length())));
        }
    }

    /// Takes in a commit, and returns the record from before. An append or an import may have made the commit, so it
    /// can bring a head, a proof or unlinked heads that are new to us.
    pub(super) fn replace_record(
        &mut self,
        cx: &mut Context,
        remotes: &mut Remotes,
        new: Arc<Record>,
    ) -> Arc<Record> {
        let accepted_before = self.checkpoint();
        let old = std::mem::replace(&mut self.record, new.clone());
        self.unstored.take_if(|unstored| unstored.head.length() <= new.length());
        if let Some(fork) = new.fork()
            && self.is_best(&fork.proof)
        {
            self.fork = Some(fork.proof.clone());
            self.unlinked.clear();
        }
        if self.checkpoint() != accepted_before {
            self.note_growth(remotes, old.length());
        }
        for head in self.unlinked.take_imported(&old, &new) {
            self.note_head(cx, remotes, head, None);
        }
        old
    }

    /// Notes the end of a batch of writes. Returns whether the batch had labels.
    pub(super) fn note_written(&mut self) -> bool {
        self.unlinked.note_written(&self.record);
        std::mem::take(&mut self.is_storing_labels)
    }

    /// After a failed commit, falls back to what the store has, and notes again the proof and the head that were lost.
    /// The peers that showed them may be gone, so they might never be heard again.
    pub(super) fn offer_evidence_again(&mut self, cx: &mut Context, remotes: &Remotes) {
        let stored = self.record.fork().map(|fork| fork.proof.clone());
        if let Some(proof) = std::mem::replace(&mut self.fork, stored) {
            self.adopt_proof(cx, proof, None);
        }
        if let Some(unstored) = self.unstored.take() {
            self.unlinked.forget_prefixes();
            self.note_head(cx, remotes, unstored.head, None);
        }
    }

    /// Stores the labels that cut our tree at `length`, if `labels` and ours together give them. Without them, nothing
    /// could be fetched from a peer whose copy ends or parts from ours there. Does nothing if we have them already, or
    /// only witness the feed.
    pub(super) fn keep_labels(&mut self, cx: &mut Context, length: u64, labels: &impl Labels) {
        if self.record.keeps_tree()
            && let Some(stored) = cx.store.feed(self.id())
            && stored.checkpoint_at(length).is_none()
            && let Some(outline) = Outline::gather(&Union(&stored, labels), &[length], self.record.length())
            && outline.pool().checkpoint() == self.record.checkpoint()
        {
            self.is_storing_labels = true;
            cx.writes.push(self.id(), LogOp::Labels(outline));
        }
    }

    /// Compares the unlinked heads and the proof with labels that we have gained.
    pub(super) fn use_new_labels(&mut self, cx: &mut Context) {
        for Sighting { head, source, .. } in self.unlinked.iter().collect::<Vec<_>>() {
            self.check_locally(cx, head, source);
        }
        self.narrow_proof(cx);
    }

    fn note_growth(&mut self, remotes: &mut Remotes, from: u64) {
        self.unlinked.remove_linked(self.checkpoint());
        remotes.note_growth(from);
    }
}

/// Other heads.
impl History {
    pub(super) fn verify(&self, signed: SignedHead) -> Result<Head, Offence> {
        match self.head() {
            Some(ours) if ours.signed() == signed => Ok(ours),
            _ => self.record.verify_head(signed).map_err(|_| Offence::Signature),
        }
    }

    /// Compares `head` with all heads that we know, and keeps it as unlinked if that decides nothing. Returns whether
    /// it is on our branch or on another, or `None` if we cannot tell without asking a peer. Once a fork is proven, no
    /// more unlinked heads are kept.
    pub(super) fn note_head(
        &mut self,
        cx: &mut Context,
        remotes: &Remotes,
        head: Head,
        source: Option<PeerId>,
    ) -> Option<Standing> {
        if self.unlinked.is_known_prefix(head.checkpoint()) {
            return Some(Standing::Confirmed);
        }
        let standing = self.check_locally(cx, head, source);
        // A file has only one head, so there is nothing to compare.
        if standing.is_none() && self.fork.is_none() && !self.record.is_file() {
            // Two different heads of one length prove a fork without any labels.
            let others = self.all_unlinked(remotes).map(|other| other.head);
            let of_same_length = others.filter(|other| other.length() == head.length());
            match find_conflict(head, of_same_length, &Tiles::default()) {
                Some(proof) => self.adopt_proof(cx, proof, source),
                None => self.unlinked.insert(head, source),
            }
        }
        standing
    }

    /// Takes in what was heard, and verified, before the feed was followed.
    pub(super) fn recall(
        &mut self,
        cx: &mut Context,
        remotes: &Remotes,
        announcement: Announcement,
        fork_source: Option<PeerId>,
    ) {
        match announcement {
            Announcement::Head(feed, head) => {
                self.note_head(cx, remotes, head.verified_earlier(feed), None);
            }
            Announcement::Fork(claim) => {
                if let Ok(proof) = claim.verify() {
                    self.adopt_proof(cx, proof, fork_source);
                }
            }
        }
    }

    /// Checks `head` against our own tree, without asking a peer. A head on our branch stops being unlinked, and one
    /// that conflicts gives a fork proof, which is adopted. `None` if `head` is longer than ours, or we lack the
    /// labels.
    pub(super) fn check_locally(
        &mut self,
        cx: &mut Context,
        head: Head,
        source: Option<PeerId>,
    ) -> Option<Standing> {
        // A head that is not on disk yet has no labels in the store, so it can be compared only at its own length.
        let ours = self.head().filter(|ours| ours.length() == head.length()).or(self.record.log.head)?;
        if head.length() > ours.length() {
            return None;
        }
        match compare(head, ours, &cx.store.feed(self.id())?) {
            Comparison::Unknown => None,
            Comparison::OneHistory => {
                self.unlinked.remove_linked(head.checkpoint());
                Some(Standing::Confirmed)
            }
            Comparison::Fork(proof) => {
                self.adopt_proof(cx, proof, source);
                Some(Standing::OtherBranch)
            }
        }
    }

    /// The unlinked heads that are kept, and those of connected peers that did not fit in that bounded list. A peer's
    /// verified head counts if it is unproven, or continues ours and has not been accepted.
    pub(super) fn all_unlinked(&self, remotes: &Remotes) -> impl Iterator<Item = Sighting> {
        let is_unlinked = |remote: &&Remote| {
            let is_ahead = remote.is(Standing::Confirmed) && remote.length() > self.length();
            remote.is(Standing::Unproven) || is_ahead
        };
        let of_peers = remotes
            .values()
            .filter(|remote| remote.is_verified)
            .filter(is_unlinked)
            .filter_map(|remote| remote.head)
            .filter(|head| !self.unlinked.contains(head.checkpoint))
            .map(|head| Sighting {
                head: head.verified_earlier(self.id()),
                source: None,
                continued_by: None,
            });
        self.unlinked.iter().chain(of_peers)
    }

    pub(super) fn unlinked(&self) -> &UnlinkedHeads {
        &self.unlinked
    }

    pub(super) fn unlinked_mut(&mut self) -> &mut UnlinkedHeads {
        &mut self.unlinked
    }

    /// Writes the changes to the unlinked heads that are due. An own feed writes them at once, since a longer head
    /// blocks appends only once it is stored.
    pub(super) fn save_unlinked(&mut self, cx: &mut Context) {
        for op in self.unlinked.changes_due(cx.now, self.record.is_own()) {
            cx.writes.push(self.id(), op);
        }
    }

    pub(super) fn unsaved_unlinked(&mut self, now: Time) -> Vec<FeedOp> {
        self.unlinked.changes_due(now, true)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.unlinked.deadline()
    }
}

/// The proof of a fork.
impl History {
    pub(super) fn fork(&self) -> Option<&ForkProof> {
        self.fork.as_ref()
    }

    /// A forked feed grows no more, once it has reached the entries that nobody disputes.
    pub(super) fn is_frozen(&self) -> bool {
        self.fork.as_ref().is_some_and(|proof| !proof.lets_grow(self.length()))
    }

    pub(super) fn is_best(&self, proof: &ForkProof) -> bool {
        self.fork.as_ref().is_none_or(|known| proof.rank().beats(&known.rank()))
    }

    /// Keeps `proof` if it is the best so far.
    pub(super) fn adopt_proof(&mut self, cx: &mut Context, proof: ForkProof, source: Option<PeerId>) {
        if self.is_best(&proof) {
            self.fork = Some(proof.clone());
            self.unlinked.clear();
            cx.writes.push(self.id(), FeedOp::Fork { proof, source, found_at: cx.now });
        }
    }

    /// Looks for a fork, or a better proof of one, between our tree and an outline of `theirs`.
    pub(super) fn compare_with_outline(
        &mut self,
        cx: &mut Context,
        theirs: Head,
        outline: &Outline,
        source: Option<PeerId>,
    ) {
        let Some((ours, stored)) = self.record.log.head.zip(cx.store.feed(self.id())) else { return };
        let mut bisection = Bisection::new(ours, theirs);
        bisection.compare_at(&stored, outline, outline.edges());
        // Ignore a proof with the same lengths as ours, which would only set off another round of announcements.
        let lengths = |proof: &ForkProof| (proof.rank().differ, proof.rank().agreed);
        if let Some(proof) = bisection.into_proof()
            && self.fork.as_ref().is_none_or(|known| lengths(known) != lengths(&proof))
        {
            self.adopt_proof(cx, proof, source);
        }
    }

    /// The agreed part of a fork, if we lack the labels to fetch it from a peer on another branch.
    pub(super) fn agreed_without_labels(&self, cx: &Context) -> Option<Checkpoint> {
        if !self.record.keeps_tree() {
            return None;
        }
        let agreed = self.fork.as_ref()?.agreed();
        let is_within = (1..self.record.length()).contains(&agreed.length);
        (is_within && self.checkpoint_at(cx, agreed.length).is_none()).then_some(agreed)
    }

    /// Compares our tree with the labels in the fork proof. That may narrow the proof, or show that we hold a third
    /// branch, which forked earlier. Also keeps the proof's labels for the agreed length, if we need them to fetch the
    /// agreed entries.
    fn narrow_proof(&mut self, cx: &mut Context) {
        let Some(proof) = self.fork.clone() else { return };
        let claim = proof.claim();
        for comparison in claim.agree.iter().chain([&claim.differ]) {
            for branch in Branch::BOTH {
                let head = proof.head(branch);
                let certificate = &comparison.certificates[branch as usize];
                let Ok(outline) = certificate.outline(comparison.length, head.checkpoint()) else { continue };
                self.compare_with_outline(cx, head, &outline, None);
                if self.agreed_without_labels(cx).is_some_and(|agreed| agreed.length == comparison.length) {
                    self.keep_labels(cx, comparison.length, &outline);
                }
            }
        }
    }
}

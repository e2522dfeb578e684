//! Comparing each pinned feed with its pin, and keeping the pinned branch in a second record if the two differ.

use std::collections::BTreeSet;

use tine_feed::{
    Branch, FeedId, ForkProof, Relation, relate,
    tree::{Labels, Outline, PrefixCertificate, Union},
};
use tine_identity::{Agreement, Pin, agreement};

use super::Transaction;
use crate::{
    Claim, Membership, Mode, PinnedBranch, Record, RecoveryStep, Role, StoreError, branch_id,
    edit::{Edit, Failure},
    view::View,
};

/// A member's record says roughly what its second record holds, so that those entries can be announced with the member.
const MAX_ANNOUNCED_RUNS: usize = 16;

impl Transaction<'_> {
    /// Compares each pinned feed that this transaction has touched with its pin. Then it releases the second records
    /// that no pin uses any longer.
    pub(super) fn settle_pins(&mut self) -> Result<(), StoreError> {
        let mut pinned = BTreeSet::new();
        for record in self.records.values().flatten() {
            let has_pin = |claim: &&Claim| match &claim.role {
                Role::Member(member) => member.row.pin().is_some(),
                Role::Branch(_) => true,
                Role::Directory | Role::Owner | Role::Former(_) => false,
            };
            pinned.extend(
                record.claims().iter().filter(has_pin).map(|claim| (record.author(), claim.identity)),
            );
        }
        for (feed, identity) in pinned {
            self.settle_pin(feed, identity, false)?;
        }
        for (branch, identity) in std::mem::take(&mut self.replaced_branches) {
            let feed = self.load(branch).map(|record| record.author());
            let member = feed.and_then(|feed| self.load(feed)?.membership(identity));
            if member.is_none_or(|member| member.source() != branch) {
                self.release(branch, identity)?;
            }
        }
        Ok(())
    }

    /// Entries that were cleared as disowned are fetched again once they count after all. That is known only after all
    /// else has settled, since a new pin owns its whole length until it has been compared with the feed.
    pub(super) fn want_what_counts_again(&mut self) {
        for record in self.records.values_mut().flatten().filter(|record| !record.log.cleared.is_empty()) {
            let Some(old) = self.before.get(&record.id) else { continue };
            for claim in old.claims() {
                if let Some(start) = claim.membership().and_then(Membership::disowned_from)
                    && let Some(member) = record.membership(claim.identity)
                    && let owned_again = (start..member.disowned_from().unwrap_or(u64::MAX))
                    && !owned_again.is_empty()
                {
                    record.log.cleared.remove(owned_again);
                }
            }
        }
    }

    pub(super) fn open_branch(&mut self, feed: FeedId, identity: FeedId) -> Result<(), Failure> {
        self.existing(feed)?;
        Ok(self.settle_pin(feed, identity, true)?)
    }

    /// Compares a member's own record with its pin, and notes in its membership how many entries count.
    ///
    /// It makes a second record for the pinned branch if the own record cannot reach the pin: it is on another branch,
    /// a fork has stopped it short, or the engine has found that it `is_stalled`. A witness keeps no entries, and so
    /// gets no second record.
    fn settle_pin(&mut self, feed: FeedId, identity: FeedId, is_stalled: bool) -> Result<(), StoreError> {
        let record_with_entries =
            self.load(feed).and_then(|record| Some(record.membership(identity)?.source()));
        let branch = record_with_entries.filter(|&id| id != feed).and_then(|id| self.load(id).cloned());
        let Some(mut edit) = self.edit(feed) else { return Ok(()) };
        let Some(Claim { settings, role: Role::Member(mut member), .. }) =
            edit.record.claim(identity).cloned()
        else {
            return Ok(());
        };
        let Some(pin) = member.row.pin().cloned() else { return Ok(()) };
        // Any peer can copy the pin's head from the roster. So if the feed is our own and is recovering, a peer that
        // shows this head is no evidence that our copy is whole. `HandedOut` records that.
        if let Ok(own) = edit.record.authorship_mut()
            && let Some((recovery, head)) = own.recovery.as_mut().zip(pin.head())
        {
            recovery.apply(RecoveryStep::HandedOut(head.length()));
        }
        let agreed = edit.compare_with(&pin, &mut member, branch.as_ref())?;
        let cannot_get_there = member.is_contradicted || (agreed < pin.length() && !edit.record.may_grow());
        let needs_branch = (cannot_get_there || is_stalled) && settings.mode != Mode::Witness;
        let read_key = edit.record.read_key().cloned();

        // Make the second record, or bring an existing one up to date.
        if (needs_branch || member.branch.is_some())
            && let Some(head) = pin.head()
        {
            let role = Role::Branch(PinnedBranch { feed, length: pin.length(), shared: agreed });
            let claim = Claim { identity, settings: settings.clone(), role };
            if let Some(mut branch) = self.claim(branch_id(head), claim)? {
                if let Some(contents) = branch.record.contents_mut() {
                    contents.read_key = read_key;
                }
                branch.take_head_of(&pin)?;
                member.branch = Some(branch.record.log.held.abridged(MAX_ANNOUNCED_RUNS));
            }
        }
        self.claim(feed, Claim { identity, settings, role: Role::Member(member) }).map(drop)
    }
}

impl Edit<'_> {
    /// Moves to the head of a pin if the labels show that this head continues ours. Otherwise the head is kept as
    /// unlinked, unless it is on our branch or the feed has forked.
    pub(super) fn take_head_of(&mut self, pin: &Pin) -> Result<(), StoreError> {
        let Some(head) = pin.head() else { return Ok(()) };
        let labels = Union(pin.outline(), self.view());
        let certificate = PrefixCertificate::gather(&labels, self.record.length(), head.length());
        let relation = certificate
            .and_then(|certificate| relate(self.record.log.head.as_ref(), &head, &certificate).ok());
        // A pin does not stand in for a quorum's cosignatures, and does not move the head of an own feed.
        let may_grow = self.record.quorum().is_none() && self.record.may_grow() && !self.record.is_own();
        let outcome = match relation {
            Some(Relation::Extends(extension)) if may_grow => self.extend(&extension),
            _ if self.record.fork().is_some() || self.is_on_branch(head.checkpoint()) => Ok(()),
            _ => self.keep_unlinked(head).map_err(Into::into),
        };
        ignore_refusal(outcome)?;
        self.take_labels_of(pin)
    }

    /// Stores labels from the pin's outline that we lack, so that our tree gives a digest at each length at which that
    /// outline does (its `edges`). The two can then be compared. Nothing is stored if the record keeps no tree, has
    /// those labels already, or is on another branch.
    fn take_labels_of(&mut self, pin: &Pin) -> Result<(), StoreError> {
        let edges: Vec<u64> = pin.outline().edges().filter(|&edge| edge <= pin.length()).collect();
        if !self.record.keeps_tree() || Outline::gather(&self.view(), &edges, pin.length()).is_some() {
            return Ok(());
        }
        let labels = Union(self.view(), pin.outline());
        let Some(outline) = Outline::gather(&labels, &edges, self.record.length()) else { return Ok(()) };
        ignore_refusal(self.add_labels(&outline))
    }

    /// Updates `member.trusted` and `member.is_contradicted` from the feed's labels, and gives how many entries are
    /// proven to lie below the pin. `branch` is the member's second record, if it has one.
    fn compare_with(
        &mut self,
        pin: &Pin,
        member: &mut Membership,
        branch: Option<&Record>,
    ) -> Result<u64, StoreError> {
        self.take_labels_of(pin)?;
        let Agreement { mut length, is_contradicted } = agreement(&self.view(), pin.outline(), pin.length());
        if is_contradicted {
            // A pin has few labels. A fork proof, or the second record, may show that more entries are shared.
            for outline in self.record.fork().into_iter().flat_map(|fork| outlines_in(&fork.proof)) {
                length = length.max(self.shared_through(&outline, pin));
            }
            if let Some(record) = branch {
                length = length.max(self.shared_through(&View { tables: self.tables, record }, pin));
            }
            // Entries that counted before the pin lose that trust. From now on, only proven ones count.
            if !member.is_contradicted {
                member.is_contradicted = true;
                member.trusted = 0;
            }
        }
        member.trusted = member.trusted.max(length).min(pin.length());
        Ok(length)
    }

    /// How many entries a third tree is known to share with both the pin and our own.
    fn shared_through(&self, labels: &impl Labels, pin: &Pin) -> u64 {
        let shared_with_pin = agreement(labels, pin.outline(), pin.length()).length;
        agreement(&self.view(), labels, shared_with_pin).length
    }
}

/// The outlines of both branches of a fork, each cut at the agreed length. There are none if the proof shows no
/// agreement.
fn outlines_in(proof: &ForkProof) -> impl Iterator<Item = Outline> {
    Branch::BOTH.into_iter().filter_map(|branch| {
        let agree = proof.claim().agree.as_ref()?;
        agree.certificates[branch as usize].outline(agree.length, proof.head(branch).checkpoint()).ok()
    })
}

fn ignore_refusal(outcome: Result<(), Failure>) -> Result<(), StoreError> {
    match outcome {
        Err(Failure::Store(error)) => Err(error),
        Ok(()) | Err(Failure::Refused(_)) => Ok(()),
    }
}

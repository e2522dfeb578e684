//! Cosignatures: giving them, carrying them, and waiting for a quorum of them.

use std::{cmp::Reverse, collections::BTreeMap};

use tine_feed::{Cosignature, CosignedHead, Endorsement, MAX_WITNESSES, NodeKey, PeerId, tree::Union};
use tine_proto::{Lane, Reply, Request};
use tine_store::{Mode, Op};

use super::{Feed, heads::require_outline_of};
use crate::{Offence, SessionId, Standing, context::Context, session::Purpose};

/// So that a feed in witness mode stays within 4 KiB.
const KEPT_BY_A_WITNESS: usize = 4;

impl Feed {
    /// The greatest length for which a cosignature of `witness` is stored, or about to be.
    fn cosigned_length(&self, witness: PeerId) -> u64 {
        let stored = self.record.cosignature_of(witness).map_or(0, Cosignature::length);
        stored.max(self.cosigning.get(&witness).copied().unwrap_or(0))
    }

    fn offered(&self) -> impl Iterator<Item = &Cosignature> {
        self.remotes.values().flat_map(|remote| &remote.cosignatures)
    }

    fn is_named(&self, witness: PeerId) -> bool {
        self.record.quorum.as_ref().is_some_and(|quorum| quorum.witnesses().contains(&witness))
    }

    /// Vouches for the stored head. The cosignature is announced only once it is stored too.
    pub(super) fn cosign(&mut self, cx: &mut Context) {
        let Some((key, head)) = cx.cosigner.as_ref().zip(self.record.head) else { return };
        // If our store was lost or restored, peers may show that we once signed further.
        let has_forgotten = self.offered().any(|it| it.witness() == key.id() && it.length() > head.length());
        let is_due =
            self.cosigned_length(key.id()) < head.length() && !self.record.writable && self.fork.is_none();
        if is_due && !has_forgotten && cx.writes.has_room() {
            let cosignature = key.cosign(head, cx.now.as_secs());
            self.keep_cosignature(cx, cosignature);
        }
    }

    /// Checks those of a peer's cosignatures that would tell us something new.
    pub(super) fn verify_cosignatures(
        &mut self,
        cx: &mut Context,
        session: SessionId,
        claims: &[CosignedHead],
    ) -> Result<Vec<Cosignature>, Offence> {
        let mut verified = Vec::new();
        for claim in claims {
            let kept = self.record.cosignature_of(claim.witness).map(|kept| kept.head().checkpoint());
            if kept.is_some_and(|kept| {
                kept == claim.head.checkpoint || kept.length > claim.head.checkpoint.length
            }) {
                continue;
            }
            let known = self.offered().find(|known| known.signed() == *claim).copied();
            verified.push(match known {
                Some(known) => known,
                None => {
                    let cosignature = claim.verify(self.id()).map_err(|_| Offence::Signature)?;
                    self.note_signed_length(cx, cosignature.length());
                    self.check_alone(cx, cosignature.head(), cx.peer(session));
                    self.remotes.values_mut().for_each(|remote| remote.fruitless.clear());
                    cosignature
                }
            });
        }
        Ok(verified)
    }

    /// Keeps the offered cosignatures that we can see are on our branch, to pass them on.
    pub(super) fn keep_cosignatures(&mut self, cx: &mut Context) {
        let is_newer = |it: &&Cosignature| {
            (self.cosigned_length(it.witness()) + 1..=self.record.length()).contains(&it.length())
        };
        for cosignature in self.offered().filter(is_newer).copied().collect::<Vec<_>>() {
            // While a longer head is on its way to disk, a witness may lose the labels to check this.
            if cx.writes.has_room()
                && (self.ahead.is_none() || self.record.keeps_tree())
                && cosignature.length() > self.cosigned_length(cosignature.witness())
                && self.checkpoint_at(cx, cosignature.length()) == Some(cosignature.head().checkpoint())
            {
                self.keep_cosignature(cx, cosignature);
            }
        }
    }

    fn keep_cosignature(&mut self, cx: &mut Context, cosignature: Cosignature) {
        let (witness, me) = (cosignature.witness(), cx.cosigner.as_ref().map(NodeKey::id));
        // Keys are free, so a place goes first to a witness that somebody here needs.
        let worth = |witness: PeerId| {
            let is_wished = self.remotes.values().any(|remote| remote.witnesses.contains(&witness));
            (Some(witness) == me, self.is_named(witness), is_wished)
        };
        let mut kept: Vec<PeerId> = self.record.cosignatures.iter().map(Cosignature::witness).collect();
        kept.extend(self.cosigning.keys().filter(|&&pending| self.record.cosignature_of(pending).is_none()));
        let places = if self.record.mode == Mode::Witness { KEPT_BY_A_WITNESS } else { MAX_WITNESSES };
        let mut evict = None;
        if !kept.contains(&witness) && kept.len() >= places {
            evict = kept
                .into_iter()
                .min_by_key(|&kept| worth(kept))
                .filter(|&least| worth(least) < worth(witness));
            if evict.is_none() {
                return;
            }
        }
        self.cosigning.insert(witness, cosignature.length());
        let op = Op::Cosignature { cosignature: Box::new(cosignature), is_own: Some(witness) == me, evict };
        cx.writes.push(self.id(), op);
    }

    /// Asks each peer that could know how the quorum's newest heads continue ours. The heads are
    /// fixed as the request leaves, so an author that never pauses cannot outrun us.
    pub(super) fn seek_endorsement(&mut self, cx: &mut Context) {
        let Some(required) = self.record.quorum.as_ref().map(|quorum| quorum.required()) else { return };
        if self.is_frozen() || self.remotes.values().any(|remote| remote.awaiting_endorsement) {
            return;
        }
        let (feed, length) = (self.id(), self.length());
        for session in self.queue(cx, |remote| remote.relation != Some(Standing::OtherBranch)) {
            let Some(remote) = self.remotes.get(&session) else { continue };
            let within_reach =
                self.offered().filter(|it| it.length() <= remote.length()).chain(&remote.cosignatures);
            let mut offered: Vec<Cosignature> = within_reach
                .filter(|it| it.length() > length && self.is_named(it.witness()))
                .filter(|it| !remote.fruitless.contains(&it.head().checkpoint()))
                .copied()
                .collect();
            offered.sort_by_key(|it| (it.witness(), Reverse(it.length())));
            offered.dedup_by_key(|it| it.witness());
            offered.sort_by_key(|it| Reverse(it.length()));

            if offered.len() >= required && cx.may_ask(session, Lane::Control, feed) {
                let (to, cuts) = (
                    offered[0].head().checkpoint(),
                    offered.iter().map(Cosignature::length).chain([length]).collect(),
                );
                self.ask_in_turn(
                    cx,
                    session,
                    Request::Outline { feed, cuts, to },
                    Purpose::Endorsement(offered),
                    0,
                );
                self.remotes.entry(session).and_modify(|remote| {
                    remote.awaiting_endorsement = true;
                    remote.fruitless.push(to);
                });
                return;
            }
        }
    }

    pub(super) fn receive_endorsement(
        &mut self,
        cx: &mut Context,
        offered: &[Cosignature],
        reply: Reply,
    ) -> Result<(), Offence> {
        let (outline, longest) = match (reply, offered.first()) {
            (Reply::Unavailable(_), _) => return Ok(()),
            (Reply::Outline(outline), Some(longest)) => (outline, longest.head()),
            _ => return Err(Offence::Unasked),
        };
        require_outline_of(&outline, longest.checkpoint())?;
        if let Some(quorum) = self.record.quorum.as_ref().filter(|_| !self.is_frozen())
            && let Some(stored) = cx.store.feed(self.id())
            && let Some(endorsement) =
                Endorsement::find(quorum, self.head().as_ref(), offered, &Union(&outline, stored))
        {
            self.accept(cx, endorsement.extension());
            cx.writes.push(self.id(), Op::Endorse(Box::new(endorsement)));
        }
        Ok(())
    }

    pub(super) fn cosigned_lengths(&self) -> Vec<(PeerId, u64)> {
        let mut lengths: BTreeMap<PeerId, u64> = BTreeMap::new();
        for cosignature in
            self.offered().chain(&self.record.cosignatures).filter(|it| self.is_named(it.witness()))
        {
            let length = lengths.entry(cosignature.witness()).or_default();
            *length = cosignature.length().max(*length);
        }
        lengths.into_iter().collect()
    }
}

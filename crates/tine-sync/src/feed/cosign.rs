//! Cosignatures: giving them, carrying them, and waiting for a quorum of them.

use std::{cmp::Reverse, collections::BTreeMap};

use tine_feed::{Cosignature, CosignedHead, Endorsement, MAX_WITNESSES, NodeKey, PeerId, tree::Union};
use tine_proto::{Lane, Reply, Request};
use tine_store::{FeedOp, Mode, Record};

use super::{
    history::History,
    remote::{NextHead, Remote},
    remotes::Remotes,
};
use crate::{
    Action, Offence, SessionId, Standing, context::Context, evidence::outline_in, purpose::Purpose,
    start::end_cosigning,
};

/// How many cosignatures a feed in witness mode keeps, so that it stays within 4 KiB.
const KEPT_BY_A_WITNESS: usize = 4;

#[derive(Default)]
pub(super) struct Cosigning {
    /// For each witness, the length of a cosignature that is on its way to disk.
    unwritten: BTreeMap<PeerId, u64>,
}

/// Where a cosignature comes from. One of ours that a peer hands back, as after a purge, is `Offered`.
#[derive(PartialEq)]
enum Origin {
    SignedNow,
    Offered,
}

impl Cosigning {
    pub(super) fn is_idle(&self) -> bool {
        self.unwritten.is_empty()
    }

    pub(super) fn advance(&mut self, cx: &mut Context, history: &History, remotes: &mut Remotes) {
        seek_endorsement(cx, history, remotes);
        self.keep_offered(cx, history, remotes);
        self.cosign(cx, history, remotes);
    }

    pub(super) fn note_written(&mut self) {
        self.unwritten.clear();
    }

    /// The greatest length for which a cosignature of `witness` is stored, or about to be.
    fn cosigned_length(&self, record: &Record, witness: PeerId) -> u64 {
        let stored = record.cosignature_of(witness).map_or(0, Cosignature::length);
        stored.max(self.unwritten.get(&witness).copied().unwrap_or(0))
    }

    /// Signs the stored head, unless we have done so, or the feed is our own or has forked. The cosignature is
    /// announced only once it is stored too.
    fn cosign(&mut self, cx: &mut Context, history: &History, remotes: &Remotes) {
        let record = history.record();
        let (Some(key), Some(head)) = (&cx.cosigner, record.log.head) else { return };
        let is_due = self.cosigned_length(record, key.id()) < head.length()
            && !record.is_own()
            && history.fork().is_none();
        if is_due && cx.writes.has_room() {
            let cosignature = key.cosign(head, cx.now.as_secs());
            self.keep(cx, record, remotes, cosignature, Origin::SignedNow);
        }
    }

    /// Stores the peers' cosignatures so that we can pass them on. Each must be its witness's newest, and provably
    /// for a prefix of our stored head.
    fn keep_offered(&mut self, cx: &mut Context, history: &History, remotes: &Remotes) {
        let record = history.record();
        // A node in witness mode keeps little more than the labels of its stored head. While a longer head is on its
        // way to disk, it may lose the labels that check these cosignatures.
        if history.unstored_outline().is_some() && !record.keeps_tree() {
            return;
        }
        for &cosignature in remotes.cosignatures() {
            if cosignature.length() > self.cosigned_length(record, cosignature.witness())
                && cosignature.length() <= record.length()
                && cx.writes.has_room()
                && history.is_on_our_branch(cx, cosignature.head().checkpoint())
            {
                self.keep(cx, record, remotes, cosignature, Origin::Offered);
            }
        }
    }

    /// Stores a cosignature. If the feed has its fill of witnesses, one of lower priority is evicted, or nothing is
    /// stored.
    fn keep(
        &mut self,
        cx: &mut Context,
        record: &Record,
        remotes: &Remotes,
        cosignature: Cosignature,
        origin: Origin,
    ) {
        let witness = cosignature.witness();
        let me = cx.cosigner.as_ref().map(NodeKey::id);
        // Anyone can make up witnesses, so prefer ourselves, then our quorum's witnesses, then those that a peer
        // needs.
        let priority = |witness: PeerId| {
            let is_needed_by_a_peer = remotes.values().any(|remote| remote.witnesses.contains(&witness));
            (Some(witness) == me, is_in_quorum(record, witness), is_needed_by_a_peer)
        };
        let mut kept: Vec<PeerId> = record.cosignatures().iter().map(Cosignature::witness).collect();
        kept.extend(self.unwritten.keys().filter(|&&pending| record.cosignature_of(pending).is_none()));
        let capacity = if record.mode == Mode::Witness { KEPT_BY_A_WITNESS } else { MAX_WITNESSES };
        let mut evict = None;
        if !kept.contains(&witness) && kept.len() >= capacity {
            evict = kept.into_iter().min_by_key(|&kept| priority(kept));
            if evict.is_none_or(|weakest| priority(weakest) >= priority(witness)) {
                return;
            }
        }
        self.unwritten.insert(witness, cosignature.length());
        let is_own = origin == Origin::SignedNow;
        cx.writes.push(record.id, FeedOp::Cosignature { cosignature: Box::new(cosignature), is_own, evict });
    }
}

fn is_in_quorum(record: &Record, witness: PeerId) -> bool {
    record.quorum().is_some_and(|quorum| quorum.witnesses().contains(&witness))
}

/// Verifies and returns a peer's cosignatures, apart from those that are stored already or outdated. The head in each
/// new one is noted as evidence.
pub(super) fn verify_new(
    cx: &mut Context,
    history: &mut History,
    remotes: &mut Remotes,
    session: SessionId,
    claims: &[CosignedHead],
) -> Result<Vec<Cosignature>, Offence> {
    let mut verified = Vec::new();
    for claim in claims {
        let claimed = claim.head.checkpoint;
        let kept = history.record().cosignature_of(claim.witness).map(|kept| kept.head().checkpoint());
        if kept.is_some_and(|kept| kept == claimed || kept.length > claimed.length) {
            continue;
        }
        if let Some(&known) = remotes.cosignatures().find(|known| known.signed() == *claim) {
            verified.push(known);
            continue;
        }
        let cosignature = claim.verify(history.id()).map_err(|_| Offence::Signature)?;
        let standing = history.note_head(cx, remotes, cosignature.head(), cx.peer(session));
        detect_restored_store(cx, history.record(), &cosignature, standing);
        // The new cosignature may complete a quorum, so each peer may be asked again.
        for remote in remotes.values_mut() {
            remote.asked.to_endorse.clear();
        }
        verified.push(cosignature);
    }
    Ok(verified)
}

/// Stops cosigning if a peer shows a cosignature of ours that the store does not account for. The store must then
/// have been restored without the node noticing.
fn detect_restored_store(
    cx: &mut Context,
    record: &Record,
    cosignature: &Cosignature,
    standing: Option<Standing>,
) {
    let is_ours = cx.cosigner.as_ref().is_some_and(|key| key.id() == cosignature.witness());
    let is_remembered = record.has_cosigned()
        && cosignature.length() <= record.length()
        && standing != Some(Standing::OtherBranch);
    if is_ours && !is_remembered {
        cx.cosigner = None;
        cx.writes.push_change(record.id, end_cosigning());
        cx.actions.push_back(Action::CosigningEnded);
    }
}

/// For a feed with a quorum, asks one peer for an *endorsement*: proof that enough witnesses have cosigned heads that
/// continue ours. One request is open at a time, and none once a fork has stopped the feed. The heads are chosen when
/// the request is sent, so an author that never pauses cannot outrun us.
fn seek_endorsement(cx: &mut Context, history: &History, remotes: &mut Remotes) {
    let Some(quorum) = history.record().quorum() else { return };
    if history.is_frozen() || remotes.values().any(|remote| remote.awaited.endorsement) {
        return;
    }
    let feed = history.id();
    for session in remotes.in_asking_order(cx, |remote| !remote.is(Standing::OtherBranch)) {
        let Some(remote) = remotes.get(session) else { continue };
        let cosignatures = cosignatures_to_link(history, remotes, remote);
        if cosignatures.len() >= quorum.required()
            && cx.may_ask(session, Lane::Control, feed)
            && let Some(remote) = remotes.get_mut(session)
        {
            let to = cosignatures[0].head().checkpoint();
            let cuts = cosignatures.iter().map(Cosignature::length).chain([history.length()]).collect();
            remote.awaited.endorsement = true;
            remote.asked.to_endorse.push(to);
            return remotes.ask(
                cx,
                session,
                feed,
                Request::Outline { feed, cuts, to },
                Purpose::Endorsement(cosignatures),
            );
        }
    }
}

/// For each witness of the quorum, its longest cosignature past our head that `remote` could link to ours. Longest
/// first. A peer can link the cosignatures that it sent itself, and any that are no longer than its head. Heads that
/// it has been asked about already are left out.
fn cosignatures_to_link(history: &History, remotes: &Remotes, remote: &Remote) -> Vec<Cosignature> {
    let record = history.record();
    // A stored cosignature may be for a head longer than ours, so the stored ones are candidates too.
    let known = remotes.cosignatures().chain(record.cosignatures());
    let mut cosignatures: Vec<Cosignature> = known
        .filter(|cosigned| cosigned.length() <= remote.length())
        .chain(&remote.cosignatures)
        .filter(|cosigned| cosigned.length() > history.length() && is_in_quorum(record, cosigned.witness()))
        .filter(|cosigned| !remote.asked.to_endorse.contains(&cosigned.head().checkpoint()))
        .copied()
        .collect();
    cosignatures.sort_by_key(|cosigned| (cosigned.witness(), Reverse(cosigned.length())));
    cosignatures.dedup_by_key(|cosigned| cosigned.witness());
    cosignatures.sort_by_key(|cosigned| Reverse(cosigned.length()));
    cosignatures
}

/// Takes the reply to [`seek_endorsement`]. If its outline shows that a quorum of `offered` continues our head, the
/// endorsed head waits in `remote` until we are ready for it.
pub(super) fn receive_endorsement(
    cx: &Context,
    history: &History,
    remote: Option<&mut Remote>,
    offered: &[Cosignature],
    reply: Reply,
) -> Result<(), Offence> {
    let longest = offered.first().ok_or(Offence::Unasked)?.head();
    if let Some(outline) = outline_in(reply, longest.checkpoint())?
        && !history.is_frozen()
        && let Some(quorum) = history.record().quorum()
        && let Some(stored) = cx.store.feed(history.id())
        && let Some(endorsement) =
            Endorsement::find(quorum, history.head().as_ref(), offered, &Union(&outline, stored))
        && let Some(remote) = remote
    {
        remote.next_head = Some(Box::new(NextHead::Endorse(Box::new(endorsement))));
    }
    Ok(())
}

/// For each witness of the quorum, the longest head that it is known to have cosigned.
pub(super) fn cosigned_lengths(record: &Record, remotes: &Remotes) -> Vec<(PeerId, u64)> {
    let mut lengths: BTreeMap<PeerId, u64> = BTreeMap::new();
    for cosignature in remotes.cosignatures().chain(record.cosignatures()) {
        if is_in_quorum(record, cosignature.witness()) {
            let length = lengths.entry(cosignature.witness()).or_default();
            *length = cosignature.length().max(*length);
        }
    }
    lengths.into_iter().collect()
}

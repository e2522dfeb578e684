//! Witnesses vouching for heads, so that a fork is caught before a follower accepts either branch.

use std::collections::BTreeSet;

use crate::{
    BadSignature, Extension, FeedId, Head, NodeKey, PeerId, Relation, Signature, SignedHead, keys, relate,
    tree::{Labels, Outline, PrefixCertificate},
};

/// The most witnesses that a quorum can name, and the most cosignatures kept for a feed.
pub const MAX_WITNESSES: usize = 16;

/// A cosignature as it travels: not checked yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CosignedHead {
    /// The author's head.
    pub head: SignedHead,
    /// The witness that is claimed to vouch for the head.
    pub witness: PeerId,
    /// When the witness signed, by its own clock, in seconds since the Unix epoch.
    pub time: u64,
    /// Claimed to be the witness's signature of `"tine/1/cosign" ‖ feed ‖ be64(length) ‖ digest ‖ be64(time)`.
    pub signature: Signature,
}

impl CosignedHead {
    /// Checks both the author's signature and the witness's.
    pub fn verify(self, feed: FeedId) -> Result<Cosignature, BadSignature> {
        let head = self.head.verify(feed)?;
        keys::verify(&self.witness.0, &cosigned_bytes(&head, self.time), &self.signature)?;
        Ok(self.verified_earlier(feed))
    }

    /// Skips the check, for a cosignature that passed it before it was stored.
    pub fn verified_earlier(self, feed: FeedId) -> Cosignature {
        Cosignature { feed, signed: self }
    }
}

/// A witness's word that a head continues every head of that feed which it has cosigned before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cosignature {
    feed: FeedId,
    signed: CosignedHead,
}

impl Cosignature {
    /// The cosigned head. The witness vouches for every prefix of that head too.
    pub fn head(&self) -> Head {
        self.signed.head.verified_earlier(self.feed)
    }

    /// The length of that head.
    pub fn length(&self) -> u64 {
        self.signed.head.checkpoint.length
    }

    /// The witness that signed.
    pub fn witness(&self) -> PeerId {
        self.signed.witness
    }

    /// The cosignature as it is sent and stored.
    pub fn signed(&self) -> CosignedHead {
        self.signed
    }
}

impl NodeKey {
    /// Vouches for `head` at `time`, in seconds since the Unix epoch.
    pub fn cosign(&self, head: Head, time: u64) -> Cosignature {
        let signature = self.sign_bytes(&cosigned_bytes(&head, time));
        CosignedHead { head: head.signed(), witness: self.id(), time, signature }
            .verified_earlier(head.feed())
    }
}

fn cosigned_bytes(head: &Head, time: u64) -> Vec<u8> {
    let (feed, length, digest) = (head.feed(), head.length().to_be_bytes(), head.digest());
    [b"tine/1/cosign".as_slice(), &feed.0, &length, &digest.0, &time.to_be_bytes()].concat()
}

/// Why witnesses and a number make no quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a quorum of {required} cannot be had from {witnesses} different witnesses; name 1 to 16 along with it, and require at most all"
)]
#[non_exhaustive]
pub struct QuorumError {
    /// How many different witnesses were named.
    pub witnesses: usize,
    /// How many were required.
    pub required: usize,
}

/// Whose cosignatures a head needs, and how many.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Quorum {
    witnesses: BTreeSet<PeerId>,
    required: usize,
}

impl Quorum {
    /// Any `required` of `witnesses`. One that is named twice counts once.
    pub fn new(witnesses: impl IntoIterator<Item = PeerId>, required: usize) -> Result<Self, QuorumError> {
        let witnesses: BTreeSet<PeerId> = witnesses.into_iter().collect();
        if witnesses.len() > MAX_WITNESSES || !(1..=witnesses.len()).contains(&required) {
            return Err(QuorumError { witnesses: witnesses.len(), required });
        }
        Ok(Self { witnesses, required })
    }

    /// The witnesses.
    pub fn witnesses(&self) -> &BTreeSet<PeerId> {
        &self.witnesses
    }

    /// How many of them must cosign.
    pub fn required(&self) -> usize {
        self.required
    }

    /// Whether any two quorums share a witness. If not, honest witnesses can endorse two branches.
    pub fn is_majority(&self) -> bool {
        2 * self.required > self.witnesses.len()
    }
}

/// A head that continues ours, and that a quorum has vouched for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endorsement {
    quorum: Quorum,
    extension: Extension,
    cosignatures: Vec<Cosignature>,
    evidence: Outline,
}

impl Endorsement {
    /// Finds the longest head beyond `ours` that a quorum vouches for, by cosigning it or a continuation of it.
    ///
    /// Witnesses of a busy feed seldom sign the same length, so `labels` must show how their heads
    /// continue one another. A cosignature that the labels cannot link is left out.
    pub fn find(
        quorum: &Quorum,
        ours: Option<&Head>,
        offered: &[Cosignature],
        labels: &impl Labels,
    ) -> Option<Self> {
        // How two heads relate, or `None` if `labels` cannot show that they are of one history.
        let link = |shorter: Option<&Head>, longer: &Head| {
            let from = shorter.map_or(0, Head::length);
            let certificate = PrefixCertificate::gather(labels, from, longer.length())?;
            match relate(shorter, longer, &certificate) {
                Ok(Relation::Fork(_)) | Err(_) => None,
                Ok(relation) => Some(relation),
            }
        };
        // Only the quorum's witnesses count. Linking a head to the empty feed checks that `labels` hash to it.
        let mut candidates: Vec<Cosignature> = offered.to_vec();
        candidates.retain(|cosigned| {
            quorum.witnesses.contains(&cosigned.witness()) && link(None, &cosigned.head()).is_some()
        });
        candidates.sort_by_key(|cosigned| std::cmp::Reverse(cosigned.length()));

        // Of the heads that the longest continues, keep each witness's longest.
        let longest = candidates.first()?.head();
        let mut seen_witnesses = BTreeSet::new();
        candidates.retain(|cosigned| {
            link(Some(&cosigned.head()), &longest).is_some() && seen_witnesses.insert(cosigned.witness())
        });

        // A witness vouches for every prefix of what it cosigned. The longest come first, so the first `required`
        // witnesses all vouch for this head, and too few vouch for any longer one.
        let head = candidates.get(quorum.required - 1)?.head();
        let Relation::Extends(extension) = link(ours, &head)? else { return None };
        // Keep the cosignatures that vouch for the head, and the labels that show others that their heads continue
        // it.
        candidates.retain(|cosigned| cosigned.length() >= head.length());
        let cosigned_lengths: Vec<u64> = candidates.iter().map(Cosignature::length).collect();
        let evidence = Outline::gather(labels, &cosigned_lengths, longest.length())?;
        Some(Self { quorum: quorum.clone(), extension, cosignatures: candidates, evidence })
    }

    /// The quorum that vouches for the head.
    pub fn quorum(&self) -> &Quorum {
        &self.quorum
    }

    /// The step to the endorsed head.
    pub fn extension(&self) -> &Extension {
        &self.extension
    }

    /// The cosignatures of the endorsed head and of longer ones.
    pub fn cosignatures(&self) -> &[Cosignature] {
        &self.cosignatures
    }

    /// The labels that show others that the longer cosigned heads continue the endorsed one.
    pub fn evidence(&self) -> &Outline {
        &self.evidence
    }
}

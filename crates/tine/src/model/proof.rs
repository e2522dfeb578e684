//! Proofs that anyone can check without a node.

use bytes::Bytes;
use tine_feed::{
    FeedId, PlacedEntry, PositionError, Proof as Checked, ProofFileError, Sealer, proof_file, tree::Digest,
};
use tine_identity::{IDENTITY_PROOF, IdentityProof};

use super::file::FileInfo;

/// A proof that has been checked against the author's signature.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let node = tine::Node::in_memory().start().await?;
/// # let feed = node.create("news").await?;
/// use tine::{Claim, Proof};
///
/// node.append(feed, "I promise").await?;
/// let file = node.prove_entry(feed, 0).await?.to_json();
///
/// let proof = Proof::from_json(&file)?;
/// assert_eq!(proof.feed(), feed);
/// assert!(matches!(proof.claim(), Claim::Entry { entry, .. } if entry.data == "I promise"));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof(Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(clippy::large_enum_variant, reason = "most proofs are of a feed")]
enum Kind {
    Feed(Checked),
    Identity(Box<IdentityProof>),
}

/// What a [`Proof`] shows. `length` is that of the signed head which it rests on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Claim {
    /// The author signed two histories of these `lengths`, which share their first `agreed_length`
    /// entries and differ within their first `differ_length`. If `located`, those are one apart.
    #[non_exhaustive]
    Fork { lengths: [u64; 2], agreed_length: u64, differ_length: u64, located: bool },
    /// The feed has this entry.
    #[non_exhaustive]
    Entry { length: u64, entry: ProvenEntry },
    /// The feed's first `prefix` entries have this digest.
    #[non_exhaustive]
    Prefix { length: u64, prefix: u64, digest: Digest },
    /// The feed has both entries, in this order.
    #[non_exhaustive]
    Before { length: u64, entries: [ProvenEntry; 2] },
    /// It is the positional certificate of the length `position`. Once `complete`, it can be
    /// [related](Proof::relate) to every other.
    #[non_exhaustive]
    Position { length: u64, position: u64, complete: bool },
    /// The feed has this entry, which `identity` has `owned`, or else has not, as of entry `roster_entry` of
    /// the roster that it had after `recoveries` recoveries. A later roster may say otherwise.
    #[non_exhaustive]
    Identity {
        length: u64,
        entry: ProvenEntry,
        identity: FeedId,
        owned: bool,
        recoveries: u64,
        roster_entry: u64,
    },
}

/// An entry in a proof.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProvenEntry {
    /// Its place in the feed, from 0.
    pub index: u64,
    /// The bytes that the author signed.
    pub data: Bytes,
    /// Whether those are encrypted, as they are in a private feed.
    pub encrypted: bool,
    /// The file that the entry attaches, with the text that goes with it. An encrypted entry does not show them.
    pub attachment: Option<Box<(FileInfo, Bytes)>>,
}

impl Proof {
    /// Reads and checks a proof file.
    pub fn from_json(text: &str) -> Result<Self, ProofFileError> {
        match proof_file::type_of(text)?.as_str() {
            IDENTITY_PROOF => IdentityProof::from_json(text).map(Self::of_identity),
            _ => Checked::from_json(text).map(Self::of_feed),
        }
    }

    pub(crate) fn of_feed(proof: Checked) -> Self {
        Self(Kind::Feed(proof))
    }

    pub(crate) fn of_identity(proof: IdentityProof) -> Self {
        Self(Kind::Identity(Box::new(proof)))
    }

    /// Its file.
    pub fn to_json(&self) -> String {
        match &self.0 {
            Kind::Feed(proof) => proof.to_json(),
            Kind::Identity(proof) => proof.to_json(),
        }
    }

    /// The feed that it is about. Any key can sign, so see that this is the one that you mean.
    pub fn feed(&self) -> FeedId {
        match &self.0 {
            Kind::Feed(Checked::Fork(proof)) => proof.feed(),
            Kind::Identity(proof) => proof.entry().head().feed(),
            Kind::Feed(Checked::Entry(proof)) => proof.head().feed(),
            Kind::Feed(Checked::Prefix(proof)) => proof.head().feed(),
            Kind::Feed(Checked::Before(proof)) => proof.head().feed(),
            Kind::Feed(Checked::Position(proof)) => proof.head().feed(),
        }
    }

    /// What it shows.
    pub fn claim(&self) -> Claim {
        let entry = |placed: &PlacedEntry| ProvenEntry {
            index: placed.index(),
            data: placed.entry().clone(),
            encrypted: Sealer::new(self.feed(), None).is_sealed(placed.entry()),
            attachment: FileInfo::in_entry(self.feed(), placed.index(), placed.entry(), placed.entry())
                .map(Box::new),
        };
        match &self.0 {
            Kind::Identity(proof) => {
                let [recoveries, roster_entry] = proof.as_of();
                Claim::Identity {
                    length: proof.entry().head().length(),
                    entry: entry(proof.entry().placed()),
                    identity: proof.identity(),
                    owned: proof.is_owned(),
                    recoveries,
                    roster_entry,
                }
            }
            Kind::Feed(Checked::Fork(proof)) => Claim::Fork {
                lengths: proof.claim().heads.map(|head| head.checkpoint.length),
                agreed_length: proof.agreed().length,
                differ_length: proof.rank().differ,
                located: proof.is_located(),
            },
            Kind::Feed(Checked::Entry(proof)) => {
                Claim::Entry { length: proof.head().length(), entry: entry(proof.placed()) }
            }
            Kind::Feed(Checked::Prefix(proof)) => Claim::Prefix {
                length: proof.head().length(),
                prefix: proof.prefix().length,
                digest: proof.prefix().digest,
            },
            Kind::Feed(Checked::Before(proof)) => {
                Claim::Before { length: proof.head().length(), entries: proof.entries().map(entry) }
            }
            Kind::Feed(Checked::Position(proof)) => Claim::Position {
                length: proof.head().length(),
                position: proof.position().length,
                complete: proof.certificate().is_complete(),
            },
        }
    }

    /// Checks that one of two positional certificates is of a prefix of the other, and gives their
    /// positions, the shorter first.
    pub fn relate(&self, other: &Self) -> Result<[u64; 2], PositionError> {
        match (&self.0, &other.0) {
            (Kind::Feed(Checked::Position(ours)), Kind::Feed(Checked::Position(theirs))) => {
                Ok(ours.relate(theirs)?.map(|it| it.length))
            }
            _ => Err(PositionError::NotPositions),
        }
    }
}

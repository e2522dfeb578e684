//! Evidence that an author signed two histories.
//! To *open* a head with a prefix certificate is to compute the digest that its history had at a shorter length.

use std::cmp::Reverse;

use crate::{
    FeedId, Head, SignedHead,
    tree::{Checkpoint, Digest, DigestPool, Label, PrefixCertificate, ProofError},
};

/// One of the two histories in a fork proof.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Branch {
    /// The history of the first head.
    First = 0,
    /// The history of the second head.
    Second = 1,
}

impl Branch {
    /// Both, in order.
    pub const BOTH: [Self; 2] = [Self::First, Self::Second];
}

impl std::fmt::Display for Branch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["first", "second"][*self as usize])
    }
}

/// The certificates from one length to each of two heads.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Comparison {
    /// Where the histories are compared.
    pub length: u64,
    /// The certificates from `length` to the first head, and to the second.
    pub certificates: [PrefixCertificate; 2],
}

impl Comparison {
    /// The digests that the histories of the two `heads` had at this length. Fails if a certificate does not hash to
    /// its head.
    pub fn open(&self, heads: &[Head; 2]) -> Result<[Digest; 2], ForkError> {
        let [first, second] = Branch::BOTH.map(|branch| {
            self.certificates[branch as usize]
                .open(self.length, heads[branch as usize].checkpoint())
                .map_err(|cause| ForkError::Certificate { length: self.length, branch, cause })
        });
        Ok([first?.digest, second?.digest])
    }
}

/// A fork proof as it travels: not checked yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForkClaim {
    /// The accused feed.
    pub feed: FeedId,
    /// A head of each history.
    pub heads: [SignedHead; 2],
    /// A length at which the histories differ.
    pub differ: Comparison,
    /// A smaller length at which they are the same.
    pub agree: Option<Comparison>,
}

/// Why a claim does not prove a fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ForkError {
    /// A head is not the author's.
    #[error("the {0} head was not signed by the feed's author")]
    Signature(Branch),
    /// A certificate does not open its head.
    #[error("the certificate from length {length} to the {branch} head is wrong: {cause}")]
    Certificate {
        /// The length from which the certificate starts.
        length: u64,
        /// Which head it should open.
        branch: Branch,
        /// What is wrong with it.
        cause: ProofError,
    },
    /// The histories are the same where they are said to differ.
    #[error("both heads have the same first {0} entries, where they are said to differ")]
    NoDifference(u64),
    /// The histories differ where they are said to agree.
    #[error("the heads differ in their first {0} entries, where they are said to agree")]
    NoAgreement(u64),
    /// The agreed length is 0, or not below the differing one.
    #[error("the agreed length must be at least 1 and less than the differing length")]
    AgreedLength,
}

impl ForkClaim {
    /// Checks the claim.
    pub fn verify(self) -> Result<ForkProof, ForkError> {
        let [first, second] = Branch::BOTH.map(|branch| {
            self.heads[branch as usize].verify(self.feed).map_err(|_| ForkError::Signature(branch))
        });
        ForkProof::new([first?, second?], self.differ, self.agree)
    }

    /// The rank that the proof has if the claim is valid. Ranks make all nodes keep the same proof of a fork, so a
    /// hash of the heads decides between proofs with the same lengths.
    pub fn rank(&self) -> ForkRank {
        let mut hasher = blake3::Hasher::new();
        for SignedHead { checkpoint, signature } in &self.heads {
            hasher.update(&checkpoint.length.to_be_bytes()).update(&checkpoint.digest.0).update(&signature.0);
        }
        let mut tiebreak = [0; 16];
        hasher.finalize_xof().fill(&mut tiebreak);
        let agreed = self.agree.as_ref().map_or(0, |agree| agree.length);
        ForkRank { differ: self.differ.length, agreed, tiebreak }
    }
}

/// Orders the proofs of one feed so that all nodes keep the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ForkRank {
    /// The length at which the histories are shown to differ.
    pub differ: u64,
    /// The length at which they are shown to agree.
    pub agreed: u64,
    /// A hash of the heads, which with the two lengths determine the whole proof.
    pub tiebreak: [u8; 16],
}

impl ForkRank {
    /// Whether this proof is better than `other`. The earlier difference wins, then the longer agreement, then
    /// the smaller tiebreak.
    pub fn beats(&self, other: &Self) -> bool {
        let key = |rank: &Self| (rank.differ, Reverse(rank.agreed), rank.tiebreak);
        key(self) < key(other)
    }
}

/// Two signed heads, neither of which continues the other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ForkProof {
    claim: Box<ForkClaim>,
    differing: [Digest; 2],
    agreed: Checkpoint,
}

impl ForkProof {
    /// Checks that two heads of one feed have different digests at the length of `differ`, and the same digest at
    /// the shorter length of `agree`, if that is given.
    pub fn new(heads: [Head; 2], differ: Comparison, agree: Option<Comparison>) -> Result<Self, ForkError> {
        if heads[0].feed() != heads[1].feed() {
            return Err(ForkError::Signature(Branch::Second));
        }
        let differing = differ.open(&heads)?;
        if differing[0] == differing[1] {
            return Err(ForkError::NoDifference(differ.length));
        }
        let agreed = match &agree {
            None => Checkpoint::empty(),
            Some(agree) if !(1..differ.length).contains(&agree.length) => {
                return Err(ForkError::AgreedLength);
            }
            Some(agree) => match agree.open(&heads)? {
                [digest, other] if digest == other => Checkpoint { length: agree.length, digest },
                _ => return Err(ForkError::NoAgreement(agree.length)),
            },
        };
        let claim =
            ForkClaim { feed: heads[0].feed(), heads: heads.map(|head| head.signed()), differ, agree };
        Ok(Self { claim: Box::new(claim), differing, agreed })
    }

    /// The proof for heads that conflict: `certificate` shows that `longer` had the digest `opened` at the length of
    /// `shorter`, whose own digest is different. `shorter` needs no certificate to its own length, so it gets an
    /// empty one. The proof shows no agreed entries.
    pub(crate) fn from_conflict(
        shorter: Head,
        longer: Head,
        certificate: PrefixCertificate,
        opened: Digest,
    ) -> Self {
        let claim = ForkClaim {
            feed: shorter.feed(),
            heads: [shorter.signed(), longer.signed()],
            differ: Comparison { length: shorter.length(), certificates: [Default::default(), certificate] },
            agree: None,
        };
        Self { claim: Box::new(claim), differing: [shorter.digest(), opened], agreed: Checkpoint::empty() }
            .in_canonical_order()
    }

    /// The same proof with the shorter head first, or at equal lengths the smaller digest, so that nodes on both
    /// branches build the same proof.
    pub(crate) fn in_canonical_order(mut self) -> Self {
        let ForkClaim { heads, differ, agree, .. } = &mut *self.claim;
        if heads[0].checkpoint > heads[1].checkpoint {
            heads.reverse();
            self.differing.reverse();
            for comparison in agree.iter_mut().chain([differ]) {
                comparison.certificates.reverse();
            }
        }
        self
    }

    /// The proof as it is sent and stored.
    pub fn claim(&self) -> &ForkClaim {
        &self.claim
    }

    /// The feed that forked.
    pub fn feed(&self) -> FeedId {
        self.claim.feed
    }

    /// The head of one history.
    pub fn head(&self, branch: Branch) -> Head {
        self.claim.heads[branch as usize].verified_earlier(self.feed())
    }

    /// The longest prefix that the histories are shown to share.
    pub fn agreed(&self) -> Checkpoint {
        self.agreed
    }

    /// One history, at the shortest length at which the two are shown to differ.
    pub fn differing(&self, branch: Branch) -> Checkpoint {
        Checkpoint { length: self.claim.differ.length, digest: self.differing[branch as usize] }
    }

    /// Whether the agreed length is the index of the first entry that differs.
    pub fn is_located(&self) -> bool {
        self.claim.differ.length == self.agreed.length + 1
    }

    /// Whether a copy of `length` entries may still grow: it is empty, or shorter than the agreed length.
    #[doc(hidden)]
    pub fn lets_grow(&self, length: u64) -> bool {
        length < self.agreed.length.max(1)
    }

    /// The proof's rank among the proofs for its feed.
    pub fn rank(&self) -> ForkRank {
        self.claim.rank()
    }

    /// The branch whose first entry after the agreed ones is `entry`. It appends the entry to the agreed prefix, and
    /// sees which branch has the resulting digest. Gives `None` if neither has, as is always so until the fork is
    /// located.
    pub fn branch_starting_with(&self, entry: &[u8]) -> Option<Branch> {
        // The digest pool at the agreed length. The branches share it, so either certificate would give it.
        let mut pool = match &self.claim.agree {
            None => DigestPool::default(),
            Some(Comparison { length, certificates: [first, _] }) => {
                first.outline(*length, self.claim.heads[0].checkpoint).ok()?.pool_at(*length)?
            }
        };
        pool.push(Label::leaf(entry), drop);
        Branch::BOTH.into_iter().find(|&branch| self.differing(branch) == pool.checkpoint())
    }
}

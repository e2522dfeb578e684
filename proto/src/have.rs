//! The message in which a node says where it stands on one feed.

use tine_feed::{
    Batch, CosignedHead, FeedId, ForkRank, MAX_WITNESSES, PeerId, Signature, SignedHead,
    tree::{Digest, PrefixCertificate},
};

use crate::{
    Indices, Malformed, Proto, array,
    pb::{self, interest::Level},
};

/// The most ranges that [`Have::held`] may list.
pub const MAX_HELD_RANGES: usize = 256;
/// The most branches that [`Have::branches`] may list.
pub const MAX_BRANCHES: usize = 8;

/// The sender's state for one feed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Have {
    /// The feed.
    pub feed: FeedId,
    /// The sender's head, unless its copy is empty.
    pub head: Option<SignedHead>,
    /// The entries that the sender can be asked for. The range from 0 is exact; later ones may have holes.
    pub held: Indices,
    /// Whether the sender wants a `Have` in return.
    pub ask: bool,
    /// Whether the sender wants small appends pushed to it.
    pub wants_entries: bool,
    /// What leads to `head` from the length that the receiver is thought to have.
    pub growth: Option<Growth>,
    /// The fork proof that the sender holds.
    pub fork: Option<ForkSummary>,
    /// The newest cosignature that the sender has of each witness.
    pub cosignatures: Vec<CosignedHead>,
    /// The witnesses whose cosignatures the sender needs.
    pub witnesses: Vec<PeerId>,
    /// The pinned branches that the sender keeps beside its own.
    pub branches: Vec<HeldBranch>,
    /// If the feed is the root of an identity, the signature by which its key says so.
    pub identity_mark: Option<Signature>,
    /// The serial of the feed's [list of hosts](crate::HostList) that the sender has, or 0.
    pub hosts_serial: u64,
}

/// How many of a feed's attached files a node holds whole.
///
/// It is sent apart from the [`Have`], so that peers which differ only in their files still have equal fingerprints.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileTally {
    /// The number of those files.
    pub count: u64,
    /// One more than the index of the last entry that attaches one of them.
    pub end: u64,
}

/// What a node wants to hear from one peer when a feed grows. A node with many peers needs each entry from only one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Interest {
    /// Each new head, with its entries if they are small.
    #[default]
    Entries,
    /// Each new head, without entries.
    Heads,
    /// Nothing until it asks.
    Nothing,
}

impl Proto for Interest {
    type Form = i32;

    fn to_proto(&self) -> i32 {
        i32::from(match self {
            Self::Entries => Level::Entries,
            Self::Heads => Level::Heads,
            Self::Nothing => Level::Nothing,
        })
    }

    /// A level that a later release added counts as the one that withholds nothing.
    fn from_proto(level: i32) -> Result<Self, Malformed> {
        Ok(match Level::try_from(level).unwrap_or_default() {
            Level::Entries => Self::Entries,
            Level::Heads => Self::Heads,
            Level::Nothing => Self::Nothing,
        })
    }
}

/// What a node holds of a pinned branch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HeldBranch {
    /// The digest of the pin's head.
    pub digest: Digest,
    /// The entries of the branch that the node can be asked for.
    pub held: Indices,
}

impl Proto for HeldBranch {
    type Form = pb::HeldBranch;

    fn to_proto(&self) -> pb::HeldBranch {
        pb::HeldBranch { digest: self.digest.to_proto(), held: Some(self.held.to_proto()) }
    }

    fn from_proto(branch: pb::HeldBranch) -> Result<Self, Malformed> {
        Ok(Self { digest: Digest::from_proto(branch.digest)?, held: held_ranges(branch.held)? })
    }
}

/// Decodes the indices that a peer holds, and refuses too many ranges. A missing field means that it holds none.
fn held_ranges(held: Option<pb::Ranges>) -> Result<Indices, Malformed> {
    let held = held.unwrap_or_default();
    // Each range takes two numbers: the size of the gap before it, and its own size.
    if held.runs.len() > 2 * MAX_HELD_RANGES {
        return Err(Malformed("ranges: too many"));
    }
    Indices::from_proto(held)
}

/// A certificate, and perhaps the entries, that spare the receiver a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Growth {
    /// The length that the certificate starts from.
    pub from: u64,
    /// The certificate from `from` to the head.
    pub certificate: PrefixCertificate,
    /// All of the entries in between, or none.
    pub entries: Batch,
}

/// Enough about a fork proof to tell which of two peers has the better one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ForkSummary {
    /// The proof's rank.
    pub rank: ForkRank,
    /// For each branch, whether its first differing entry is held.
    pub entries: [bool; 2],
}

impl Proto for Have {
    type Form = pb::Have;

    fn to_proto(&self) -> pb::Have {
        pb::Have {
            feed: self.feed.to_proto(),
            head: self.head.as_ref().map(Proto::to_proto),
            held: if self.held.is_empty() { None } else { Some(self.held.to_proto()) },
            ask: self.ask,
            hosts_serial: self.hosts_serial,
            identity_mark: self.identity_mark.as_ref().map(Proto::to_proto),
            branches: self.branches.iter().map(Proto::to_proto).collect(),
            wants_entries: self.wants_entries,
            cosignatures: self.cosignatures.iter().map(Proto::to_proto).collect(),
            witnesses: self.witnesses.iter().map(Proto::to_proto).collect(),
            growth: self.growth.as_ref().map(|growth| pb::Growth {
                from: growth.from,
                certificate: growth.certificate.to_proto(),
                entries: growth.entries.packed().clone(),
            }),
            fork: self.fork.map(|ForkSummary { rank, entries }| pb::ForkSummary {
                differ: rank.differ,
                agreed: rank.agreed,
                tiebreak: rank.tiebreak.to_vec().into(),
                first_entry: entries[0],
                second_entry: entries[1],
            }),
        }
    }

    fn from_proto(have: pb::Have) -> Result<Self, Malformed> {
        let decode_growth = |growth: pb::Growth| {
            Ok(Growth {
                from: growth.from,
                certificate: Proto::from_proto(growth.certificate)?,
                entries: Batch::from_packed(growth.entries).map_err(|_| Malformed("entries"))?,
            })
        };
        let decode_fork = |fork: pb::ForkSummary| {
            let tiebreak = array(&fork.tiebreak, "fork summary")?;
            let rank = ForkRank { differ: fork.differ, agreed: fork.agreed, tiebreak };
            Ok(ForkSummary { rank, entries: [fork.first_entry, fork.second_entry] })
        };
        Ok(Self {
            feed: FeedId::from_proto(have.feed)?,
            head: SignedHead::optional(have.head)?,
            held: held_ranges(have.held)?,
            branches: Proto::repeated(have.branches, MAX_BRANCHES)?,
            ask: have.ask,
            hosts_serial: have.hosts_serial,
            identity_mark: Signature::optional(have.identity_mark)?,
            wants_entries: have.wants_entries,
            cosignatures: Proto::repeated(have.cosignatures, MAX_WITNESSES)?,
            witnesses: Proto::repeated(have.witnesses, MAX_WITNESSES)?,
            growth: have.growth.map(decode_growth).transpose()?,
            fork: have.fork.map(decode_fork).transpose()?,
        })
    }
}

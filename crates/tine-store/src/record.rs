//! All that is known about one feed, apart from its entries and tree.

use std::{ops::Range, sync::Arc, time::Duration};

use prost::Message;
use tine_feed::{
    Cosignature, CosignedHead, FeedId, ForkClaim, ForkProof, Head, MAX_WITNESSES, PeerId, Quorum, ReadKey,
    Sealer, SignedHead,
    tree::{Checkpoint, Outline},
};
use tine_proto::{Indices, Malformed, Proto, pb};

/// How much of a feed a node keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Every entry.
    #[default]
    Full,
    /// The entries that are read, and the newest `tail`.
    Sparse {
        /// How many of the newest entries to fetch unasked.
        tail: u64,
    },
    /// No entries: the head, and a few positional certificates.
    Witness,
}

/// A proven fork, and how this node learned of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fork {
    /// The best proof so far.
    pub proof: ForkProof,
    /// The peer that first showed the fork, unless a file did.
    pub source: Option<PeerId>,
    /// When, since the Unix epoch.
    pub found_at: Duration,
    /// For each branch, whether its first differing entry is stored.
    pub entries: [bool; 2],
}

/// Why an author's copy may be missing entries that it once signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecoveryCause {
    /// Somebody showed a longer head.
    LongerHead,
    /// The key came from elsewhere.
    Imported,
    /// The store is not the one that this home last wrote.
    Restored,
}

/// The state in which an author may not append.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recovery {
    /// What started it.
    pub cause: RecoveryCause,
    /// The longest validly signed head that anyone has shown.
    pub longest_seen: u64,
    /// Peers that held nothing until they met us, and so know no more than we do.
    pub taught: Vec<PeerId>,
}

impl From<RecoveryCause> for Recovery {
    fn from(cause: RecoveryCause) -> Self {
        Self { cause, longest_seen: 0, taught: Vec::new() }
    }
}

/// What a peer last confirmed of our branch of a feed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    /// The peer.
    pub peer: PeerId,
    /// The length of its head.
    pub length: u64,
    /// How many entries it holds from the start, without a gap.
    pub held: u64,
    /// The last run of entries that it holds.
    pub newest: Range<u64>,
    /// When it said so, since the Unix epoch.
    pub heard_at: Duration,
}

/// One feed in a store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FeedRecord {
    pub(crate) number: u32,
    /// The feed.
    pub id: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// Whether it is replicated. An unfollowed feed keeps its data.
    pub followed: bool,
    /// Whether this node is its author.
    pub writable: bool,
    /// How much of it to keep.
    pub mode: Mode,
    /// The accepted head.
    pub head: Option<Head>,
    /// The digest pool and, for a witness, its positional certificates.
    pub outline: Outline,
    /// The lengths whose positional certificates a witness keeps, shortest first.
    pub positions: Vec<u64>,
    /// The entries that are stored.
    pub held: Indices,
    /// The entries that were dropped on purpose, and whose leaf labels remain.
    pub cleared: Indices,
    /// The size of the stored entries.
    pub bytes: u64,
    /// Its fork, once one is proven.
    pub fork: Option<Arc<Fork>>,
    /// Set while its author must not append.
    pub recovery: Option<Recovery>,
    /// For our own feed, who has it.
    pub holders: Vec<Holder>,
    /// The newest cosignature of each witness, all on our branch.
    pub cosignatures: Vec<Cosignature>,
    /// Links the head to the cosigned heads that are longer.
    pub evidence: Outline,
    /// Whose cosignatures a head needs before it is accepted.
    pub quorum: Option<Quorum>,
    /// Whether this node has vouched for a head, and so must never forget it.
    pub has_cosigned: bool,
    /// The most bytes of entries to fetch, in the place of the node's quota for a feed.
    pub quota: Option<u64>,
    /// What reads it, if it is private; our own appends are sealed with it.
    pub read_key: Option<ReadKey>,
}

impl FeedRecord {
    pub(crate) fn new(id: FeedId, number: u32) -> Self {
        Self {
            number,
            id,
            name: None,
            followed: true,
            writable: false,
            mode: Mode::Full,
            head: None,
            outline: Outline::default(),
            positions: Vec::new(),
            held: Indices::new(),
            cleared: Indices::new(),
            bytes: 0,
            fork: None,
            recovery: None,
            holders: Vec::new(),
            cosignatures: Vec::new(),
            evidence: Outline::default(),
            quorum: None,
            has_cosigned: false,
            quota: None,
            read_key: None,
        }
    }

    /// The length of the accepted head, or 0.
    pub fn length(&self) -> u64 {
        self.head.map_or(0, |head| head.length())
    }

    /// The accepted head, or the empty feed.
    pub fn checkpoint(&self) -> Checkpoint {
        self.head.as_ref().map_or_else(Checkpoint::empty, Head::checkpoint)
    }

    /// How many entries are stored.
    pub fn held_count(&self) -> u64 {
        self.held.iter().map(|range| range.end - range.start).sum()
    }

    /// The end of the run of stored entries that starts at `index`; `index` itself if there is none.
    pub fn held_until(&self, index: u64) -> u64 {
        self.held.get(&index).map_or(index, |range| range.end)
    }

    /// The entries that the mode fetches unasked, were the feed `length` long.
    pub fn wanted(&self, length: u64) -> Range<u64> {
        match self.mode {
            Mode::Full => 0..length,
            Mode::Sparse { tail } => length.saturating_sub(tail)..length,
            Mode::Witness => length..length,
        }
    }

    /// Whether nothing counts on our having `range`: the mode does not want it, and peers take only
    /// our first and last runs as confirmed.
    pub(crate) fn only_caches(&self, range: Range<u64>) -> bool {
        self.held_until(0) < range.start
            && self.held.last().is_some_and(|last| range.end < last.start)
            && range.end <= self.wanted(self.length()).start
    }

    /// The first entry that the mode wants and that is neither stored nor cleared.
    pub fn first_missing(&self) -> Option<u64> {
        let wanted = self.wanted(self.length());
        self.held.gaps(&wanted).find_map(|gap| self.cleared.gaps(&gap).next()).map(|gap| gap.start)
    }

    /// Whether labels are kept beyond the outline. Only a witness without entries does without.
    pub fn keeps_tree(&self) -> bool {
        self.mode != Mode::Witness || !self.held.is_empty()
    }

    /// The newest cosignature that is kept of `witness`.
    pub fn cosignature_of(&self, witness: PeerId) -> Option<&Cosignature> {
        self.cosignatures.iter().find(|cosignature| cosignature.witness() == witness)
    }

    /// What seals and opens its entries.
    pub fn sealer(&self) -> Sealer {
        Sealer::new(self.id, self.read_key.as_ref())
    }

    /// The index from which entries are disputed, if the feed has forked.
    pub fn disputed_from(&self) -> Option<u64> {
        self.fork.as_ref().map(|fork| fork.proof.agreed().length)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let (mode, tail) = match self.mode {
            Mode::Full => (pb::StoredMode::Full, 0),
            Mode::Sparse { tail } => (pb::StoredMode::Sparse, tail),
            Mode::Witness => (pb::StoredMode::Witness, 0),
        };
        let row = pb::FeedRow {
            number: self.number,
            name: self.name.clone(),
            followed: self.followed,
            writable: self.writable,
            mode: mode.into(),
            tail,
            head: self.head.map(|head| head.signed().to_proto()),
            outline: Some(self.outline.to_proto()),
            positions: self.positions.clone(),
            held: Some(self.held.to_proto()),
            cleared: Some(self.cleared.to_proto()),
            bytes: self.bytes,
            fork: self.fork.as_deref().map(Proto::to_proto),
            recovery: self.recovery.as_ref().map(Proto::to_proto),
            holders: self.holders.iter().map(Proto::to_proto).collect(),
            cosignatures: self.cosignatures.iter().map(|it| it.signed().to_proto()).collect(),
            evidence: (self.evidence.length() > 0).then(|| self.evidence.to_proto()),
            witnesses: self.quorum.iter().flat_map(Quorum::witnesses).map(Proto::to_proto).collect(),
            quorum: self.quorum.as_ref().map_or(0, Quorum::required) as u32,
            has_cosigned: self.has_cosigned,
            quota: self.quota,
            read_key: self.read_key.as_ref().map(Proto::to_proto),
        };
        row.encode_to_vec()
    }

    pub(crate) fn decode(id: FeedId, bytes: &[u8]) -> Result<Self, Malformed> {
        let row = pb::FeedRow::decode(bytes).map_err(|_| Malformed("feed record"))?;
        let mode = match row.mode() {
            pb::StoredMode::Full => Mode::Full,
            pb::StoredMode::Sparse => Mode::Sparse { tail: row.tail },
            pb::StoredMode::Witness => Mode::Witness,
        };
        let witnesses = PeerId::repeated(row.witnesses, MAX_WITNESSES)?;
        let quorum = (row.quorum > 0).then(|| Quorum::new(witnesses, row.quorum as usize));
        let cosignatures = CosignedHead::repeated(row.cosignatures, MAX_WITNESSES)?;
        let record = Self {
            number: row.number,
            id,
            name: row.name,
            followed: row.followed,
            writable: row.writable,
            mode,
            head: SignedHead::optional(row.head)?.map(|head| head.verified_earlier(id)),
            outline: Outline::required(row.outline)?,
            positions: row.positions,
            held: Indices::required(row.held)?,
            cleared: Indices::required(row.cleared)?,
            bytes: row.bytes,
            fork: Fork::optional(row.fork)?.map(Arc::new),
            recovery: Recovery::optional(row.recovery)?,
            holders: Holder::repeated(row.holders, usize::MAX)?,
            cosignatures: cosignatures.into_iter().map(|it| it.verified_earlier(id)).collect(),
            evidence: Outline::optional(row.evidence)?.unwrap_or_default(),
            quorum: quorum.transpose().map_err(|_| Malformed("quorum"))?,
            has_cosigned: row.has_cosigned,
            quota: row.quota,
            read_key: ReadKey::optional(row.read_key)?,
        };
        // Appending to a pool that does not match the head would fork the feed.
        let matches = record.outline.pool().checkpoint() == record.checkpoint();
        if matches { Ok(record) } else { Err(Malformed("digest pool")) }
    }
}

impl Proto for Fork {
    type Form = pb::StoredFork;

    fn to_proto(&self) -> pb::StoredFork {
        pb::StoredFork {
            proof: Some(self.proof.claim().to_proto()),
            source: self.source.as_ref().map(Proto::to_proto),
            unix_millis: self.found_at.as_millis() as u64,
            first_entry: self.entries[0],
            second_entry: self.entries[1],
        }
    }

    fn from_proto(fork: pb::StoredFork) -> Result<Self, Malformed> {
        Ok(Self {
            proof: ForkClaim::required(fork.proof)?.verify().map_err(|_| Malformed("fork proof"))?,
            source: PeerId::optional(fork.source)?,
            found_at: Duration::from_millis(fork.unix_millis),
            entries: [fork.first_entry, fork.second_entry],
        })
    }
}

impl Proto for Recovery {
    type Form = pb::StoredRecovery;

    fn to_proto(&self) -> pb::StoredRecovery {
        let cause = match self.cause {
            RecoveryCause::LongerHead => pb::StoredCause::LongerHead,
            RecoveryCause::Imported => pb::StoredCause::Imported,
            RecoveryCause::Restored => pb::StoredCause::Restored,
        };
        let taught = self.taught.iter().map(Proto::to_proto).collect();
        pb::StoredRecovery { cause: cause.into(), longest_seen: self.longest_seen, taught }
    }

    fn from_proto(recovery: pb::StoredRecovery) -> Result<Self, Malformed> {
        let cause = match recovery.cause() {
            pb::StoredCause::LongerHead => RecoveryCause::LongerHead,
            pb::StoredCause::Imported => RecoveryCause::Imported,
            pb::StoredCause::Restored => RecoveryCause::Restored,
        };
        let taught = recovery.taught.into_iter().map(PeerId::from_proto).collect::<Result<_, _>>()?;
        Ok(Self { cause, longest_seen: recovery.longest_seen, taught })
    }
}

impl Proto for Holder {
    type Form = pb::StoredHolder;

    fn to_proto(&self) -> pb::StoredHolder {
        pb::StoredHolder {
            peer: self.peer.to_proto(),
            length: self.length,
            held: self.held,
            unix_millis: self.heard_at.as_millis() as u64,
            newest_start: self.newest.start,
            newest_end: self.newest.end,
        }
    }

    fn from_proto(
        pb::StoredHolder { peer, length, held, unix_millis, newest_start, newest_end }: Self::Form,
    ) -> Result<Self, Malformed> {
        Ok(Self {
            peer: PeerId::from_proto(peer)?,
            length,
            held,
            newest: newest_start..newest_end,
            heard_at: Duration::from_millis(unix_millis),
        })
    }
}

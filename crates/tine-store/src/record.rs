//! All that is known about one feed, apart from its entries and tree.

use std::{ops::Range, sync::Arc, time::Duration};

use prost::Message;
use tine_feed::{
    BadSignature, Cosignature, CosignedHead, FeedId, ForkClaim, ForkProof, Head, MAX_WITNESSES, PeerId,
    Quorum, ReadKey, Sealer, SignedHead,
    tree::{Checkpoint, Outline},
};
use tine_proto::{Indices, Malformed, Proto, pb};

use crate::{
    Attachment, Bookmark, Budget, Claim, Holder, Identity, KnownFile, MAX_UNLINKED, Membership, Mode,
    PinnedBranch, Recovery, Role, Ties, Unlinked, Was, Wish,
};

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

/// One feed in a store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FeedRecord {
    pub(crate) number: u32,
    /// The store's [tally](crate::Reader::tally) when this feed last raised it.
    pub(crate) tally: u64,
    /// How many runs of `held` and `cleared` are stored in rows of their own, if they are.
    pub(crate) runs_apart: Option<u64>,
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
    /// Other signed heads that were seen, oldest first.
    pub unlinked: Vec<Unlinked>,
    /// The digest pool and, for a witness, its positional certificates.
    pub outline: Outline,
    /// The lengths whose positional certificates a witness keeps, shortest first.
    pub positions: Vec<u64>,
    /// The entries that are stored.
    pub held: Indices,
    /// The entries that were dropped on purpose, and are fetched only for a reader. Their leaf labels
    /// remain for as long as the feed [keeps its tree](Self::keeps_tree).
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
    /// For our own feed, the places of its writers, least recently moved first.
    pub bookmarks: Vec<Bookmark>,
    /// The length at which its last recovery ended. Entries before it may have been appended by another copy.
    pub recovered: u64,
    /// The peers that are kept connected for its sake.
    pub link_peers: Vec<PeerId>,
    /// Set if it is the root of an identity.
    pub identity: Option<Arc<Identity>>,
    /// For an own feed, the group whose readers its entries are encrypted for.
    pub group: Option<FeedId>,
    /// Whether the files that its entries attach are fetched unasked.
    pub all_files: bool,
    /// Set while the entries that were held before `all_files` are searched for files: the next of those.
    pub unsearched: Option<u64>,
    /// Set if it is no feed, but the chunks of a file.
    pub attachment: Option<Box<Attachment>>,
    /// Set if some identity needs it. Then `followed`, `mode`, `quorum`, `quota` and `all_files` are derived from this.
    pub ties: Option<Arc<Ties>>,
}

impl FeedRecord {
    pub(crate) fn new(id: FeedId, number: u32) -> Self {
        Self {
            number,
            tally: 0,
            runs_apart: None,
            id,
            name: None,
            followed: true,
            writable: false,
            mode: Mode::Full,
            head: None,
            unlinked: Vec::new(),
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
            bookmarks: Vec::new(),
            recovered: 0,
            link_peers: Vec::new(),
            identity: None,
            ties: None,
            group: None,
            all_files: false,
            unsearched: None,
            attachment: None,
        }
    }

    /// Whether no purge lies between this record and `other`. After one, the feed may be on another branch.
    pub fn is_same_copy(&self, other: &Self) -> bool {
        self.number == other.number
    }

    /// Every signed head that is kept: the accepted one, and the unlinked ones.
    pub fn heads(&self) -> impl Iterator<Item = Head> {
        self.head.into_iter().chain(self.unlinked.iter().map(|unlinked| unlinked.head))
    }

    /// Whether it may take a longer head. A fork stops a feed, but not before it has reached the
    /// entries that nobody disputes; otherwise forking would take those away from all who were behind.
    pub fn may_grow(&self) -> bool {
        self.fork.as_ref().is_none_or(|fork| fork.proof.lets_grow(self.length()))
    }

    /// Whether it keeps a tail, and so gives up old entries to stay within a quota.
    pub fn keeps_tail(&self) -> bool {
        matches!(self.mode, Mode::Sparse { tail: 1.. }) && !self.writable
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
        self.held.count()
    }

    /// The end of the run of stored entries that starts at `index`; `index` itself if there is none.
    pub fn held_until(&self, index: u64) -> u64 {
        self.held.get(&index).map_or(index, |range| range.end)
    }

    /// The entries that the mode fetches unasked, were the feed `length` long.
    pub fn wanted(&self, length: u64) -> Range<u64> {
        let length = self.ties.as_ref().map_or(length, |ties| ties.limit().min(length));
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
        Sealer::new(self.author(), self.read_key.as_ref())
    }

    /// The index from which entries are disputed, if the feed has forked.
    pub fn disputed_from(&self) -> Option<u64> {
        self.fork.as_ref().map(|fork| fork.proof.agreed().length)
    }

    pub(crate) fn wish(&self) -> Wish {
        Wish {
            followed: self.followed,
            mode: self.mode,
            quorum: self.quorum.clone(),
            quota: self.quota,
            all_files: self.all_files,
        }
    }
}

/// As the record of a file.
impl FeedRecord {
    /// Whether users know it by its id, and so it is neither a file nor a second record.
    pub fn is_feed(&self) -> bool {
        self.attachment.is_none() && self.as_branch().is_none()
    }

    /// Whether it is a file, or the draft of one.
    pub fn is_file(&self) -> bool {
        self.attachment.is_some()
    }

    /// Whether it is a file that no entry attaches yet.
    pub fn is_draft(&self) -> bool {
        self.attachment.as_ref().is_some_and(|attachment| attachment.index.is_none())
    }

    /// Which file it is, unless it is a draft or no file.
    pub fn as_file(&self) -> Option<KnownFile> {
        let attachment = self.attachment.as_deref()?;
        Some(KnownFile { feed: attachment.feed, index: attachment.index?, id: self.id })
    }

    /// Checks a head by its author's signature or, for a file, by the hash in its entry.
    pub fn verify_head(&self, head: SignedHead) -> Result<Head, BadSignature> {
        match self.as_file() {
            Some(KnownFile { feed, index, id }) => head.verify_as_file(id, feed, index),
            None => head.verify(self.author()),
        }
    }
}

/// Its place in identities.
impl FeedRecord {
    /// The identities that need it.
    pub fn claims(&self) -> &[Claim] {
        self.ties.as_ref().map_or(&[], |ties| &ties.claims)
    }

    /// What it is to `identity`.
    pub fn claim(&self, identity: FeedId) -> Option<&Claim> {
        self.claims().iter().find(|claim| claim.identity == identity)
    }

    /// Its row in `identity`, and what of it counts.
    pub fn membership(&self, identity: FeedId) -> Option<&Membership> {
        self.claim(identity)?.membership()
    }

    /// The entries from this index on lie past the pins of all identities that it is followed through.
    pub fn owned_length(&self) -> u64 {
        let followed = self.claims().iter().filter(|claim| claim.is_followed()).filter_map(Claim::membership);
        let longest = followed.map(|member| member.row.pin().map_or(u64::MAX, |pin| pin.length())).max();
        longest
            .filter(|_| !self.ties.as_ref().is_some_and(|ties| ties.is_followed_alone()))
            .unwrap_or(u64::MAX)
    }

    /// Its own id, and those of its second records.
    pub fn sources(&self) -> impl Iterator<Item = FeedId> {
        [self.id].into_iter().chain(self.branches().map(Membership::source))
    }

    /// The memberships for which it has a second record.
    pub fn branches(&self) -> impl Iterator<Item = &Membership> {
        self.claims().iter().filter_map(Claim::membership).filter(|member| member.branch.is_some())
    }

    /// The lengths at which other copies may part from this one: where it has forked, and where it is pinned.
    pub fn partings(&self) -> impl Iterator<Item = u64> {
        let pins = self.claims().iter().filter_map(|claim| Some(claim.membership()?.row.pin()?.length()));
        let of_branch = self.as_branch().into_iter().flat_map(|branch| [branch.shared, branch.length]);
        self.disputed_from().into_iter().chain(pins).chain(of_branch)
    }

    /// What it stands for, if it is no feed of its own but the second record of one.
    pub fn as_branch(&self) -> Option<PinnedBranch> {
        pinned_branch(self.claims())
    }

    /// Whether it was an identity's roster before a recovery, and nobody needs its entries.
    pub fn is_retired_roster(&self) -> bool {
        !self.followed && self.claims().iter().any(|claim| claim.role == Role::Former(Was::Roster))
    }

    /// The feed whose key has signed its head.
    pub fn author(&self) -> FeedId {
        self.as_branch().map_or(self.id, |branch| branch.feed)
    }

    /// Which quota it is fetched under.
    pub fn budget(&self) -> Budget {
        let of_file = self.attachment.as_ref().and_then(|attachment| attachment.identity);
        self.ties.as_ref().map_or(of_file.map_or(Budget::Feed, Budget::Identity), |ties| ties.budget())
    }

    /// How the user follows it by its own id, if at all. For a root, that is how the identity is followed.
    pub fn own_wish(&self) -> Option<Wish> {
        match (&self.identity, &self.ties) {
            (Some(identity), _) => Some(identity.wish.clone()),
            (None, Some(ties)) => ties.alone.clone(),
            (None, None) => Some(self.wish()),
        }
    }
}

fn pinned_branch(claims: &[Claim]) -> Option<PinnedBranch> {
    claims.iter().find_map(|claim| if let Role::Branch(branch) = claim.role { Some(branch) } else { None })
}

/// Its row.
impl FeedRecord {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let pb::StoredWish { followed, mode, tail, witnesses, quorum, quota, all_files } =
            self.wish().to_proto();
        let inline =
            |set: &Indices| if self.runs_apart.is_some() { Default::default() } else { set.to_proto() };
        let row = pb::FeedRow {
            number: self.number,
            tally: self.tally,
            unlinked: self.unlinked.iter().map(Unlinked::encode).collect(),
            name: self.name.clone(),
            followed,
            writable: self.writable,
            mode,
            tail,
            head: self.head.map(|head| head.signed().to_proto()),
            outline: Some(self.outline.to_proto()),
            positions: self.positions.clone(),
            held: Some(inline(&self.held)),
            cleared: Some(inline(&self.cleared)),
            runs_apart: self.runs_apart,
            bytes: self.bytes,
            fork: self.fork.as_deref().map(Proto::to_proto),
            recovery: self.recovery.as_ref().map(Recovery::encode),
            holders: self.holders.iter().map(Proto::to_proto).collect(),
            cosignatures: self.cosignatures.iter().map(|it| it.signed().to_proto()).collect(),
            evidence: (self.evidence.length() > 0).then(|| self.evidence.to_proto()),
            witnesses,
            quorum,
            has_cosigned: self.has_cosigned,
            quota,
            read_key: self.read_key.as_ref().map(Proto::to_proto),
            bookmarks: self.bookmarks.iter().map(Bookmark::encode).collect(),
            recovered: self.recovered,
            link_peers: self.link_peers.iter().map(Proto::to_proto).collect(),
            identity: self.identity.as_deref().map(Proto::to_proto),
            alone: self.ties.as_ref().and_then(|ties| ties.alone.as_ref()).map(Proto::to_proto),
            group: self.group.as_ref().map(Proto::to_proto),
            all_files,
            unsearched: self.unsearched,
            attachment: self.attachment.as_deref().map(Proto::to_proto),
            claims: self.claims().iter().map(Proto::to_proto).collect(),
        };
        row.encode_to_vec()
    }

    /// Runs that are stored apart are left out.
    pub(crate) fn decode(id: FeedId, bytes: &[u8]) -> Result<Self, Malformed> {
        let row = pb::FeedRow::decode(bytes).map_err(|_| Malformed("feed record"))?;
        let pb::FeedRow { followed, mode, tail, witnesses, quorum, quota, all_files, .. } = row;
        let Wish { followed, mode, quorum, quota, all_files } =
            Wish::from_proto(pb::StoredWish { followed, mode, tail, witnesses, quorum, quota, all_files })?;
        let ties =
            Ties { alone: Wish::optional(row.alone)?, claims: Claim::repeated(row.claims, usize::MAX)? };
        let author = pinned_branch(&ties.claims).map_or(id, |branch| branch.feed);
        let cosignatures = CosignedHead::repeated(row.cosignatures, MAX_WITNESSES)?;
        let head = SignedHead::optional(row.head)?.map(|head| head.verified_earlier(author));
        let length = head.map_or(0, |head| head.length());
        let holders = Holder::repeated(row.holders, usize::MAX)?;
        let unlinked = row.unlinked.into_iter().take(MAX_UNLINKED).map(|it| Unlinked::decode(id, it));
        Ok(Self {
            number: row.number,
            tally: row.tally,
            runs_apart: row.runs_apart,
            id,
            name: row.name,
            followed,
            writable: row.writable,
            mode,
            head,
            unlinked: unlinked.collect::<Result<_, _>>()?,
            outline: Outline::required(row.outline)?,
            positions: row.positions,
            held: Indices::required(row.held)?,
            cleared: Indices::required(row.cleared)?,
            bytes: row.bytes,
            fork: Fork::optional(row.fork)?.map(Arc::new),
            recovery: row.recovery.map(|it| Recovery::decode(it, &holders, length)).transpose()?,
            holders,
            cosignatures: cosignatures.into_iter().map(|it| it.verified_earlier(id)).collect(),
            evidence: Outline::optional(row.evidence)?.unwrap_or_default(),
            quorum,
            has_cosigned: row.has_cosigned,
            quota,
            read_key: ReadKey::optional(row.read_key)?,
            bookmarks: row.bookmarks.into_iter().map(Bookmark::decode).collect(),
            recovered: row.recovered,
            link_peers: PeerId::repeated(row.link_peers, usize::MAX)?,
            group: FeedId::optional(row.group)?,
            all_files,
            unsearched: row.unsearched,
            attachment: Attachment::optional(row.attachment)?.map(Box::new),
            identity: Identity::optional(row.identity)?.map(Arc::new),
            ties: (!ties.claims.is_empty()).then(|| Arc::new(ties)),
        })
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

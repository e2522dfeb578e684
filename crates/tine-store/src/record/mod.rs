//! All that is known about one feed, apart from its entries and tree.

mod groups;
mod identities;
mod row;

use std::{ops::Range, sync::Arc, time::Duration};

use tine_feed::{
    BadSignature, Cosignature, FeedId, ForkProof, Head, PeerId, Quorum, ReadKey, Sealer, SignedHead,
    tree::{Checkpoint, Outline},
};
use tine_proto::Indices;

use crate::{
    Attachment, Bookmark, Copies, GroupFeed, Holder, Identity, KnownFile, Mode, Recovery, Ties, Unlinked,
    Wish,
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
    /// The digest pool and the positional certificates of `positions`.
    pub outline: Outline,
    /// The lengths whose positional certificates it [keeps](Self::keeps_positions), shortest first.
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
    /// For our own feed, whether another copy may sign too.
    pub copies: Copies,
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
    /// For a feed of a group, what it knows beyond its entries.
    pub group_feed: Option<Box<GroupFeed>>,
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
            copies: Copies::None,
            group_feed: None,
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
    /// our first and last runs as confirmed. The writers of a group take all runs.
    pub(crate) fn only_caches(&self, range: Range<u64>) -> bool {
        self.ties.is_none()
            && self.held_until(0) < range.start
            && self.held.last().is_some_and(|last| range.end < last.start)
            && range.end <= self.wanted(self.length()).start
    }

    /// The first entry that the mode wants and that is neither stored nor cleared, or else a grant that is lacking.
    pub fn first_missing(&self) -> Option<u64> {
        let wanted = self.wanted(self.length());
        let by_mode = self.held.gaps(&wanted).find_map(|gap| self.cleared.gaps(&gap).next());
        by_mode.or_else(|| self.lacking_grants().next()).map(|gap| gap.start)
    }

    /// Whether it keeps the positional certificates of its heads, since it lacks the entries that would prove a fork.
    pub fn keeps_positions(&self) -> bool {
        self.keeps_positions_in(self.mode)
    }

    pub(crate) fn keeps_positions_in(&self, mode: Mode) -> bool {
        match mode {
            Mode::Witness => true,
            // An identity fetches all recent entries of its root and its roster.
            Mode::Sparse { tail } => self.is_feed() && !self.writable && !(tail > 1 && self.is_directory()),
            Mode::Full => false,
        }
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

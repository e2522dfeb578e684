//! A record: all that the store knows of one feed or file, apart from its entries and tree.
//!
//! Every record has a [`Log`]. Its [`RecordKind`] has the rest, so a file has no field that only a signed feed needs.

mod feed;
mod groups;
mod identities;
mod parts;
mod row;

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use tine_feed::{
    BadSignature, FeedId, Head, SignedHead,
    tree::{Checkpoint, Outline},
};
use tine_proto::Indices;

pub use self::feed::{Authorship, Contents, Fork, SignedFeed};
use crate::{Attachment, FollowSettings, KnownFile, Mode, Payers};

/// One feed, pinned branch or file in a store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// A feed's public key. The other kinds have an id that no key can sign for.
    pub id: FeedId,
    /// What is stored.
    pub log: Log,
    /// Whether the log is a feed, a pinned branch or a file.
    pub kind: RecordKind,
    /// Whether the log is replicated. An unfollowed feed keeps its data.
    pub followed: bool,
    /// How much of the log to keep.
    pub mode: Mode,
    /// The most bytes of entries to fetch, in the place of the node's quota for a feed.
    pub quota: Option<u64>,
    /// For how long after they were stored entries are kept; `None` for ever.
    pub keep: Option<Duration>,
    /// Set if the record is fetched for the clients of this host.
    pub payers: Option<Arc<Payers>>,
}

/// The head of a list of entries, and which of those are stored. The entries of a file are its chunks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Log {
    /// Starts the keys of the log's rows. A purge gives the log a new number.
    pub(crate) number: u32,
    /// Set if the runs of `held` and `cleared` are stored in rows of their own. It is the number of those runs.
    pub(crate) runs_apart: Option<u64>,
    /// The accepted head.
    pub head: Option<Head>,
    /// The digest pool, and the positional certificates of `positions`.
    pub outline: Outline,
    /// The lengths whose positional certificates are [kept](Record::keeps_positions), shortest first.
    pub positions: Vec<u64>,
    /// The entries that are stored.
    pub held: Indices,
    /// The entries that were dropped on purpose, and are fetched only for a reader. Their leaf labels
    /// remain for as long as the record [keeps its tree](Record::keeps_tree).
    pub cleared: Indices,
    /// The cleared entries below this index count as dropped for their age.
    pub expired_below: u64,
    /// When the entry with the highest index so far was first stored, since the Unix epoch.
    pub last_received: Option<Duration>,
    /// The size of the stored entries.
    pub bytes: u64,
    /// The sizes of some entries that a quota had no room for, by index. With them, a restarted node knows that the
    /// feed is paused without asking a peer.
    pub oversized: BTreeMap<u64, u64>,
}

/// The kinds of record, each with the fields that only it needs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "most records are feeds")]
pub enum RecordKind {
    /// A feed that users know by its id. It may be the root of an identity.
    Feed(SignedFeed),
    /// A *second record*: the branch that an identity has pinned, beside the branch in the feed's own record.
    Branch {
        /// The feed that has both branches.
        feed: FeedId,
        /// What the branch shares with a feed.
        contents: Contents,
    },
    /// A file that an entry attaches.
    File(Attachment),
    /// A file that is still being written, and that no entry attaches yet.
    Draft {
        /// The own feed that the file is meant for.
        feed: FeedId,
    },
}

/// The record's kind.
impl Record {
    /// An empty record that is not followed.
    pub(crate) fn new(id: FeedId, number: u32, kind: RecordKind) -> Self {
        Self {
            id,
            log: Log { number, ..Log::default() },
            kind,
            followed: false,
            mode: Mode::Full,
            quota: None,
            keep: None,
            payers: None,
        }
    }

    /// Whether users know the record by its id, so that it is neither a file nor a second record.
    pub fn is_feed(&self) -> bool {
        matches!(self.kind, RecordKind::Feed(_))
    }

    /// Whether the record is a file, or the draft of one.
    pub fn is_file(&self) -> bool {
        matches!(self.kind, RecordKind::File(_) | RecordKind::Draft { .. })
    }

    /// Whether the record is a file that no entry attaches yet.
    pub fn is_draft(&self) -> bool {
        matches!(self.kind, RecordKind::Draft { .. })
    }

    /// Where the record belongs, if it is a finished file.
    pub fn attachment(&self) -> Option<&Attachment> {
        if let RecordKind::File(attachment) = &self.kind { Some(attachment) } else { None }
    }

    /// Which file the record is, if it is a finished file.
    pub fn as_file(&self) -> Option<KnownFile> {
        self.attachment().map(|&Attachment { feed, index, .. }| KnownFile { feed, index, id: self.id })
    }

    /// Whether the record is a file of which all chunks are held.
    pub fn is_whole_file(&self) -> bool {
        self.attachment().is_some() && self.log.head.is_some() && self.held_until(0) == self.length()
    }

    /// Whether the record is a file that was cleared, and of which nothing has been fetched since.
    pub fn is_cleared_file(&self) -> bool {
        self.attachment().is_some_and(|attachment| attachment.is_cleared) && self.log.held.is_empty()
    }

    /// The id that the head is verified against. That is the record's own id, except in a second record.
    pub fn author(&self) -> FeedId {
        if let RecordKind::Branch { feed, .. } = self.kind { feed } else { self.id }
    }

    /// Checks a head by its author's signature or, for a file, by the hash in its entry.
    pub fn verify_head(&self, head: SignedHead) -> Result<Head, BadSignature> {
        match self.as_file() {
            Some(KnownFile { feed, index, id }) => head.verify_as_file(id, feed, index),
            None => head.verify(self.author()),
        }
    }
}

/// What the record holds, and what it wants.
impl Record {
    /// Whether no purge lies between this record and `other`. After a purge, the feed may be on another branch.
    pub fn is_same_copy(&self, other: &Self) -> bool {
        self.log.number == other.log.number
    }

    /// Whether the record keeps a tail, and so gives up old entries to stay within a quota.
    pub fn keeps_tail(&self) -> bool {
        matches!(self.mode, Mode::Sparse { tail: 1.. }) && !self.is_own()
    }

    /// The length of the accepted head, or 0.
    pub fn length(&self) -> u64 {
        self.log.head.map_or(0, |head| head.length())
    }

    /// The accepted head, or the empty feed.
    pub fn checkpoint(&self) -> Checkpoint {
        self.log.head.as_ref().map_or_else(Checkpoint::empty, Head::checkpoint)
    }

    /// How many entries are stored.
    pub fn held_count(&self) -> u64 {
        self.log.held.count()
    }

    /// The end of the run of stored entries that starts at `index`; `index` itself if there is none.
    pub fn held_until(&self, index: u64) -> u64 {
        self.log.held.get(&index).map_or(index, |range| range.end)
    }

    /// The end of the run of entries from `index` on that were dropped for their age; `index` itself if there is none.
    pub fn expired_until(&self, index: u64) -> u64 {
        self.log.cleared.get(&index).map_or(index, |run| run.end.min(self.log.expired_below).max(index))
    }

    /// Whether the record is here only for the clients of this host.
    pub fn is_only_for_clients(&self) -> bool {
        self.payers.as_ref().is_some_and(|payers| payers.user.is_none())
    }

    /// For how long entries are kept, unless that is for ever. A feed that nobody follows any more keeps what it has.
    pub fn retention(&self) -> Option<Duration> {
        let is_followed = self.followed || self.claims().iter().any(|claim| claim.settings.followed);
        if is_followed && !self.is_directory() { self.keep } else { None }
    }

    /// The entries that the mode fetches unasked, were the feed `length` long.
    pub fn wanted(&self, length: u64) -> Range<u64> {
        let length = self.reasons().map_or(length, |reasons| reasons.limit().min(length));
        match self.mode {
            Mode::Full => 0..length,
            Mode::Sparse { tail } => length.saturating_sub(tail)..length,
            Mode::Witness => length..length,
        }
    }

    /// Whether new entries in `range` would be a mere cache, which a crash may lose without harm.
    ///
    /// Peers take our first and last runs as confirmed, so `range` must lie between those and touch neither. It must
    /// also lie before the entries that the mode wants. A feed that an identity needs (`reasons`) has no cache, since
    /// the writers of a group rely on all runs.
    pub(crate) fn only_caches(&self, range: Range<u64>) -> bool {
        self.reasons().is_none()
            && self.held_until(0) < range.start
            && self.log.held.last().is_some_and(|last| range.end < last.start)
            && range.end <= self.wanted(self.length()).start
    }

    /// The first entry that the mode wants and that is neither stored nor cleared, or else a grant that is lacking.
    pub fn first_missing(&self) -> Option<u64> {
        let wanted = self.wanted(self.length());
        let by_mode = self.log.held.gaps(&wanted).find_map(|gap| self.log.cleared.gaps(&gap).next());
        by_mode.or_else(|| self.lacking_grants().next()).map(|gap| gap.start)
    }

    /// Whether the positional certificates of the heads are kept, in place of the entries that would prove a fork.
    pub fn keeps_positions(&self) -> bool {
        self.keeps_positions_in(self.mode)
    }

    /// As [`keeps_positions`](Self::keeps_positions), were the record in `mode`.
    pub(crate) fn keeps_positions_in(&self, mode: Mode) -> bool {
        match mode {
            Mode::Witness => true,
            // A file or a second record takes no fork proofs. An identity fetches all recent entries of its root and
            // its roster, which serve instead.
            Mode::Sparse { tail } => self.is_feed() && !self.is_own() && !(tail > 1 && self.is_directory()),
            Mode::Full => false,
        }
    }

    /// Whether labels are kept beyond the outline. Only a witness that has no entries keeps none.
    pub fn keeps_tree(&self) -> bool {
        self.mode != Mode::Witness || !self.log.held.is_empty()
    }

    pub(crate) fn settings(&self) -> FollowSettings {
        FollowSettings {
            followed: self.followed,
            mode: self.mode,
            quorum: self.quorum().cloned(),
            quota: self.quota,
            keep: self.keep,
            payers: self.payers.clone(),
            all_files: self.all_files(),
        }
    }
}

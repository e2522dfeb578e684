//! What can be asked of a store, and what comes of it.

use std::sync::Arc;

use tine_feed::{Batch, FeedId, Head, PeerId};
use tine_identity::Secret;

use crate::{AppendTerms, AuthorOp, FeedOp, FileOp, FollowUpdate, LogOp, Op, Reader, Refusal, Update};

/// The memory that any change holds while it waits: itself, and its feed's record and state.
const RECORD_WEIGHT: usize = 2048;
const LABEL_SIZE: u64 = 32;
const NEXT_TO_NOTHING: u64 = 64 << 10;

/// One step of a commit.
#[derive(Clone, Debug)]
pub enum Change {
    /// An operation on the record with this id.
    Record(FeedId, Op),
    /// A note of the node's own, stored under a name.
    Note(&'static str, Vec<u8>),
    /// Sets or removes the node's note on one peer, in the list with this name.
    PeerNote(&'static str, PeerId, Option<Vec<u8>>),
    /// All of these changes are made, or none is. The outcome is that of the last.
    All(Vec<Change>),
}

impl Change {
    /// An operation on the record `id`.
    pub fn new(id: FeedId, op: impl Into<Op>) -> Self {
        Self::Record(id, op.into())
    }

    /// Whether a node could sign two conflicting things if it forgot this change. Such a change raises
    /// the store's [tally](crate::Reader::tally).
    pub fn must_be_remembered(&self) -> bool {
        self.has_op(&|op| {
            matches!(
                op,
                Op::Author(AuthorOp::Append { .. }) | Op::Feed(FeedOp::Cosignature { is_own: true, .. })
            )
        })
    }

    /// Whether the change drops what the user has asked to be dropped, and adds next to nothing. Making it twice does
    /// no harm.
    pub fn frees_space(&self, store: &Reader) -> bool {
        match self {
            // A cleared entry leaves its label, which is larger than a tiny entry was.
            Self::Record(id, Op::Log(LogOp::Clear(entries))) => store.record(*id).is_none_or(|record| {
                let mean_size = record.log.bytes / record.held_count().max(1);
                let growth = LABEL_SIZE
                    .saturating_sub(mean_size)
                    .saturating_mul(entries.end.saturating_sub(entries.start));
                growth <= NEXT_TO_NOTHING
            }),
            _ => self.has_op(&|op| {
                matches!(
                    op,
                    Op::Feed(FeedOp::Unfollow { .. } | FeedOp::Unhost(_))
                        | Op::Log(LogOp::Expire { .. })
                        | Op::Author(AuthorOp::Delete)
                        | Op::File(FileOp::ClearFile)
                )
            }),
        }
    }

    /// Whether the change is, or includes, an operation that `matches`.
    pub fn has_op(&self, matches: &impl Fn(&Op) -> bool) -> bool {
        match self {
            Self::Record(_, op) => matches(op),
            Self::Note(..) | Self::PeerNote(..) => false,
            Self::All(changes) => changes.iter().any(|change| change.has_op(matches)),
        }
    }

    /// The changes that make this node the manager of an identity. They append `roster` as the first entry of roster
    /// feed number `index`, and extend the root from `head` to the entry that names that feed. The roster feed must be
    /// the node's own already.
    ///
    /// Gives `None` if there can be no such roster, or if `head` is not one of the root's.
    pub fn become_manager(
        secret: &Secret,
        head: Option<Head>,
        index: u64,
        roster: Batch,
    ) -> Option<Vec<Self>> {
        let (root, key) = (secret.root_log(index)?, Arc::new(secret.roster_key(index)));
        let identity = secret.identity();
        let terms = AppendTerms { at: Some(0), ..AppendTerms::default() };
        // A manager needs no quorum, since nobody can cosign what it has yet to write.
        let update = FollowUpdate { quorum: Some(None), is_identity: true, ..FollowUpdate::default() };
        let mut changes = vec![
            Self::new(key.id(), AuthorOp::Append { key, batch: roster, terms }),
            Self::new(identity, FeedOp::Follow(update)),
            Self::new(identity, LogOp::Extend(Box::new(root.extension(head.as_ref())?))),
        ];
        changes.extend(root.entries().map(|entries| Self::new(identity, LogOp::Fill(entries))));
        Some(changes)
    }

    /// Roughly how much memory the change holds, in bytes.
    pub fn weight(&self) -> usize {
        RECORD_WEIGHT
            + match self {
                Self::Record(_, op) => op.payload_size(),
                Self::Note(_, value) => value.len(),
                Self::PeerNote(_, _, value) => value.as_ref().map_or(0, Vec::len),
                Self::All(changes) => changes.iter().map(Self::weight).sum(),
            }
    }
}

/// A durable transaction.
#[derive(Debug)]
pub struct Commit {
    /// For each change, in order: its feed's length just after it, or why it was left out.
    pub outcomes: Vec<Result<u64, Refusal>>,
    /// The feeds that changed.
    pub updates: Vec<Update>,
}

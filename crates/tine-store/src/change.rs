//! What can be asked of a store, and what comes of it.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use tine_feed::{
    AuthorKey, Batch, BatchError, Cosignature, Endorsement, Extension, FeedId, ForkProof, Head, PeerId,
    ProvenEntries, Quorum, ReadKey,
    tree::{Checkpoint, Outline},
};
use tine_identity::Secret;

use crate::{FeedRecord, Holder, Mode, Recovery, RecoveryStep, Terms};

/// What any change holds: itself, and its feed's record and state while it waits.
const RECORD_WEIGHT: usize = 2048;

/// One step of a commit.
#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "nearly every change is of the large kind")]
pub enum Change {
    /// Something happens to a feed.
    Feed(FeedId, Op),
    /// The node writes down something of its own, under a name.
    Note(&'static str, Vec<u8>),
    /// All of these are made, or none is. The outcome is that of the last.
    All(Vec<Change>),
}

/// What can happen to a feed.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Op {
    /// Becomes this node's own.
    Own(Owning),
    /// Is followed.
    Follow(Following),
    /// Is no longer followed and, with `purge`, no longer stored.
    Unfollow { purge: bool },
    /// Is this node's own no more, and is purged.
    Delete,
    /// Takes another local name, or gives its name up.
    Rename(Option<String>),
    /// Its key is about to leave this node.
    ShareKey,
    /// More peers are kept connected for its sake.
    LinkPeers(Vec<PeerId>),
    /// Its author adds entries. All of a commit's appends to one feed share a signature.
    Append { key: Arc<AuthorKey>, batch: Batch, terms: Terms },
    /// Takes a longer head.
    Extend(Box<Extension>),
    /// Takes a longer head that its quorum has vouched for.
    Endorse(Box<Endorsement>),

    /// Keeps a cosignature on its branch, in the place of an older one or of the witness `evict`.
    Cosignature { cosignature: Box<Cosignature>, is_own: bool, evict: Option<PeerId> },
    /// Takes entries under its head.
    Fill(ProvenEntries),
    /// A tail takes entries in the place of `old` ones, so that it never holds both.
    Displace { entries: Box<ProvenEntries>, old: Vec<Range<u64>> },
    /// A tail drops entries and the labels under them, to make room for another feed.
    Evict(Range<u64>),
    /// Takes the labels of an outline of its branch. A witness takes only those of its positions.
    Labels(Outline),
    /// Keeps a signed head that is not known to lie on its branch.
    KeepUnlinked(Box<Head>),
    /// Drops such a head.
    DropUnlinked(Checkpoint),
    /// Takes a fork proof, unless it has a better one.
    Fork { proof: ForkProof, source: Option<PeerId>, found_at: Duration },
    /// Takes the first differing entry of a branch, if that is what this is.
    ForkEntry(Bytes),
    /// Starts recovering.
    Recover(Recovery),
    /// Adds to what its recovery knows, if it is recovering.
    Recovering(RecoveryStep),
    /// Stops recovering. Without `force`, only if the evidence suffices.
    Unlock { force: bool },
    /// Remembers who has it.
    Holders(Vec<Holder>),
    /// Drops entries on purpose, keeping their leaf labels.
    Clear(Range<u64>),
    /// Drops damaged entries, so that they are fetched again.
    Discard(Range<u64>),
    /// Is shown by a peer to be the root of an identity.
    Identify,
    /// Gets a second record for its pin in this identity, since its own cannot be brought there.
    OpenBranch(FeedId),
    /// Is the draft of a file for the own `feed`, and takes more chunks. An [append](Terms::draft) ends it.
    AddChunks { feed: FeedId, chunks: Batch },
    /// Gives a record to each file that these of its held entries attach.
    OpenFiles(Range<u64>),
    /// Does that for the next few of its [unsearched](crate::FeedRecord::unsearched) entries.
    SearchForFiles,
    /// Is a file, and drops all of its chunks. A draft goes altogether.
    ClearFile,
}

/// How a feed becomes this node's own. What is `None` stays as it was.
#[derive(Clone, Debug, Default)]
pub struct Owning {
    /// Its local name.
    pub name: Option<String>,
    /// Makes it private.
    pub read_key: Option<ReadKey>,
    /// Makes it a feed of this group.
    pub group: Option<FeedId>,
    /// Set if it may have been written elsewhere.
    pub recovery: Option<Recovery>,
}

/// How a feed is followed. What is `None` stays as it was.
#[derive(Clone, Debug, Default)]
pub struct Following {
    /// Its local name.
    pub name: Option<String>,
    /// How much of it to keep.
    pub mode: Option<Mode>,
    /// The quorum that its further heads need, if any.
    pub quorum: Option<Option<Quorum>>,
    /// Its own quota in bytes, if any.
    pub quota: Option<Option<u64>>,
    /// Whether its files are fetched unasked.
    pub all_files: Option<bool>,
    /// What reads it. One that is seen to work is never replaced.
    pub read_key: Option<ReadKey>,
    /// More peers that are kept connected for its sake.
    pub link_peers: Vec<PeerId>,
    /// Whether it is said to be the root of an identity. Its first entry would show that too.
    pub is_identity: bool,
}

impl Change {
    /// Whether a node could sign two conflicting things if this were forgotten. Such a change raises
    /// the store's [tally](crate::Reader::tally).
    pub fn must_be_remembered(&self) -> bool {
        self.has_op(&|op| matches!(op, Op::Append { .. } | Op::Cosignature { is_own: true, .. }))
    }

    /// Whether it is, or includes, an operation that `is_it`.
    pub fn has_op(&self, is_it: &impl Fn(&Op) -> bool) -> bool {
        match self {
            Self::Feed(_, op) => is_it(op),
            Self::Note(..) => false,
            Self::All(changes) => changes.iter().any(|change| change.has_op(is_it)),
        }
    }

    /// Makes the node the manager of an identity. The first entry of roster `index` is `roster`, and the root goes from
    /// `head` to the entry that names it. The roster's feed must be the node's own.
    ///
    /// Gives `None` if there can be no such roster, or if `head` is not one of the root's.
    pub fn taking_charge(
        secret: &Secret,
        head: Option<Head>,
        index: u64,
        roster: Batch,
    ) -> Option<Vec<Self>> {
        let (root, key) = (secret.root_log(index)?, Arc::new(secret.roster_key(index)));
        // No quorum holds a manager back, since nobody has cosigned what it has yet to write.
        let following = Following { quorum: Some(None), is_identity: true, ..Following::default() };
        let root_ops = [Op::Follow(following), Op::Extend(Box::new(root.extension(head.as_ref())?))];
        let terms = Terms { at: Some(0), ..Terms::default() };
        let mut changes = vec![Self::Feed(key.id(), Op::Append { key, batch: roster, terms })];
        let identity = secret.identity();
        changes.extend(
            root_ops.into_iter().chain(root.entries().map(Op::Fill)).map(|op| Self::Feed(identity, op)),
        );
        Some(changes)
    }

    /// Roughly how much memory it holds, in bytes.
    pub fn weight(&self) -> usize {
        let weigh = |entries: &ProvenEntries| entries.batch().packed().len() + 48 * entries.tiles().len();
        RECORD_WEIGHT
            + match self {
                Self::Feed(_, Op::Append { batch, .. } | Op::AddChunks { chunks: batch, .. }) => {
                    batch.packed().len()
                }
                Self::Feed(_, Op::Fill(entries)) => weigh(entries),
                Self::Feed(_, Op::Displace { entries, .. }) => weigh(entries),
                Self::Feed(_, Op::ForkEntry(entry)) => entry.len(),
                Self::Feed(..) => 0,
                Self::Note(_, value) => value.len(),
                Self::All(changes) => changes.iter().map(Self::weight).sum(),
            }
    }
}

/// Why one change was left out of a commit. It changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// The store has no such feed.
    #[error("the feed is not in the store")]
    UnknownFeed,
    /// Another feed has this name.
    #[error("feed {1} has the name {0:?}")]
    NameTaken(String, FeedId),
    /// The feed is not this node's own.
    #[error("this node is not the feed's author")]
    NotWritable,
    /// The change makes no sense for this node's own feed.
    #[error("this node is the feed's author")]
    OwnFeed,
    /// The feed has forked, and grows no more.
    #[error("the feed has forked")]
    Forked,
    /// The feed is recovering.
    #[error("the feed is recovering")]
    Recovering,
    /// An append asked for another length than the feed has.
    #[error("the feed has length {length}, not {expected}")]
    #[allow(missing_docs)]
    OtherLength { expected: u64, length: u64 },
    /// An append's bookmark is not where its writer believed.
    #[error("the bookmark has another value")]
    BookmarkMoved,
    /// The head lacks the cosignatures that the feed requires.
    #[error("the head lacks the required cosignatures")]
    NoQuorum,
    /// An entry is too large once it is sealed.
    #[error(transparent)]
    Entry(BatchError),
    /// A message of this many bytes is too large for a group.
    #[error("a message of {0} bytes is too large")]
    MessageTooLarge(usize),
    /// An entry would be taken for one that attaches a file.
    #[error("an entry starts as those do that attach a file")]
    PosesAsFile,
    /// The feed has another read key, which works.
    #[error("the feed has another read key")]
    OtherReadKey,
    /// The feed is stored for the sake of this identity, and goes with it.
    #[error("the feed is part of identity {0}")]
    PartOf(FeedId),
    /// The feed is no active member of this identity or group.
    #[error("the feed is no member of {0}")]
    NotMember(FeedId),
    /// It is not known who may read this group now.
    #[error("the roster of group {0} cannot be relied on")]
    ReadersUnknown(FeedId),
    /// This node writes the identity's roster, and so must follow it.
    #[error("this node manages the identity")]
    Manager,
    /// The change was checked against a state that the feed does not have.
    #[error("the feed has changed since this was verified")]
    Stale,
    /// One part of a [`Change::All`] was refused, which concerns this feed.
    #[error("{1}")]
    Part(FeedId, Box<Refusal>),
}

/// What a commit did to a feed's record.
#[derive(Clone, Debug)]
pub struct Update {
    /// The feed.
    pub feed: FeedId,
    /// `None` if it is new to the store.
    pub old: Option<Arc<FeedRecord>>,
    /// `None` if it was purged.
    pub new: Option<Arc<FeedRecord>>,
}

/// A durable transaction.
#[derive(Debug)]
pub struct Commit {
    /// For each change, in order: its feed's length just after it, or why it was left out.
    pub outcomes: Vec<Result<u64, Refusal>>,
    /// The feeds that changed.
    pub updates: Vec<Update>,
}

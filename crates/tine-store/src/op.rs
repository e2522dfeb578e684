//! The operations on one record, by subject.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use tine_feed::{
    AuthorKey, Batch, Cosignature, Endorsement, Extension, FeedId, ForkProof, Head, PeerId, ProvenEntries,
    Quorum, ReadKey,
    tree::{Checkpoint, Outline},
};
use tine_proto::HostList;

use crate::{AppendTerms, Holder, Mode, Recovery, RecoveryStep, Share};

/// Any operation on one record. Each of the five kinds of operation converts into an `Op`.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Op {
    Log(LogOp),
    Feed(FeedOp),
    Author(AuthorOp),
    File(FileOp),
    Identity(IdentityOp),
}

/// An operation on the head, entries and tree, which every kind of record has.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum LogOp {
    /// Moves to a longer head.
    Extend(Box<Extension>),
    /// Stores entries that lie under the head.
    Fill(ProvenEntries),
    /// Stores entries of a tail and evicts the `old` ones in one step, so that the tail never holds both.
    Displace { entries: Box<ProvenEntries>, old: Vec<Range<u64>> },
    /// Drops entries of a tail, and the labels under them, to make room for another feed.
    Evict(Range<u64>),
    /// Drops entries on purpose, and keeps their leaf labels.
    Clear(Range<u64>),
    /// Drops entries that were all stored `before` some time, with their files and the labels under them.
    Expire { entries: Range<u64>, before: Duration },
    /// Drops damaged entries, so that they are fetched again.
    Discard(Range<u64>),
    /// Stores the labels of an outline of our branch. A witness keeps only those of its positional certificates.
    Labels(Outline),
    /// Replaces the [sizes](crate::Log::oversized) of the entries that did not fit.
    Oversized(BTreeMap<u64, u64>),
}

/// An operation that only a signed feed allows.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum FeedOp {
    /// Follows the feed, or changes how it is followed.
    Follow(FollowUpdate),
    /// Stops following the feed. With `purge`, also drops what is stored of it.
    Unfollow { purge: bool },
    /// Keeps the feed for a client of this host, or changes that client's share. Any but a writer's is for an identity.
    Host(Share),
    /// Ends a client's share, and purges the feed unless somebody else needs it.
    Unhost(PeerId),
    /// Keeps a list of the writer's hosts, whose signature has been checked, unless a newer one is stored.
    HostList(Box<HostList>),
    /// Sets or removes the local name.
    Rename(Option<String>),
    /// Adds to the peers that are kept connected for this feed.
    LinkPeers(Vec<PeerId>),
    /// Moves to a longer head that the feed's quorum has cosigned.
    Endorse(Box<Endorsement>),
    /// Keeps a cosignature. It replaces its witness's older one, and that of the witness `evict`.
    Cosignature { cosignature: Box<Cosignature>, is_own: bool, evict: Option<PeerId> },
    /// Keeps a signed head that is not known to lie on our branch.
    KeepUnlinked(Box<Head>),
    /// Drops an unlinked head.
    DropUnlinked(Checkpoint),
    /// Keeps a fork proof, unless a better one is stored.
    Fork { proof: ForkProof, source: Option<PeerId>, found_at: Duration },
    /// Keeps an entry if it is the first differing entry of one branch of the fork.
    ForkEntry(Bytes),
}

/// An operation on a feed that this node writes.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum AuthorOp {
    /// Makes the feed this node's own.
    Own(OwnFeedSettings),
    /// Gives the feed up, and purges it unless an identity needs it.
    Delete,
    /// Notes that the feed's key is about to leave this node.
    ShareKey,
    /// Adds entries. All appends to one feed in one commit share a signature.
    Append { key: Arc<AuthorKey>, batch: Batch, terms: AppendTerms },
    /// Starts a recovery.
    Recover(Recovery),
    /// Adds to what the recovery knows, if one is under way.
    Recovering(RecoveryStep),
    /// Ends the recovery. Without `force`, it does so only if the evidence suffices.
    Unlock { force: bool },
    /// Remembers which peers hold the feed.
    Holders(Vec<Holder>),
}

/// An operation on a file, or on the files of a feed.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum FileOp {
    /// Adds chunks to the draft of a file for the own `feed`. An [append](AppendTerms::draft) finishes the draft.
    AddChunks { feed: FeedId, chunks: Batch },
    /// Gives a record to each file that these held entries of a feed attach.
    OpenFiles(Range<u64>),
    /// Opens the files of the next few [unsearched](crate::Contents::unsearched) entries of a feed.
    SearchForFiles,
    /// Drops all chunks of a file. A draft loses its record too.
    ClearFile,
}

/// An operation on a feed's place in an identity.
#[derive(Clone, Debug)]
pub enum IdentityOp {
    /// Makes the feed the root of an identity, because a peer has shown that it is one.
    Identify,
    /// Gives a member a second record for its pin in this identity, because its own record cannot reach the pin.
    OpenBranch(FeedId),
}

macro_rules! into_op {
    ($($variant:ident($subject:ident)),*) => {$(
        impl From<$subject> for Op {
            fn from(op: $subject) -> Self {
                Self::$variant(op)
            }
        }
    )*};
}

into_op!(Log(LogOp), Feed(FeedOp), Author(AuthorOp), File(FileOp), Identity(IdentityOp));

impl Op {
    /// Roughly how many bytes of entries and labels the operation holds.
    pub(crate) fn payload_size(&self) -> usize {
        let size_of = |entries: &ProvenEntries| entries.batch().packed().len() + 48 * entries.tiles().len();
        match self {
            Self::Author(AuthorOp::Append { batch, .. }) => batch.packed().len(),
            Self::File(FileOp::AddChunks { chunks, .. }) => chunks.packed().len(),
            Self::Log(LogOp::Fill(entries)) => size_of(entries),
            Self::Log(LogOp::Displace { entries, .. }) => size_of(entries),
            Self::Feed(FeedOp::ForkEntry(entry)) => entry.len(),
            _ => 0,
        }
    }
}

/// How a feed becomes this node's own. A name or a read key that is `None` stays as it was.
#[derive(Clone, Debug, Default)]
pub struct OwnFeedSettings {
    /// The feed's local name.
    pub name: Option<String>,
    /// Makes the feed private.
    pub read_key: Option<ReadKey>,
    /// Encrypts the feed's entries for this group.
    pub group: Option<FeedId>,
    /// Set if the feed may have been written elsewhere.
    pub recovery: Option<Recovery>,
}

/// How a feed is followed. What is `None` stays as it was.
#[derive(Clone, Debug, Default)]
pub struct FollowUpdate {
    /// The feed's local name.
    pub name: Option<String>,
    /// How much of the feed to keep.
    pub mode: Option<Mode>,
    /// The quorum that further heads need, if any.
    pub quorum: Option<Option<Quorum>>,
    /// The feed's own quota in bytes, if any.
    pub quota: Option<Option<u64>>,
    /// For how long entries are kept, unless that is for ever.
    pub keep: Option<Option<Duration>>,
    /// Whether the feed's files are fetched unasked.
    pub all_files: Option<bool>,
    /// The key of a private feed. It replaces a stored key only if it is seen to open an entry.
    pub read_key: Option<ReadKey>,
    /// More peers that are kept connected for this feed.
    pub link_peers: Vec<PeerId>,
    /// Whether the feed is said to be the root of an identity. If an entry is held, that entry decides instead.
    pub is_identity: bool,
}

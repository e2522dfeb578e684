//! What a wait is still missing, in the words of its timeout.

use std::fmt;

use tine_feed::FeedId;

/// Each completes the sentence "timed out waiting for".
pub(crate) enum Reason {
    Answers,
    LateAnswer,
    ProvenHead,
    AnyPeer,
    Supplier { from: u64 },
    Quorum(String),
    Length { goal: u64, length: u64, has_peers: bool },
    Entry { index: u64, length: u64, has_peers: bool },
    RecoveryEnd,
    Roster,
    TotalLength { goal: u64, length: u64 },
    PinnedEntry(u64),
    Replicas { found: usize, wanted: usize },
    File { file: FileOf, bytes: u64 },
    FileReplicas { file: FileOf, found: usize, wanted: usize },
    OfMember(FeedId, Box<Reason>),
}

/// Names a file by its entry.
pub(crate) struct FileOf {
    pub(super) index: u64,
    /// The feed of the entry, if the wait is for an identity.
    pub(super) member: Option<FeedId>,
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let note =
            |has_peers: &bool| if *has_peers { "" } else { ", and no peer that follows it is connected" };
        match self {
            Self::Answers => write!(f, "peers to answer"),
            Self::LateAnswer => write!(f, "a peer to answer; its connection may be slow or dead"),
            Self::ProvenHead => write!(f, "a peer that can prove the head that it announces"),
            Self::AnyPeer => write!(f, "a peer that follows this feed; none is connected"),
            Self::Supplier { from } => {
                write!(
                    f,
                    "a peer that holds entries from {from} on; those that are connected know only the head"
                )
            }
            Self::Quorum(witnesses) => write!(f, "{witnesses}"),
            Self::Length { goal, length, has_peers } => {
                write!(f, "length {goal}; the feed has {length}{}", note(has_peers))
            }
            Self::Entry { index, length, has_peers } => {
                write!(f, "entry {index} of {length}{}", note(has_peers))
            }
            Self::RecoveryEnd => write!(f, "other peers to speak, before recovery ends"),
            Self::Roster => write!(f, "a peer that holds the identity's newest roster"),
            Self::TotalLength { goal, length } => {
                write!(f, "length {goal}; the identity's feeds have {length}")
            }
            Self::PinnedEntry(index) => write!(f, "a peer that holds entry {index} of the pinned branch"),
            Self::Replicas { found, wanted } => write!(f, "peers to store it: {found} of {wanted} so far"),
            Self::File { file, bytes } => {
                write!(f, "a peer to serve {file}, of which {bytes} bytes are here")
            }
            Self::FileReplicas { file, found, wanted } => write!(
                f,
                "peers to store {file}: {found} of {wanted} so far; a follower does that only if it fetches all files, \
                 has room, and has not cleared this one"
            ),
            Self::OfMember(feed, reason) => write!(f, "feed {feed:.12} of the identity: {reason}"),
        }
    }
}

impl fmt::Display for FileOf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the file of entry {}", self.index)?;
        self.member.map_or(Ok(()), |feed| write!(f, " of feed {feed:.12}"))
    }
}

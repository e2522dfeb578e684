//! Why a request about a feed was made. Its session keeps this until the reply comes.

use std::ops::Range;

use tine_feed::{
    Bisection, Branch, Cosignature, Head,
    tree::{Checkpoint, Tile},
};
use tine_proto::Portion;

use crate::{SessionId, Time, limits::REPLY_SIZE};

pub(crate) enum Purpose {
    /// To see how a peer's head and ours relate.
    Link(Box<HeadPair>),
    /// To see whether this head of the peer's continues our unlinked heads.
    Comparison(Box<Head>),
    /// To find the first entry at which two branches differ.
    Probe(Box<Search>),
    /// To get the first differing entry of one branch.
    ForkEntry(Branch),
    /// To get the positional certificate of this head, for a witness.
    Position(Checkpoint),
    /// To see how these cosigned heads, the longest first, continue ours.
    Endorsement(Vec<Cosignature>),
    Entries(AskedEntries),
    /// To hear all that the peer knows of a recovering feed.
    RollCall,
    /// To see that the peer really has this head of a recovering feed.
    Vouch(Checkpoint),
}

impl Purpose {
    /// About how many bytes of entries the reply will have.
    pub(crate) fn expected_size(&self) -> usize {
        match self {
            Self::Entries(asked) => asked.expected_size,
            Self::ForkEntry(_) => REPLY_SIZE,
            _ => 0,
        }
    }
}

/// Two heads to link: ours, and that of the session `about`.
#[derive(Clone, Copy)]
pub(crate) struct HeadPair {
    pub(crate) about: SessionId,
    /// `None` if we have no head yet.
    pub(crate) shorter: Option<Head>,
    pub(crate) longer: Head,
}

impl HeadPair {
    pub(crate) fn shorter_length(&self) -> u64 {
        self.shorter.map_or(0, |head| head.length())
    }
}

/// A bisection against a peer's branch.
pub(crate) struct Search {
    pub(crate) bisection: Bisection,
    /// The length that the peer is being asked about.
    pub(crate) probe: u64,
}

pub(crate) struct AskedEntries {
    pub(crate) range: Range<u64>,
    /// The subtree, known to us, under which the reply must be proven.
    pub(crate) anchor: Tile,
    /// The peer's `anchor_round` when it was asked.
    pub(crate) anchor_round: u64,
    pub(crate) portion: Option<Portion>,
    pub(crate) expected_size: usize,
    pub(crate) at: Time,
}

impl AskedEntries {
    /// Whether this asks for more of an entry that has begun to come in parts.
    pub(crate) fn is_for_later_part(&self) -> bool {
        self.portion.is_some_and(|portion| portion.offset > 0)
    }
}

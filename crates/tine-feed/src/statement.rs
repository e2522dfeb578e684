//! Things that a signed head says about its feed, with the labels that show it.

use bytes::Bytes;

use crate::{
    Head,
    tree::{Checkpoint, Label, Labels, Outline, PositionalCertificate, PrefixCertificate},
};

/// An entry at its index. It holds the entry's *identifier*: the digest pool before the entry,
/// which ties it to the digest after it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlacedEntry {
    pub(crate) index: u64,
    pub(crate) entry: Bytes,
    pub(crate) identifier: Vec<Label>,
}

impl PlacedEntry {
    /// Places `entry` at `index`, if `labels` has the digest pool there.
    pub fn gather(labels: &impl Labels, index: u64, entry: Bytes) -> Option<Self> {
        Some(Self { index, entry, identifier: Outline::gather(labels, &[], index)?.labels() })
    }

    /// Its index.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// Its bytes.
    pub fn entry(&self) -> &Bytes {
        &self.entry
    }

    /// The checkpoint of the feed just after this entry.
    pub(crate) fn checkpoint(&self) -> Option<Checkpoint> {
        let mut pool = Outline::from_labels(&[], self.index, &self.identifier).ok()?.pool();
        pool.push(Label::leaf(&self.entry), drop);
        Some(pool.checkpoint())
    }
}

/// Proves that a signed head continues a checkpoint, which may be the head's own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PrefixProof {
    pub(crate) head: Head,
    pub(crate) prefix: Checkpoint,
    pub(crate) certificate: PrefixCertificate,
}

impl PrefixProof {
    /// The proof for the first `length` entries, if `labels` has the needed labels.
    pub fn gather(labels: &impl Labels, length: u64, head: Head) -> Option<Self> {
        let certificate = PrefixCertificate::gather(labels, length, head.length())?;
        Some(Self { head, prefix: certificate.open(length, head.checkpoint()).ok()?, certificate })
    }

    pub(crate) fn check(head: Head, prefix: Checkpoint, certificate: PrefixCertificate) -> Option<Self> {
        let is_valid = certificate.open(prefix.length, head.checkpoint()) == Ok(prefix);
        is_valid.then_some(Self { head, prefix, certificate })
    }

    /// The signed head.
    pub fn head(&self) -> Head {
        self.head
    }

    /// The checkpoint that the head continues.
    pub fn prefix(&self) -> Checkpoint {
        self.prefix
    }
}

/// Proves that an entry is at its index in a signed history.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EntryProof {
    pub(crate) placed: PlacedEntry,
    pub(crate) prefix: PrefixProof,
}

impl EntryProof {
    /// The proof for an entry, if `labels` has the needed labels and the entry is the right one.
    pub fn gather(labels: &impl Labels, index: u64, entry: Bytes, head: Head) -> Option<Self> {
        let certificate = PrefixCertificate::gather(labels, index.checked_add(1)?, head.length())?;
        Self::check(head, PlacedEntry::gather(labels, index, entry)?, certificate)
    }

    pub(crate) fn check(head: Head, placed: PlacedEntry, certificate: PrefixCertificate) -> Option<Self> {
        Some(Self { prefix: PrefixProof::check(head, placed.checkpoint()?, certificate)?, placed })
    }

    /// The signed head.
    pub fn head(&self) -> Head {
        self.prefix.head
    }

    /// The checkpoint of the feed just after the entry.
    pub fn checkpoint(&self) -> Checkpoint {
        self.prefix.prefix
    }

    /// The entry.
    pub fn placed(&self) -> &PlacedEntry {
        &self.placed
    }
}

/// Proves that one entry came before another: the log up to the first is a prefix of the log up to the second.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BeforeProof {
    pub(crate) earlier: PlacedEntry,
    pub(crate) between: PrefixCertificate,
    pub(crate) later: EntryProof,
}

impl BeforeProof {
    /// The proof that an entry precedes `later`, if it does and `labels` has the needed labels.
    pub fn gather(labels: &impl Labels, earlier: PlacedEntry, later: EntryProof) -> Option<Self> {
        let between =
            PrefixCertificate::gather(labels, earlier.index.checked_add(1)?, later.checkpoint().length)?;
        Self::check(earlier, between, later)
    }

    /// The proof, if `earlier` has the smaller index and `between` leads from the feed just after it to the feed
    /// just after `later`.
    pub(crate) fn check(earlier: PlacedEntry, between: PrefixCertificate, later: EntryProof) -> Option<Self> {
        if earlier.index >= later.placed.index {
            return None;
        }
        let after_earlier = earlier.checkpoint()?;
        let is_valid = between.open(after_earlier.length, later.checkpoint()) == Ok(after_earlier);
        is_valid.then_some(Self { earlier, between, later })
    }

    /// The signed head.
    pub fn head(&self) -> Head {
        self.later.head()
    }

    /// The earlier entry, then the later.
    pub fn entries(&self) -> [&PlacedEntry; 2] {
        [&self.earlier, &self.later.placed]
    }
}

/// A positional certificate as of a signed head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PositionProof {
    pub(crate) head: Head,
    pub(crate) position: Checkpoint,
    pub(crate) certificate: PositionalCertificate,
    /// The certificate's subtrees, and those that fill the feed from there to the head.
    pub(crate) outline: Outline,
}

/// Why two positional certificates do not show that one position is a prefix of the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PositionError {
    /// One of the two is another kind of proof.
    #[error("only two positional certificates can be checked together")]
    NotPositions,
    /// The certificates are of different feeds.
    #[error("they are of different feeds")]
    Feeds,
    /// The earlier certificate lacks labels that the feed has gained since.
    #[error(
        "the certificate of length {length} is too old: it is as of length {as_of}, and one as of {needed} or later is needed"
    )]
    #[non_exhaustive]
    TooOld {
        /// The earlier position.
        length: u64,
        /// The length of the feed when that certificate was made.
        as_of: u64,
        /// The length as of which a certificate would suffice.
        needed: u64,
    },
    /// The certificates are of different branches.
    #[error("neither is a prefix of the other: the author has forked the feed")]
    Conflict,
}

impl PositionProof {
    /// The certificate of `length` as of `head`, if `labels` has the needed labels.
    pub fn gather(labels: &impl Labels, length: u64, head: Head) -> Option<Self> {
        let outline = Outline::gather(labels, &PositionalCertificate::cuts(length), head.length())?;
        Self::check(head, length, outline)
    }

    /// The proof for position `length`, if `outline` hashes to `head` and has the labels of that position.
    pub(crate) fn check(head: Head, length: u64, outline: Outline) -> Option<Self> {
        let certificate = PositionalCertificate::gather(&outline, length, head.length())?;
        let position = outline.pool_at(length)?.checkpoint();
        let fits_head = outline.pool().checkpoint() == head.checkpoint();
        fits_head.then_some(Self { head, position, certificate, outline })
    }

    /// The signed head as of which the certificate was made.
    pub fn head(&self) -> Head {
        self.head
    }

    /// The position.
    pub fn position(&self) -> Checkpoint {
        self.position
    }

    /// The certificate itself.
    pub fn certificate(&self) -> &PositionalCertificate {
        &self.certificate
    }

    /// Checks that the shorter of two positions is a prefix of the longer, with the prefix certificate that their
    /// labels give together. Returns their checkpoints, the shorter first.
    pub fn relate(&self, other: &Self) -> Result<[Checkpoint; 2], PositionError> {
        if self.head.feed() != other.head.feed() {
            return Err(PositionError::Feeds);
        }
        let [earlier, later] =
            if self.position.length <= other.position.length { [self, other] } else { [other, self] };
        let (length, as_of) = (earlier.position.length, earlier.head.length());
        // The earlier certificate has only the subtrees that the feed had filled when it was made, at length `as_of`.
        // They suffice if the feed had reached the later position, or the next power of two, which completes it.
        let too_old = PositionError::TooOld {
            length,
            as_of,
            needed: later.position.length.min(length.next_power_of_two()),
        };
        let derived = earlier.certificate.prefix_of(&later.certificate).ok_or(too_old)?;
        if derived.open(length, later.position) != Ok(earlier.position) {
            return Err(PositionError::Conflict);
        }
        Ok([earlier.position, later.position])
    }
}

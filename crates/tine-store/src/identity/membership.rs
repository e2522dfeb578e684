//! Which entries of one member feed an identity owns.

use tine_feed::{FeedId, Head};
use tine_identity::{Pin, Row};
use tine_proto::{Indices, Malformed, Proto, pb};

/// The id of the second record in which a pinned branch is kept. No key can sign for it.
pub fn branch_id(head: Head) -> FeedId {
    FeedId(blake3::derive_key("tine/1/branch", &[head.feed().0, head.digest().0].concat()))
}

/// A row, and how the stored copy of its feed relates to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The row, as the last roster that counted has it.
    pub row: Row,
    /// Under a pin, how many entries of the feed's own record count: those that are proven to lie below the
    /// pin, and those that counted before it and are not contradicted.
    pub trusted: u64,
    /// Whether the feed's own record is on another branch than the pin.
    pub is_contradicted: bool,
    /// While the identity is not sound or the pin is doubted, how many entries counted before that.
    pub frozen: Option<u64>,
    /// About what the pin's second record holds, if it has one.
    pub branch: Option<Indices>,
    /// In a group, whether the identity that the row names has been seen to list the row's device.
    pub is_vouched_for: bool,
    /// Whether it has ever revoked that device, an earlier roster has removed this row, or a manager whose own device
    /// was revoked has added it.
    pub is_revoked: bool,
    /// Whether the last of those is the only reason, or such a manager has set its pin. Doubt ends once that is back.
    pub is_doubted: bool,
    /// In a group, how many entries count although the member is shut out: those that other members have answered,
    /// and without a pin also those that were here when this node heard. `None` if only the pin decides.
    pub answered: Option<u64>,
}

impl Membership {
    /// In a group, whether writers grant their keys to it.
    pub fn is_reader(&self) -> bool {
        self.row.pin().is_none() && !self.is_revoked
    }

    /// The record from which the identity's entries are read.
    pub fn source(&self) -> FeedId {
        let head = self.row.pin().and_then(Pin::head).filter(|_| self.branch.is_some());
        head.map_or(self.row.feed(), branch_id)
    }

    /// The length of its pin, or what has been answered if that is more and continues the pin.
    pub fn pinned_length(&self) -> Option<u64> {
        let continues_pin = !self.is_contradicted && self.branch.is_none();
        let answered = if continues_pin { self.answered.unwrap_or(0) } else { 0 };
        self.row.pin().map(|pin| pin.length().max(answered))
    }

    /// The entries from this index on do not count, if there is such an index.
    pub fn end(&self) -> Option<u64> {
        self.pinned_length().or(self.answered)
    }

    /// How many entries the identity has in the feed, if the feed's own record has this `length`.
    pub fn length(&self, length: u64) -> u64 {
        let known = length.max(self.row.pin().map_or(0, Pin::length));
        [self.end(), self.frozen].into_iter().flatten().fold(known, u64::min)
    }

    /// The entries of the [source](Self::source) below this index may be shown as the identity's.
    pub fn readable(&self) -> u64 {
        let is_checked =
            self.branch.is_some() || self.row.pin().is_none_or(|pin| self.trusted >= pin.length());
        self.length(u64::MAX).min(if is_checked { u64::MAX } else { self.trusted })
    }

    /// The entries of the feed's own record from this index on are disowned.
    pub fn disowned_from(&self) -> Option<u64> {
        self.pinned_length().map(|length| if self.is_contradicted { self.trusted } else { length })
    }
}

impl Proto for Membership {
    type Form = pb::StoredMembership;

    fn to_proto(&self) -> pb::StoredMembership {
        pb::StoredMembership {
            row: Some(self.row.encode()),
            trusted: self.trusted,
            is_contradicted: self.is_contradicted,
            frozen: self.frozen,
            is_vouched_for: self.is_vouched_for,
            is_revoked: self.is_revoked,
            is_doubted: self.is_doubted,
            answered: self.answered,
            branch: self.branch.as_ref().map(Proto::to_proto),
        }
    }

    fn from_proto(stored: pb::StoredMembership) -> Result<Self, Malformed> {
        Ok(Self {
            row: Row::verified_earlier(stored.row.unwrap_or_default())?,
            trusted: stored.trusted,
            is_contradicted: stored.is_contradicted,
            frozen: stored.frozen,
            is_vouched_for: stored.is_vouched_for,
            is_revoked: stored.is_revoked,
            is_doubted: stored.is_doubted,
            answered: stored.answered,
            branch: Indices::optional(stored.branch)?,
        })
    }
}

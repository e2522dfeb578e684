//! Which entries of one member feed an identity owns.

use tine_feed::{FeedId, Head};
use tine_identity::{Pin, Row};
use tine_proto::{Indices, Malformed, Proto, pb};

/// The id of the second record in which a pinned branch is kept. No key can sign for it.
pub fn branch_id(head: Head) -> FeedId {
    FeedId(blake3::derive_key("tine/1/branch", &[head.feed().0, head.digest().0].concat()))
}

/// A member's row in the roster, and which entries of the member's feed *count*, which means that the identity owns
/// them.
///
/// All entries of an active member count. Three things can set a limit: the row's pin, `frozen` and `answered`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// The row, from the last roster entry that was accepted.
    pub row: Row,
    /// Under a pin, how many entries of the feed's own record count. These are proven to lie below the pin, or they
    /// counted before the pin was set and the pin does not contradict them.
    pub trusted: u64,
    /// Whether the feed's own record is on another branch than the pin.
    pub is_contradicted: bool,
    /// Set while the identity's state is not `Ok`, or while the pin is doubted. The member then stays at the number of
    /// entries that counted before.
    pub frozen: Option<u64>,
    /// Roughly which entries the second record holds, if the pinned branch has a second record.
    pub branch: Option<Indices>,
    /// In a group, whether the row's owner has been seen to list the row's device in its own roster.
    pub is_vouched_for: bool,
    /// In a group, whether the member is shut out even if its row has no pin. That has one of three causes: the owner
    /// has revoked the device, an earlier roster has removed the row, or a revoked manager has added the row.
    pub is_revoked: bool,
    /// Whether a revoked manager has set the pin, or has added the row and nothing else revokes the member. The doubt
    /// ends when the manager returns on a device that is not revoked.
    pub is_doubted: bool,
    /// In a group, how many entries count although the member is shut out: the entries that other members have
    /// answered. Without a pin, the entries that this node had when it heard of the revocation count too. `None` if
    /// only the pin decides.
    pub answered: Option<u64>,
}

impl Membership {
    /// In a group, whether writers grant their keys to this member.
    pub fn is_reader(&self) -> bool {
        self.row.pin().is_none() && !self.is_revoked
    }

    /// The record from which the identity's entries are read.
    pub fn source(&self) -> FeedId {
        match self.row.pin().and_then(Pin::head) {
            Some(head) if self.branch.is_some() => branch_id(head),
            _ => self.row.feed(),
        }
    }

    /// The length of the pin. Answered entries past the pin extend it, unless the feed's own record is on another
    /// branch or the pin has a second record.
    pub fn pinned_length(&self) -> Option<u64> {
        let pin = self.row.pin()?;
        let continues_pin = !self.is_contradicted && self.branch.is_none();
        let answered = if continues_pin { self.answered.unwrap_or(0) } else { 0 };
        Some(pin.length().max(answered))
    }

    /// The index from which entries do not count, if the member is pinned or shut out.
    pub fn end(&self) -> Option<u64> {
        self.pinned_length().or(self.answered)
    }

    /// How many entries the identity has in the feed, if the feed's own record has this `length`.
    pub fn length(&self, length: u64) -> u64 {
        let known = length.max(self.row.pin().map_or(0, Pin::length));
        let limits = [self.end(), self.frozen];
        limits.into_iter().flatten().fold(known, u64::min)
    }

    /// The entries of the [source](Self::source) below this index may be shown as the identity's.
    pub fn readable(&self) -> u64 {
        let limit = self.length(u64::MAX);
        let reaches_pin = self.row.pin().is_none_or(|pin| self.trusted >= pin.length());
        // A second record holds only the pinned branch. The own record may be on any branch until it reaches the pin.
        if self.branch.is_some() || reaches_pin { limit } else { limit.min(self.trusted) }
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

//! Signed heads that were seen and could not be linked to our branch. Each may yet prove a fork.

use tine_feed::{FeedId, Head, SignedHead};
use tine_proto::{Malformed, Proto, pb};

/// How many unlinked heads a feed keeps. The longest is always among them.
pub const MAX_UNLINKED: usize = 8;

/// A head that the author signed, and that is not known to lie on our branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unlinked {
    /// The head.
    pub head: Head,
    /// In an own feed, whether the user has chosen to append in spite of it.
    pub is_overridden: bool,
}

impl Unlinked {
    pub(crate) fn encode(&self) -> pb::StoredUnlinked {
        pb::StoredUnlinked { head: Some(self.head.signed().to_proto()), overridden: self.is_overridden }
    }

    pub(crate) fn decode(feed: FeedId, stored: pb::StoredUnlinked) -> Result<Self, Malformed> {
        let head = SignedHead::required(stored.head)?.verified_earlier(feed);
        Ok(Self { head, is_overridden: stored.overridden })
    }
}

//! What a node reports as it happens.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tine_feed::{FeedId, PeerId};

use crate::{HostState, IdentityState};

/// Something that happened. What it says of a feed is on disk already.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are named as in the status types")]
pub enum Event {
    /// A peer has connected.
    #[non_exhaustive]
    Connected { peer: PeerId },
    /// A peer has gone.
    #[non_exhaustive]
    Disconnected { peer: PeerId },
    /// A feed was made or followed, or is now followed in another mode or with another read key.
    #[non_exhaustive]
    Followed { feed: FeedId },
    /// A peer has stored these entries of one of our own feeds.
    #[non_exhaustive]
    Confirmed { feed: FeedId, peer: PeerId, entries: Range<u64> },
    /// A feed has grown, or more of it is held.
    #[non_exhaustive]
    Progress { feed: FeedId, length: u64, held: u64 },
    /// A feed is proven to have forked. It comes again whenever a better proof narrows the fork.
    #[non_exhaustive]
    Fork { feed: FeedId, agreed_length: u64, located: bool },
    /// One of our own feeds may be behind what it once was, and refuses appends.
    #[non_exhaustive]
    Recovering { feed: FeedId },
    /// A feed that was recovering takes appends again.
    #[non_exhaustive]
    Recovered { feed: FeedId },
    /// An identity has a new roster or another state, or a group has other readers.
    #[non_exhaustive]
    Identity { identity: FeedId, state: IdentityState },
    /// These entries of a feed counted as the identity's, and no longer do. A subscription says the same
    /// of the entries that it has given, also after a restart.
    #[non_exhaustive]
    Disowned { identity: FeedId, feed: FeedId, entries: Range<u64> },
    /// This node stands otherwise with one of its hosts.
    #[non_exhaustive]
    Host { peer: PeerId, state: HostState },
    /// On a host: a message has come for a client that is away, and that has left this wake token.
    #[non_exhaustive]
    Wake { client: String, token: String },
    /// This reader was too slow, and missed some events. The status has the present state.
    #[non_exhaustive]
    Lagged { missed: u64 },
}

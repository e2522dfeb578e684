//! Which members of a group hold this node's messages.

use tine_feed::FeedId;
use tine_proto::Indices;

/// From [`Node::delivery`](crate::Node::delivery).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// This node's own feed in the group.
    pub feed: FeedId,
    /// The index of the last message in that feed that counts, if it has any. Later entries only hand out keys.
    pub last_message: Option<u64>,
    /// The other members that read the group now.
    pub members: Vec<Recipient>,
}

/// Another member of a group.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recipient {
    /// Its feed.
    pub id: FeedId,
    /// What the roster calls it.
    pub label: String,
    /// Whether its node is connected to this one.
    pub connected: bool,
    /// The entries of our feed that it holds and has the key for.
    pub(crate) readable: Indices,
}

impl Recipient {
    /// Whether it has stored the entry with this index in [our feed](Delivery::feed), and can open it. It says so when it is
    /// connected, and with each of its own messages, which also come through mirrors.
    pub fn holds(&self, index: u64) -> bool {
        self.readable.contains(&index)
    }
}

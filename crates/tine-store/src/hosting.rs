//! What the records of a host say of its clients: who has handed a feed over, and under whose quota it is fetched.

use std::sync::Arc;

use tine_feed::PeerId;
use tine_proto::{Limits, Malformed, Proto, pb};

/// One client's need for a feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    /// The client.
    pub client: PeerId,
    /// The client's limits, for all of its feeds together.
    pub limits: Limits,
    /// Whether the client has shown that it writes the feed.
    pub is_writer: bool,
}

/// How far the host's own user follows a feed that clients need too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UserPart {
    /// Whether the user wants all entries, which no client's quota then keeps out.
    pub entries: bool,
    /// Likewise for all files.
    pub files: bool,
}

/// Those for whom a record is fetched. It counts against the quota of each, and grows while any of them has room.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payers {
    /// The clients that write the feed or, if there are none, all that need it. They are in order of id.
    pub clients: Vec<Share>,
    /// Set if the user follows the feed too.
    pub user: Option<UserPart>,
}

impl Payers {
    pub(crate) fn new(mut clients: Vec<Share>, users: impl Iterator<Item = UserPart>) -> Self {
        if clients.iter().any(|share| share.is_writer) {
            clients.retain(|share| share.is_writer);
        }
        clients.sort_by_key(|share| share.client);
        clients.dedup_by_key(|share| share.client);
        let user =
            users.reduce(|a, b| UserPart { entries: a.entries || b.entries, files: a.files || b.files });
        Self { clients, user }
    }

    /// The payers that an identity's feeds get from its root. Writing the root is not writing those.
    pub(crate) fn as_readers(&self) -> Arc<Self> {
        let clients = self.clients.iter().map(|&share| Share { is_writer: false, ..share }).collect();
        Arc::new(Self { clients, user: self.user })
    }
}

impl Proto for Share {
    type Form = pb::StoredShare;

    fn to_proto(&self) -> pb::StoredShare {
        pb::StoredShare {
            client: self.client.to_proto(),
            limits: Some(self.limits.into()),
            is_writer: self.is_writer,
        }
    }

    fn from_proto(stored: pb::StoredShare) -> Result<Self, Malformed> {
        Ok(Self {
            client: PeerId::from_proto(stored.client)?,
            limits: stored.limits.into(),
            is_writer: stored.is_writer,
        })
    }
}

impl Proto for Payers {
    type Form = pb::StoredPayers;

    fn to_proto(&self) -> pb::StoredPayers {
        let user = |UserPart { entries, files }| pb::StoredUserPart { entries, files };
        pb::StoredPayers {
            clients: self.clients.iter().map(Proto::to_proto).collect(),
            user: self.user.map(user),
        }
    }

    fn from_proto(stored: pb::StoredPayers) -> Result<Self, Malformed> {
        let user = |pb::StoredUserPart { entries, files }| UserPart { entries, files };
        Ok(Self { clients: Share::repeated(stored.clients, usize::MAX)?, user: stored.user.map(user) })
    }
}

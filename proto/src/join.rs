//! The request with which a device joins an identity, and its answer.

use std::fmt;

use tine_feed::FeedId;

pub use crate::pb::JoinAnswer;
use crate::{Malformed, Proto, array, pb};

/// What makes an invite usable. It is never logged.
#[derive(Clone, PartialEq, Eq)]
pub struct InviteSecret(pub [u8; 32]);

impl fmt::Debug for InviteSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("InviteSecret(secret)")
    }
}

/// Asks the manager of an identity to add a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Join {
    /// The identity.
    pub identity: FeedId,
    /// The secret of the invite.
    pub secret: InviteSecret,
    /// The row, not checked yet.
    pub row: pb::RosterRow,
}

impl Proto for Join {
    type Form = pb::JoinRequest;

    fn to_proto(&self) -> pb::JoinRequest {
        pb::JoinRequest {
            identity: self.identity.to_proto(),
            secret: self.secret.0.to_vec().into(),
            row: Some(self.row.clone()),
        }
    }

    fn from_proto(request: pb::JoinRequest) -> Result<Self, Malformed> {
        Ok(Self {
            identity: FeedId::from_proto(request.identity)?,
            secret: InviteSecret(array(&request.secret, "invite secret")?),
            row: request.row.unwrap_or_default(),
        })
    }
}

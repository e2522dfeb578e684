//! The requests and answers for identities that the library has no type for.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tine::{FeedId, Invite};
use zeroize::Zeroizing;

use super::types::Seconds;

pub const DEFAULT_INVITE_LIFETIME: Duration = Duration::from_secs(24 * 3600);

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "NameRequest")]
#[serde(deny_unknown_fields)]
pub struct CreateIdentity {
    pub name: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "AddRequest")]
#[serde(deny_unknown_fields)]
pub struct Add {
    pub feed: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "InviteRequest")]
#[serde(deny_unknown_fields)]
pub struct MakeInvite {
    pub expires: Option<Seconds>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Invited {
    pub invite: Invite,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "WithdrawRequest")]
#[serde(deny_unknown_fields)]
pub struct Withdraw {
    pub invite: Option<Invite>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Withdrawn {
    pub withdrawn: usize,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "JoinRequest")]
#[serde(deny_unknown_fields)]
pub struct Join {
    pub invite: Invite,
    pub name: Option<String>,
    pub feed: Option<String>,
    pub label: Option<String>,
    pub identity: Option<String>,
    #[serde(default)]
    pub no_identity: bool,
    pub timeout: Option<Seconds>,
}

/// A feed that has become a member.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Joined {
    pub id: FeedId,
    pub identity: FeedId,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RevokeRequest")]
#[serde(deny_unknown_fields)]
pub struct Revoke {
    /// A member, by its id, name or label.
    pub feed: String,
    pub length: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ContinueRequest")]
#[serde(deny_unknown_fields)]
pub struct Continue {
    /// A member, by its id, name or label.
    pub feed: String,
    pub name: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RecoverRequest")]
#[serde(deny_unknown_fields)]
pub struct Recover {
    /// The 24 recovery words.
    #[schemars(with = "String")]
    pub words: Zeroizing<String>,
    pub name: String,
    pub timeout: Option<Seconds>,
}

/// The warning for a label that is too long for a roster, which takes only its start.
pub fn label_warning(label: &str) -> Option<String> {
    const MAX_LABEL_SIZE: usize = 128;
    let kept = &label[..label.floor_char_boundary(MAX_LABEL_SIZE)];
    (kept != label)
        .then(|| format!("a label has at most {MAX_LABEL_SIZE} bytes, so this one is cut to: {kept}"))
}

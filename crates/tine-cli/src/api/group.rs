//! The requests and answers for groups that the library has no type for.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tine::FeedId;

use super::types::Seconds;

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "CreateGroupRequest")]
#[serde(deny_unknown_fields)]
pub struct CreateGroup {
    pub name: String,
    #[serde(default)]
    pub history: bool,
    pub label: Option<String>,
    pub identity: Option<String>,
    #[serde(default)]
    pub no_identity: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "RecoverGroupRequest")]
#[serde(deny_unknown_fields)]
pub struct RecoverGroup {
    pub timeout: Option<Seconds>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AskDelivery {
    pub index: Option<u64>,
}

/// Who holds one entry of this node's feed in a group.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Delivered {
    pub feed: FeedId,
    pub index: u64,
    pub members: Vec<Receipt>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Receipt {
    pub id: FeedId,
    pub label: String,
    pub holds: bool,
    pub connected: bool,
}

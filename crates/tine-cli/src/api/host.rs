//! The requests and answers for hosts and their clients that the library has no type for.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tine::{HostInvite, PeerId};

use super::types::{Seconds, present};

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "InviteClientsRequest")]
#[serde(deny_unknown_fields)]
pub struct InviteClients {
    /// In bytes, for each client.
    pub quota: Option<u64>,
    /// For how long their entries are kept.
    pub keep: Option<Seconds>,
    /// How many clients it makes; by default one.
    pub uses: Option<NonZeroU32>,
    pub expires: Option<Seconds>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ClientsInvited {
    pub invite: HostInvite,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "WithdrawFromClientsRequest")]
#[serde(deny_unknown_fields)]
pub struct WithdrawFromClients {
    /// By default, all invites for clients.
    pub invite: Option<HostInvite>,
}

/// `null` lifts a limit, while leaving its field out keeps it.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "SetLimitsRequest")]
#[serde(deny_unknown_fields)]
pub struct SetLimits {
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub quota: Option<Option<u64>>,
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub keep: Option<Option<Seconds>>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "UseHostRequest")]
#[serde(deny_unknown_fields)]
pub struct UseHost {
    pub invite: HostInvite,
    /// This node's name at the host.
    pub name: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LeftHost {
    pub peer_id: PeerId,
    /// Whether the host has heard of it. Otherwise it keeps this node's feeds until its operator removes them.
    pub told: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "SyncHostsRequest")]
#[serde(deny_unknown_fields)]
pub struct SyncHosts {
    /// By default, all that this node hands its hosts.
    pub feed: Option<String>,
    pub timeout: Option<Seconds>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WakeToken {
    /// `null` takes the token back.
    pub token: Option<String>,
}

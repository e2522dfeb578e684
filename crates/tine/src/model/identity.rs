//! How an identity and its members stand.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};
use tine_feed::FeedId;
use tine_identity::State;
use tine_store::{Claim, Membership, Reader, Record, Role};

use crate::{Link, RecoveryWords};

/// An identity that has just been made.
#[derive(Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct NewIdentity {
    /// Its id.
    pub id: FeedId,
    /// The link by which others follow the identity.
    pub link: Link,
    /// Its words. No node keeps them, so show them to the user now.
    pub recovery: RecoveryWords,
}

/// Whether an identity's roster can be relied on. If not, followers keep what they have, and take nothing new.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum IdentityState {
    /// The roster can be relied on.
    Ok,
    /// The newest roster is not held yet, or is not valid.
    Pending,
    /// The roster has forked. A recovery ends this.
    Contested,
    /// The root has forked, so the words are stolen. Nothing ends this.
    Dead,
}

impl IdentityState {
    pub(crate) fn of(state: State) -> Self {
        match state {
            State::Ok => Self::Ok,
            State::AwaitingRoot | State::AwaitingRoster | State::InvalidRoot | State::InvalidRoster => {
                Self::Pending
            }
            State::Contested => Self::Contested,
            State::Dead => Self::Dead,
        }
    }

    pub(crate) fn reason(state: State) -> Option<&'static str> {
        Some(match state {
            State::Ok => return None,
            State::AwaitingRoot => "no peer has served the newest entry of its root yet",
            State::AwaitingRoster => "no peer has served its newest roster yet, or that lacks its quorum",
            State::InvalidRoot => "its root names no roster, so it is no identity or its words are stolen",
            State::InvalidRoster => "its newest roster is not valid, and its owner must recover it",
            State::Contested => "its roster has forked, and its owner must recover it",
            State::Dead => {
                "its root has forked, so its words are stolen, and its owner must make a new identity"
            }
        })
    }
}

impl fmt::Display for IdentityState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// An identity on one node.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(rename = "Identity"))]
#[non_exhaustive]
pub struct IdentityStatus {
    /// Its id.
    pub id: FeedId,
    /// Its local name.
    pub name: Option<String>,
    /// Whether its roster can be relied on.
    pub state: IdentityState,
    /// Why the roster cannot be relied on, in words.
    pub reason: Option<String>,
    /// Whether this node writes its roster.
    pub manager: bool,
    /// Whether it is a group.
    pub group: bool,
    /// Whether it is a group whose newcomers read what was written before they joined.
    pub history: bool,
    /// The feed of its roster, once that is known.
    pub roster: Option<FeedId>,
    /// Set if it has no room for another feed: which limit it has reached, and what its manager can do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub full: Option<String>,
    /// Its members, oldest first.
    pub feeds: Vec<Member>,
}

/// What a [`FeedStatus`](crate::FeedStatus) says of an identity.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct IdentitySummary {
    /// Whether its roster can be relied on.
    pub state: IdentityState,
    /// Whether this node writes its roster.
    pub manager: bool,
    /// Whether it is a group.
    pub group: bool,
    /// How many members it has, pinned ones included.
    pub feeds: usize,
}

/// One feed of an identity.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Member {
    /// The feed.
    pub id: FeedId,
    /// What the roster calls it. This is the owner's text.
    pub label: String,
    /// If it is revoked or continued, how many of its entries the identity owns.
    pub pinned: Option<u64>,
    /// The pinned feed whose place it takes.
    pub continues: Option<FeedId>,
    /// How many entries the identity has in it.
    pub length: u64,
    /// How many of those can be read here without a peer.
    pub held: u64,
    /// How many other entries of the feed are stored here. They can be read by the feed's own id.
    pub disowned: u64,
    /// Whether the feed has forked.
    pub forked: bool,
    /// Whether this node is its author.
    pub own: bool,
    /// In a group, the identity that the member belongs to, once that identity's roster has shown it.
    pub identity: Option<FeedId>,
    /// In a group, whether this node leaves it out although it has no pin: its identity has revoked the device, or
    /// a recovery has lost its removal.
    pub revoked: bool,
}

/// A feed's place in an identity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Part {
    /// The identity.
    pub identity: FeedId,
    /// Its local name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity_name: Option<String>,
    /// Whether the identity is a group, and this is an own feed whose entries are encrypted for it.
    #[serde(default)]
    pub group: bool,
    /// What the feed is to the identity.
    pub role: PartRole,
    /// For a member, what the roster calls it.
    pub label: Option<String>,
    /// For a member that is revoked or continued, how many of its entries the identity owns.
    pub pinned: Option<u64>,
    /// For such a member, the index from which the entries of this node's copy are disowned. It is less than `pinned`
    /// if the copy is on another branch than the pin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disowned_from: Option<u64>,
}

/// What a feed is to an identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PartRole {
    /// The roster has a row for it.
    Member,
    /// It is the roster.
    Roster,
    /// In a group, it is the root or the roster of a member's own identity.
    Owner,
    /// The feed was a member or the roster, and is kept as evidence.
    Former,
}

impl Part {
    /// The feed's place in each identity that it belongs to. A root's claim on itself is left out.
    pub(crate) fn all_of(store: &Reader, record: &Record) -> Vec<Self> {
        record
            .claims()
            .iter()
            .filter(|claim| claim.identity != record.id)
            .map(|claim| Self::of(store, record, claim))
            .collect()
    }

    fn of(store: &Reader, record: &Record, claim: &Claim) -> Self {
        let role = match claim.role {
            Role::Member(_) | Role::Branch(_) => PartRole::Member,
            Role::Directory => PartRole::Roster,
            Role::Owner => PartRole::Owner,
            Role::Former(_) => PartRole::Former,
        };
        let member = claim.membership();
        Self {
            identity: claim.identity,
            identity_name: store.name(claim.identity),
            group: record.group() == Some(claim.identity),
            role,
            label: member.map(|member| member.row.label().into()),
            pinned: member.and_then(Membership::pinned_length),
            disowned_from: member.and_then(Membership::disowned_from),
        }
    }
}

/// What a recovery has carried over. The last roster may have been a thief's, so check every row.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Recovered {
    /// The identity as it is now.
    #[serde(flatten)]
    pub identity: IdentityStatus,
    /// The identity's state before the recovery.
    pub previous_state: IdentityState,
    /// The feeds that the last roster had left out, and that were put back from an earlier one.
    pub restored: Vec<FeedId>,
    /// The feeds whose pin was moved or taken away after it was first set, each with the length of that first pin.
    pub repinned: BTreeMap<FeedId, u64>,
}

//! What a store knows of identities.
//!
//! The root's record has the [`Identity`]. Each feed that an identity needs has a [`Claim`] in its own record,
//! so one record says all that a reader or the engine must know of its feed. Every transaction ends by
//! bringing the claims up to date with the rules, so no reader ever sees a roster without its effects.

mod membership;
mod reasons;

use std::collections::BTreeMap;

use tine_feed::{FeedId, Signature};
use tine_identity::State;
use tine_proto::{Malformed, Proto, array, pb};

pub use self::{
    membership::{Membership, branch_id},
    reasons::{Budget, Claim, FollowReasons, FormerRole, PinnedBranch, Role},
};
use crate::FollowSettings;

/// An identity, as it is stored in the record of its root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// How the user follows the identity's members.
    pub settings: FollowSettings,
    /// Whether the root and the roster can be relied on, and if not, why.
    pub state: State,
    /// The roster feed that the root last named.
    pub roster: Option<FeedId>,
    /// The signature that shows peers that the feed is a root. It is known once an entry of the root has been held.
    pub mark: Option<Signature>,
    /// The length that the roster had when an entry of it was last accepted.
    pub roster_length: u64,
    /// The feeds in the last accepted roster entry, in the order of its rows.
    pub members: Vec<FeedId>,
    /// The feeds that were members or rosters before, and are still stored.
    pub former: Vec<FeedId>,
    /// The members that this node writes, pinned ones included.
    pub own: Vec<FeedId>,
    /// Set if the roster says that the identity is a group.
    pub group: Option<Group>,
}

/// What a group has beyond an identity.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    /// Whether newcomers read what was written before they joined.
    pub has_history: bool,
    /// A digest that changes whenever the readers may have changed, and so tells writers to make a new key.
    pub readers: [u8; 32],
    /// The root of each identity that an active row names, with its roster once that is known.
    pub owners: BTreeMap<FeedId, Option<FeedId>>,
    /// Whether the manager's own identity has revoked the manager's device. Members that such a manager adds are not
    /// readers.
    pub has_revoked_manager: bool,
}

impl Group {
    /// The feeds that are followed to hear of the members' revoked devices.
    pub fn owner_feeds(&self) -> impl Iterator<Item = FeedId> {
        self.owners.iter().flat_map(|(&root, &roster)| [root].into_iter().chain(roster))
    }
}

impl Proto for Group {
    type Form = pb::StoredGroup;

    fn to_proto(&self) -> pb::StoredGroup {
        let owner = |(root, roster): (&FeedId, &Option<FeedId>)| pb::StoredOwner {
            root: root.to_proto(),
            roster: roster.as_ref().map(Proto::to_proto),
        };
        pb::StoredGroup {
            has_history: self.has_history,
            has_revoked_manager: self.has_revoked_manager,
            readers: self.readers.to_vec().into(),
            owners: self.owners.iter().map(owner).collect(),
        }
    }

    fn from_proto(stored: pb::StoredGroup) -> Result<Self, Malformed> {
        let owner =
            |pb::StoredOwner { root, roster }| Ok((FeedId::from_proto(root)?, FeedId::optional(roster)?));
        Ok(Self {
            has_history: stored.has_history,
            has_revoked_manager: stored.has_revoked_manager,
            readers: array(&stored.readers, "group")?,
            owners: stored.owners.into_iter().map(owner).collect::<Result<_, _>>()?,
        })
    }
}

const STATES: [(State, pb::StoredState); 7] = [
    (State::Ok, pb::StoredState::Sound),
    (State::AwaitingRoot, pb::StoredState::AwaitingRoot),
    (State::AwaitingRoster, pb::StoredState::AwaitingRoster),
    (State::InvalidRoot, pb::StoredState::InvalidRoot),
    (State::InvalidRoster, pb::StoredState::InvalidRoster),
    (State::Contested, pb::StoredState::Contested),
    (State::Dead, pb::StoredState::Dead),
];

impl Identity {
    pub(crate) fn new(settings: FollowSettings) -> Self {
        Self {
            settings,
            state: State::AwaitingRoot,
            roster: None,
            mark: None,
            roster_length: 0,
            members: Vec::new(),
            former: Vec::new(),
            own: Vec::new(),
            group: None,
        }
    }
}

impl Proto for Identity {
    type Form = pb::StoredIdentity;

    fn to_proto(&self) -> pb::StoredIdentity {
        let state = STATES.into_iter().find(|(state, _)| *state == self.state).map(|(_, stored)| stored);
        let [members, former, own] =
            [&self.members, &self.former, &self.own].map(|ids| ids.iter().flat_map(|id| id.0).collect());
        pb::StoredIdentity {
            settings: Some(self.settings.to_proto()),
            state: state.unwrap_or_default().into(),
            roster: self.roster.as_ref().map(Proto::to_proto),
            mark: self.mark.as_ref().map(Proto::to_proto),
            roster_length: self.roster_length,
            members,
            former,
            own,
            group: self.group.as_ref().map(Proto::to_proto),
        }
    }

    fn from_proto(stored: pb::StoredIdentity) -> Result<Self, Malformed> {
        let state = STATES.into_iter().find(|(_, state)| *state == stored.state());
        let [members, former, own] = [&stored.members, &stored.former, &stored.own]
            .map(|ids| ids.as_chunks().0.iter().copied().map(FeedId).collect());
        Ok(Self {
            settings: FollowSettings::required(stored.settings)?,
            state: state.ok_or(Malformed("identity"))?.0,
            roster: FeedId::optional(stored.roster)?,
            mark: Signature::optional(stored.mark)?,
            roster_length: stored.roster_length,
            members,
            former,
            own,
            group: Group::optional(stored.group)?,
        })
    }
}

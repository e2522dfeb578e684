//! What a store knows of identities.
//!
//! The root's record has the [`Identity`]. Each feed that an identity needs has a [`Claim`] in its own record,
//! so one record says all that a reader or the engine must know of its feed. Every transaction ends by
//! bringing those up to date with the rules, so no reader ever sees a roster without its effects.

mod membership;
mod ties;

use tine_feed::{FeedId, Signature};
use tine_identity::State;
use tine_proto::{Malformed, Proto, pb};

pub use self::{
    membership::{Membership, branch_id},
    ties::{Budget, Claim, PinnedBranch, Role, Ties, Was},
};
use crate::Wish;

/// An identity, as the record of its root has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// How the user follows its members.
    pub wish: Wish,
    /// How it stands.
    pub state: State,
    /// The roster feed that the root last named.
    pub roster: Option<FeedId>,
    /// What shows peers that the root is one, once an entry of it has been held.
    pub mark: Option<Signature>,
    /// The length that the roster had when it last counted.
    pub roster_length: u64,
    /// The feeds in the last roster entry that counted, in its order.
    pub members: Vec<FeedId>,
    /// The feeds that were members or rosters before, and are still stored.
    pub former: Vec<FeedId>,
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
    pub(crate) fn new(wish: Wish) -> Self {
        Self {
            wish,
            state: State::AwaitingRoot,
            roster: None,
            mark: None,
            roster_length: 0,
            members: Vec::new(),
            former: Vec::new(),
        }
    }
}

impl Proto for Identity {
    type Form = pb::StoredIdentity;

    fn to_proto(&self) -> pb::StoredIdentity {
        let state = STATES.into_iter().find(|(state, _)| *state == self.state).map(|(_, stored)| stored);
        let [members, former] =
            [&self.members, &self.former].map(|ids| ids.iter().flat_map(|id| id.0).collect());
        pb::StoredIdentity {
            wish: Some(self.wish.to_proto()),
            state: state.unwrap_or_default().into(),
            roster: self.roster.as_ref().map(Proto::to_proto),
            mark: self.mark.as_ref().map(Proto::to_proto),
            roster_length: self.roster_length,
            members,
            former,
        }
    }

    fn from_proto(stored: pb::StoredIdentity) -> Result<Self, Malformed> {
        let state = STATES.into_iter().find(|(_, state)| *state == stored.state());
        let [members, former] = [&stored.members, &stored.former]
            .map(|ids| ids.as_chunks().0.iter().copied().map(FeedId).collect());
        Ok(Self {
            wish: Wish::required(stored.wish)?,
            state: state.ok_or(Malformed("identity"))?.0,
            roster: FeedId::optional(stored.roster)?,
            mark: Signature::optional(stored.mark)?,
            roster_length: stored.roster_length,
            members,
            former,
        })
    }
}

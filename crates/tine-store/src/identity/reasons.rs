//! Who needs a feed, and the one way of following it that serves them all.

use std::time::Duration;

use tine_feed::FeedId;
use tine_identity::MAX_ROSTERS;
use tine_proto::{
    Malformed, Proto,
    pb::{self, stored_claim},
};

use super::Membership;
use crate::{FollowSettings, Mode, Payers, follow_settings::longest_keep};

/// One identity's need for a feed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    /// The identity.
    pub identity: FeedId,
    /// How the user follows that identity.
    pub settings: FollowSettings,
    /// What the feed is to the identity.
    pub role: Role,
}

/// What a feed is to an identity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// The identity's root or roster.
    Directory,
    /// In a group, the root or the roster of a member's own identity.
    Owner,
    /// A feed with a row.
    Member(Box<Membership>),
    /// The second record of a member.
    Branch(PinnedBranch),
    /// A feed that was a member or the roster, and is kept as evidence.
    Former(FormerRole),
}

/// What a feed has been to an identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FormerRole {
    /// A member, whose row was dropped.
    Member,
    /// The roster, until a recovery.
    Roster,
}

/// What a second record stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PinnedBranch {
    /// The member feed.
    pub feed: FeedId,
    /// The length of the pin.
    pub length: u64,
    /// How many entries the branch is known to share with the member's own record.
    pub shared: u64,
}

/// Which quota a feed is fetched under.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Budget {
    /// The feed's own quota.
    Feed,
    /// A small quota that no other quota takes from, since a revocation must always get through.
    Directory,
    /// The quota that all members of this identity share.
    Identity(FeedId),
}

/// Who needs a feed: the user, and any number of identities.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FollowReasons {
    /// How the user follows the feed by its own id, if at all.
    pub direct: Option<FollowSettings>,
    /// One claim for each identity, oldest first.
    pub claims: Vec<Claim>,
}

impl Claim {
    /// The membership, if the feed is a member of the identity.
    pub fn membership(&self) -> Option<&Membership> {
        if let Role::Member(membership) = &self.role { Some(membership) } else { None }
    }

    /// Whether the feed is replicated for this identity's sake.
    pub fn is_followed(&self) -> bool {
        self.settings.followed && !self.is_former()
    }

    /// Whether the feed is a root or a roster, and so has no entries for readers.
    pub fn is_directory(&self) -> bool {
        matches!(self.role, Role::Directory | Role::Owner)
    }

    /// Whether the identity no longer names the feed.
    pub fn is_former(&self) -> bool {
        matches!(self.role, Role::Former(_))
    }

    /// The identity's settings, adapted to the feed's role. A root or a roster is followed as a tail with no files, and
    /// with no quota, which could hold up a revocation.
    fn settings_for_feed(&self) -> FollowSettings {
        let payers = self.settings.payers.as_deref().map(Payers::as_readers);
        let settings = FollowSettings { followed: self.is_followed(), payers, ..self.settings.clone() };
        match self.role {
            // Only the last entry counts, but a recovery reads the earlier entries too.
            Role::Directory => FollowSettings {
                mode: Mode::Sparse { tail: MAX_ROSTERS },
                quota: None,
                keep: None,
                all_files: false,
                ..settings
            },
            // No quorum is needed: this roster can only revoke readers.
            Role::Owner => FollowSettings {
                mode: Mode::Sparse { tail: 1 },
                quorum: None,
                quota: None,
                keep: None,
                all_files: false,
                ..settings
            },
            // The quorum has vouched for the roster entry that holds the pin.
            Role::Branch(_) => FollowSettings { quorum: None, ..settings },
            Role::Member(_) | Role::Former(_) => settings,
        }
    }

    /// How many entries of the record the identity wants at most.
    fn limit(&self) -> u64 {
        match &self.role {
            // The member's entries are fetched into its second record instead.
            Role::Member(member) if member.branch.is_some() => 0,
            Role::Member(member) => member.pinned_length().unwrap_or(u64::MAX),
            Role::Branch(branch) => branch.length,
            Role::Directory | Role::Owner | Role::Former(_) => u64::MAX,
        }
    }
}

impl FollowReasons {
    /// Whether the user follows the feed by its own id.
    pub fn is_followed_directly(&self) -> bool {
        self.direct.as_ref().is_some_and(|settings| settings.followed)
    }

    /// The one set of settings that [serves](FollowSettings::serving) the user and all identities, with the quota of the
    /// [budget](Self::budget).
    pub(crate) fn combined(&self) -> FollowSettings {
        let direct = if self.ignores_direct_settings() { None } else { self.direct.as_ref() };
        let of_claims = self.claims.iter().map(Claim::settings_for_feed);
        let all = FollowSettings::serving(direct.into_iter().cloned().chain(of_claims).collect());
        let settings_with_quota = self.paying_claim().map(|claim| &claim.settings).or(direct);
        FollowSettings {
            quorum: if self.takes_any_head() { None } else { all.quorum },
            quota: settings_with_quota.and_then(|settings| settings.quota),
            ..all
        }
    }

    /// For how long an own feed keeps its entries. It is always followed by its own id, so that counts only if it has a
    /// time. Otherwise its identities decide.
    pub(crate) fn keep_of_own_feed(&self) -> Option<Duration> {
        let memberships =
            self.claims.iter().filter(|claim| claim.is_followed() && claim.membership().is_some());
        let given = self.direct.as_ref().and_then(|direct| direct.keep).map(Some);
        longest_keep(memberships.map(|claim| claim.settings.keep).chain(given))
    }

    /// Whether heads are accepted without a quorum. A group must hear of a revoked device at once, even if the user
    /// also follows the device's identity with a quorum. That identity then checks the cosignatures itself, in
    /// `lacks_quorum`.
    fn takes_any_head(&self) -> bool {
        self.is_only_directory()
            && self.claims.iter().any(|claim| claim.is_followed() && claim.role == Role::Owner)
    }

    /// Whether the user, or a client, has put a quota on a root or a roster. Such settings are ignored, since a quota
    /// must not hold up a revocation.
    fn ignores_direct_settings(&self) -> bool {
        self.is_only_directory()
            && self.direct.as_ref().is_some_and(|it| it.quota.is_some() || it.payers.is_some())
    }

    /// Whether identities follow the feed, and all of them as a root or a roster.
    fn is_only_directory(&self) -> bool {
        let followed = || self.claims.iter().filter(|claim| claim.is_followed());
        followed().next().is_some() && followed().all(Claim::is_directory)
    }

    pub(crate) fn budget(&self) -> Budget {
        match self.paying_claim() {
            Some(claim) => Budget::Identity(claim.identity),
            None if self.is_followed_directly() && !self.ignores_direct_settings() => Budget::Feed,
            None => Budget::Directory,
        }
    }

    /// How many entries are fetched unasked at most.
    pub(crate) fn limit(&self) -> u64 {
        if self.is_followed_directly() {
            return u64::MAX;
        }
        let limits = self.claims.iter().filter(|claim| claim.is_followed()).map(Claim::limit);
        limits.max().unwrap_or(u64::MAX)
    }

    /// The claim of the identity whose quota the feed is fetched under: the oldest that is followed, or else the
    /// oldest. A root, a roster and a feed that the user follows by its own id are under no identity's quota.
    fn paying_claim(&self) -> Option<&Claim> {
        if self.is_followed_directly() {
            return None;
        }
        let claims = || self.claims.iter().filter(|claim| !claim.is_directory());
        claims().find(|claim| claim.is_followed()).or_else(|| claims().next())
    }
}

impl Proto for Claim {
    type Form = pb::StoredClaim;

    fn to_proto(&self) -> pb::StoredClaim {
        let role = match &self.role {
            Role::Owner => Some(stored_claim::Role::Owner(true)),
            Role::Directory => Some(stored_claim::Role::Directory(true)),
            Role::Member(membership) => Some(stored_claim::Role::Member(membership.to_proto())),
            &Role::Branch(PinnedBranch { feed, length, shared }) => {
                Some(stored_claim::Role::Branch(pb::StoredBranch { feed: feed.to_proto(), length, shared }))
            }
            Role::Former(was) => Some(stored_claim::Role::WasRoster(*was == FormerRole::Roster)),
        };
        pb::StoredClaim { identity: self.identity.to_proto(), settings: Some(self.settings.to_proto()), role }
    }

    fn from_proto(stored: pb::StoredClaim) -> Result<Self, Malformed> {
        let role = match stored.role {
            Some(stored_claim::Role::Owner(_)) => Role::Owner,
            Some(stored_claim::Role::Directory(_)) => Role::Directory,
            Some(stored_claim::Role::Member(member)) => {
                Role::Member(Box::new(Membership::from_proto(member)?))
            }
            Some(stored_claim::Role::Branch(pb::StoredBranch { feed, length, shared })) => {
                Role::Branch(PinnedBranch { feed: FeedId::from_proto(feed)?, length, shared })
            }
            Some(stored_claim::Role::WasRoster(true)) => Role::Former(FormerRole::Roster),
            Some(stored_claim::Role::WasRoster(false)) | None => Role::Former(FormerRole::Member),
        };
        Ok(Self {
            identity: FeedId::from_proto(stored.identity)?,
            settings: FollowSettings::required(stored.settings)?,
            role,
        })
    }
}

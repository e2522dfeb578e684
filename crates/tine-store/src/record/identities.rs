//! A record's place in identities.

use tine_feed::FeedId;

use super::Record;
use crate::{
    Bookmark, Budget, Claim, FollowReasons, FollowSettings, FormerRole, Membership, PinnedBranch, Role,
};

impl Record {
    /// One claim for each identity that needs this record.
    pub fn claims(&self) -> &[Claim] {
        self.reasons().map_or(&[], |reasons| &reasons.claims)
    }

    /// The claim that `identity` has on this record.
    pub fn claim(&self, identity: FeedId) -> Option<&Claim> {
        self.claims().iter().find(|claim| claim.identity == identity)
    }

    /// Whether the record is the root or the roster of some identity, and so has no entries for readers.
    pub fn is_directory(&self) -> bool {
        self.claims().iter().any(Claim::is_directory)
    }

    /// Whether the record is the root of a group.
    pub fn is_group(&self) -> bool {
        self.identity().is_some_and(|identity| identity.group.is_some())
    }

    /// The identities in which the record is a member or a member's pinned branch, or has been a member.
    pub fn member_of(&self) -> impl Iterator<Item = FeedId> {
        let is_member = |claim: &&Claim| {
            matches!(claim.role, Role::Member(_) | Role::Branch(_) | Role::Former(FormerRole::Member))
        };
        self.claims().iter().filter(is_member).map(|claim| claim.identity)
    }

    /// The feed's row in `identity`, and which of its entries count.
    pub fn membership(&self, identity: FeedId) -> Option<&Membership> {
        self.claim(identity)?.membership()
    }

    /// Whether an identity needs the feed, and the user also follows it by its own id.
    pub fn is_followed_directly(&self) -> bool {
        self.reasons().is_some_and(FollowReasons::is_followed_directly)
    }

    /// The entries from this index on lie past the pins of all identities that the feed is followed through. `u64::MAX`
    /// if there is no such limit, as when the user follows the feed by its own id.
    pub fn owned_length(&self) -> u64 {
        if self.is_followed_directly() {
            return u64::MAX;
        }
        let followed = self.claims().iter().filter(|claim| claim.is_followed()).filter_map(Claim::membership);
        followed.map(|member| member.pinned_length().unwrap_or(u64::MAX)).max().unwrap_or(u64::MAX)
    }

    /// The ids of the records that can hold this feed's entries: this one, and its second records.
    pub fn sources(&self) -> impl Iterator<Item = FeedId> {
        [self.id].into_iter().chain(self.branches().map(Membership::source))
    }

    /// The memberships for which the feed has a second record.
    pub fn branches(&self) -> impl Iterator<Item = &Membership> {
        self.claims().iter().filter_map(Claim::membership).filter(|member| member.branch.is_some())
    }

    /// The lengths at which other copies may diverge from this one: where the feed has forked, and where it is pinned.
    pub fn divergence_lengths(&self) -> impl Iterator<Item = u64> {
        let pins = self.claims().iter().filter_map(|claim| Some(claim.membership()?.row.pin()?.length()));
        let of_branch = self.as_branch().into_iter().flat_map(|branch| [branch.shared, branch.length]);
        self.disputed_from().into_iter().chain(pins).chain(of_branch)
    }

    /// The branch that the record holds, if it is a second record.
    pub fn as_branch(&self) -> Option<PinnedBranch> {
        pinned_branch(self.claims())
    }

    /// Whether the feed was an identity's roster before a recovery, and nobody needs its entries.
    pub fn is_retired_roster(&self) -> bool {
        !self.followed && self.claims().iter().any(|claim| claim.role == Role::Former(FormerRole::Roster))
    }

    /// The bookmarks that a writer sees when it appends to this member through the identity with this `root`. For each
    /// name, the root's bookmark wins, then this feed's, and then that of this node's newest other feed.
    ///
    /// `others` gives the bookmarks of those other feeds, which is where store format 2 kept them. A bookmark's length
    /// is 0 unless this feed has set it, since a length in another feed means nothing here.
    pub fn bookmarks_through(&self, root: &Self, others: impl Fn(FeedId) -> Vec<Bookmark>) -> Vec<Bookmark> {
        let own_feeds = root.identity().into_iter().flat_map(|identity| identity.own.iter().rev());
        let by_precedence = root
            .bookmarks()
            .iter()
            .chain(self.bookmarks())
            .cloned()
            .chain(own_feeds.flat_map(|&id| others(id)));
        let mut visible: Vec<Bookmark> = Vec::new();
        for Bookmark { name, value, .. } in by_precedence {
            if visible.iter().all(|known| known.name != name) {
                let in_feed = self.bookmarks().iter().find(|ours| ours.name == name && ours.value == value);
                visible.push(Bookmark { length: in_feed.map_or(0, |ours| ours.length), name, value });
            }
        }
        visible
    }

    /// Which quota the record is fetched under.
    pub fn budget(&self) -> Budget {
        if let Some(reasons) = self.reasons() {
            return reasons.budget();
        }
        self.attachment().and_then(|attachment| attachment.identity).map_or(Budget::Feed, Budget::Identity)
    }

    /// As [`own_settings`](Self::own_settings), without what the clients of this host need.
    pub fn user_settings(&self) -> Option<FollowSettings> {
        self.hosting().map_or_else(|| self.own_settings(), |hosting| hosting.user.clone())
    }

    /// How the feed is followed by its own id, if at all. For a root, that is how the identity is followed.
    pub fn own_settings(&self) -> Option<FollowSettings> {
        match (self.identity(), self.reasons()) {
            (Some(identity), _) => Some(identity.settings.clone()),
            (None, Some(reasons)) => reasons.direct.clone(),
            (None, None) => Some(self.settings()),
        }
    }
}

pub(super) fn pinned_branch(claims: &[Claim]) -> Option<PinnedBranch> {
    claims.iter().find_map(|claim| if let Role::Branch(branch) = claim.role { Some(branch) } else { None })
}

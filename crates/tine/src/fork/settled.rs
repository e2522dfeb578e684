//! Whether the identities of a forked feed have settled the fork.

use tine_feed::FeedId;
use tine_store::{Claim, Membership, Reader, Record, Role};

use crate::lookup::Lookup;

/// Whether a feed has forked, and nothing is left to decide: each identity that it belongs to has pinned it, dropped
/// it, or replaced it as its roster. A feed of no identity is never settled.
pub(crate) fn is_settled(store: &Reader, record: &Record) -> bool {
    let is_settled_for = |claim: &Claim| match &claim.role {
        Role::Member(member) => member.row.pin().is_some(),
        Role::Directory => is_replaced_roster(store, record, claim.identity),
        Role::Former(_) => true,
        Role::Owner | Role::Branch(_) => false,
    };
    record.fork().is_some() && !record.claims().is_empty() && record.claims().iter().all(is_settled_for)
}

/// Whether `record`, which is the root or a roster of `identity`, is a roster from before a recovery.
pub(super) fn is_replaced_roster(store: &Reader, record: &Record, identity: FeedId) -> bool {
    let present = store.require_identity(identity).ok().and_then(|identity| identity.roster);
    record.id != identity && present.is_some_and(|roster| roster != record.id)
}

/// Each identity that has a row for the feed, with that membership.
pub(super) fn memberships(record: &Record) -> impl Iterator<Item = (FeedId, &Membership)> {
    record.claims().iter().filter_map(|claim| Some((claim.identity, claim.membership()?)))
}

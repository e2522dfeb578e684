//! Who reads a group: its active rows, less the devices that their owners have revoked.
//!
//! A row's *owner* is the identity that its device belongs to. The group follows the root and roster of each owner.
//!
//! An owner can also revoke the device of the group's manager. The rows that such a manager adds, and some pins that it
//! sets, are *doubted*: they add no reader and no entries until the manager is back on a device that is not revoked.

use std::collections::{BTreeMap, BTreeSet};

use tine_feed::FeedId;
use tine_identity::{Kind, Resolution, Revision, Row, State, Verdict, resolve};

use super::Transaction;
use crate::{Claim, FollowSettings, Group, Identity, Membership, Record, Role, StoreError};

/// The manager of a group.
struct Manager {
    /// The manager's active feed.
    feed: Option<FeedId>,
    /// The identity that the manager belonged to when it made the group.
    owner: Option<FeedId>,
    is_revoked: bool,
}

impl Transaction<'_> {
    /// Updates `identity.group`: follows the owner of each active row, marks the devices that the owners have revoked,
    /// and stops following the owners that no active row names.
    ///
    /// `kind` is `None` while the roster is not accepted. `is_unchanged` says whether an owner's root or roster need
    /// not be read again.
    pub(super) fn settle_group(
        &mut self,
        id: FeedId,
        identity: &mut Identity,
        kind: Option<Kind>,
        is_unchanged: impl Fn(FeedId) -> bool,
    ) -> Result<(), StoreError> {
        let old = identity.group.take();
        let (is_group, has_history) = match kind {
            Some(Kind::Person) => (false, false),
            Some(Kind::Group { has_history }) => (true, has_history),
            None => (old.is_some(), old.as_ref().is_some_and(|group| group.has_history)),
        };
        let old = old.unwrap_or_default();
        if is_group {
            let mut owners = BTreeMap::new();
            let mut manager = self.manager_of(id, identity, old.has_revoked_manager);
            for (owner, members) in self.active_members_by_owner(id, identity) {
                let mut owner_roster = old.owners.get(&owner).copied().flatten();
                let is_up_to_date = old.owners.contains_key(&owner)
                    && is_unchanged(owner)
                    && owner_roster.is_none_or(&is_unchanged);
                if !is_up_to_date {
                    owner_roster = self.note_revocations(id, owner, members, &mut manager)?.or(owner_roster);
                }
                for feed in [owner].into_iter().chain(owner_roster) {
                    self.follow_owner(id, feed, &identity.settings)?;
                }
                owners.insert(owner, owner_roster);
            }
            if old.has_revoked_manager && !manager.is_revoked {
                self.end_doubts(id, identity)?;
            }
            let readers = self.readers_digest(id, identity);
            identity.group =
                Some(Group { has_history, readers, owners, has_revoked_manager: manager.is_revoked });
        }
        let needed: BTreeSet<FeedId> = identity.group.iter().flat_map(Group::owner_feeds).collect();
        for feed in old.owner_feeds().filter(|feed| !needed.contains(feed)) {
            if self.role_of(id, feed) == Some(Role::Owner) {
                self.release(feed, id)?;
            }
        }
        Ok(())
    }

    pub(super) fn membership(&self, group: FeedId, feed: FeedId) -> Option<Membership> {
        self.peek(feed, |record| record.membership(group).cloned())
    }

    /// The memberships of all members of the identity `id`, in the order of the roster.
    pub(super) fn memberships(&self, id: FeedId, identity: &Identity) -> Vec<Membership> {
        identity.members.iter().filter_map(|&feed| self.membership(id, feed)).collect()
    }

    pub(super) fn role_of(&self, group: FeedId, feed: FeedId) -> Option<Role> {
        self.peek(feed, |record| Some(record.claim(group)?.role.clone()))
    }

    /// Finds the manager among the rows of the group `id`. `is_revoked` is what was last known of it.
    fn manager_of(&self, id: FeedId, identity: &Identity, is_revoked: bool) -> Manager {
        let members = self.memberships(id, identity);
        let feed = manager_rows(&members).find(|row| row.pin().is_none()).map(Row::feed);
        let owner = members.first().and_then(|first| first.row.owner()).map(|owner| owner.identity);
        Manager { feed, owner, is_revoked }
    }

    /// The members that have no pin and whose rows name an owner, by the id of that owner.
    fn active_members_by_owner(&self, id: FeedId, identity: &Identity) -> BTreeMap<FeedId, Vec<Membership>> {
        let mut by_owner: BTreeMap<FeedId, Vec<Membership>> = BTreeMap::new();
        for member in self.memberships(id, identity) {
            if member.row.pin().is_none()
                && let Some(owner) = member.row.owner()
            {
                by_owner.entry(owner.identity).or_default().push(member);
            }
        }
        by_owner
    }

    /// Marks the `members` whose devices `owner` has revoked, and gives the owner's roster feed. If that roster cannot
    /// be relied on, no member changes. If one of `members` is the manager, `manager.is_revoked` is updated too.
    fn note_revocations(
        &mut self,
        group: FeedId,
        owner: FeedId,
        members: Vec<Membership>,
        manager: &mut Manager,
    ) -> Result<Option<FeedId>, StoreError> {
        // The rows' signatures are not checked: only pins matter here, and a pin needs no signature.
        let Resolution { roster_feed, roster, .. } =
            resolve(owner, &self.facts(owner), |feed| self.facts(feed), |_| true);
        let (Some(roster), Some(feed)) = (roster, roster_feed) else { return Ok(roster_feed) };
        let revision = Revision {
            root_length: self.peek(owner, Record::length),
            roster_length: self.peek(feed, Record::length),
        };
        for mut member in members {
            let Some(row_owner) = member.row.owner() else { continue };
            let verdict = row_owner.verdict(member.row.node(), &roster, revision, member.is_vouched_for);
            let is_revoked = match verdict {
                Verdict::Active => false,
                Verdict::Revoked | Verdict::Dropped => true,
                Verdict::Unknown => continue,
            };
            // The owner's roster has a row for the device, active or revoked. `Dropped` means that it has none.
            if verdict != Verdict::Dropped {
                member.is_vouched_for = true;
            }
            if is_revoked {
                member.is_revoked = true;
                member.is_doubted = false;
                // The entries that this node already has go on counting.
                member.answered.get_or_insert(self.old_length(member.row.feed()));
            }
            if manager.feed == Some(member.row.feed()) {
                if is_revoked {
                    manager.is_revoked = true;
                } else if member.is_doubted && manager.owner == Some(owner) {
                    // The manager is back, with a new row whose device its original owner lists.
                    manager.is_revoked = false;
                }
            }
            self.put_member(group, member)?;
        }
        Ok(roster_feed)
    }

    /// Accepts the rows and pins that the manager set while it was revoked, because the manager is back. It lifts the
    /// limits that the doubt put on those members' entries: `answered` for an active row, and `frozen` unless the
    /// identity's own state calls for it.
    fn end_doubts(&mut self, group: FeedId, identity: &Identity) -> Result<(), StoreError> {
        for &feed in &identity.members {
            if let Some(mut member) = self.membership(group, feed).filter(|member| member.is_doubted) {
                member.is_revoked = false;
                member.is_doubted = false;
                if member.row.pin().is_none() {
                    member.answered = None;
                }
                if identity.state == State::Ok {
                    member.frozen = None;
                }
                self.put_member(group, member)?;
            }
        }
        Ok(())
    }

    fn put_member(&mut self, group: FeedId, member: Membership) -> Result<(), StoreError> {
        let feed = member.row.feed();
        if let Some(claim) = self.peek(feed, |record| record.claim(group).cloned()) {
            self.claim(feed, Claim { role: Role::Member(Box::new(member)), ..claim })?;
        }
        Ok(())
    }

    /// Makes the group follow `feed`, which is the root or the roster of an owner.
    fn follow_owner(
        &mut self,
        group: FeedId,
        feed: FeedId,
        settings: &FollowSettings,
    ) -> Result<(), StoreError> {
        // A row could name one of the group's own feeds as its owner. That feed keeps its role.
        if self.role_of(group, feed).is_none_or(|role| role == Role::Owner) {
            self.claim(feed, Claim { identity: group, settings: settings.clone(), role: Role::Owner })?;
        }
        Ok(())
    }

    /// The value of [`Group::readers`], whose change tells writers to make a new key. It covers the lengths of the root
    /// and the roster, and the revoked members.
    ///
    /// So every new roster entry changes the digest, even if the readers are the same: a member that joined and left
    /// meanwhile may have been passed a key that is still in use.
    fn readers_digest(&self, id: FeedId, identity: &Identity) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.peek(id, Record::length).to_be_bytes());
        hasher.update(&identity.roster_length.to_be_bytes());
        for &feed in &identity.members {
            if self.membership(id, feed).is_some_and(|member| member.is_revoked) {
                hasher.update(&feed.0);
            }
        }
        hasher.finalize().into()
    }
}

/// The rows of a group's manager. The manager has the first row, and only its rows continue other rows.
pub(super) fn manager_rows(members: &[Membership]) -> impl Iterator<Item = &Row> {
    let rows = members.iter().map(|member| &member.row);
    rows.clone().take(1).chain(rows.filter(|row| row.continues().is_some()))
}

//! Who reads a group: its active rows, less the devices that their owners' identities have revoked.

use std::collections::{BTreeMap, BTreeSet};

use tine_feed::FeedId;
use tine_identity::{Kind, Resolution, Revision, State, Verdict, resolve};

use super::Transaction;
use crate::{Claim, FollowSettings, Group, Identity, Membership, Record, Role, StoreError};

/// The row of a group's manager.
struct Manager {
    feed: Option<FeedId>,
    /// The identity that it named when it made the group.
    owner: Option<FeedId>,
    is_revoked: bool,
}

impl Transaction<'_> {
    /// `kind` is `None` while the roster does not count. `news` has the roots and rosters that have changed,
    /// unless the rows are new too.
    pub(super) fn settle_group(
        &mut self,
        id: FeedId,
        identity: &mut Identity,
        kind: Option<Kind>,
        news: Option<&BTreeSet<FeedId>>,
    ) -> Result<(), StoreError> {
        let old = identity.group.take();
        let has_history = match kind {
            Some(Kind::Person) => None,
            Some(Kind::Group { has_history }) => Some(has_history),
            None => old.as_ref().map(|group| group.has_history),
        };
        let old = old.unwrap_or_default();
        if let Some(has_history) = has_history {
            let mut owners = BTreeMap::new();
            let mut manager = self.manager_of(id, identity, old.has_revoked_manager);
            for (owner, rows) in self.rows_by_owner(id, identity) {
                let known = old.owners.get(&owner).copied();
                let is_as_it_was = |news: &BTreeSet<FeedId>| {
                    ![owner].into_iter().chain(known.flatten()).any(|it| news.contains(&it))
                };
                let roster = match known.filter(|_| news.is_some_and(is_as_it_was)) {
                    Some(roster) => roster,
                    None => self.note_revocations(id, owner, rows, &mut manager)?.or(known.flatten()),
                };
                for feed in [owner].into_iter().chain(roster) {
                    self.follow_owner(id, feed, &identity.settings)?;
                }
                owners.insert(owner, roster);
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

    pub(super) fn role_of(&self, group: FeedId, feed: FeedId) -> Option<Role> {
        self.peek(feed, |record| Some(record.claim(group)?.role.clone()))
    }

    /// The manager has the first row, and only its rows continue others.
    fn manager_of(&self, id: FeedId, identity: &Identity, is_revoked: bool) -> Manager {
        let rows: Vec<Membership> =
            identity.members.iter().filter_map(|&feed| self.membership(id, feed)).collect();
        let mut own =
            rows.iter().take(1).chain(rows.iter().filter(|member| member.row.continues().is_some()));
        let owner = rows.first().and_then(|first| first.row.owner()).map(|owner| owner.identity);
        Manager { feed: own.find(|it| it.row.pin().is_none()).map(|it| it.row.feed()), owner, is_revoked }
    }

    fn rows_by_owner(&self, id: FeedId, identity: &Identity) -> BTreeMap<FeedId, Vec<Membership>> {
        let mut by_owner: BTreeMap<FeedId, Vec<Membership>> = BTreeMap::new();
        for member in identity.members.iter().filter_map(|&feed| self.membership(id, feed)) {
            if let Some(owner) = member.row.owner().filter(|_| member.row.pin().is_none()) {
                by_owner.entry(owner.identity).or_default().push(member);
            }
        }
        by_owner
    }

    /// Reads one owner's roster, and gives its feed. A device stays as it was if that cannot be relied on.
    fn note_revocations(
        &mut self,
        group: FeedId,
        owner: FeedId,
        rows: Vec<Membership>,
        manager: &mut Manager,
    ) -> Result<Option<FeedId>, StoreError> {
        // Only its pins matter here, and the owner's manager needs nobody's signature to set those.
        let Resolution { roster_feed, roster, .. } =
            resolve(owner, &self.facts(owner), |feed| self.facts(feed), |_| true);
        let Some((roster, feed)) = roster.zip(roster_feed) else { return Ok(roster_feed) };
        let [root_length, roster_length] = [owner, feed].map(|it| self.peek(it, Record::length));
        let revision = Revision { root_length, roster_length };
        for mut member in rows {
            let (feed, node) = (member.row.feed(), member.row.node());
            let verdict =
                member.row.owner().map(|it| it.verdict(node, &roster, revision, member.is_vouched_for));
            let is_revoked = match verdict {
                Some(Verdict::Active) => false,
                Some(Verdict::Revoked | Verdict::Dropped) => true,
                Some(Verdict::Unknown) | None => continue,
            };
            member.is_vouched_for |= verdict != Some(Verdict::Dropped);
            if is_revoked {
                (member.is_revoked, member.is_doubted) = (true, false);
                member.answered = member.answered.or(Some(self.old_length(feed)));
            }
            if manager.feed == Some(feed) {
                // The manager gets back in with a new row, whose device the same identity vouches for.
                let is_back = member.is_doubted && manager.owner == Some(owner);
                manager.is_revoked = is_revoked || manager.is_revoked && !is_back;
            }
            self.put_member(group, member)?;
        }
        Ok(roster_feed)
    }

    /// A manager that is back answers for all its rows, whenever they were added.
    fn end_doubts(&mut self, group: FeedId, identity: &Identity) -> Result<(), StoreError> {
        for &feed in &identity.members {
            if let Some(mut member) = self.membership(group, feed).filter(|member| member.is_doubted) {
                (member.is_revoked, member.is_doubted) = (false, false);
                member.answered = member.answered.filter(|_| member.row.pin().is_some());
                member.frozen = member.frozen.filter(|_| identity.state != State::Ok);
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

    fn follow_owner(
        &mut self,
        group: FeedId,
        feed: FeedId,
        settings: &FollowSettings,
    ) -> Result<(), StoreError> {
        // A row could name one of the group's own feeds.
        if self.role_of(group, feed).is_none_or(|role| role == Role::Owner) {
            self.claim(feed, Claim { identity: group, settings: settings.clone(), role: Role::Owner })?;
        }
        Ok(())
    }

    /// Every new roster changes it. A member that came and went may have been passed a key that is still in use.
    fn readers_digest(&self, id: FeedId, identity: &Identity) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(&self.peek(id, Record::length).to_be_bytes())
            .update(&identity.roster_length.to_be_bytes());
        for feed in
            identity.members.iter().filter(|&&feed| self.membership(id, feed).is_some_and(|it| it.is_revoked))
        {
            hasher.update(&feed.0);
        }
        hasher.finalize().into()
    }
}

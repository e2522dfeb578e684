//! Who reads a group: its active rows, less the devices that their owners' identities have revoked.

use std::collections::{BTreeMap, BTreeSet};

use tine_feed::FeedId;
use tine_identity::{Kind, Resolution, resolve};

use super::Transaction;
use crate::{Claim, FeedRecord, Group, Identity, Membership, Role, StoreError, Wish};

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
            for (owner, rows) in self.rows_by_owner(id, identity) {
                let known = old.owners.get(&owner).copied();
                let is_as_it_was = |news: &BTreeSet<FeedId>| {
                    ![owner].into_iter().chain(known.flatten()).any(|it| news.contains(&it))
                };
                let roster = match known.filter(|_| news.is_some_and(is_as_it_was)) {
                    Some(roster) => roster,
                    None => self.note_revocations(id, owner, rows)?.or(known.flatten()),
                };
                for feed in [owner].into_iter().chain(roster) {
                    self.follow_owner(id, feed, &identity.wish)?;
                }
                owners.insert(owner, roster);
            }
            identity.group = Some(Group { has_history, readers: self.readers_digest(id, identity), owners });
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

    fn role_of(&self, group: FeedId, feed: FeedId) -> Option<Role> {
        self.peek(feed, |record| Some(record.claim(group)?.role.clone()))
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
    ) -> Result<Option<FeedId>, StoreError> {
        // Only its pins matter here, and the owner's manager needs nobody's signature to set those.
        let Resolution { roster_feed, roster, .. } =
            resolve(owner, &self.facts(owner), |feed| self.facts(feed), |_| true);
        for member in rows {
            let (feed, device) =
                (member.row.feed(), member.row.owner().and_then(|it| roster.as_ref()?.row(it.device)));
            let Some(is_revoked) = device.map(|row| row.pin().is_some() || member.is_revoked) else {
                continue;
            };
            if let Some(claim) = self.peek(feed, |record| record.claim(group).cloned()) {
                self.claim(
                    feed,
                    Claim {
                        role: Role::Member(Box::new(Membership {
                            is_vouched_for: true,
                            is_revoked,
                            ..member
                        })),
                        ..claim
                    },
                )?;
            }
        }
        Ok(roster_feed)
    }

    fn follow_owner(&mut self, group: FeedId, feed: FeedId, wish: &Wish) -> Result<(), StoreError> {
        // A row could name one of the group's own feeds.
        if self.role_of(group, feed).is_none_or(|role| role == Role::Owner) {
            self.claim(feed, Claim { identity: group, wish: wish.clone(), role: Role::Owner })?;
        }
        Ok(())
    }

    /// Every new roster changes it. A member that came and went may have been passed a key that is still in use.
    fn readers_digest(&self, id: FeedId, identity: &Identity) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(&self.peek(id, FeedRecord::length).to_be_bytes())
            .update(&identity.roster_length.to_be_bytes());
        for feed in
            identity.members.iter().filter(|&&feed| self.membership(id, feed).is_some_and(|it| it.is_revoked))
        {
            hasher.update(&feed.0);
        }
        hasher.finalize().into()
    }
}

//! Making a grant: who gets the new key, and which earlier keys it passes on.
//!
//! A writer's messages are encrypted under a key that its grant wraps for each reader's device. In a group *with
//! history*, a grant also *passes on* earlier keys, so that newcomers can read older messages. A grant also lists the
//! devices that it *shuts out*, which are those that its writer knows to be removed.

use std::{collections::HashSet, sync::Arc};

use tine_feed::{FeedId, ReadKey};
use tine_identity::{
    DeviceSecret,
    group::{Audience, Commitment, Grant, Parser, Place, Terms},
};

use super::{
    Transaction,
    owners::manager_rows,
    posting::{Post, as_grant, with_cipher},
};
use crate::{Membership, StoreError, post_cache::PostCache};

impl Post<'_> {
    /// The secrets of the feeds that this node has had in the group.
    fn devices(&self) -> Vec<DeviceSecret> {
        self.earlier_keys.iter().map(Arc::as_ref).chain([self.key]).map(DeviceSecret::of).collect()
    }
}

impl Transaction<'_> {
    /// Makes a new key, puts it in `cache`, and gives the entry that grants it. In a group with history, the grant
    /// passes on this feed's last key, and the manager's grant also passes on those of the other members.
    ///
    /// With `only_if_owed`, no grant is made unless some reader lacks keys that the grant would pass on, or is a
    /// newcomer that waits for the manager's grant.
    pub(super) fn make_grant(
        &self,
        post: &Post,
        cache: &mut PostCache,
        only_if_owed: bool,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let Place { group, feed, index } = post.place;
        let members = self.memberships(group, post.identity);
        let previous = cache.grant.as_ref();
        let audience = audience(&members, feed, previous);
        let readers = &audience.readers;
        // The rows decide, since the key of the manager's feed may have moved to a node that lacks the roster's key.
        let is_manager = manager_rows(&members).any(|row| row.feed() == feed);
        if only_if_owed {
            let has_new_reader = !previous.is_some_and(|grant| is_for_all(grant, readers));
            let is_owed =
                has_new_reader || (is_manager && self.has_key_to_pass_on(post, cache, &members, readers));
            if !is_owed {
                return Ok(None);
            }
        }
        let mut earlier_keys = Vec::new();
        if post.group.has_history {
            earlier_keys.extend(cache.key.iter().map(|(key, _)| key.clone()));
            if is_manager {
                earlier_keys.extend(self.keys_of_others(post, &members, readers));
            }
        }
        // Newcomers wait for the manager's grant, even if it passes nothing on.
        let is_awaited = is_manager && readers.len() > 1;
        if only_if_owed && earlier_keys.is_empty() && !is_awaited {
            return Ok(None);
        }
        let terms = Terms {
            revision: post.revision,
            rows: post.identity.members.len(),
            readers: post.group.readers,
            previous: previous.map(Grant::index),
            position: cache.position,
        };
        let key = ReadKey::generate()?;
        let entry = Grant::seal(post.place, &key, terms, &audience, &earlier_keys)?;
        cache.grant = as_grant(Parser::new(feed).parse(index, &entry.clone().into()));
        cache.key = Some(with_cipher(feed, key));
        // The first message under a new key names every feed again.
        cache.named.clear();
        cache.changed_members = None;
        Ok(Some(entry))
    }

    /// The manager passes on the last key that it has of each other member, who may be away or removed.
    fn keys_of_others(&self, post: &Post, members: &[Membership], readers: &[[u8; 32]]) -> Vec<ReadKey> {
        let devices = post.devices();
        let others = members.iter().filter(|member| member.row.feed() != post.place.feed);
        let last_key = |member: &Membership| {
            let (grant, _) = self.last_grant_for(member, &devices, readers)?;
            devices.iter().find_map(|device| grant.open(post.place.group, member.row.feed(), device))
        };
        others.filter_map(last_key).collect()
    }

    /// A member's newest grant that is for one of our `devices`, with the index at which the messages under it end. The
    /// search goes back from the member's newest grant. It gives `None` also if a grant on the way is missing, or shuts
    /// out one of `readers`.
    fn last_grant_for(
        &self,
        member: &Membership,
        devices: &[DeviceSecret],
        readers: &[[u8; 32]],
    ) -> Option<(Grant, u64)> {
        let newest = self.newest_known(member.source(), member.readable())?;
        let mut grant = self.grant_at(member.source(), newest.grant)?;
        let mut end = newest.length;
        // If the member has shut out a device that we still take for a reader, its key must not be passed on.
        while !readers.iter().any(|device| grant.shuts_out(device)) {
            if devices.iter().any(|device| grant.is_for(&device.public())) {
                return Some((grant, end));
            }
            end = grant.index();
            grant = self.grant_before(member, &grant)?;
        }
        None
    }

    /// The member's grant before `grant`. A writer may have named any index, so only a smaller index is followed.
    fn grant_before(&self, member: &Membership, grant: &Grant) -> Option<Grant> {
        let index = grant.terms().previous.filter(|&index| index < grant.index())?;
        self.grant_at(member.source(), index)
    }

    /// Whether the manager can open messages of another member that some reader has no key for, so that a new grant
    /// should pass that key on. That happens when the messages reach the manager after its last grant.
    fn has_key_to_pass_on(
        &self,
        post: &Post,
        cache: &PostCache,
        members: &[Membership],
        readers: &[[u8; 32]],
    ) -> bool {
        let (Some(own_grant), Some((_, cipher))) = (&cache.grant, &cache.key) else { return false };
        let passed_on: HashSet<Commitment> =
            own_grant.earlier_keys(cipher).iter().map(Commitment::to).collect();
        let all_can_open =
            |grant: &Grant| passed_on.contains(&grant.commitment()) || is_for_all(grant, readers);
        let devices = post.devices();
        members.iter().filter(|member| member.row.feed() != post.place.feed).any(|member| {
            let Some((grant, end)) = self.last_grant_for(member, &devices, readers) else { return false };
            let opens_grant = |device| grant.open(post.place.group, member.row.feed(), device).is_some();
            self.may_have_unreadable_messages(member, grant.clone(), end, all_can_open)
                && devices.iter().any(opens_grant)
        })
    }

    /// Whether a member may have messages below `end` that some reader cannot open. The search goes back from `grant`
    /// until a grant that `all_can_open`. If a grant on the way is missing, the answer is yes.
    fn may_have_unreadable_messages(
        &self,
        member: &Membership,
        mut grant: Grant,
        mut end: u64,
        all_can_open: impl Fn(&Grant) -> bool,
    ) -> bool {
        while !all_can_open(&grant) {
            let has_messages = grant.index() + 1 < end;
            if has_messages {
                return true;
            }
            if grant.terms().previous.is_none() {
                return false;
            }
            let Some(earlier) = self.grant_before(member, &grant) else { return true };
            end = grant.index();
            grant = earlier;
        }
        false
    }
}

/// Sorts the members' devices into those that get the next key of the feed `writer`, and those that are shut out. The
/// writer always gets its own key. `previous` is its last grant.
fn audience(members: &[Membership], writer: FeedId, previous: Option<&Grant>) -> Audience {
    let mut audience = Audience::default();
    for member in members {
        let device = member.row.device_key();
        // A device that the previous grant shut out stays out, since a restore or a recovery may have lost its removal.
        let was_shut_out = previous.is_some_and(|grant| grant.shuts_out(&device));
        // A member that a revoked manager has added goes on neither list, since it may yet become a reader.
        let is_undecided = member.is_doubted && member.row.pin().is_none();
        if (member.is_reader() && !was_shut_out) || member.row.feed() == writer {
            audience.readers.push(device);
        } else if !is_undecided {
            audience.shut_out.push(device);
        }
    }
    audience
}

fn is_for_all(grant: &Grant, readers: &[[u8; 32]]) -> bool {
    readers.iter().all(|device| grant.is_for(device))
}

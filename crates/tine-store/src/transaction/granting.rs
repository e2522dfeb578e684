//! Making a grant: who gets the new key, and which earlier keys it passes on.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use tine_feed::ReadKey;
use tine_identity::{
    DeviceSecret,
    group::{Audience, Commitment, Grant, Parser, Place, Terms},
};

use super::{
    Transaction,
    posting::{Post, as_grant, with_cipher},
};
use crate::{Membership, StoreError, pens::Pen};

impl Post<'_> {
    /// The secrets of the feeds that this node has had in the group.
    fn devices(&self) -> Vec<DeviceSecret> {
        self.earlier_keys.iter().map(Arc::as_ref).chain([self.key]).map(DeviceSecret::of).collect()
    }
}

impl Transaction<'_> {
    /// Makes a new key. With `only_if_owed`, it does so only if some reader lacks keys that this grant would pass on.
    pub(super) fn grant(
        &self,
        post: &Post,
        pen: &mut Pen,
        only_if_owed: bool,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let Place { group, feed, index } = post.place;
        let members: Vec<Membership> =
            post.identity.members.iter().filter_map(|&it| self.membership(group, it)).collect();
        let previous = pen.grant.as_ref();
        let mut audience = Audience::default();
        for member in &members {
            // A restore or a recovery may have lost a removal that the last grant knew of.
            let device = member.row.device_key();
            let is_reader = member.is_reader() && !previous.is_some_and(|grant| grant.shuts_out(&device));
            if is_reader || member.row.feed() == feed {
                audience.readers.push(device);
            } else if !member.is_doubted || member.row.pin().is_some() {
                audience.shut_out.push(device);
            }
        }
        let readers = &audience.readers;
        // By its row, since the key of the manager's feed may have moved to a node without that of the roster.
        let is_manager = members.iter().enumerate().any(|(number, member)| {
            member.row.feed() == feed && (number == 0 || member.row.continues().is_some())
        });
        if only_if_owed
            && previous.is_some_and(|grant| is_for_all(grant, readers))
            && !(is_manager && self.has_late_key(post, pen, &members, readers))
        {
            return Ok(None);
        }
        let mut earlier = Vec::new();
        if post.group.has_history {
            earlier.extend(pen.key.iter().map(|(key, _)| key.clone()));
            if is_manager {
                earlier.extend(self.keys_of_others(post, &members, readers));
            }
        }
        // Newcomers wait for the manager's grant, even if it passes nothing on.
        if only_if_owed && earlier.is_empty() && !(is_manager && readers.len() > 1) {
            return Ok(None);
        }
        let terms = Terms {
            revision: post.revision,
            rows: post.identity.members.len(),
            readers: post.group.readers,
            previous: previous.map(Grant::index),
            position: pen.position,
        };
        let key = ReadKey::generate()?;
        let entry = Grant::seal(post.place, &key, terms, &audience, &earlier)?;
        pen.grant = as_grant(Parser::new(feed).parse(index, &entry.clone().into()));
        (pen.key, pen.named, pen.news) = (Some(with_cipher(feed, key)), BTreeMap::new(), None);
        Ok(Some(entry))
    }

    /// The manager passes on the last key that it has of each other member, who may be away or removed.
    fn keys_of_others(&self, post: &Post, members: &[Membership], readers: &[[u8; 32]]) -> Vec<ReadKey> {
        let (devices, others) =
            (post.devices(), members.iter().filter(|it| it.row.feed() != post.place.feed));
        let last_key = |member: &Membership| {
            let (grant, _) = self.last_grant_for(member, &devices, readers)?;
            devices.iter().find_map(|device| grant.open(post.place.group, member.row.feed(), device))
        };
        others.filter_map(last_key).collect()
    }

    /// A member's newest grant to one of `devices`, with the index at which the messages under it end.
    fn last_grant_for(
        &self,
        member: &Membership,
        devices: &[DeviceSecret],
        readers: &[[u8; 32]],
    ) -> Option<(Grant, u64)> {
        let newest = self.newest_known(member.source(), member.readable())?;
        let (mut grant, mut end) = (self.grant_at(member.source(), newest.grant)?, newest.length);
        // Its writer may have shut out a device that we still take for a reader.
        while !readers.iter().any(|device| grant.shuts_out(device)) {
            if devices.iter().any(|device| grant.is_for(&device.public())) {
                return Some((grant, end));
            }
            (end, grant) = (grant.index(), self.grant_before(member, &grant)?);
        }
        None
    }

    /// A writer may have named any index, so only a smaller one is followed.
    fn grant_before(&self, member: &Membership, grant: &Grant) -> Option<Grant> {
        self.grant_at(member.source(), grant.terms().previous.filter(|&index| index < grant.index())?)
    }

    /// Whether the manager has come by messages since its last grant that some reader has no key to.
    fn has_late_key(&self, post: &Post, pen: &Pen, members: &[Membership], readers: &[[u8; 32]]) -> bool {
        let Some((last, (_, cipher))) = pen.grant.as_ref().zip(pen.key.as_ref()) else { return false };
        let passed_on: HashSet<Commitment> = last.earlier_keys(cipher).iter().map(Commitment::to).collect();
        let is_in_reach =
            |grant: &Grant| passed_on.contains(&grant.commitment()) || is_for_all(grant, readers);
        let devices = post.devices();
        members.iter().filter(|member| member.row.feed() != post.place.feed).any(|member| {
            self.last_grant_for(member, &devices, readers).is_some_and(|(grant, end)| {
                let opens = |grant: &Grant| {
                    devices.iter().any(|it| grant.open(post.place.group, member.row.feed(), it).is_some())
                };
                self.may_have_messages_beyond(member, grant.clone(), end, is_in_reach) && opens(&grant)
            })
        })
    }

    /// Whether a member has messages below `end` that are under `grant`, or under an earlier one that comes after the
    /// newest that `is_in_reach`. If entries are lacking, it may have.
    fn may_have_messages_beyond(
        &self,
        member: &Membership,
        mut grant: Grant,
        mut end: u64,
        is_in_reach: impl Fn(&Grant) -> bool,
    ) -> bool {
        while !is_in_reach(&grant) {
            if grant.index() + 1 < end {
                return true;
            }
            if grant.terms().previous.is_none() {
                return false;
            }
            let Some(earlier) = self.grant_before(member, &grant) else { return true };
            (end, grant) = (grant.index(), earlier);
        }
        false
    }
}

fn is_for_all(grant: &Grant, readers: &[[u8; 32]]) -> bool {
    readers.iter().all(|device| grant.is_for(device))
}

//! What each client of a host stores, and how much room that leaves.
//!
//! A client's quota covers the feeds that it writes, and those that others write in its identities and groups. The
//! others get only a part of it. Roots and rosters have room of their own.

use std::{collections::BTreeMap, sync::Arc};

use tine_feed::{FeedId, PeerId};
use tine_store::{Budget, Payers, Record, Share};

/// Of a client's quota, one other writer gets a quarter at most, and all others together three quarters.
const QUARTERS_FOR_ONE: u64 = 1;
const QUARTERS_FOR_ALL: u64 = 3;
/// A client's roots and rosters may take a quarter of its quota on top of it, and at least this much.
const LEAST_FOR_DIRECTORIES: u64 = 8 << 20;
/// Each of them has this much even when that room is used up, so that no group can keep out another's revocation.
const LEAST_FOR_ONE_DIRECTORY: u64 = 64 << 10;

#[derive(Clone, Copy, Default, PartialEq)]
struct Account {
    own: u64,
    others: u64,
    directories: u64,
}

/// What one record counts for, and for whom.
#[derive(PartialEq)]
struct Charge {
    payers: Arc<Payers>,
    /// The feed that the record is, or whose file or pinned branch it is.
    feed: FeedId,
    is_directory: bool,
    bytes: u64,
}

#[derive(Default)]
pub(crate) struct Accounts {
    clients: BTreeMap<PeerId, Account>,
    charges: BTreeMap<FeedId, Charge>,
    /// What each feed counts for, with its files and pinned branches.
    feeds: BTreeMap<FeedId, u64>,
}

impl Accounts {
    /// What each client's entries and files count for, apart from roots and rosters.
    pub(crate) fn usage(&self) -> BTreeMap<PeerId, u64> {
        self.clients.iter().map(|(&client, account)| (client, account.own + account.others)).collect()
    }

    /// Counts `bytes` for a record, which is `None` if it is gone. Says whether that may have given some feed room.
    pub(crate) fn charge(&mut self, id: FeedId, record: Option<&Record>, bytes: u64) -> bool {
        let new = record.filter(|_| bytes > 0).and_then(|record| {
            let payers = record.payers.clone()?;
            Some(Charge { payers, feed: feed_of(record), is_directory: is_directory(record), bytes })
        });
        self.replace(id, new)
    }

    /// As [`charge`](Self::charge), for a record that has not changed otherwise.
    pub(crate) fn recharge(&mut self, id: FeedId, bytes: u64) -> bool {
        let Some(old) = self.charges.get(&id) else { return false };
        self.replace(id, (bytes > 0).then(|| Charge { payers: old.payers.clone(), bytes, ..*old }))
    }

    /// Whether the record `other` counts for one of these payers' clients too.
    pub(crate) fn shares_client(&self, other: FeedId, payers: &Payers) -> bool {
        let is_among = |share: &Share| payers.clients.iter().any(|it| it.client == share.client);
        self.charges.get(&other).is_some_and(|charge| charge.payers.clients.iter().any(is_among))
    }

    /// How many more bytes `record` may take under one client's `quota`, where `usable` says how much of a limit the
    /// record may use.
    pub(crate) fn room(
        &self,
        record: &Record,
        share: &Share,
        quota: u64,
        usable: impl Fn(u64) -> u64,
    ) -> u64 {
        let Account { own, others, directories } =
            self.clients.get(&share.client).copied().unwrap_or_default();
        let of_feed = self.feeds.get(&feed_of(record)).copied().unwrap_or(0);
        let [for_one, for_all] = [QUARTERS_FOR_ONE, QUARTERS_FOR_ALL].map(|quarters| quota / 4 * quarters);
        if is_directory(record) {
            let shared_room = for_one.max(LEAST_FOR_DIRECTORIES).saturating_sub(directories);
            shared_room.max(LEAST_FOR_ONE_DIRECTORY.saturating_sub(of_feed))
        } else if share.is_writer {
            // What others write may have grown past its part in the room of another client.
            usable(quota).saturating_sub(own + others.min(for_all))
        } else {
            let limits = [(for_one, of_feed), (for_all, others), (quota, own + others)];
            limits.map(|(limit, used)| usable(limit).saturating_sub(used)).into_iter().min().unwrap_or(0)
        }
    }

    fn replace(&mut self, id: FeedId, new: Option<Charge>) -> bool {
        let old = self.charges.remove(&id);
        let is_covered =
            |old: &Charge| new.as_ref().is_some_and(|new| new.bytes >= old.bytes && new.payers == old.payers);
        let has_quota = |old: &Charge| old.payers.clients.iter().any(|share| share.limits.quota.is_some());
        let has_gained_room = old.as_ref().is_some_and(|old| has_quota(old) && !is_covered(old));
        if let Some(old) = old {
            self.count(&old, u64::saturating_sub);
        }
        if let Some(new) = new {
            self.count(&new, u64::saturating_add);
            self.charges.insert(id, new);
        }
        has_gained_room
    }

    /// Adds a charge to each sum that it is part of, or takes it away. A sum that becomes 0 is dropped.
    fn count(&mut self, charge: &Charge, apply: fn(u64, u64) -> u64) {
        match apply(self.feeds.get(&charge.feed).copied().unwrap_or(0), charge.bytes) {
            0 => self.feeds.remove(&charge.feed),
            sum => self.feeds.insert(charge.feed, sum),
        };
        for share in &charge.payers.clients {
            let account = self.clients.entry(share.client).or_default();
            let sum = match (charge.is_directory, share.is_writer) {
                (true, _) => &mut account.directories,
                (false, true) => &mut account.own,
                (false, false) => &mut account.others,
            };
            *sum = apply(*sum, charge.bytes);
            if *account == Account::default() {
                self.clients.remove(&share.client);
            }
        }
    }
}

fn feed_of(record: &Record) -> FeedId {
    record.attachment().map_or(record.author(), |attachment| attachment.feed)
}

fn is_directory(record: &Record) -> bool {
    record.budget() == Budget::Directory
}

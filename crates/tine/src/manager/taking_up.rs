//! After a recovery, copying the changes that it has missed from the earlier rosters.

use std::ops::Range;

use bytes::Bytes;
use tine_feed::FeedId;
use tine_identity::{Roster, Row};
use tine_store::{Reader, Role, StoredFeed};

use super::{Manager, draft::RosterDraft, recovery::held_entries_in};
use crate::lookup::Lookup;

/// The last entry of an earlier roster as a peer has it, under a head that the store does not take.
#[derive(Clone)]
pub(crate) struct ShownRoster {
    pub(crate) feed: FeedId,
    pub(crate) entry: Bytes,
}

/// The rosters from before a recovery that this node still follows, in order to copy changes that the recovery has
/// missed. Oldest first.
pub(crate) fn earlier_rosters(store: &Reader, identity: FeedId) -> Vec<FeedId> {
    let is_heeded = |&feed: &FeedId| {
        store
            .record(feed)
            .is_some_and(|record| record.claim(identity).is_some_and(|claim| claim.role == Role::Directory))
    };
    let Ok(record) = store.require_identity(identity) else { return Vec::new() };
    record.former.iter().copied().filter(is_heeded).collect()
}

impl Manager<'_> {
    /// Copies into the draft the joins and revocations of earlier rosters that the recovery has missed. It looks at the
    /// last entry of each earlier roster that is stored here, and at those that are `shown`. Says whether it is done
    /// with them.
    pub(super) fn take_up_earlier(&self, draft: &mut RosterDraft, shown: &[ShownRoster]) -> bool {
        let (identity, mut is_done) = (draft.identity, true);
        let own_feeds = self.store.active_feeds(identity);
        let rosters: Vec<StoredFeed> = earlier_rosters(self.store, identity)
            .into_iter()
            .filter_map(|feed| self.store.feed(feed))
            .collect();
        for (position, stored) in rosters.iter().enumerate() {
            let record = stored.record();
            let last_stored = record.length().checked_sub(1).and_then(|index| stored.entry(index));
            let last_shown =
                shown.iter().filter(|shown| shown.feed == record.id).map(|shown| (&shown.entry, true));
            for (last, is_shown) in last_stored.iter().map(|entry| (entry, false)).chain(last_shown) {
                // A row that the draft already has needs no check of its signature.
                let last = Roster::verify(identity, last, |row| draft.roster.row(row.feed()) == Some(row));
                let Some(last) = last.ok().filter(|last| draft.roster.may_have_missed(last)) else {
                    continue;
                };
                // The entries before it show which of the two rosters has the newer row for a feed.
                let all_of = |stored| held_rosters(identity, stored, 0..u64::MAX);
                let (mut ours, mut theirs, mut parting) = (Vec::new(), Vec::new(), None);
                if is_shown {
                    let branches = Branches::of(identity, stored);
                    (ours, theirs, parting) = (branches.stored, branches.shared, Some(branches.parting));
                } else {
                    theirs.extend(all_of(stored));
                }
                theirs.push(last.clone());
                ours.extend(rosters[position + 1..].iter().chain([&draft.stored]).flat_map(all_of));
                draft.roster.take_up(&ours, &theirs, parting.as_deref(), &own_feeds);
                if draft.is_group() {
                    is_done &=
                        own_feeds.iter().all(|&feed| self.pin_if_continued(draft, feed, &last).is_some());
                }
            }
        }
        is_done
    }

    /// Pins the manager's feed in a group, if an `earlier` roster has replaced it by another. The members that have seen
    /// that roster no longer hear the feed, so it must stop taking messages. Those that it has keep counting. Gives
    /// `None` if the pin cannot be made yet.
    fn pin_if_continued(&self, draft: &mut RosterDraft, feed: FeedId, earlier: &Roster) -> Option<()> {
        let is_continued = earlier.rows().iter().any(|row| row.continues() == Some(feed));
        let active_row = draft.roster.row(feed).filter(|row| is_continued && row.pin().is_none());
        let (Some(row), Some(their_pin)) = (active_row, earlier.row(feed).and_then(Row::pin)) else {
            return Some(());
        };
        let is_longer_here = self.store.record(feed)?.length() > their_pin.length();
        let pin = if is_longer_here { self.pin(draft.identity, feed, None).ok()? } else { their_pin.clone() };
        draft.put(row.clone().pinned(pin)).ok()
    }
}

/// What is known of how another branch of a roster relates to the stored one.
struct Branches {
    /// The last entry that both are proven to share, if there is one.
    shared: Vec<Roster>,
    /// The entries after which they may have parted. That is only the shared one once a fork is located.
    parting: Vec<Roster>,
    /// The stored branch, from the shared entry on.
    stored: Vec<Roster>,
}

impl Branches {
    fn of(identity: FeedId, stored: &StoredFeed) -> Self {
        let proof = stored.record().fork().map(|fork| &fork.proof);
        let agreed = proof.map_or(0, |proof| proof.agreed().length);
        let from_last_agreed = |end| held_rosters(identity, stored, agreed.saturating_sub(1)..end);
        let (shared, stored) = (from_last_agreed(agreed), from_last_agreed(u64::MAX));
        let parting =
            if proof.is_some_and(|proof| proof.is_located()) { shared.clone() } else { stored.clone() };
        Self { shared, parting, stored }
    }
}

/// The held entries of a roster in `range`, oldest first. No row is taken from them, so their signatures are not checked.
fn held_rosters(identity: FeedId, stored: &StoredFeed, range: Range<u64>) -> Vec<Roster> {
    held_entries_in(stored, range)
        .iter()
        .filter_map(|entry| Roster::verify(identity, entry, |_| true).ok())
        .collect()
}

//! What a node writes unasked. It does so only with a key that is nowhere else, since two copies would fork the feed.

use std::collections::BTreeSet;

use bytes::Bytes;
use tine_feed::{Batch, FeedId};
use tine_identity::{Pin, Roster};
use tine_store::{Change, Copies, Op, Reader, Role, Terms};

use super::{Decision, Manager, Plan, draft::Draft, held_entries};
use crate::{Error, lookup::Lookup};

/// The rosters before the present one that an identity still follows, oldest first.
pub(crate) fn earlier_rosters(store: &Reader, identity: FeedId) -> Vec<FeedId> {
    let is_heeded = |&feed: &FeedId| {
        store
            .record(feed)
            .is_some_and(|it| it.claim(identity).is_some_and(|claim| claim.role == Role::Directory))
    };
    store
        .require_identity(identity)
        .map_or(Vec::new(), |it| it.former.iter().copied().filter(is_heeded).collect())
}

/// The feeds whose news may give the manager of an identity something to do.
pub(crate) fn concerns(store: &Reader, identity: FeedId) -> Vec<FeedId> {
    let is_unsettled = |&feed: &FeedId| {
        store
            .record(feed)
            .is_some_and(|it| it.membership(identity).is_some_and(|member| member.answered.is_some()))
    };
    let members = store.require_group(identity).map_or(Vec::new(), |group| group.members.clone());
    members.into_iter().filter(is_unsettled).chain(earlier_rosters(store, identity)).collect()
}

impl Manager<'_> {
    /// Brings a roster up to date with what has happened elsewhere. `shown` has the last entries of earlier rosters
    /// as peers have them.
    pub(crate) fn tend_roster(&self, identity: FeedId, shown: &[Bytes]) -> Decision<()> {
        let mut draft = self.draft(identity)?;
        if draft.stored.record().copies != Copies::None {
            return Ok(Plan::giving(()));
        }
        let before = draft.roster.clone();
        if draft.roster.heeds_earlier {
            self.take_up_earlier(&mut draft, shown);
        }
        if draft.is_group() {
            self.settle_pins(&mut draft)?;
        }
        Ok(Plan::giving(()).with((draft.roster != before).then(|| self.publish(&draft)).transpose()?))
    }

    fn take_up_earlier(&self, draft: &mut Draft, shown: &[Bytes]) {
        let identity = draft.identity;
        let last_entry =
            |feed| self.store.feed(feed).and_then(|it| it.entry(it.record().length().checked_sub(1)?));
        let held: Vec<Bytes> =
            earlier_rosters(self.store, identity).into_iter().filter_map(last_entry).collect();
        let own = self.store.active_feeds(identity);
        for entry in held.iter().chain(shown) {
            let Ok(earlier) =
                Roster::verify(identity, entry, |row| draft.roster.row(row.feed()) == Some(row))
            else {
                continue;
            };
            if draft.roster.clone().take_up(&earlier, |feed| own.contains(&feed)) {
                let decided = ever_pinned(draft);
                draft.roster.take_up(&earlier, |feed| own.contains(&feed) || decided.contains(&feed));
            }
        }
    }

    /// Pins the devices that their owners have revoked, and moves pins up to what the others have answered.
    fn settle_pins(&self, draft: &mut Draft) -> Result<(), Error> {
        for row in draft.roster.rows().to_vec() {
            let Some(record) = self.store.record(row.feed()) else { continue };
            let Some(member) = record.membership(draft.identity).filter(|member| member.row == row) else {
                continue;
            };
            let counted = member.length(record.length()).min(record.length());
            let is_due = match row.pin().map(Pin::length) {
                None => member.is_revoked && !record.writable,
                Some(length) => row.keeps_answered() && counted > length,
            };
            // Without the labels, it is tried again at the feed's next change.
            if is_due && let Ok(pin) = self.pin(draft.identity, row.feed(), Some(counted)) {
                tracing::info!(group = %draft.identity, feed = %row.feed(), length = counted, "pinning a member that is shut out");
                draft.put(row.pinned_at_least(pin))?;
            }
        }
        Ok(())
    }

    /// Lets the newcomers of a group into this node's history. After a restore, only the user's invite calls for that.
    pub(crate) fn welcome(&self, group: FeedId, is_invited: bool) -> Decision<()> {
        let has_history = self.store.require_group(group)?.group.as_ref().is_some_and(|it| it.has_history);
        let feed = self.store.written_for(group)?;
        let most = if is_invited { Copies::BackedUp } else { Copies::None };
        if !has_history || self.store.require_record(feed)?.copies > most {
            return Ok(Plan::giving(()));
        }
        let terms = Terms {
            welcomes: true,
            earlier_keys: self.keyring.earlier_keys(self.store, group, feed),
            ..Terms::default()
        };
        let append = Op::Append { key: self.keyring.get(feed)?.key.clone(), batch: Batch::default(), terms };
        Ok(Plan::giving(()).with([Change::Feed(feed, append)]))
    }
}

/// The feeds that the present roster has had a pin for. If one is active again, its manager has decided that.
fn ever_pinned(draft: &Draft) -> BTreeSet<FeedId> {
    let rosters = held_entries(&draft.stored)
        .into_iter()
        .filter_map(|it| Roster::verify(draft.identity, &it, |_| true).ok());
    let pinned = |roster: Roster| {
        roster.rows().iter().filter(|row| row.pin().is_some()).map(|row| row.feed()).collect::<Vec<_>>()
    };
    rosters.flat_map(pinned).collect()
}

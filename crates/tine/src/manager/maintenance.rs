//! What a node writes without a call by the app. It does so only with a key that exists nowhere else, since two
//! copies that both write would fork the feed.

use tine_feed::{Batch, FeedId};
use tine_identity::{Pin, group::Entry};
use tine_store::{AppendTerms, AuthorOp, Change, Copies, Reader};

use super::{Decision, Manager, Plan, ShownRoster, draft::RosterDraft, earlier_rosters};
use crate::{Error, lookup::Lookup};

/// The feeds whose news may give the manager of an identity something to do: the earlier rosters, and in a group the
/// shut-out members whose pins may have to move, and the members whose next grant may bring a new key.
pub(crate) fn feeds_to_watch(store: &Reader, identity: FeedId) -> Vec<FeedId> {
    // A shut-out member's messages count as far as others have answered them, and its pin follows that length.
    let pin_may_move = |&feed: &FeedId| {
        store
            .record(feed)
            .is_some_and(|record| record.membership(identity).is_some_and(|member| member.answered.is_some()))
    };
    let mut feeds = earlier_rosters(store, identity);
    if let Ok(record) = store.require_group(identity) {
        let with_history = record.group.as_ref().filter(|group| group.has_history);
        // A member makes a new key when the readers have changed. With history, newcomers must be given that key.
        let may_bring_key = |feed: &FeedId| {
            with_history.is_some_and(|group| last_readers(store, *feed) != Some(group.readers))
        };
        feeds.extend(record.members.iter().filter(|feed| pin_may_move(feed) || may_bring_key(feed)));
    }
    feeds
}

/// The fingerprint of the readers that a member's newest grant was made for, if that grant is held.
fn last_readers(store: &Reader, feed: FeedId) -> Option<[u8; 32]> {
    let stored = store.feed(feed)?;
    let newest = stored.group_entry(stored.record().log.held.last()?.end - 1)?;
    match stored.group_entry(newest.grant())? {
        Entry::Grant(grant) => Some(grant.terms().readers),
        Entry::Message(_) => None,
    }
}

impl Manager<'_> {
    /// Brings a roster up to date: after a recovery with the changes in earlier rosters, and in a group with the pins
    /// that are due. Does nothing if the roster's key may exist elsewhere too. Says whether all that is `shown` has been
    /// used, and need not be brought again.
    pub(crate) fn maintain_roster(&self, identity: FeedId, shown: &[ShownRoster]) -> Decision<bool> {
        let mut draft = self.draft(identity)?;
        if draft.stored.record().copies() != Copies::None {
            return Ok(Plan::returning(false));
        }
        let before = draft.roster.clone();
        let has_used_all = !draft.roster.heeds_earlier || self.take_up_earlier(&mut draft, shown);
        if draft.is_group() {
            self.settle_pins(&mut draft)?;
        }
        let plan = Plan::returning(has_used_all);
        Ok(if draft.roster == before { plan } else { plan.with([self.publish(&draft)?]) })
    }

    /// In a group, pins other nodes' devices that their owners have revoked. Also moves a removed member's pin up, if
    /// its row lets messages past the pin count once they are answered, and more of them have been.
    fn settle_pins(&self, draft: &mut RosterDraft) -> Result<(), Error> {
        for row in draft.roster.rows().to_vec() {
            let Some(record) = self.store.record(row.feed()) else { continue };
            // Skip a row that the draft has just changed, since the store's lengths are those of the published row.
            let Some(member) = record.membership(draft.identity).filter(|member| member.row == row) else {
                continue;
            };
            let counted_length = member.length(record.length()).min(record.length());
            let needs_new_pin = match row.pin().map(Pin::length) {
                None => member.is_revoked && !record.is_own(),
                Some(length) => row.keeps_answered() && counted_length > length,
            };
            // If labels are missing, the pin is tried again at the feed's next change.
            if needs_new_pin && let Ok(pin) = self.pin(draft.identity, row.feed(), Some(counted_length)) {
                tracing::info!(group = %draft.identity, feed = %row.feed(), length = counted_length, "pinning a member that is shut out");
                draft.put(row.pinned_at_least(pin))?;
            }
        }
        Ok(())
    }

    /// Writes an identity into the key files of this node's feeds in it, so that the device never joins a group
    /// without naming its owner.
    pub(crate) fn note_identity_in_keys(&self, identity: FeedId) -> Decision<()> {
        let record = self.store.require_identity(identity)?;
        if record.group.is_none() {
            for &feed in &record.own {
                self.note_identity_in_key(identity, feed, true)?;
            }
        }
        Ok(Plan::returning(()))
    }

    /// Adds an identity to a feed's key file, or takes it out. Says whether the file has changed.
    pub(crate) fn note_identity_in_key(
        &self,
        identity: FeedId,
        feed: FeedId,
        is_member: bool,
    ) -> Decision<bool> {
        let mut has_changed = false;
        self.keyring.amend(feed, |file| {
            has_changed =
                if is_member { file.identities.insert(identity) } else { file.identities.remove(&identity) };
        })?;
        Ok(Plan::returning(has_changed))
    }

    /// In a group with history, grants newcomers the keys to this node's earlier messages, by an append without
    /// messages. Does nothing if the feed's key may sign elsewhere too. A key that is only in a backup is used all the
    /// same if `is_invited`, which means that the user's own invite has just let somebody in.
    pub(crate) fn welcome(&self, group: FeedId, is_invited: bool) -> Decision<()> {
        let has_history =
            self.store.require_group(group)?.group.as_ref().is_some_and(|group| group.has_history);
        let feed = self.store.written_for(group)?;
        let most = if is_invited { Copies::BackedUp } else { Copies::None };
        if !has_history || self.store.require_record(feed)?.copies() > most {
            return Ok(Plan::returning(()));
        }
        let terms = AppendTerms {
            grants_to_newcomers: true,
            earlier_keys: self.keyring.earlier_keys(self.store, group, feed),
            ..AppendTerms::default()
        };
        let append =
            AuthorOp::Append { key: self.keyring.get(feed)?.key.clone(), batch: Batch::default(), terms };
        Ok(Plan::returning(()).with([Change::new(feed, append)]))
    }
}

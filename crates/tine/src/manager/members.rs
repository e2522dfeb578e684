//! Adding, revoking and continuing the feeds of a roster. The methods of `Node` with these names say what each does.

use tine_feed::{FeedId, ReadKey};
use tine_identity::Row;

use super::{Decision, Introduction, Manager, Plan, draft::RosterDraft, rows::row_of_new_feed};
use crate::{Error, home::KeyFile, lookup::Lookup};

impl Manager<'_> {
    pub(crate) fn create_in(&self, identity: FeedId, name: &str) -> Decision<FeedId> {
        let draft = self.draft(identity)?.require_person()?;
        let file = KeyFile::named(name, None)?;
        let row = row_of_new_feed(identity, &file);
        self.publish_with(draft, file, row)
    }

    /// Makes an own feed a member. A forked feed joins with a pin at the end of the branch that is read here. Nothing
    /// is published if the roster already has the feed with the same pin, or both have none.
    pub(crate) fn add_to(&self, identity: FeedId, feed: FeedId) -> Decision<()> {
        let mut draft = self.draft(identity)?.require_person()?;
        let mut row = self.own_row(identity, feed)?;
        let record = self.store.require_record(feed)?;
        if record.fork().is_some() {
            let source = record.membership(identity).map_or(feed, |member| member.source());
            let length = self.store.require_record(source)?.length();
            row = row.pinned(self.pin(identity, feed, Some(length))?);
        }
        if draft.roster.row(feed).is_some_and(|old| old.pin() == row.pin()) {
            return Ok(Plan::returning(()));
        }
        draft.put(row)?;
        Ok(Plan::returning(()).with([self.publish(&draft)?]))
    }

    /// Pins `feed` at `length`, or with `None` at as many entries as count here, and returns the pinned length. An
    /// existing pin stays, unless `length` asks for another.
    pub(crate) fn revoke(&self, identity: FeedId, feed: FeedId, length: Option<u64>) -> Decision<u64> {
        let mut draft = self.draft(identity)?;
        let row =
            draft.roster.row(feed).cloned().ok_or(Error::NotMember { identity, member: feed.to_string() })?;
        // After a recovery, the manager copies changes from earlier rosters. Stop that: the revoked device may have the
        // key of one.
        let stops_heeding = !draft.is_group() && std::mem::take(&mut draft.roster.heeds_earlier);
        // A given `length` asks for an exact pin, so it also replaces a pin past which answered messages count.
        let pin_stays = |pinned: u64| length.is_none_or(|length| length == pinned && !row.keeps_answered());
        if row.pin().is_some_and(|pin| pin_stays(pin.length())) {
            let record = self.store.require_record(feed)?;
            let counted = record.membership(identity).and_then(|member| member.pinned_length());
            let plan = Plan::returning(counted.unwrap_or(0));
            return Ok(if stops_heeding { plan.with([self.publish(&draft)?]) } else { plan });
        }
        // A group's manager may not remove the feed that it writes itself.
        if draft.is_group() && self.store.written_for(identity).is_ok_and(|own| own == feed) {
            return Err(Error::RemovesItself(identity).into());
        }
        let pin = self.pin(identity, feed, length)?;
        let plan = Plan::returning(pin.length());
        // Without a `length`, messages past the pin still count in a group if members have answered them: a manager
        // that was away must not erase what the others have read and answered meanwhile.
        let row =
            if draft.is_group() && length.is_none() { row.pinned_at_least(pin) } else { row.pinned(pin) };
        draft.put(row)?;
        Ok(plan.with([self.publish(&draft)?]))
    }

    /// Pins `feed` unless it has a pin, and makes a new own feed that takes its place. Returns the new feed.
    pub(crate) fn continue_feed(&self, identity: FeedId, feed: FeedId, name: &str) -> Decision<FeedId> {
        let mut draft = self.draft_even_if_revoked(identity)?;
        let record = self.store.require_record(feed)?;
        let row = match draft.roster.row(feed) {
            _ if draft.is_group() => return self.continue_in_group(draft, feed, name),
            Some(row) => row.clone(),
            None if record.is_own() => self.own_row(identity, feed)?,
            None => return Err(Error::NotMember { identity, member: feed.to_string() }.into()),
        };
        let was_active = row.pin().is_none();
        if was_active {
            draft.put(row.pinned(self.pin(identity, feed, None)?))?;
        }
        // A private feed is continued by a private feed.
        let read_key = record.read_key().map(|_| ReadKey::generate()).transpose().map_err(Error::System)?;
        let file = KeyFile::named(name, read_key)?;
        let row = row_of_new_feed(identity, &file).continuing(feed);
        // If `feed` was another device's, stop copying changes from earlier rosters: that device may have the key of
        // one.
        draft.roster.heeds_earlier &= record.is_own();
        // A row that names its node tells groups that the device is the same, and has only changed its key.
        // A fork may come from a copy of the whole device, which must not stay in those groups.
        let is_routine = was_active && record.is_own() && record.fork().is_none();
        let row = if is_routine { row.on_node(self.node_in_groups(identity)) } else { row };
        self.publish_with(draft, file, row)
    }

    /// Replaces `feed`, which must be one of the group manager's, by a new feed with the same owner, and returns the
    /// new feed. Pins every active feed of the manager, not only `feed`, since a restore may have lost the key of the
    /// newest one.
    fn continue_in_group(&self, mut draft: RosterDraft, feed: FeedId, label: &str) -> Decision<FeedId> {
        let group = draft.identity;
        let is_own = self.store.require_record(feed)?.group() == Some(group);
        // The manager's rows are the first one, those that continue another, and that of `feed` if it is written
        // here.
        let is_managers = |(number, row): &(usize, &Row)| {
            *number == 0 || row.continues().is_some() || is_own && row.feed() == feed
        };
        let managers_rows: Vec<Row> =
            draft.roster.rows().iter().enumerate().filter(is_managers).map(|(_, row)| row.clone()).collect();
        let continued_row =
            managers_rows.iter().find(|row| row.feed() == feed).ok_or(Error::OnlyByInvite(group))?;
        let introduction = Introduction {
            label: label.into(),
            identity: Some(continued_row.owner().map(|owner| owner.identity)),
        };
        for row in managers_rows.into_iter().filter(|row| row.pin().is_none()) {
            let pin = self.pin(group, row.feed(), None)?;
            // Members may have more of a feed that a lost copy of this home wrote, so past its pin, messages still
            // count if they were answered.
            let is_written_here = self.store.require_record(row.feed())?.is_own();
            draft.put(if is_written_here { row.pinned(pin) } else { row.pinned_at_least(pin) })?;
        }
        let (file, row) = self.new_member(group, &introduction)?;
        self.publish_with(draft, file, row.continuing(feed))
    }

    /// Makes a new own feed, and publishes the roster with its row.
    fn publish_with(&self, mut draft: RosterDraft, file: KeyFile, row: Row) -> Decision<FeedId> {
        draft.put(row)?;
        Ok(Plan::returning(file.key.id()).owning(file, None).with([self.publish(&draft)?]))
    }
}

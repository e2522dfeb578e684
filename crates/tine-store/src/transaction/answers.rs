//! Keeping the messages of a member that was shut out, as far as other members have answered them.
//!
//! Each message names how much of the other feeds its writer had. So all nodes that hold the same messages agree on
//! how much of a removed member's feed was answered, whatever the manager knew when it set the pin.
//!
//! A message *names* a feed by giving a length of it, and thereby *answers* the entries below that length. A member is
//! *shut out* once it is pinned or revoked.

use std::collections::BTreeSet;

use tine_feed::FeedId;
use tine_identity::group::{Entry, Parser};

use super::Transaction;
use crate::{
    Claim, Membership, NamedLengths, Record, Role, StoreError,
    view::{READ_SIZE, View},
};

/// A member's messages below this index count as answers. The limit keeps two members that are shut out from making
/// each other's messages count.
fn answers_below(member: &Membership) -> u64 {
    match member.row.pin() {
        Some(pin) => pin.length().min(member.readable()),
        None if member.is_revoked => 0,
        None => u64::MAX,
    }
}

/// The parts of a shut-out member's record that the group's answers depend on. If they change, the answers are counted
/// again.
fn shut_out_state(record: &Record, group: FeedId) -> Option<impl PartialEq> {
    let member = record.membership(group).filter(|member| !member.is_reader())?;
    Some((member.row.clone(), answers_below(member), record.disputed_from()))
}

impl Transaction<'_> {
    /// The group in which a record is a member's feed or its pinned branch, or was one.
    pub(super) fn group_of(&self, id: FeedId) -> Option<FeedId> {
        let is_group = |&identity: &FeedId| self.peek(identity, Record::is_group);
        self.peek(id, |record| record.group().or_else(|| record.member_of().find(is_group)))
    }

    /// Raises the answered length of each shut-out member that the `arrived` messages name. They have just been stored
    /// in record `id`.
    pub(super) fn note_answers(
        &mut self,
        group: FeedId,
        id: FeedId,
        arrived: &[(u64, Entry)],
    ) -> Result<(), StoreError> {
        let writer = self.peek(id, |record| Some(record.author()));
        let Some(writer) = writer.and_then(|writer| self.membership(group, writer)) else { return Ok(()) };
        let mut names = NamedLengths::default();
        for (_, entry) in arrived.iter().filter(|(index, _)| *index < answers_below(&writer)) {
            names.add(entry);
        }
        for (feed, length) in names.0 {
            // Skip the feeds that cannot be shut out, to save unpacking their records. A shut-out member's record is
            // either in this transaction or kept unpacked ("unusual").
            if self.records.contains_key(&feed) || self.consult(feed).record_if_unusual(feed).is_some() {
                self.set_answered(group, feed, length, false)?;
            }
        }
        Ok(())
    }

    /// Counts the answers anew in each group in which a member has been shut out, or a pin has moved.
    pub(super) fn settle_answers(&mut self) -> Result<(), StoreError> {
        let mut unsettled = BTreeSet::new();
        for record in self.records.values().flatten() {
            let old = self.before.get(&record.id);
            let has_changed = |&group: &FeedId| {
                shut_out_state(record, group) != old.and_then(|old| shut_out_state(old, group))
            };
            unsettled.extend(record.member_of().filter(has_changed));
        }
        unsettled.into_iter().try_for_each(|group| self.count_answers(group))
    }

    /// Works out, from the messages of all members, how much of each shut-out member's feed has been answered.
    fn count_answers(&mut self, group: FeedId) -> Result<(), StoreError> {
        let Some(identity) = self.peek(group, |root| root.identity().cloned()) else { return Ok(()) };
        if identity.group.is_none() {
            return Ok(());
        }
        let members = self.memberships(group, &identity);
        let mut names = NamedLengths::default();
        for member in &members {
            self.peek(member.source(), |record| {
                add_dropped_names(record, answers_below(member), &mut names);
                add_latest_names(View { tables: self.tables, record }, answers_below(member), &mut names);
            });
        }
        // Which messages of a revoked device count as answers is known only once it has a pin. Until then, the lengths
        // may be too low, and so must not lower any count.
        let is_complete = members.iter().all(|member| member.is_reader() || member.row.pin().is_some());
        for feed in members.iter().filter(|member| member.answered.is_some()).map(|member| member.row.feed())
        {
            self.set_answered(group, feed, names.0.get(&feed).copied().unwrap_or(0), is_complete)?;
        }
        Ok(())
    }

    /// Notes that a shut-out member's first `length` entries have been answered. The count falls only if `is_exact`. A
    /// member whose `answered` is `None` is left alone: it is active, or only its pin decides what counts.
    fn set_answered(
        &mut self,
        group: FeedId,
        feed: FeedId,
        length: u64,
        is_exact: bool,
    ) -> Result<(), StoreError> {
        let claim = self.peek(feed, |record| record.claim(group).cloned());
        let Some(Claim { settings, role: Role::Member(mut member), .. }) = claim else { return Ok(()) };
        // A message names only a length and not a branch, so it answers nothing past a fork.
        let length = self.peek(feed, Record::disputed_from).map_or(length, |fork| length.min(fork));
        if member.answered.is_some_and(|answered| answered < length || (is_exact && answered > length)) {
            member.answered = Some(length);
            self.claim(feed, Claim { identity: group, settings, role: Role::Member(member) })?;
        }
        Ok(())
    }
}

/// Adds what the dropped messages name, if all of them lie below `end`.
fn add_dropped_names(record: &Record, end: u64, names: &mut NamedLengths) {
    if let Some(state) = record.group_feed()
        && state.dropped.is_some_and(|newest| newest.length <= end)
    {
        names.extend(state.dropped_names.0.clone());
    }
}

/// Adds to `names` the lengths that the last held messages below `end` give for other feeds. Reading starts at the
/// grant of the last message. Earlier messages add nothing, since the first message after a grant names all feeds.
fn add_latest_names(view: View, end: u64, names: &mut NamedLengths) {
    let parser = Parser::new(view.record.author());
    let held = || view.record.log.held.iter().map(|run| run.start..run.end.min(end));
    let grant_of_message = |index: u64| match view.group_entry(index)? {
        Entry::Message(message) => Some(message.header().grant),
        Entry::Grant(_) => None,
    };
    let Some(grant) = held().rev().flat_map(Iterator::rev).find_map(grant_of_message) else { return };
    for mut run in held().map(|run| run.start.max(grant)..run.end) {
        while !run.is_empty() {
            // A damaged entry names nothing.
            let batch = view.entries(run.clone(), READ_SIZE).unwrap_or_default();
            let count = batch.len().max(1) as u64;
            for (index, bytes) in (run.start..).zip(batch.into_entries()) {
                if let Some(entry) = parser.parse(index, &bytes) {
                    names.add(&entry);
                }
            }
            run.start += count;
        }
    }
}

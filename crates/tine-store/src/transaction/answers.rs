//! Keeping the words of a member that was shut out, as far as the others have answered them.
//!
//! Each message names how much of the other feeds its writer had. So all nodes that hold the same messages agree on
//! how much of a removed member's feed was answered, whatever the manager knew when it set the pin.

use std::collections::BTreeMap;

use tine_feed::FeedId;
use tine_identity::group::{Entry, Parser};

use super::Transaction;
use crate::{Claim, FeedRecord, Identity, Membership, Role, StoreError, view::View};

const READ_SIZE: usize = 1 << 20;

/// The greatest length that some messages name of each feed.
#[derive(Default)]
struct Named(BTreeMap<FeedId, u64>);

impl Named {
    fn add(&mut self, entry: &Entry) {
        let Entry::Message(message) = entry else { return };
        for &(feed, length) in &message.header().named {
            let longest = self.0.entry(feed).or_default();
            *longest = length.max(*longest);
        }
    }
}

/// A member's messages below this index count as answers. Two who are shut out cannot keep each other heard.
fn answers_below(member: &Membership) -> u64 {
    match member.row.pin() {
        Some(pin) => pin.length().min(member.readable()),
        None if member.is_revoked => 0,
        None => u64::MAX,
    }
}

impl Transaction<'_> {
    /// The group in which a record is a member's feed or its pinned branch, or was one.
    pub(super) fn group_of(&self, id: FeedId) -> Option<FeedId> {
        let is_group = |&identity: &FeedId| self.peek(identity, FeedRecord::is_group);
        self.peek(id, |record| record.group.or_else(|| record.member_of().find(is_group)))
    }

    /// Takes in the entries that have just come to record `id` of a group's feed.
    pub(super) fn note_answers(
        &mut self,
        group: FeedId,
        id: FeedId,
        arrived: &[(u64, Entry)],
    ) -> Result<(), StoreError> {
        let writer = self.peek(id, |record| Some(record.author()));
        let Some(writer) = writer.and_then(|writer| self.membership(group, writer)) else { return Ok(()) };
        let mut named = Named::default();
        arrived
            .iter()
            .filter(|(index, _)| *index < answers_below(&writer))
            .for_each(|(_, entry)| named.add(entry));
        self.raise_answered(group, named)
    }

    /// Looks through what is held, once a member has been shut out.
    pub(super) fn find_answers(&mut self, group: FeedId, identity: &Identity) -> Result<(), StoreError> {
        let mut named = Named::default();
        for member in identity.members.iter().filter_map(|&feed| self.membership(group, feed)) {
            self.peek(member.source(), |record| {
                add_latest(View { tables: self.tables, record }, answers_below(&member), &mut named);
            });
        }
        self.raise_answered(group, named)
    }

    fn raise_answered(&mut self, group: FeedId, Named(named): Named) -> Result<(), StoreError> {
        for (feed, length) in named {
            // The record of an ordinary member is not worth unpacking.
            let is_unusual =
                self.records.contains_key(&feed) || self.committed.record_if_unusual(feed).is_some();
            let claim =
                if is_unusual { self.peek(feed, |record| record.claim(group).cloned()) } else { None };
            if let Some(Claim { wish, role: Role::Member(mut member), .. }) = claim
                && member.answered.is_some_and(|answered| answered < length)
            {
                member.answered = Some(length);
                self.claim(feed, Claim { identity: group, wish, role: Role::Member(member) })?;
            }
        }
        Ok(())
    }
}

/// Adds what the last messages below `end` name. The first message after a grant names all feeds, so it reads from there.
fn add_latest(view: View, end: u64, named: &mut Named) {
    let parser = Parser::new(view.record.author());
    let held = || view.record.held.iter().map(|run| run.start..run.end.min(end));
    let grant_of_message = |index: u64| match view.group_entry(index)? {
        Entry::Message(message) => Some(message.header().grant),
        Entry::Grant(_) => None,
    };
    let Some(grant) = held().rev().flat_map(Iterator::rev).find_map(grant_of_message) else { return };
    for mut run in held().map(|run| run.start.max(grant)..run.end) {
        while !run.is_empty() {
            // A damaged entry names nothing.
            let batch = view.entries(run.clone(), READ_SIZE).unwrap_or_default();
            let (start, count) = (run.start, batch.len().max(1) as u64);
            let entries = (start..).zip(batch.into_entries());
            entries
                .filter_map(|(index, entry)| parser.parse(index, &entry))
                .for_each(|entry| named.add(&entry));
            run.start += count;
        }
    }
}

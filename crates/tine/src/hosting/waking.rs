//! Which clients a message should wake. A host can tell a group's messages from its grants without any key.

use std::{collections::BTreeSet, ops::Range};

use tine_feed::{FeedId, PeerId};
use tine_identity::group::Entry;
use tine_store::{Reader, Record};

use crate::lookup::Lookup;

/// Among this many new entries of a feed, there is a message if there is any.
const ENTRIES_TO_LOOK_AT: usize = 64;

/// The clients that are to read a message among the new `entries` of `feed`: those that write another active feed of its
/// group, and are not devices of the message's own writer.
pub(crate) fn clients_to_wake(store: &Reader, feed: FeedId, entries: Range<u64>) -> BTreeSet<PeerId> {
    let Some(stored) = store.feed(feed) else { return BTreeSet::new() };
    let sender = stored.record();
    let group = store.group_of(sender).and_then(|id| Some((id, store.require_group(id).ok()?)));
    let Some((id, group)) = group else { return BTreeSet::new() };
    let is_active = |record: &Record| record.membership(id).is_some_and(|member| member.is_reader());
    let is_message = |index| matches!(stored.group_entry(index), Some(Entry::Message(_)));
    if !is_active(sender) || !entries.rev().take(ENTRIES_TO_LOOK_AT).any(is_message) {
        return BTreeSet::new();
    }
    // Anybody can name an identity in a row, so only one that lists the device counts.
    let person = |record: &Record| {
        let member = record.membership(id).filter(|member| member.is_vouched_for)?;
        Some(member.row.owner()?.identity)
    };
    let is_same_person = |record: &Record| person(sender).is_some() && person(sender) == person(record);
    let members = group.members.iter().filter_map(|&member| store.record(member));
    let readers = members.filter(|member| is_active(member) && !is_same_person(member));
    let clients: BTreeSet<PeerId> = readers.flat_map(|member| writers(&member)).collect();
    &clients - &writers(sender)
}

fn writers(record: &Record) -> BTreeSet<PeerId> {
    let shares = record.hosting().into_iter().flat_map(|hosting| &hosting.shares);
    shares.filter(|share| share.is_writer).map(|share| share.client).collect()
}

//! Which members of a group hold this node's messages, and can open them.

use std::ops::Range;

use tine_feed::FeedId;
use tine_identity::{
    Row,
    group::{Entry, Grant},
};
use tine_proto::Indices;
use tine_store::{Reader, StoredFeed};
use tine_sync::FeedReport;

use crate::{Delivery, Error, Recipient, lookup::Lookup, reading::FeedView};

/// How many of a member's newest entries, and how many bytes of them, are searched for signs that it holds our entries.
const SEARCHED_ENTRIES: usize = 256;
const SEARCHED_SIZE: usize = 1 << 20;

/// For each other reader in `group`, the entries of our `feed` that it holds and can open. It holds those that its
/// node has confirmed in `report`, and those that its own messages name.
pub(crate) fn delivery(
    store: &Reader,
    group: FeedId,
    feed: FeedId,
    report: &FeedReport,
) -> Result<Delivery, Error> {
    let identity = store.require_group(group)?;
    let own = store.require_feed(feed)?;
    let has_history = identity.group.as_ref().is_some_and(|group| group.has_history);
    let grants = grants_of(&own);
    let mut members = Vec::new();
    for &id in identity.members.iter().filter(|id| !identity.own.contains(id)) {
        let record = store.require_record(id)?;
        let Some(member) = record.membership(group).filter(|membership| membership.is_reader()) else {
            continue;
        };
        let peer = report.peers.iter().find(|peer| Some(peer.peer) == member.row.node());
        let confirmed = peer.map(|peer| peer.delivered.clone()).unwrap_or_default();
        let has_unconfirmed = confirmed.gaps(&(0..own.record().length())).next().is_some();
        // Each message names how much of the other feeds its writer had. Those are searched only if there is a need.
        let rows = rows_of_device(store, group, &identity.members, &member.row);
        let mut named = Indices::new();
        for row in &rows {
            if has_unconfirmed && !named.contains(&0) {
                named.extend(named_by(&FeedView::of(store, row.feed(), Some(group))?, feed));
            }
        }
        // A message names only a length of our feed, and does not say on which branch.
        if let Some(start) = own.record().disputed_from() {
            named.remove(start..u64::MAX);
        }

        let device_keys: Vec<[u8; 32]> = rows.iter().map(Row::device_key).collect();
        // The grants come newest first. With history, the key of a later grant also opens the one before it.
        let (mut readable, mut has_later_key) = (Indices::new(), false);
        for (grant, entries) in &grants {
            // A writer names only those entries whose grant it has.
            let has_grant = confirmed.contains(&entries.start) || named.overlaps(entries);
            let has_key = has_grant && (device_keys.iter().any(|key| grant.is_for(key)) || has_later_key);
            if has_key {
                let held = confirmed.overlapping(entries).chain(named.overlapping(entries));
                readable.extend(held.map(|run| run.start.max(entries.start)..run.end.min(entries.end)));
            }
            has_later_key = has_key && has_history;
        }
        let connected = peer.is_some_and(|peer| peer.connected);
        members.push(Recipient { id, label: member.row.label().into(), connected, readable });
    }
    let is_grant = |index: u64| grants.iter().any(|(grant, _)| grant.index() == index);
    let last_message = (0..FeedView::of(store, feed, Some(group))?.length).rfind(|&index| !is_grant(index));
    Ok(Delivery { feed, last_message, members })
}

/// A member's row, and then the earlier rows of its node, newest first: those from before it changed its key or joined
/// again. The node keeps the keys of them all.
fn rows_of_device(store: &Reader, group: FeedId, members: &[FeedId], row: &Row) -> Vec<Row> {
    let earlier_feeds = members.iter().rev().skip_while(|&&feed| feed != row.feed()).skip(1);
    // The record of a pinned feed is never packed, so this passes over the active members cheaply.
    let pinned_row = |&feed: &FeedId| Some(store.record_if_unusual(feed)?.membership(group)?.row.clone());
    let is_of_device = |earlier: &Row| earlier.node().is_some() && earlier.node() == row.node();
    [row.clone()].into_iter().chain(earlier_feeds.filter_map(pinned_row).filter(is_of_device)).collect()
}

/// The grants of a feed, newest first, each with the entries from it up to the next.
fn grants_of(stored: &StoredFeed) -> Vec<(Grant, Range<u64>)> {
    let record = stored.record();
    let grant_of_newest_held =
        record.log.held.last().and_then(|run| stored.group_entry(run.end - 1)).map(|entry| entry.grant());
    // The newest grant is that of the newest entry, which may be held or may have been dropped.
    let mut next = grant_of_newest_held.max(record.dropped().map(|dropped| dropped.grant));
    let mut end = record.length();
    let mut grants = Vec::new();
    while let Some(index) = next.filter(|&index| index < end)
        && let Some(Entry::Grant(grant)) = stored.group_entry(index)
    {
        next = grant.terms().previous;
        grants.push((grant, index..end));
        end = index;
    }
    grants
}

/// The entries of `feed` that a member's newest messages say it had. The search goes from the newest back, and stops at
/// its limits or once a message names all from entry 0 on.
fn named_by(FeedView { stored, readable, .. }: &FeedView, feed: FeedId) -> Indices {
    let record = stored.record();
    let mut named = Indices::new();
    let mut size = 0;
    let held = record
        .log
        .held
        .overlapping(0..*readable)
        .rev()
        .flat_map(|run| (run.start..run.end.min(*readable)).rev());
    for index in held.take(SEARCHED_ENTRIES) {
        if let Some(Entry::Message(message)) = stored.group_entry(index) {
            named.extend(message.header().had_of(feed).filter(|had| !had.is_empty()));
        }
        size += stored.entry_size(index).unwrap_or(0);
        if size > SEARCHED_SIZE || named.contains(&0) {
            break;
        }
    }
    named
}

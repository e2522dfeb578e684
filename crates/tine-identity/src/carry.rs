//! The rows that a recovery carries over. The last roster may be a thief's, so older ones count too.

use std::{cmp::Reverse, collections::HashMap};

use bytes::Bytes;
use tine_feed::FeedId;

use crate::{Kind, Roster, Row};

/// The first roster after a recovery.
#[derive(Debug)]
pub struct Carried {
    /// Every row that the old entries have, as it last stood.
    pub roster: Roster,
    /// The feeds that the last entry had left out.
    pub restored: Vec<FeedId>,
    /// The feeds whose pin was moved or taken away after it was first set, each with the length of that first pin.
    pub repinned: Vec<(FeedId, u64)>,
}

impl Carried {
    /// Collects the rows from the entries of earlier rosters, oldest first. `None` if none of them is valid.
    ///
    /// A lost device cannot consent again, so a row that a thief has dropped is put back. If there are too
    /// many rows, the oldest stay.
    pub fn over(identity: FeedId, entries: impl IntoIterator<Item = Bytes>) -> Option<Self> {
        let mut feeds_oldest_first = Vec::new();
        let mut latest_rows = HashMap::<FeedId, Row>::new();
        let mut changed_pins = HashMap::new();
        let mut last_roster = None;
        for entry in entries {
            let is_known = |row: &Row| latest_rows.get(&row.feed()) == Some(row);
            let Ok(roster) = Roster::verify(identity, &entry, is_known) else { continue };
            for row in roster.rows() {
                let Some(old) = latest_rows.insert(row.feed(), row.clone()) else {
                    feeds_oldest_first.push(row.feed());
                    continue;
                };
                if let Some(old_pin) = old.pin()
                    && row.pin() != Some(old_pin)
                {
                    changed_pins.entry(row.feed()).or_insert(old_pin.length());
                }
            }
            last_roster = Some(roster);
        }
        let last_roster = last_roster?;
        let mut roster = Roster::of_kind(identity, last_roster.kind());
        roster.heeds_earlier = true;
        for row in feeds_oldest_first.iter().filter_map(|feed| latest_rows.remove(feed)) {
            // A row for which the roster has no room is left out.
            _ = roster.put(row);
        }
        // The entry has a limit in bytes too.
        while roster.encode().is_err() {
            roster.drop_newest_row();
        }
        let feeds = || roster.rows().iter().map(Row::feed);
        let restored = feeds().filter(|&feed| last_roster.row(feed).is_none()).collect();
        let repinned = feeds().filter_map(|feed| Some((feed, *changed_pins.get(&feed)?))).collect();
        Some(Self { roster, restored, repinned })
    }
}

impl Roster {
    /// Whether an `earlier` roster has rows that [`take_up`](Self::take_up) must look into.
    pub fn may_have_missed(&self, earlier: &Self) -> bool {
        earlier.rows().iter().any(|row| self.could_take(row))
    }

    /// Copies the joins and revocations that the recovery missed from an earlier roster. The rows of `own_feeds` stay.
    /// `our_entries` are those that were published after that roster, or since it has parted from ours, and `their_entries` are its own, each oldest first.
    ///
    /// If those are of another branch than the one that is stored, `parting` has the stored entries after which the two
    /// may have parted. A row that one of them has is no change of the other branch.
    pub fn take_up(
        &mut self,
        our_entries: &[Self],
        their_entries: &[Self],
        parting: Option<&[Self]>,
        own_feeds: &[FeedId],
    ) {
        let Some(their_last) = their_entries.last() else { return };
        for row in their_last.rows() {
            let feed = row.feed();
            let is_inherited =
                || self.row(feed).is_some() && rows_of(feed, parting.unwrap_or_default()).contains(&row);
            if own_feeds.contains(&feed) || !self.could_take(row) || is_inherited() {
                continue;
            }
            let ours = rows_of(feed, our_entries.iter().chain([&*self]));
            // A group's manager goes on taking up after its own removals, which look the same as those that it has copied.
            let would_loosen = matches!(ours[..], [_, .., present] if is_stricter(present, row, true));
            if has_replaced_pin(&ours, row) || would_loosen && self.kind() != Kind::Person {
                continue;
            }
            let is_new_and_stricter = || {
                !ours.contains(&row)
                    && ours.last().is_none_or(|present| is_stricter(row, present, parting.is_some()))
            };
            if is_behind(&ours, &rows_of(feed, their_entries)) || is_new_and_stricter() {
                _ = self.put(row.clone());
            }
        }
    }

    /// Whether `row` is new, or differs from ours and may replace it. In a group only a pinned row may, since a
    /// group never takes a feed back.
    fn could_take(&self, row: &Row) -> bool {
        let may_replace = row.pin().is_some() || self.kind() == Kind::Person;
        self.row(row.feed()).is_none_or(|ours| ours != row && may_replace)
    }
}

/// The rows that a feed has had in these entries, once for each change.
fn rows_of<'a>(feed: FeedId, entries: impl IntoIterator<Item = &'a Roster>) -> Vec<&'a Row> {
    let mut rows: Vec<&Row> = entries.into_iter().filter_map(|entry| entry.row(feed)).collect();
    rows.dedup();
    rows
}

/// Whether the rows that a feed has had in an earlier roster include all of `ours`, in the same order.
fn is_behind(ours: &[&Row], theirs: &[&Row]) -> bool {
    let mut their_rows = theirs.iter();
    ours.iter().all(|row| their_rows.any(|other| other == row))
}

/// Whether `row` has a pin that we have had, and have replaced by another. That may have been our own decision.
fn has_replaced_pin(ours: &[&Row], row: &Row) -> bool {
    let terms = |row: &Row| Some((row.pin()?.length(), row.keeps_answered()));
    let Some((present, earlier)) = ours.split_last() else { return false };
    let are_other_pins = terms(present).zip(terms(row)).is_some_and(|(ours, theirs)| ours != theirs);
    are_other_pins && earlier.iter().any(|old| terms(old) == terms(row))
}

/// Any pin is stricter than none, and an exact pin than one past which answered messages still count. If the rows are
/// `of_two_branches`, so that neither is known to be the later, the shorter of two exact pins is the stricter.
fn is_stricter(row: &Row, other: &Row, of_two_branches: bool) -> bool {
    let strictness = |row: &Row| match row.pin() {
        None => (0, Reverse(0)),
        Some(_) if row.keeps_answered() => (1, Reverse(0)),
        Some(pin) => (2, Reverse(if of_two_branches { pin.length() } else { 0 })),
    };
    strictness(row) > strictness(other)
}

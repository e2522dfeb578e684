//! The rows that a recovery carries over. The last roster may be a thief's, so older ones count too.

use std::collections::HashMap;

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
    /// From the entries of earlier rosters, oldest first. `None` if none of them is valid.
    ///
    /// A lost device cannot consent again, so a row that a thief has dropped is put back. If there are too
    /// many rows, the oldest stay.
    pub fn over(identity: FeedId, entries: impl IntoIterator<Item = Bytes>) -> Option<Self> {
        let (mut order, mut latest) = (Vec::new(), HashMap::<FeedId, Row>::new());
        let (mut last, mut changed) = (None, HashMap::new());
        for entry in entries {
            let is_known = |row: &Row| latest.get(&row.feed()) == Some(row);
            let Ok(roster) = Roster::verify(identity, &entry, is_known) else { continue };
            for row in roster.rows() {
                match latest.insert(row.feed(), row.clone()) {
                    None => order.push(row.feed()),
                    Some(ref old) if let Some(pin) = old.pin().filter(|&pin| Some(pin) != row.pin()) => {
                        changed.entry(row.feed()).or_insert(pin.length());
                    }
                    Some(_) => {}
                }
            }
            last = Some(roster);
        }
        let last = last?;
        let mut roster = Roster::of_kind(identity, last.kind());
        roster.heeds_earlier = true;
        for row in order.iter().filter_map(|feed| latest.remove(feed)) {
            _ = roster.put(row);
        }
        while roster.encode().is_err() {
            roster.drop_newest_row();
        }
        let feeds = || roster.rows().iter().map(Row::feed);
        let restored = feeds().filter(|&feed| last.row(feed).is_none()).collect();
        let repinned = feeds().filter_map(|feed| Some((feed, *changed.get(&feed)?))).collect();
        Some(Self { roster, restored, repinned })
    }
}

impl Roster {
    /// Whether an `earlier` roster has rows that [`take_up`](Self::take_up) must look into.
    pub fn may_have_missed(&self, earlier: &Self) -> bool {
        earlier.rows().iter().any(|row| self.could_take(row))
    }

    /// Takes up what an earlier roster has decided, and the recovery has missed. The rows of `own` feeds stay.
    ///
    /// `ours` are this roster's published entries, and `theirs` those of the earlier one, each oldest first.
    pub fn take_up(&mut self, ours: &[Self], theirs: &[Self], own: &[FeedId]) {
        for row in theirs.last().iter().flat_map(|last| last.rows()) {
            if own.contains(&row.feed()) || !self.could_take(row) {
                continue;
            }
            let our_rows = rows_of(row.feed(), ours.iter().chain([&*self]));
            if is_news(&our_rows, &rows_of(row.feed(), theirs)) {
                _ = self.put(row.clone());
            }
        }
    }

    /// A group never takes a feed back.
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

/// Whether the last of `theirs` is to replace the last of `ours`. Both are the rows that one feed has had.
fn is_news(ours: &[&Row], theirs: &[&Row]) -> bool {
    let mut rest = theirs.iter();
    let is_behind = ours.iter().all(|row| rest.any(|other| other == row));
    // If both have decided, a removal beats none, and a length that was given beats one that was not.
    let firmness = |row: &&Row| row.pin().map(|_| !row.keeps_answered());
    is_behind || theirs.last().and_then(firmness) > ours.iter().filter_map(firmness).max()
}

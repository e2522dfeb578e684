//! The rows that a recovery carries over. The last roster may be a thief's, so older ones count too.

use std::collections::HashMap;

use bytes::Bytes;
use tine_feed::FeedId;

use crate::{Roster, Row};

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
    /// Takes up the joins and revocations of an `earlier` roster that the recovery had missed, and says whether there
    /// were any. The feeds that are `decided` stay as they are.
    pub fn take_up(&mut self, earlier: &Self, decided: impl Fn(FeedId) -> bool) -> bool {
        let mut has_changed = false;
        for row in earlier.rows().iter().filter(|row| !decided(row.feed())) {
            let is_news = self.row(row.feed()).is_none_or(|ours| ours.pin().is_none() && row.pin().is_some());
            has_changed |= is_news && self.put(row.clone()).is_ok();
        }
        has_changed
    }
}

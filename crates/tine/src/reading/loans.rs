//! Entries that were cleared here, and that peers lend to one reader. They are verified, and never stored.
//!
//! A reader that meets a cleared entry notes it as [wanted](Wanted). The driver asks peers, and puts what they send here.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use tine_feed::{
    FeedId, ProvenEntries,
    tree::{Labels, Tile, Vertex, cover},
};
use tine_store::{Record, StoredFeed};

use super::missing::Missing;

/// The most entries that are asked for at once.
const MAX_LOAN_LENGTH: u64 = 4096;

#[derive(Default)]
pub(crate) struct Loans {
    /// The last loan for each record.
    lent: BTreeMap<FeedId, Loan>,
    /// The entries that no peer would lend. A live reader has those fetched and stored, whenever a peer comes.
    refused: BTreeSet<Missing>,
    /// What the last step has found lacking.
    pub(crate) wanted: Vec<Wanted>,
}

struct Loan {
    /// The record against which the entries were verified.
    record: Arc<Record>,
    start: u64,
    entries: Vec<Bytes>,
}

/// A request for some cleared entries, from the missing one on.
pub(crate) struct Wanted {
    pub(crate) missing: Missing,
    pub(crate) range: Range<u64>,
    /// The subtree that holds them, and against whose label they are verified.
    pub(crate) anchor: Tile,
    record: Arc<Record>,
}

impl Loans {
    /// The lent entries at the start of `range`, if there are any.
    pub(super) fn get(&self, record: &Record, range: Range<u64>) -> Option<&[Bytes]> {
        let loan = self.lent.get(&record.id).filter(|loan| loan.record.is_same_copy(record))?;
        let rest = loan.entries.get(usize::try_from(range.start.checked_sub(loan.start)?).ok()?..)?;
        let count = rest.len().min(usize::try_from(range.end - range.start).unwrap_or(usize::MAX));
        if count > 0 { Some(&rest[..count]) } else { None }
    }

    /// Notes that the cleared entries from `missing` up to `end` are wanted. Gives `false` if they cannot be borrowed,
    /// since peers have refused, or the labels to verify them are gone.
    pub(super) fn want(&mut self, stored: &StoredFeed, missing: Missing, end: u64) -> bool {
        let end = end.min(missing.index.saturating_add(MAX_LOAN_LENGTH));
        let Some(subtree) = cover(missing.index..end).next() else { return false };
        if self.refused.contains(&missing) {
            return false;
        }
        let ancestors = (subtree.height()..).map_while(|height| Vertex::above(missing.index, height));
        let anchor = ancestors
            .take_while(|vertex| vertex.end() <= stored.record().length())
            .find_map(|vertex| Some(Tile { vertex, label: stored.label(vertex)? }));
        let Some(anchor) = anchor else { return false };
        if self.wanted.iter().all(|wanted| wanted.missing != missing) {
            self.wanted.push(Wanted {
                missing,
                range: subtree.range(),
                anchor,
                record: stored.record().clone(),
            });
        }
        true
    }

    /// Takes the entries that a peer has sent for `wanted`.
    pub(crate) fn lend(&mut self, wanted: Wanted, entries: &ProvenEntries) {
        let (start, entries) = (entries.range().start, entries.batch().clone().into_entries().collect());
        self.lent.insert(wanted.missing.record, Loan { record: wanted.record, start, entries });
    }

    pub(crate) fn refuse(&mut self, missing: Missing) {
        self.refused.insert(missing);
    }
}

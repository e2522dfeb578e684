//! Fetching for pins: finding the entries that only a second record could take, and filling a second record.

use std::ops::Range;

use tine_feed::{ProvenEntries, tree::Labels};
use tine_proto::Indices;
use tine_store::{Membership, Record, StoredFeed};

use super::{
    Fetcher,
    requests::anchor,
    runs::{Order, find_outside},
};
use crate::{
    context::Context,
    feed::{history::History, remote::Remote},
    limits::REPLY_SIZE,
    quota::MIN_CHARGE,
};

impl Fetcher {
    /// The first entry below the pin of `member` that a peer has `offered` and that we need: either a reader waits for
    /// it, or the mode wants it and it is neither held nor cleared. Of the entries in the feed's own record, only the
    /// first `member.trusted` count as held, since later ones may be on another branch than the pin.
    pub(in crate::feed) fn first_lacking(
        &self,
        record: &Record,
        member: &Membership,
        offered: &Indices,
    ) -> Option<u64> {
        let length = member.row.pin()?.length();
        let mut held_and_trusted = record.log.held.clone();
        held_and_trusted.remove(member.trusted..u64::MAX);
        let on_offer =
            |gap: Range<u64>| offered.overlapping(&gap).next().map(|run| run.start.max(gap.start)..gap.end);
        let by_mode = find_outside(
            &[&held_and_trusted, &record.log.cleared],
            record.wanted(length),
            Order::OldestFirst,
            &on_offer,
        );
        let demanded = self.demanded().filter(|index| *index < length && offered.contains(index));
        demanded.chain(by_mode.map(|run| run.start)).min()
    }

    /// Whether an entry is on its way.
    pub(in crate::feed) fn is_getting(&self, index: u64) -> bool {
        [&self.requested, &self.in_parts, &self.arriving].iter().any(|set| set.contains(&index))
    }

    /// Copies the next entries that a second record shares with the feed's own record. Returns whether a copy is on
    /// its way to disk.
    ///
    /// The feed's own record is treated as the peer `own`, which declines the entries that it cannot prove.
    pub(in crate::feed) fn copy_shared(
        &mut self,
        cx: &mut Context,
        history: &History,
        own: &mut Remote,
    ) -> bool {
        let Some(branch) = history.record().as_branch() else { return false };
        let Some(stored) = cx.store.feed(branch.feed) else { return false };
        own.held = stored.record().log.held.clone();
        // Try one run after another, until a shared entry is on its way to disk.
        while self.arriving.first().is_none_or(|run| run.start >= branch.shared) {
            let affordable = self.wanted_runs(cx, history, own, branch.shared).find_map(|run| {
                let entry_size = self.entry_size.unwrap_or(0).max(MIN_CHARGE);
                let count =
                    self.affordable(cx, history, &run, entry_size).min(REPLY_SIZE as u64 / entry_size + 1);
                Some(run.take(count)).filter(|range| !range.is_empty())
            });
            let Some(range) = affordable else { return false };
            if cx.writes.paused {
                return false;
            }
            match prove(cx, history, &stored, range.clone(), branch.shared) {
                Some(entries) => self.keep(cx, history, entries),
                None => own.declined.insert(range.clone()),
            }
            // Give up on a range that was not kept, unless a smaller part of it is to be tried.
            if !self.arriving.overlaps(&range) && self.oversized.most_per_request.is_none() {
                own.declined.insert(range);
            }
        }
        true
    }
}

/// Reads the start of `range` from `own`, the feed's own record, and proves it under an anchor that the second record
/// has too. The anchor lies within the first `shared_length` entries, which both branches have.
fn prove(
    cx: &Context,
    history: &History,
    own: &StoredFeed,
    range: Range<u64>,
    shared_length: u64,
) -> Option<ProvenEntries> {
    let anchor = anchor(cx, history, &range, shared_length)
        .filter(|tile| own.label(tile.vertex) == Some(tile.label))?;
    let batch = own.entries(range.start..range.end.min(anchor.vertex.end()), REPLY_SIZE).ok()?;
    let proof = own.range_proof(anchor.vertex, range.start..range.start + batch.len() as u64)?;
    ProvenEntries::verify(anchor, range.start, batch, &proof).ok()
}

//! The arithmetic of making room: how large the entries were that did not fit, and which to drop.

use std::{collections::BTreeMap, ops::Range};

use tine_feed::FeedId;
use tine_identity::group::Parser;
use tine_proto::Indices;
use tine_store::StoreError;

use crate::{context::Context, limits::REPLY_SIZE, quota::MIN_CHARGE};

/// How many entries that exceed a whole quota are passed over. Each costs a download to find.
const MAX_PASSED_OVER: usize = 8;
/// The most that one reply evicts to bring a feed down to a quota that was lowered.
const MAX_EXCESS: u64 = 16 << 20;

/// What has been learned from entries that did not fit.
#[derive(Default, PartialEq)]
pub(super) struct Oversized {
    /// The size of single entries, by index.
    sizes: BTreeMap<u64, u64>,
    /// A limit on the entries in one request. It halves with each reply that did not fit, until a single entry is to
    /// blame.
    pub(super) most_per_request: Option<u64>,
    /// Whether a size has been learned that the store does not have.
    is_unsaved: bool,
}

impl Oversized {
    /// Starts from the sizes that were stored.
    pub(super) fn stored(sizes: BTreeMap<u64, u64>) -> Self {
        Self { sizes, ..Self::default() }
    }

    /// The sizes to store, if any is new. Of many, the first and the last few are enough, since fetching stops at one end.
    pub(super) fn take_unsaved(&mut self) -> Option<BTreeMap<u64, u64>> {
        if !std::mem::take(&mut self.is_unsaved) {
            return None;
        }
        let most = MAX_PASSED_OVER + 1;
        let ends = self.sizes.iter().take(most).chain(self.sizes.iter().rev().take(most));
        Some(ends.map(|(&index, &size)| (index, size)).collect())
    }

    /// Notes that the entries in `range`, of `size` bytes in all, did not fit. Several entries halve the next
    /// request; a single one has its size remembered.
    pub(super) fn note(&mut self, range: Range<u64>, size: u64) {
        let count = range.end - range.start;
        self.most_per_request = (count > 1).then_some(count / 2);
        if count == 1 {
            self.is_unsaved |= self.sizes.insert(range.start, size) != Some(size);
        }
    }

    pub(super) fn size_of(&self, index: u64) -> Option<u64> {
        self.sizes.get(&index).copied()
    }

    /// The last entry in `range` that has not fitted before.
    pub(super) fn last_in(&self, range: Range<u64>) -> Option<u64> {
        self.sizes.range(range).next_back().map(|(&index, _)| index)
    }

    /// The entries in `range` that are known to be larger than `capacity`.
    pub(super) fn larger_than(&self, capacity: u64, range: Range<u64>) -> Indices {
        let too_large = self.sizes.range(range).filter(|(_, size)| **size > capacity);
        too_large.take(MAX_PASSED_OVER).map(|(&index, _)| index..index + 1).collect()
    }

    pub(super) fn retain(&mut self, mut is_wanted: impl FnMut(u64) -> bool) {
        self.sizes.retain(|&index, _| is_wanted(index));
        self.is_unsaved &= !self.sizes.is_empty();
    }
}

/// The entries to drop.
#[derive(Default)]
pub(super) struct Eviction {
    pub(super) runs: Vec<Range<u64>>,
    /// How many bytes of the quota the entries free, and how many of those their files do.
    pub(super) freed: u64,
    pub(super) freed_by_files: u64,
    /// The size of the newest dropped entry, and of the largest.
    pub(super) last_size: u64,
    pub(super) largest_size: u64,
}

impl Eviction {
    /// Chooses the oldest of `candidates` that free `needed` bytes. If there are enough, they also free `excess`, the
    /// bytes by which the feed is over its quota already. `None` if they cannot free `needed`. Damaged entries are
    /// dropped too, and count as freeing nothing.
    ///
    /// In a group, the grant that the remaining messages need stays. The grant *in force* at an entry is the one that
    /// a message needs, or the entry itself if it is a grant.
    pub(super) fn plan(
        cx: &Context,
        feed: FeedId,
        candidates: Indices,
        needed: u64,
        excess: u64,
    ) -> Option<Self> {
        let (store, stored) = (&cx.store, cx.store.feed(feed)?);
        let record = stored.record();
        let group_parser = store.group_of(record).map(|_| Parser::new(record.author()));
        // The index and size of the last grant that was passed. It counts as freed only once a later grant is in
        // force.
        let mut last_grant: Option<(u64, u64)> = None;
        // A feed of tiny entries is charged by their number, not by their bytes.
        let is_charged_by_count = record.log.bytes < record.held_count().saturating_mul(MIN_CHARGE);
        // After a fork, another branch may keep a file. A file that is being dropped already has its room spoken for.
        let counts_files =
            record.is_feed() && record.fork().is_none() && !cx.ledger.is_making_room_for_files();
        let mut eviction = Self::default();
        let mut dropped = Indices::new();
        let goal = needed + excess.min(MAX_EXCESS);
        for Range { start, end } in candidates {
            let mut next_index = start;
            while next_index < end && eviction.freed < goal {
                let size = (goal - eviction.freed).min(REPLY_SIZE as u64) as usize;
                let batch = match stored.entries(next_index..end, size) {
                    Ok(batch) if !batch.is_empty() => batch,
                    Err(StoreError::DamagedEntry(_)) => {
                        next_index += 1;
                        continue;
                    }
                    _ => return None,
                };
                let has_files =
                    counts_files && cx.used_by_files(feed, next_index..next_index + batch.len() as u64) > 0;
                for entry in batch.into_entries() {
                    if eviction.freed >= goal {
                        break;
                    }
                    let size = if is_charged_by_count { MIN_CHARGE } else { entry.len() as u64 };
                    let grant_in_force = group_parser
                        .and_then(|parser| parser.parse(next_index, &entry))
                        .map(|parsed| parsed.grant());
                    if let Some((_, grant_size)) =
                        last_grant.take_if(|(index, _)| Some(*index) < grant_in_force)
                    {
                        eviction.freed += grant_size;
                    }
                    if grant_in_force == Some(next_index) {
                        last_grant = Some((next_index, size));
                    } else {
                        eviction.last_size = size;
                        eviction.largest_size = eviction.largest_size.max(size);
                        eviction.freed += size;
                    }
                    if has_files {
                        let of_file = cx.used_by_files(feed, next_index..next_index + 1);
                        eviction.freed += of_file;
                        eviction.freed_by_files += of_file;
                    }
                    next_index += 1;
                }
            }
            if start < next_index {
                dropped.insert(start..next_index);
            }
        }
        // The last grant goes too, unless the messages after the dropped ones need it.
        if let Some((index, size)) = last_grant
            && let Some(end) = dropped.last().map(|run| run.end)
        {
            if stored.grant_needed_from(end) > Some(index) {
                eviction.freed += size;
            } else {
                dropped.remove(index..index + 1);
            }
        }
        eviction.runs = dropped.into_iter().collect();
        (eviction.freed >= needed).then_some(eviction)
    }
}

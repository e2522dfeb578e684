//! Verified changes on their way to disk: one batch in flight, and the next one filling.

use std::collections::BTreeSet;

use tine_feed::FeedId;
use tine_store::{Change, Op, Refusal};

use crate::limits::WRITE_BACKLOG;

/// A local append waits for the commit ahead of it, so commits stay short.
const BATCH_WEIGHT: usize = 2 << 20;
/// Room in a full batch for the small changes of other feeds, so that a clone does not delay them.
const OVERTAKING_WEIGHT: usize = 256 << 10;

#[derive(Default)]
pub(crate) struct Writes {
    queue: Vec<(FeedId, Change)>,
    /// The feed of each change that the driver has taken.
    in_flight: Vec<FeedId>,
    in_flight_weight: usize,
    weight: usize,
    pub(crate) paused: bool,
}

/// What became of one feed's changes in a batch.
#[derive(Clone, Copy)]
pub(crate) enum WriteOutcome {
    /// All that was verified is on disk.
    Stored,
    /// Some change was not stored, so the feed must forget what it concluded from that change.
    Lost {
        /// Whether later changes of the feed are still on their way.
        has_more: bool,
    },
}

impl WriteOutcome {
    /// Whether nothing more of the feed is on its way to disk.
    pub(crate) fn is_final(&self) -> bool {
        !matches!(self, Self::Lost { has_more: true })
    }
}

impl Writes {
    pub(crate) fn push(&mut self, feed: FeedId, op: impl Into<Op>) {
        self.push_change(feed, Change::new(feed, op));
    }

    /// Queues any change in the order of those of `feed`.
    pub(crate) fn push_change(&mut self, feed: FeedId, change: Change) {
        self.weight += change.weight();
        self.queue.push((feed, change));
    }

    /// The memory that unwritten changes hold.
    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    pub(crate) fn has_room(&self) -> bool {
        !self.paused && self.weight < WRITE_BACKLOG
    }

    /// The next batch, unless one is in flight. Once the batch is full, small changes may still overtake those of
    /// other feeds. The changes of one feed always keep their order.
    pub(crate) fn take(&mut self) -> Option<Vec<Change>> {
        if !self.in_flight.is_empty() || self.queue.is_empty() || self.paused {
            return None;
        }
        let mut batch = Vec::new();
        let mut overtaken = BTreeSet::new();
        let mut spare = OVERTAKING_WEIGHT;
        for (feed, change) in std::mem::take(&mut self.queue) {
            let weight = change.weight();
            if self.in_flight_weight >= BATCH_WEIGHT {
                if weight > spare || overtaken.contains(&feed) {
                    overtaken.insert(feed);
                    self.queue.push((feed, change));
                    continue;
                }
                spare -= weight;
            }
            self.in_flight_weight += weight;
            self.in_flight.push(feed);
            batch.push(change);
        }
        Some(batch)
    }

    /// All that has not been taken, for a node that is about to stop.
    pub(crate) fn take_the_rest(&mut self) -> Vec<Change> {
        self.weight = self.in_flight_weight;
        self.queue.drain(..).map(|(_, change)| change).collect()
    }

    /// Ends the batch in flight, and gives the outcome for each of its feeds. A feed that lost nothing and has more
    /// changes queued is left out. `outcomes` has one result for each change, and a change without one counts as lost.
    pub(crate) fn finish(&mut self, outcomes: &[Result<u64, Refusal>]) -> Vec<(FeedId, WriteOutcome)> {
        self.weight -= std::mem::take(&mut self.in_flight_weight);
        let batch = std::mem::take(&mut self.in_flight);
        let failed = |position: usize| outcomes.get(position).is_none_or(Result::is_err);
        let lost: BTreeSet<FeedId> = (0..batch.len()).filter(|&at| failed(at)).map(|at| batch[at]).collect();
        let mut stored: BTreeSet<FeedId> = batch.into_iter().filter(|feed| !lost.contains(feed)).collect();
        for (feed, _) in &self.queue {
            stored.remove(feed);
        }
        let stored = stored.into_iter().map(|feed| (feed, WriteOutcome::Stored));
        let has_more = |feed: FeedId| self.queue.iter().any(|(queued, _)| *queued == feed);
        stored
            .chain(lost.into_iter().map(|feed| (feed, WriteOutcome::Lost { has_more: has_more(feed) })))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use tine_feed::{AuthorKey, Batch};
    use tine_store::{AuthorOp, LogOp};

    use super::*;

    #[test]
    fn a_small_change_overtakes_other_feeds_but_never_its_own() {
        let (mut writes, [busy, quiet]) = (Writes::default(), [1, 2].map(|byte| FeedId([byte; 32])));
        let batch = Batch::from_entries([vec![0; BATCH_WEIGHT]]).unwrap();
        let large: Op =
            AuthorOp::Append { key: AuthorKey::from_seed([1; 32]).into(), batch, terms: Default::default() }
                .into();
        for (feed, op) in [
            (busy, large.clone()),
            (busy, large),
            (busy, LogOp::Clear(0..1).into()),
            (quiet, LogOp::Clear(0..1).into()),
        ] {
            writes.push(feed, op);
        }
        writes.take();
        assert_eq!((writes.in_flight, writes.queue.len()), (vec![busy, quiet], 2));
    }
}

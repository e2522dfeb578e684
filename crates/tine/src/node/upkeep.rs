//! Limiting disk space, and giving it back.

use std::{
    ops::{Range, RangeBounds},
    sync::Arc,
};

use tine_feed::FeedId;
use tine_proto::Indices;
use tine_store::{Claim, LogOp, Record};
use tine_sync::{Input, Quotas};

use crate::{
    Compaction, Error, Node,
    lookup::Lookup,
    model::indices,
    tasks::ask,
    threads::messages::{ToEngine, ToWriter},
};

/// About how many bytes are cleared in one commit, so that appends are not kept waiting.
const CLEAR_STEP: u64 = 8 << 20;

impl Node {
    /// Drops the entries in `range` with their files, and returns how many were held. Proofs still work, and the
    /// entries are stored again only if a range with an end is [read](Self::read). Our own entries are dropped only if peers,
    /// asked now, say that they hold each of them. In a group, the grants that hold the keys stay.
    ///
    /// For an identity or a group, it drops that range of each member.
    pub async fn clear(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Result<u64, Error> {
        let (range, records) = (indices(range), self.records_within(feed)?);
        for record in records.iter().filter(|record| record.is_own()) {
            let runs: Indices = held_within(record, range.clone()).collect();
            if runs.is_empty() {
                continue;
            }
            let poll = self.poll_peers().await?;
            if let Some(from) = self.report(record.id).await?.first_without_copy(runs, poll) {
                return Err(Error::Unconfirmed { feed: record.id, from });
            }
            self.require_copies(&self.0.store.files(record.id, range.clone())).await?;
        }
        self.clear_each(&records, range).await
    }

    /// As [`clear`](Self::clear), even if this node has the only copy.
    pub async fn force_clear(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Result<u64, Error> {
        self.clear_each(&self.records_within(feed)?, indices(range)).await
    }

    /// Drops the entries that an identity or a group has disowned, which count against its quota while they are
    /// held, and returns how many those were. Own feeds keep theirs, and so does a feed that is also followed by its
    /// own id or that another identity owns more of.
    pub async fn clear_disowned(&self, identity: FeedId) -> Result<u64, Error> {
        let mut cleared = 0;
        for &feed in &self.store().require_identity(identity)?.members {
            let record = self.record(feed)?;
            if record.is_own() || record.is_followed_directly() {
                continue;
            }
            let owned_lengths = record
                .claims()
                .iter()
                .filter_map(Claim::membership)
                .map(|member| member.disowned_from().unwrap_or(u64::MAX));
            if let Some(from) = owned_lengths.max() {
                cleared += self.clear_runs(&record, held_within(&record, from..u64::MAX).collect()).await?;
            }
        }
        self.give_back_space().await.map(|()| cleared)
    }

    /// The records of an identity's members, or else that of the feed itself.
    fn records_within(&self, feed: FeedId) -> Result<Vec<Arc<Record>>, Error> {
        self.store().feeds_within(feed)?.into_iter().map(|feed| self.record(feed)).collect()
    }

    /// Clears what `records` show as held in `range`, and so nothing that has come since they were read.
    async fn clear_each(&self, records: &[Arc<Record>], range: Range<u64>) -> Result<u64, Error> {
        let mut cleared = 0;
        for record in records {
            cleared += self.clear_runs(record, held_within(record, range.clone()).collect()).await?;
            cleared += self.clear_branches(record, range.clone()).await?;
        }
        self.give_back_space().await.map(|()| cleared)
    }

    /// Clears `range` in each pinned branch that is stored beside `record`. Returns how many entries were held.
    async fn clear_branches(&self, record: &Record, range: Range<u64>) -> Result<u64, Error> {
        let mut cleared = 0;
        for member in record.branches() {
            let branch = self.record(member.source())?;
            cleared += self.clear_runs(&branch, held_within(&branch, range.clone()).collect()).await?;
        }
        Ok(cleared)
    }

    /// Clears `runs` in commits of about [`CLEAR_STEP`] bytes, and returns how many entries were held.
    async fn clear_runs(&self, record: &Record, runs: Indices) -> Result<u64, Error> {
        let entries_per_commit = entries_per_commit(record);
        let mut cleared = 0;
        for run in runs {
            for start in run.clone().step_by(entries_per_commit as usize) {
                self.change(record.id, LogOp::Clear(start..run.end.min(start + entries_per_commit))).await?;
            }
            // Counted from the record as it was before. This includes a group's grants, which stay stored but no longer
            // count as held.
            cleared += record.held_below(run.end) - record.held_below(run.start);
        }
        Ok(cleared)
    }

    /// On a disk that is short of room, waits until the space of what was just dropped is free.
    pub(super) async fn give_back_space(&self) -> Result<(), Error> {
        ask(&self.0.senders.writer, ToWriter::GiveBackSpace).await
    }

    /// Replaces both quotas that the node was started with; `None` is no limit. See
    /// [`feed_quota`](crate::Builder::feed_quota) and [`store_quota`](crate::Builder::store_quota).
    pub async fn set_quotas(&self, feed: Option<u64>, store: Option<u64>) -> Result<(), Error> {
        let input = Input::Quotas(Quotas { feed, store });
        self.0.senders.engine.send(ToEngine::Input(input)).await.map_err(|_| Error::Stopped)
    }

    /// Rewrites the store without the bytes of cleared entries and purged feeds. Appends wait meanwhile. If there is
    /// no room for a copy, the store is [shrunk in place](Compaction::in_place), and reads wait too.
    pub async fn compact(&self) -> Result<Compaction, Error> {
        Ok(ask(&self.0.senders.writer, ToWriter::Compact).await??)
    }
}

/// How many of a record's entries make about [`CLEAR_STEP`] bytes.
pub(super) fn entries_per_commit(record: &Record) -> u64 {
    // The average size, plus 32 so that even empty entries have a cost.
    let bytes_per_entry = record.log.bytes / record.held_count().max(1) + 32;
    (CLEAR_STEP / bytes_per_entry).max(1)
}

fn held_within(record: &Record, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let clipped = move |run: &Range<u64>| run.start.max(range.start)..run.end.min(range.end);
    record.log.held.iter().map(clipped).filter(|run| !run.is_empty())
}

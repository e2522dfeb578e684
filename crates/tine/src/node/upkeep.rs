//! Giving disk space back.

use std::ops::RangeBounds;

use tine_feed::FeedId;
use tine_store::Op;
use tokio::sync::oneshot;

use super::indices;
use crate::{Error, Node, writer::Job};

/// About how many bytes are cleared in one commit, so that appends are not kept waiting.
const CLEAR_STEP: u64 = 8 << 20;

/// How much disk the store took around a [compaction](Node::compact).
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Compaction {
    /// Before it.
    pub bytes_before: u64,
    /// After it.
    pub bytes_after: u64,
}

impl Node {
    /// Drops the entries in `range`, and returns how many were held. Proofs still work, and the
    /// entries are fetched again only if they are read. Our own entries are dropped only if some
    /// peer has confirmed that it holds them.
    pub async fn clear(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Result<u64, Error> {
        let (range, status) = (indices(range), self.feed(feed).await?);
        let confirmed = status.peers.iter().map(|peer| peer.confirmed_length).max().unwrap_or(0);
        let unconfirmed = range.start.max(confirmed)..range.end.min(status.length);
        if status.writable && !unconfirmed.is_empty() && self.record(feed)?.held.overlaps(&unconfirmed) {
            return Err(Error::Unconfirmed { feed, from: unconfirmed.start });
        }
        self.force_clear(feed, range.start..range.end.min(status.length)).await
    }

    /// As [`clear`](Self::clear), even if this node has the only copy.
    pub async fn force_clear(&self, feed: FeedId, range: impl RangeBounds<u64>) -> Result<u64, Error> {
        let (range, record) = (indices(range), self.record(feed)?);
        let step = (CLEAR_STEP / (record.bytes / record.held_count().max(1) + 32)).max(1);
        let mut cleared = 0;
        for run in record.held.overlapping(&range).filter(|_| !range.is_empty()) {
            let run = run.start.max(range.start)..run.end.min(range.end);
            for start in run.clone().step_by(step as usize) {
                self.change(feed, Op::Clear(start..run.end.min(start + step))).await?;
            }
            cleared += run.end - run.start;
        }
        Ok(cleared)
    }

    /// Rewrites the store without the bytes of cleared entries and purged feeds.
    /// It needs room for a copy, and appends wait meanwhile.
    pub async fn compact(&self) -> Result<Compaction, Error> {
        let (reply, sizes) = oneshot::channel();
        self.0.to_writer.send(Job::Compact(reply)).await.map_err(|_| Error::Stopped)?;
        let [bytes_before, bytes_after] = sizes.await.map_err(|_| Error::Stopped)??;
        Ok(Compaction { bytes_before, bytes_after })
    }
}

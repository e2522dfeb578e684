//! Proofs that travel without a network.

use bytes::Bytes;
use tine_feed::{
    BeforeProof, EntryProof, FeedId, Head, PlacedEntry, PositionProof, PrefixProof, Proof as Checked,
};
use tine_store::{Mode, StoredFeed};

use crate::tasks::blocking;
use crate::{Error, Node, Proof};

impl Node {
    /// Proves that an entry is at `index` in a feed. Like a read, it fetches the entry if need be.
    pub async fn prove_entry(&self, feed: FeedId, index: u64) -> Result<Proof, Error> {
        Ok(Proof::of_feed(Checked::Entry(self.entry_proof(feed, index).await?)))
    }

    /// Proves that the feed's head continues its first `length` entries.
    pub async fn prove_prefix(&self, feed: FeedId, length: u64) -> Result<Proof, Error> {
        self.prove_at(feed, length, move |stored, head| {
            PrefixProof::gather(stored, length, head).map(Checked::Prefix)
        })
        .await
    }

    /// Proves that the entry at `earlier` was written before the one at `later`.
    pub async fn prove_before(&self, feed: FeedId, earlier: u64, later: u64) -> Result<Proof, Error> {
        if earlier >= later {
            return Err(Error::Unprovable(format!("entry {earlier} does not come before entry {later}")));
        }
        let (first, second) = (self.fetch_entry(feed, earlier).await?, self.fetch_entry(feed, later).await?);
        let gather = move |stored: &StoredFeed, head| {
            let (earlier, later) = (
                PlacedEntry::gather(stored, earlier, first)?,
                EntryProof::gather(stored, later, second, head)?,
            );
            BeforeProof::gather(stored, earlier, later).map(Checked::Before)
        };
        self.prove(feed, gather).await
    }

    /// The positional certificate of `length`, as of the feed's head.
    pub async fn prove_position(&self, feed: FeedId, length: u64) -> Result<Proof, Error> {
        self.prove_at(feed, length, move |stored, head| {
            PositionProof::gather(stored, length, head).map(Checked::Position)
        })
        .await
    }

    pub(super) async fn fetch_entry(&self, feed: FeedId, index: u64) -> Result<Bytes, Error> {
        match self.read(feed, index..=index).sealed().next().await {
            Some(entry) => Ok(entry?.data),
            None => Err(Error::Unprovable(format!(
                "there is no entry {index}: the feed has length {}",
                self.record(feed)?.length()
            ))),
        }
    }

    /// Has `gather` make a proof about the feed's first `length` entries. If labels are missing, it fetches the first
    /// and the last of those entries, since the labels come with them, and tries again. In witness mode no entries are
    /// fetched, so the error lists the lengths whose labels are kept.
    async fn prove_at(
        &self,
        feed: FeedId,
        length: u64,
        gather: impl Fn(&StoredFeed, Head) -> Option<Checked> + Copy + Send + 'static,
    ) -> Result<Proof, Error> {
        let record = self.record(feed)?;
        if !(1..=record.length()).contains(&length) {
            return Err(Error::Unprovable(format!(
                "the length must be from 1 to the feed's, which is {}",
                record.length()
            )));
        }
        match self.prove(feed, gather).await {
            Err(Error::Unprovable(_)) if record.mode == Mode::Witness => {
                let kept = &record.log.positions;
                Err(Error::Unprovable(format!("as a witness, this node keeps only the positions {kept:?}")))
            }
            Err(Error::Unprovable(_)) => {
                self.fetch_entry(feed, length - 1).await?;
                self.fetch_entry(feed, 0).await?;
                self.prove(feed, gather).await
            }
            other => other,
        }
    }

    async fn prove(
        &self,
        feed: FeedId,
        gather: impl FnOnce(&StoredFeed, Head) -> Option<Checked> + Send + 'static,
    ) -> Result<Proof, Error> {
        self.gather(feed, gather).await.map(Proof::of_feed)
    }

    pub(super) async fn entry_proof(&self, feed: FeedId, index: u64) -> Result<EntryProof, Error> {
        let entry = self.fetch_entry(feed, index).await?;
        self.gather(feed, move |stored, head| EntryProof::gather(stored, index, entry, head)).await
    }

    /// Runs `gather` on the stored feed and its head, on a thread that may block. `None` from it means missing labels.
    async fn gather<P: Send + 'static>(
        &self,
        feed: FeedId,
        gather: impl FnOnce(&StoredFeed, Head) -> Option<P> + Send + 'static,
    ) -> Result<P, Error> {
        let stored = self.stored(feed)?;
        let proof =
            blocking(move || Ok(stored.record().log.head.and_then(|head| gather(&stored, head)))).await?;
        proof.ok_or_else(|| Error::Unprovable("this node lacks some of the labels".into()))
    }
}

//! Limits on the bytes of entries that a node fetches.

use std::collections::BTreeMap;

use tine_feed::FeedId;
use tine_store::FeedRecord;

/// What an entry counts for at least, on average: an empty one still takes room in its row and the tree.
pub(crate) const MIN_CHARGE: u64 = 4;

/// What `count` entries of `bytes` in all count for.
pub(crate) fn charge(bytes: u64, count: u64) -> u64 {
    bytes.max(count.saturating_mul(MIN_CHARGE))
}

/// A node's quotas, in bytes of entries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Quotas {
    /// For each feed that has none of its own.
    pub feed: Option<u64>,
    /// For all feeds together.
    pub store: Option<u64>,
}

/// The quota that stops a feed from being fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Quota {
    /// The feed's.
    #[error(
        "it has reached its quota of {0} bytes; raise that, or make the feed sparse and clear some entries"
    )]
    Feed(u64),
    /// The store's.
    #[error(
        "the store has reached its quota of {0} bytes; raise that, purge a feed, or make one sparse and clear it"
    )]
    Store(u64),
}

/// What each feed holds, or has been promised room for.
pub(crate) struct Ledger {
    quotas: Quotas,
    /// Stored bytes, and stored bytes with those on their way to disk.
    feeds: BTreeMap<FeedId, (u64, u64)>,
    total: u64,
    has_shrunk: bool,
}

impl Ledger {
    pub(crate) fn new(quotas: Quotas) -> Self {
        Self { quotas, feeds: BTreeMap::new(), total: 0, has_shrunk: false }
    }

    /// The bytes that a feed may still fetch, under the tighter of the quotas.
    pub(crate) fn room(&self, record: &FeedRecord) -> Option<(u64, Quota)> {
        let used = self.feeds.get(&record.id).map_or(0, |&(_, promised)| promised);
        let feed =
            record.quota.or(self.quotas.feed).map(|limit| (limit.saturating_sub(used), Quota::Feed(limit)));
        let store = self.quotas.store.map(|limit| (limit.saturating_sub(self.total), Quota::Store(limit)));
        feed.into_iter().chain(store).min_by_key(|&(room, _)| room).filter(|_| !record.writable)
    }

    pub(crate) fn promise(&mut self, feed: FeedId, bytes: u64) {
        self.update(feed, |(stored, promised)| (stored, promised + bytes));
    }

    pub(crate) fn note_stored(&mut self, feed: FeedId, record: Option<&FeedRecord>) {
        let bytes = record.map_or(0, |record| charge(record.bytes, record.held_count()));
        self.update(feed, |(stored, promised)| (bytes, bytes.max(promised - stored.saturating_sub(bytes))));
    }

    /// Nothing more of the feed is on its way to disk.
    pub(crate) fn settle(&mut self, feed: FeedId) {
        self.update(feed, |(stored, _)| (stored, stored));
    }

    /// Whether the store's quota has gained room since this was last asked.
    pub(crate) fn take_relief(&mut self) -> bool {
        std::mem::take(&mut self.has_shrunk) && self.quotas.store.is_some()
    }

    fn update(&mut self, feed: FeedId, change: impl FnOnce((u64, u64)) -> (u64, u64)) {
        let old = self.feeds.remove(&feed).unwrap_or_default();
        let new = change(old);
        self.feeds.extend((new.1 > 0).then_some((feed, new)));
        self.total = self.total - old.1 + new.1;
        self.has_shrunk |= new.1 < old.1;
    }
}

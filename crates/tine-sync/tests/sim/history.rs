//! What authors write, worked out apart from any node.

use std::sync::Arc;

use tine_feed::{tree::*, *};
use tine_store::Record;

/// The size of every 17th entry. The others have 40 bytes.
pub const LARGE_ENTRY: u64 = 20_000;

/// One history of a feed.
#[derive(Clone)]
pub struct Story {
    feed: FeedId,
    key: Option<Arc<AuthorKey>>,
    pub entries: Vec<Vec<u8>>,
    /// By length, from 0.
    pub checkpoints: Vec<Checkpoint>,
}

impl Story {
    /// Entries from `parts_at` on are particular to `variant`.
    pub fn new(author: u64, length: u64, variant: u64, parts_at: u64) -> Self {
        let entry = |index: u64| {
            let mut entry =
                format!("{author} {index} {}", if index < parts_at { 0 } else { variant }).into_bytes();
            entry.resize(if index % 17 == 16 { LARGE_ENTRY as usize } else { 40 }, b'.');
            entry
        };
        Self::of_entries(author, (0..length).map(entry).collect())
    }

    /// `count` entries that all have one size.
    pub fn even(author: u64, count: usize, size: usize) -> Self {
        let entry = |index: usize| (0..size).map(|at| (index + at / 251 + at) as u8).collect();
        Self::of_entries(author, (0..count).map(entry).collect())
    }

    fn of_entries(author: u64, entries: Vec<Vec<u8>>) -> Self {
        Self::by(Arc::new(AuthorKey::from_seed(blake3::hash(&author.to_be_bytes()).into())), entries)
    }

    pub fn by(key: Arc<AuthorKey>, entries: Vec<Vec<u8>>) -> Self {
        let feed = key.id();
        Self { key: Some(key), ..Self::without_key(feed, entries) }
    }

    /// For a feed that no device writes.
    pub fn without_key(feed: FeedId, entries: Vec<Vec<u8>>) -> Self {
        let mut pool = DigestPool::default();
        let later = entries.iter().map(|entry| {
            pool.push(Label::leaf(entry), drop);
            pool.checkpoint()
        });
        let checkpoints = [Checkpoint::empty()].into_iter().chain(later).collect();
        Self { feed, key: None, entries, checkpoints }
    }

    pub fn honest(author: u64, length: u64) -> Self {
        Self::new(author, length, 0, 0)
    }

    /// One of `stories` on which the record's head lies.
    pub fn of<'a>(stories: &'a [Self], record: &Record) -> &'a Self {
        stories
            .iter()
            .find(|story| story.feed() == record.author() && story.has(record.checkpoint()))
            .unwrap()
    }

    pub fn feed(&self) -> FeedId {
        self.feed
    }

    pub fn key(&self) -> Arc<AuthorKey> {
        self.key.clone().unwrap()
    }

    pub fn head(&self, length: usize) -> SignedHead {
        let mut pool = DigestPool::default();
        for entry in &self.entries[..length] {
            pool.push(Label::leaf(entry), drop);
        }
        self.key().sign(&pool).unwrap().signed()
    }

    pub fn has(&self, checkpoint: Checkpoint) -> bool {
        self.checkpoints.get(checkpoint.length as usize) == Some(&checkpoint)
    }
}

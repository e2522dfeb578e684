//! What authors write, worked out apart from any node.

use std::sync::Arc;

use tine_feed::{tree::*, *};

/// One history of a feed.
#[derive(Clone)]
pub struct Story {
    pub key: Arc<AuthorKey>,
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
            entry.resize(if index % 17 == 16 { 20_000 } else { 40 }, b'.');
            entry
        };
        let (entries, mut pool): (Vec<_>, _) = ((0..length).map(entry).collect(), DigestPool::default());
        let later = entries.iter().map(|entry| {
            pool.push(Label::leaf(entry), drop);
            pool.checkpoint()
        });
        let checkpoints = [Checkpoint::empty()].into_iter().chain(later).collect();
        Self {
            key: Arc::new(AuthorKey::from_seed(blake3::hash(&author.to_be_bytes()).into())),
            entries,
            checkpoints,
        }
    }

    pub fn honest(author: u64, length: u64) -> Self {
        Self::new(author, length, 0, 0)
    }

    pub fn feed(&self) -> FeedId {
        self.key.id()
    }

    pub fn has(&self, checkpoint: Checkpoint) -> bool {
        self.checkpoints.get(checkpoint.length as usize) == Some(&checkpoint)
    }
}

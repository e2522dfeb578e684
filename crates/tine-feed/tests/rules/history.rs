//! A feed in memory, with every label and every head.

use tine_feed::{tree::*, *};

pub struct History {
    pub entries: Vec<String>,
    pub tree: Tiles,
    heads: Vec<Head>,
}

impl History {
    pub fn of(length: u64) -> Self {
        Self::forked_at(length, length)
    }

    /// A history of the same author whose entries differ from index `fork` on.
    pub fn forked_at(fork: u64, length: u64) -> Self {
        let entry = |index| format!("{} {index}", if index < fork { "entry" } else { "other" });
        Self::signed_by(1, (0..length).map(entry).collect())
    }

    pub fn signed_by(seed: u8, entries: Vec<String>) -> Self {
        let (key, mut pool, mut tree) =
            (AuthorKey::from_seed([seed; 32]), DigestPool::default(), Tiles::default());
        let mut heads = Vec::new();
        for entry in &entries {
            pool.push(Label::leaf(entry.as_bytes()), |tile| tree.insert(tile));
            heads.push(key.sign(&pool).unwrap());
        }
        Self { entries, tree, heads }
    }

    pub fn head(&self, length: u64) -> Head {
        self.heads[length as usize - 1]
    }

    pub fn certificate(&self, from: u64, to: u64) -> PrefixCertificate {
        PrefixCertificate::gather(&self.tree, from, to).unwrap()
    }
}

//! The three hash functions of the feed format.

use std::{fmt, sync::LazyLock};

static LEAF_KEY: LazyLock<[u8; 32]> = LazyLock::new(|| role_key("leaf"));
static PARENT_KEY: LazyLock<[u8; 32]> = LazyLock::new(|| role_key("parent"));
static DIGEST_KEY: LazyLock<[u8; 32]> = LazyLock::new(|| role_key("digest"));

fn role_key(role: &str) -> [u8; 32] {
    blake3::hash(format!("tine/1/{role}").as_bytes()).into()
}

/// The hash of a subtree.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Label(pub [u8; 32]);

impl Label {
    /// The label of one entry.
    pub fn leaf(entry: &[u8]) -> Self {
        Self(blake3::keyed_hash(&LEAF_KEY, entry).into())
    }

    /// The label above two siblings.
    pub fn parent(left: Self, right: Self) -> Self {
        Self(blake3::keyed_hash(&PARENT_KEY, [left.0, right.0].as_flattened()).into())
    }
}

/// The hash of a whole log, its length included.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub(crate) fn of(length: u64, pool: impl Iterator<Item = Label>) -> Self {
        let mut hasher = blake3::Hasher::new_keyed(&DIGEST_KEY);
        hasher.update(&length.to_be_bytes());
        for label in pool {
            hasher.update(&label.0);
        }
        Self(hasher.finalize().into())
    }
}

macro_rules! show_as_hex {
    ($($format:ident for $type:ty),*) => {$(
        impl fmt::$format for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&blake3::Hash::from_bytes(self.0).to_hex())
            }
        }
    )*};
}

show_as_hex!(Display for Label, Debug for Label, Display for Digest, Debug for Digest);

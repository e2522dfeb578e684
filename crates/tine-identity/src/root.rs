//! The root feed. All of it is a function of the secret, so two recoveries write the same bytes.

use std::fmt;

use tine_feed::{
    AuthorKey, Batch, Extension, FeedId, Head, ProvenEntries, Relation, Signature, relate,
    tree::{DigestPool, Label, PrefixCertificate, RangeProof, Tiles},
};
use zeroize::Zeroizing;

use crate::words::{self, WordsError};

const MAGIC: &[u8; 12] = b"tine/1/root\n";
/// What the root key signs to say that its feed is an identity.
const MARK: &[u8] = b"tine/1/identity";
/// How many rosters an identity can have: the first, and one for each recovery.
pub const MAX_ROSTERS: u64 = 1024;

/// What the recovery words stand for. It is wiped from memory when it is dropped.
#[derive(Clone)]
pub struct Secret(Zeroizing<[u8; 32]>);

impl Secret {
    /// A new secret from the operating system's randomness.
    pub fn generate() -> std::io::Result<Self> {
        let mut entropy = Zeroizing::new([0; 32]);
        getrandom::fill(&mut *entropy).map_err(std::io::Error::other)?;
        Ok(Self(entropy))
    }

    /// The secret with these bytes.
    pub fn from_entropy(entropy: [u8; 32]) -> Self {
        Self(entropy.into())
    }

    /// Its bytes.
    pub fn entropy(&self) -> &[u8; 32] {
        &self.0
    }

    /// Finds the 24 words in some text, as people type or save them.
    pub fn from_words(text: &str) -> Result<Self, WordsError> {
        words::decode(text).map(Self)
    }

    /// Its 24 words, with spaces between them.
    pub fn words(&self) -> Zeroizing<String> {
        words::encode(&self.0)
    }

    /// The id of the identity.
    pub fn identity(&self) -> FeedId {
        self.root_key().id()
    }

    /// The key of the roster that entry `index` of the root names.
    pub fn roster_key(&self, index: u64) -> AuthorKey {
        let mut material = Zeroizing::new([0; 40]);
        material[..32].copy_from_slice(&*self.0);
        material[32..].copy_from_slice(&index.to_be_bytes());
        AuthorKey::from_seed(*Zeroizing::new(blake3::derive_key("tine/1/roster-key", &*material)))
    }

    /// The whole root feed, signed, whose last entry names roster `index`. `None` if there can be no such roster.
    pub fn root_log(&self, index: u64) -> Option<RootLog> {
        if index >= MAX_ROSTERS {
            return None;
        }
        let key = self.root_key();
        let mark = key.sign_statement(MARK);
        let entries: Vec<Vec<u8>> = (0..=index).map(|index| self.root_entry(key.id(), index, mark)).collect();
        let (mut pool, mut tree) = (DigestPool::default(), Tiles::default());
        for entry in &entries {
            pool.push(Label::leaf(entry), |tile| tree.insert(tile));
        }
        Some(RootLog { head: key.sign(&pool)?, entries, pool, tree })
    }

    fn root_key(&self) -> AuthorKey {
        AuthorKey::from_seed(*Zeroizing::new(blake3::derive_key("tine/1/root-key", &*self.0)))
    }

    fn root_entry(&self, identity: FeedId, index: u64, mark: Signature) -> Vec<u8> {
        let roster = self.roster_key(index);
        let statement = [&MAGIC[..], &identity.0, &index.to_be_bytes(), &roster.id().0].concat();
        [&statement[..], &roster.sign_statement(&statement).0, &mark.0].concat()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secret(of {})", self.identity())
    }
}

/// A whole root feed, signed.
pub struct RootLog {
    head: Head,
    entries: Vec<Vec<u8>>,
    pool: DigestPool,
    tree: Tiles,
}

impl RootLog {
    /// The step from a shorter head of the root to this one. `None` if that head has other entries.
    pub fn extension(&self, from: Option<&Head>) -> Option<Extension> {
        let length = from.map_or(0, Head::length);
        let certificate = PrefixCertificate::gather(&self.tree, length, self.head.length())?;
        match relate(from, &self.head, &certificate) {
            Ok(Relation::Extends(extension)) => Some(extension),
            _ => None,
        }
    }

    /// All of its entries, as a store takes them: one run for each subtree of the digest pool. A whole subtree needs no
    /// proof.
    pub fn entries(&self) -> impl Iterator<Item = ProvenEntries> {
        self.pool.tiles().iter().filter_map(|&tile| {
            let (start, end) = (tile.vertex.start(), tile.vertex.end());
            let batch = Batch::from_entries(self.entries.get(start as usize..end as usize)?).ok()?;
            ProvenEntries::verify(tile, start, batch, &RangeProof::default()).ok()
        })
    }
}

/// The roster that entry `index` of a root names, if it is a valid root entry. That is `MAGIC`, the identity, the index
/// and the roster's id; then the roster key's signature of those, so that nobody else's feed can be named; and last the
/// *mark*, by which the root's key says that its feed is an identity.
pub fn named_roster(identity: FeedId, index: u64, entry: &[u8]) -> Option<FeedId> {
    let (before_mark, mark) = entry.split_last_chunk()?;
    let (statement, signature) = before_mark.split_last_chunk()?;
    let roster =
        statement.strip_prefix(MAGIC)?.strip_prefix(&identity.0)?.strip_prefix(&index.to_be_bytes())?;
    let roster = FeedId(roster.try_into().ok()?);
    roster.verify_statement(statement, &Signature(*signature)).ok()?;
    let is_valid = index < MAX_ROSTERS && roster != identity && is_mark_of(identity, &Signature(*mark));
    is_valid.then_some(roster)
}

/// The mark that a root entry ends with. Nodes that fetch no entries learn from it that a feed is an identity.
pub fn mark_in(entry: &[u8]) -> Option<Signature> {
    entry.last_chunk().copied().map(Signature)
}

/// Whether the key of `feed` has said that the feed is an identity.
pub fn is_mark_of(feed: FeedId, mark: &Signature) -> bool {
    feed.verify_statement(MARK, mark).is_ok()
}

//! The author's signature on a length and its digest.

use crate::{
    AuthorKey, BadSignature, FeedId, Signature, keys,
    tree::{Checkpoint, Digest, DigestPool, MAX_LENGTH},
};

/// A head as it travels: not checked yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignedHead {
    /// What was signed.
    pub checkpoint: Checkpoint,
    /// Claimed to be the author's signature of `"tine/1/head" ‖ feed ‖ be64(length) ‖ digest`.
    pub signature: Signature,
}

impl SignedHead {
    /// Checks that the author of `feed` signed this head. A length of 0 or above the limit is refused whoever signed
    /// it, so every [`Head`] has a possible length.
    pub fn verify(self, feed: FeedId) -> Result<Head, BadSignature> {
        if !(1..=MAX_LENGTH).contains(&self.checkpoint.length) {
            return Err(BadSignature);
        }
        keys::verify(&feed.0, &signed_bytes(feed, self.checkpoint), &self.signature)?;
        Ok(Head { feed, signed: self })
    }

    /// Skips the check, for a head that passed it before it was stored.
    pub fn verified_earlier(self, feed: FeedId) -> Head {
        Head { feed, signed: self }
    }
}

/// A length and digest that the feed's author signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    feed: FeedId,
    signed: SignedHead,
}

impl Head {
    /// The feed that the head belongs to.
    pub fn feed(&self) -> FeedId {
        self.feed
    }

    /// The number of entries, at least 1.
    pub fn length(&self) -> u64 {
        self.signed.checkpoint.length
    }

    /// The digest of those entries.
    pub fn digest(&self) -> Digest {
        self.signed.checkpoint.digest
    }

    /// Length and digest. Heads with equal checkpoints are the same head, whatever their signatures.
    pub fn checkpoint(&self) -> Checkpoint {
        self.signed.checkpoint
    }

    /// The head as it is sent and stored.
    pub fn signed(&self) -> SignedHead {
        self.signed
    }
}

impl AuthorKey {
    /// Signs the log that `pool` stands for. Gives `None` if the log is empty or too long.
    pub fn sign(&self, pool: &DigestPool) -> Option<Head> {
        let (feed, checkpoint) = (self.id(), pool.checkpoint());
        if !(1..=MAX_LENGTH).contains(&checkpoint.length) {
            return None;
        }
        let signature = self.sign_bytes(&signed_bytes(feed, checkpoint));
        Some(Head { feed, signed: SignedHead { checkpoint, signature } })
    }
}

fn signed_bytes(feed: FeedId, checkpoint: Checkpoint) -> Vec<u8> {
    [b"tine/1/head".as_slice(), &feed.0, &checkpoint.length.to_be_bytes(), &checkpoint.digest.0].concat()
}

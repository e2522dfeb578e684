//! Private feeds: entries that only the holders of a read key can read.
//!
//! To *seal* an entry is to encrypt it, and to *open* it is to decrypt it. A sealed entry starts with a *header*: a
//! *mark*, derived from the feed's id, which shows that it is sealed, and a hash of the read key.
//!
//! The tree is over the sealed entries, so all else works without the key.

use std::fmt;

use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305};
use zeroize::Zeroizing;

use crate::{Batch, BatchBuilder, BatchError, FeedId, FileTag, MAX_ENTRY_SIZE};

const MARK_SIZE: usize = 8;
const HEADER_SIZE: usize = MARK_SIZE + 32;
const NONCE_SIZE: usize = 24;
const TAG_SIZE: usize = 16;
const OVERHEAD: usize = HEADER_SIZE + NONCE_SIZE + TAG_SIZE;

/// The largest entry of a private feed, in bytes: sealing adds 80.
pub const MAX_PRIVATE_ENTRY_SIZE: usize = MAX_ENTRY_SIZE - OVERHEAD;

/// The secret that reads a private feed.
#[derive(Clone, PartialEq, Eq)]
pub struct ReadKey(Zeroizing<[u8; 32]>);

impl fmt::Debug for ReadKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ReadKey(secret)")
    }
}

impl ReadKey {
    /// A new key from the operating system's randomness.
    pub fn generate() -> std::io::Result<Self> {
        let mut key = Zeroizing::new([0; 32]);
        getrandom::fill(&mut *key).map_err(std::io::Error::other)?;
        Ok(Self(key))
    }

    /// The key with these bytes.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes.into())
    }

    /// The secret itself.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

/// Why an entry cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SealError {
    /// The entry is sealed, and there is no key.
    #[error("it is encrypted, and this node has no read key; follow the feed by a link that is not blind")]
    NoKey,
    /// The entry is sealed under another key.
    #[error(
        "it is encrypted, and this node's read key is the wrong one; follow the feed by its author's link"
    )]
    WrongKey,
    /// There is a key, and the entry is sealed wrongly or not at all.
    #[error(
        "it is not encrypted as its link promised; if the feed is public, purge it and follow it by its id"
    )]
    Malformed,
    /// In a group, the entry is no grant or message, or does not open under the key that its grant commits to.
    #[error("its author has not encrypted it as a group requires; the group goes on without it")]
    Garbled,
    /// In a group, the entry's author knew of this member, and made no grant to it.
    #[error("its author has left this member out of a key, and so out of all that it writes under that key")]
    LeftOut,
}

/// Seals and opens the entries of one feed, or without a key tells whether they are sealed.
pub struct Sealer {
    feed: FeedId,
    /// A mark that is particular to the feed, and a commitment to the key.
    header: [u8; HEADER_SIZE],
    cipher: Option<XChaCha20Poly1305>,
}

impl Sealer {
    /// A sealer for `feed`, with the feed's read key if that is known. Without the key it has only the header's mark,
    /// by which it can tell that an entry is sealed.
    pub fn new(feed: FeedId, key: Option<&ReadKey>) -> Self {
        let mut header = [0; HEADER_SIZE];
        header[..MARK_SIZE].copy_from_slice(&blake3::derive_key("tine/1/private-mark", &feed.0)[..MARK_SIZE]);
        let derive = |context, key: &ReadKey| Zeroizing::new(blake3::derive_key(context, key.as_bytes()));
        // Poly1305 lets one ciphertext open under two keys, with which an author could show two stories without
        // forking. A hash of the key in each entry rules that out.
        if let Some(key) = key {
            header[MARK_SIZE..].copy_from_slice(&*derive("tine/1/private-commitment", key));
        }
        let cipher = key.map(|key| XChaCha20Poly1305::new((&*derive("tine/1/private-cipher", key)).into()));
        Self { feed, header, cipher }
    }

    /// What every sealed entry of this feed starts with.
    #[doc(hidden)]
    pub fn mark(&self) -> [u8; MARK_SIZE] {
        std::array::from_fn(|position| self.header[position])
    }

    /// Whether `entry` is a sealed entry of this feed, under any key.
    pub fn is_sealed(&self, entry: &[u8]) -> bool {
        entry.starts_with(&self.header[..MARK_SIZE])
    }

    /// The entries as they are stored from index `start` on: sealed if there is a key. The outer error is a lack of
    /// randomness, and the inner one an entry that sealing makes too large. Nonces are random, not counted, so two
    /// branches of a fork never share one.
    pub fn seal(&self, start: u64, batch: Batch) -> std::io::Result<Result<Batch, BatchError>> {
        if self.cipher.is_none() {
            return Ok(Ok(batch));
        }
        let mut nonces = vec![[0; NONCE_SIZE]; batch.len()];
        getrandom::fill(nonces.as_flattened_mut()).map_err(std::io::Error::other)?;
        Ok(self.seal_with(start, batch, nonces))
    }

    /// As [`seal`](Self::seal), for the one entry that attaches a file.
    #[doc(hidden)]
    pub fn seal_with_tag(&self, index: u64, entry: Batch, tag: FileTag) -> Result<Batch, BatchError> {
        self.seal_with(index, entry, vec![tag.0])
    }

    /// The bytes of `entry` from its nonce on, if it is sealed.
    #[doc(hidden)]
    pub fn after_header<'a>(&self, entry: &'a [u8]) -> Option<&'a [u8]> {
        if self.is_sealed(entry) { entry.get(HEADER_SIZE..) } else { None }
    }

    /// Encrypts each entry under its nonce, as `header ‖ nonce ‖ ciphertext ‖ authentication tag`. The entries will
    /// have the indices from `start` on, and each opens only at its own. Without a key, returns the batch as it is.
    fn seal_with(
        &self,
        start: u64,
        batch: Batch,
        nonces: Vec<[u8; NONCE_SIZE]>,
    ) -> Result<Batch, BatchError> {
        let Some(cipher) = &self.cipher else { return Ok(batch) };
        // The packed size of a sealed entry may take one more byte to write.
        let mut sealed = BatchBuilder::with_capacity(batch.packed().len() + (OVERHEAD + 1) * batch.len());
        let mut buffer = Vec::new();
        for (index, (entry, nonce)) in (start..).zip(batch.iter().zip(nonces)) {
            buffer.clear();
            for part in [&self.header[..], &nonce, entry] {
                buffer.extend_from_slice(part);
            }
            let body = (&mut buffer[HEADER_SIZE + NONCE_SIZE..]).into();
            let tag = cipher.encrypt_inout_detached(&nonce.into(), &self.associated_data(index), body);
            buffer.extend(tag.map_err(|_| BatchError::TooLarge(entry.len() as u64))?);
            sealed.push(&buffer)?;
        }
        Ok(sealed.finish())
    }

    /// Decrypts the entry at `index`. Gives `None` if there is no key and the entry is not sealed: the feed is
    /// public, and the entry is read as it is. With a key, every entry must be sealed.
    pub fn open(&self, index: u64, entry: &[u8]) -> Result<Option<Vec<u8>>, SealError> {
        let Some(cipher) = &self.cipher else {
            return if self.is_sealed(entry) { Err(SealError::NoKey) } else { Ok(None) };
        };
        // The feed's mark is there, but the hash of the key that follows it is not that of our key.
        if self.is_sealed(entry) && !entry.starts_with(&self.header) {
            return Err(SealError::WrongKey);
        }
        let decrypt = || {
            let (nonce, rest) = entry.strip_prefix(&self.header)?.split_first_chunk::<NONCE_SIZE>()?;
            let (body, tag) = rest.split_last_chunk::<TAG_SIZE>()?;
            let mut body = body.to_vec();
            cipher
                .decrypt_inout_detached(
                    nonce.into(),
                    &self.associated_data(index),
                    (&mut body[..]).into(),
                    tag.into(),
                )
                .ok()?;
            Some(body)
        };
        decrypt().map(Some).ok_or(SealError::Malformed)
    }

    /// Ties an encrypted entry to its feed and index.
    fn associated_data(&self, index: u64) -> Vec<u8> {
        [&self.feed.0[..], &index.to_be_bytes()].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_entry_opens_only_with_its_key_in_its_place() {
        let [key, other_key] = [1, 2].map(|byte| ReadKey::from_bytes([byte; 32]));
        let [feed, other_feed] = [FeedId([1; 32]), FeedId([2; 32])];
        let sealer = Sealer::new(feed, Some(&key));
        let seal = |entry: &[u8]| sealer.seal(7, Batch::from_entries([entry]).unwrap()).unwrap();
        let [sealed, again] = [(); 2].map(|()| seal(b"secret").unwrap().into_entries().next().unwrap());
        assert_eq!(sealer.open(7, &sealed), Ok(Some(b"secret".to_vec())));
        assert_ne!(sealed[HEADER_SIZE..][..NONCE_SIZE], again[HEADER_SIZE..][..NONCE_SIZE]);

        assert_eq!(sealer.open(8, &sealed), Err(SealError::Malformed));
        assert_eq!(sealer.open(7, b"plain"), Err(SealError::Malformed));
        assert_eq!(Sealer::new(feed, None).open(7, &sealed), Err(SealError::NoKey));
        assert_eq!(Sealer::new(feed, Some(&other_key)).open(7, &sealed), Err(SealError::WrongKey));
        let elsewhere = Sealer::new(other_feed, Some(&key));
        assert_eq!(
            elsewhere.open(7, &[&elsewhere.header, &sealed[HEADER_SIZE..]].concat()),
            Err(SealError::Malformed)
        );
        assert!((0..sealed.len()).all(|size| sealer.open(7, &sealed[..size]).is_err()));

        assert!(
            seal(&vec![0; MAX_PRIVATE_ENTRY_SIZE]).is_ok()
                && seal(&vec![0; MAX_PRIVATE_ENTRY_SIZE + 1]).is_err()
        );
    }
}

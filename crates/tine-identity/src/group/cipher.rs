//! Encrypting under one writer's read key, with XChaCha20-Poly1305.

use chacha20poly1305::{AeadInOut, KeyInit, XChaCha20Poly1305};
use tine_feed::{FeedId, ReadKey, Sealer};
use zeroize::Zeroizing;

pub(super) const NONCE_SIZE: usize = 24;
const TAG_SIZE: usize = 16;

/// One entry of one feed of a group. What is encrypted for it opens nowhere else.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Place {
    pub group: FeedId,
    pub feed: FeedId,
    pub index: u64,
}

/// Seals and opens the messages of one feed that are under one key.
#[derive(Clone)]
pub struct Cipher {
    pub(super) mark: [u8; 8],
    feed: FeedId,
    aead: XChaCha20Poly1305,
}

impl Cipher {
    /// A cipher for the messages of `feed` under `key`.
    pub fn new(feed: FeedId, key: &ReadKey) -> Self {
        let key = Zeroizing::new(blake3::derive_key("tine/1/group-cipher", key.as_bytes()));
        Self { mark: Sealer::new(feed, None).mark(), feed, aead: XChaCha20Poly1305::new((&*key).into()) }
    }

    /// Appends the nonce, the encrypted text and its tag to `entry`. The tag also covers the bytes already in
    /// `entry`.
    pub(super) fn seal(
        &self,
        index: u64,
        nonce: [u8; NONCE_SIZE],
        text: &[u8],
        entry: &mut Vec<u8>,
    ) -> Option<()> {
        let associated = self.associated_data(index, entry);
        entry.extend_from_slice(&nonce);
        let start = entry.len();
        entry.extend_from_slice(text);
        let tag = self
            .aead
            .encrypt_inout_detached(&nonce.into(), &associated, (&mut entry[start..]).into())
            .ok()?;
        entry.extend(tag);
        Some(())
    }

    /// Decrypts what [`seal`](Self::seal) appended to `header`. `None` if the key, the index or any byte differs.
    pub(super) fn open(&self, index: u64, header: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk::<NONCE_SIZE>()?;
        let (body, tag) = rest.split_last_chunk::<TAG_SIZE>()?;
        let associated = self.associated_data(index, header);
        let mut text = body.to_vec();
        self.aead
            .decrypt_inout_detached(nonce.into(), &associated, (&mut text[..]).into(), tag.into())
            .ok()?;
        Some(text)
    }

    fn associated_data(&self, index: u64, header: &[u8]) -> Vec<u8> {
        [&self.feed.0[..], &index.to_be_bytes(), header].concat()
    }
}

/// Nonces are random, so that two branches of a fork never share one.
pub(super) fn nonces(count: usize) -> std::io::Result<Vec<[u8; NONCE_SIZE]>> {
    let mut nonces = vec![[0; NONCE_SIZE]; count];
    getrandom::fill(nonces.as_flattened_mut()).map_err(std::io::Error::other)?;
    Ok(nonces)
}

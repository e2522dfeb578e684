//! What a member of a group says, and what it had heard by then.

use bytes::Bytes;
use prost::encoding::{decode_varint, encode_varint};
use tine_feed::{Batch, BatchBuilder, BatchError, FeedId, FileTag};

use super::cipher::{Cipher, nonces};
use crate::MAX_ROWS;

pub(super) const KIND: u8 = 0;

/// The part of a message that is not encrypted. The writer's `Have`s tell its peers as much anyway.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    /// The index of the grant whose key encrypts the message.
    pub grant: u64,
    /// The message's place in the order of the group.
    pub position: u64,
    /// How many entries the writer had of each other feed. A feed may be left out if its length is the same as in
    /// the writer's last message under this grant. If the writer lacked some of a feed's entries, the feed is named
    /// a second time, with the index from which the writer had all.
    pub named: Vec<(FeedId, u64)>,
}

impl Header {
    /// The entries of `feed` that the message's writer says it had, with the grants for them.
    pub fn had_of(&self, feed: FeedId) -> Option<std::ops::Range<u64>> {
        let mut lengths = self.named.iter().filter(|(named, _)| *named == feed).map(|&(_, length)| length);
        let end = lengths.next()?;
        let start = lengths.next().unwrap_or(0);
        Some(start.min(end)..end)
    }
}

/// A message that is not opened yet.
#[derive(Clone, Debug)]
pub struct Message {
    index: u64,
    header: Header,
    entry: Bytes,
    header_size: usize,
}

impl Message {
    /// Encrypts each of `texts` as a message, and adds it to `entries`. The first has `header` and index `start`, and
    /// each later one the next position. If the first attaches a `file`, the file's tag is its nonce. The outer error
    /// is a failure of the system's randomness, and the inner one says that the messages do not fit.
    pub fn seal(
        cipher: &Cipher,
        start: u64,
        mut header: Header,
        texts: &Batch,
        file: Option<FileTag>,
        entries: &mut BatchBuilder,
    ) -> std::io::Result<Result<(), BatchError>> {
        let mut entry = Vec::new();
        let mut nonces = nonces(texts.len())?;
        if let Some(tag) = file {
            nonces.insert(0, tag.0);
        }
        Ok((start..).zip(texts.iter().zip(nonces)).try_for_each(|(index, (text, nonce))| {
            entry.clear();
            entry.extend(cipher.mark);
            entry.push(KIND);
            for number in [header.grant, header.position, header.named.len() as u64] {
                encode_varint(number, &mut entry);
            }
            // Draining leaves the list empty for the later messages, which need not repeat it.
            for (feed, length) in header.named.drain(..) {
                entry.extend(feed.0);
                encode_varint(length, &mut entry);
            }
            header.position = header.position.saturating_add(1);
            let too_large = BatchError::TooLarge(text.len() as u64);
            cipher.seal(index, nonce, text, &mut entry).ok_or(too_large)?;
            entries.push(&entry)
        }))
    }

    /// Reads the header. `rest` is the part of `entry` after its kind. `None` if the header is cut short, names more
    /// feeds than a roster has rows, or names a grant that does not come before the message.
    pub(super) fn parse(index: u64, entry: &Bytes, mut rest: &[u8]) -> Option<Self> {
        let grant = decode_varint(&mut rest).ok().filter(|&grant| grant < index)?;
        let position = decode_varint(&mut rest).ok()?;
        let count = decode_varint(&mut rest).ok().filter(|&count| count <= MAX_ROWS as u64)?;
        let mut named = Vec::new();
        for _ in 0..count {
            let feed = FeedId(rest.split_off(..32)?.try_into().ok()?);
            named.push((feed, decode_varint(&mut rest).ok()?));
        }
        let header = Header { grant, position, named };
        Some(Self { index, header, entry: entry.clone(), header_size: entry.len() - rest.len() })
    }

    /// The part of the message that is not encrypted.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The message from its nonce on.
    pub fn after_header(&self) -> &[u8] {
        &self.entry[self.header_size..]
    }

    /// Its text, if `cipher` has the key of its grant and the message is sound.
    pub fn open(&self, cipher: &Cipher) -> Option<Vec<u8>> {
        let (header, sealed) = self.entry.split_at(self.header_size);
        cipher.open(self.index, header, sealed)
    }
}

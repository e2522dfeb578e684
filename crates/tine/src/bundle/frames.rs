//! The framing of a bundle. Signatures protect the entries; checksums catch damage to the rest.

use bytes::Bytes;
use prost::Message;
use tine_proto::{
    Lane,
    pb::{self, bundle_item::Kind},
};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::BundleFault;

pub(super) const MAGIC: &[u8] = b"tine/1/bundle\n";
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Covers the item's place too, so that one that is dropped or moved shows.
fn checksum(offset: u64, item: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_be_bytes());
    hasher.update(item);
    hasher.finalize().to_be_bytes()
}

/// The item that starts at `offset`, as bytes: its size, its encoding and its checksum.
pub(super) fn frame(offset: u64, kind: Kind) -> Bytes {
    let item = pb::BundleItem { kind: Some(kind) };
    let mut frame = Vec::with_capacity(item.encoded_len() + 8);
    frame.extend((item.encoded_len() as u32).to_be_bytes());
    item.encode_raw(&mut frame);
    frame.extend(checksum(offset, &frame[4..]));
    frame.into()
}

pub(super) struct Frames<R> {
    reader: R,
    /// Where the item last read starts, and where it ends.
    pub(super) offset: u64,
    end: u64,
}

impl<R: AsyncRead + Unpin> Frames<R> {
    /// Reads the magic bytes. If they are wrong, the error says what the file seems to be instead.
    pub(super) async fn open(reader: R) -> Result<Self, BundleFault> {
        let mut frames = Self { reader, offset: 0, end: 0 };
        match frames.take(MAGIC.len()).await {
            Err(BundleFault::Io(error)) => Err(BundleFault::Io(error)),
            Ok(start) if start == MAGIC => Ok(frames),
            // An editor may have put a byte order mark in front and changed nothing else. The mark is skipped, and is
            // left out of the offsets, so that the checksums still hold.
            Ok(start) if start.starts_with(BYTE_ORDER_MARK) => {
                let rest = frames.take(BYTE_ORDER_MARK.len()).await?;
                frames.end = MAGIC.len() as u64;
                let has_magic = [&start[BYTE_ORDER_MARK.len()..], &rest].concat() == MAGIC;
                if has_magic { Ok(frames) } else { Err(BundleFault::NotABundle) }
            }
            Ok(start) if start == b"tine/1/backup\n"[..] => Err(BundleFault::Backup),
            // Saving it as text has changed its line ends, or turned it into UTF-16.
            Ok(start) if start == b"tine/1/bundle\r"[..] || start.windows(4).any(|it| it == b"t\0i\0") => {
                Err(BundleFault::SavedAsText)
            }
            _ => Err(BundleFault::NotABundle),
        }
    }

    /// The next item, or `None` for a kind that a later release added.
    pub(super) async fn next(&mut self) -> Result<Option<Kind>, BundleFault> {
        self.offset = self.end;
        let size = self.take(4).await?.iter().fold(0, |size, &byte| size << 8 | usize::from(byte));
        if size > Lane::Bulk.max_frame() {
            return Err(BundleFault::Altered(self.offset));
        }
        let mut item = self.take(size + 4).await?;
        if item.split_off(size) != checksum(self.offset, &item)[..] {
            return Err(BundleFault::Altered(self.offset));
        }
        // Only entries and chunks may be larger than a control frame.
        let kind = if size > Lane::Control.max_frame() {
            pb::LargeBundleItem::decode(item)
                .map(|item| item.entries.map(Kind::Entries).or(item.chunks.map(Kind::Chunks)))
        } else {
            pb::BundleItem::decode(item).map(|item| item.kind)
        };
        kind.map_err(|_| BundleFault::Altered(self.offset))
    }

    /// Fails if anything follows the last item.
    pub(super) async fn finish(&mut self) -> Result<(), BundleFault> {
        match self.take(1).await {
            Err(BundleFault::CutOff(_)) => Ok(()),
            other => other.and(Err(BundleFault::Altered(self.end - 1))),
        }
    }

    /// Reads exactly `size` bytes. The size may come from a damaged file, so at most 2 MiB are allocated in advance.
    async fn take(&mut self, size: usize) -> Result<Bytes, BundleFault> {
        let mut bytes = Vec::with_capacity(size.min(2 << 20));
        (&mut self.reader).take(size as u64).read_to_end(&mut bytes).await.map_err(BundleFault::Io)?;
        self.end += bytes.len() as u64;
        if bytes.len() == size { Ok(bytes.into()) } else { Err(BundleFault::CutOff(self.end)) }
    }
}

//! The binary form of a stream of entries, for clients to which JSON is too slow.
//!
//! Each frame is a kind (1 byte), an index (8 bytes) and a size (4 bytes), all big-endian, and
//! then that many bytes: packed entries from that index on, or an error as JSON. Before each run that is
//! read through an identity, a frame gives the id of its feed, and in a group its first position.
//! An entry that attaches a file is a run by itself, after a frame that describes the file in JSON. On request,
//! the index of an empty frame before a run says when that was stored, in milliseconds since the Unix epoch.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use tine::{Batch, FeedId, FileInfo, Payload};

use super::{
    ApiError, ErrorBody,
    types::{EntryLine, Moment},
};

pub const JSON: &str = "application/json";
pub const BYTES: &str = "application/octet-stream";
pub const JSON_LINES: &str = "application/x-ndjson";
/// Entries packed as in a [`Batch`].
pub const PACKED: &str = "application/vnd.tine.packed";
/// The frames of this module.
pub const RUNS: &str = "application/vnd.tine.runs";

const HEADER_SIZE: usize = 13;
const UNDISPUTED: u8 = 0;
const DISPUTED: u8 = 1;
const ERROR: u8 = 2;
const FEED: u8 = 3;
const FEED_AND_POSITION: u8 = 4;
const FILE: u8 = 5;
const TIME: u8 = 6;

pub struct Run {
    /// Only for entries that are read through an identity.
    pub feed: Option<FeedId>,
    /// Only for messages of a group. Each further one has the next.
    pub position: Option<u64>,
    pub start: u64,
    pub batch: Batch,
    pub disputed: bool,
    /// The file that its one entry attaches.
    pub file: Option<Box<FileInfo>>,
    /// When all of its entries were stored.
    pub received: Option<SystemTime>,
}

impl Run {
    /// The run's bytes on the wire: the frames for its feed, its file and its time, if it has them, and then that of its
    /// entries.
    pub fn frames(&self) -> impl Iterator<Item = Bytes> {
        let kind = if self.position.is_some() { FEED_AND_POSITION } else { FEED };
        let feed = self.feed.map(|feed| frame(kind, self.position.unwrap_or(0), feed.0.to_vec().into()));
        let run =
            frame(if self.disputed { DISPUTED } else { UNDISPUTED }, self.start, self.batch.packed().clone());
        let file = self
            .file
            .as_ref()
            .map(|file| frame(FILE, 0, serde_json::to_vec(file).unwrap_or_default().into()));
        let since_epoch = self.received.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        let time = since_epoch.map(|time| frame(TIME, time.as_millis() as u64, Bytes::new()));
        feed.into_iter().chain(file).chain(time).flatten().chain(run)
    }

    /// One line of JSON for each entry, for a client that has not asked for frames.
    pub fn into_lines(self) -> impl Iterator<Item = EntryLine> {
        let Self { feed, position, start, batch, disputed, mut file, received } = self;
        (start..).zip(batch.into_entries()).map(move |(index, data)| EntryLine {
            feed,
            index,
            data: Payload(data),
            disputed,
            position: position.map(|first| first.saturating_add(index - start)),
            file: file.take(),
            received: received.map(Moment),
        })
    }

    /// Takes a run or an error from the start of `buffer`, if all of it is there.
    pub fn split(buffer: &mut BytesMut) -> Option<Result<Self>> {
        let mut end = 0;
        loop {
            let (kind, _, size) = header_of(buffer.get(end..)?)?;
            end += HEADER_SIZE + size;
            // Those kinds only describe the run that follows. Any other frame ends it.
            if !matches!(kind, FEED | FEED_AND_POSITION | FILE | TIME) {
                // Returns `None` until the last frame's body has arrived.
                buffer.get(..end)?;
                return Some(Self::parse(buffer.split_to(end).freeze()));
            }
        }
    }

    /// Decodes one run, or the error in its place. `frames` are whole, and only the last has entries or an error.
    fn parse(mut frames: Bytes) -> Result<Self> {
        let mut run = Self {
            feed: None,
            position: None,
            start: 0,
            batch: Batch::default(),
            disputed: false,
            file: None,
            received: None,
        };
        while let Some((kind, index, size)) = header_of(&frames) {
            let body = frames.split_to(HEADER_SIZE + size).slice(HEADER_SIZE..);
            match kind {
                FEED | FEED_AND_POSITION => {
                    run.feed = Some(FeedId(body[..].try_into()?));
                    run.position = (kind == FEED_AND_POSITION).then_some(index);
                }
                FILE => run.file = serde_json::from_slice(&body)?,
                TIME => run.received = SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(index)),
                ERROR => return Err(serde_json::from_slice::<ErrorBody>(&body)?.error.into()),
                _ => {
                    (run.start, run.batch, run.disputed) =
                        (index, Batch::from_packed(body)?, kind == DISPUTED)
                }
            }
        }
        Ok(run)
    }
}

/// The kind, the index and the size of the frame at the start of `bytes`.
fn header_of(bytes: &[u8]) -> Option<(u8, u64, usize)> {
    let mut header = bytes.get(..HEADER_SIZE)?;
    Some((header.get_u8(), header.get_u64(), header.get_u32() as usize))
}

pub fn error_frame(error: ApiError) -> [Bytes; 2] {
    frame(ERROR, 0, serde_json::to_vec(&ErrorBody { error }).unwrap_or_default().into())
}

/// The header apart from the body, which is thus never copied.
fn frame(kind: u8, index: u64, body: Bytes) -> [Bytes; 2] {
    let mut header = BytesMut::with_capacity(HEADER_SIZE);
    header.put_u8(kind);
    header.put_u64(index);
    header.put_u32(body.len() as u32);
    [header.freeze(), body]
}

pub fn write_line(buffer: &mut Vec<u8>, value: &impl serde::Serialize) {
    // Our types always serialise, and a `Vec` takes any bytes.
    _ = serde_json::to_writer(&mut *buffer, value);
    buffer.push(b'\n');
}

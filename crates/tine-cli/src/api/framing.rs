//! The binary form of a stream of entries, for clients to which JSON is too slow.
//!
//! Each frame is a kind (1 byte), an index (8 bytes) and a size (4 bytes), all big-endian, and
//! then that many bytes: packed entries from that index on, or an error as JSON.

use anyhow::Result;
use bytes::{Buf, BufMut, BytesMut};
use tine::Batch;

use super::{ApiError, ErrorBody};

pub const JSON_LINES: &str = "application/x-ndjson";
/// Entries packed as in a [`Batch`].
pub const PACKED: &str = "application/vnd.tine.packed";
/// The frames of this module.
pub const RUNS: &str = "application/vnd.tine.runs";

const HEADER_SIZE: usize = 13;
const UNDISPUTED: u8 = 0;
const DISPUTED: u8 = 1;
const ERROR: u8 = 2;

pub struct Run {
    pub start: u64,
    pub batch: Batch,
    pub disputed: bool,
}

impl Run {
    pub fn write(&self, buffer: &mut Vec<u8>) {
        write_frame(
            buffer,
            if self.disputed { DISPUTED } else { UNDISPUTED },
            self.start,
            self.batch.packed(),
        );
    }

    /// Takes a frame from the start of `buffer`, if all of it is there.
    pub fn split(buffer: &mut BytesMut) -> Option<Result<Self>> {
        let mut header = buffer.get(..HEADER_SIZE)?;
        let (kind, start, size) = (header.get_u8(), header.get_u64(), header.get_u32() as usize);
        buffer.get(HEADER_SIZE + size..)?;
        let body = buffer.split_to(HEADER_SIZE + size).freeze().slice(HEADER_SIZE..);
        Some(match kind {
            ERROR => serde_json::from_slice(&body)
                .map_err(Into::into)
                .and_then(|ErrorBody { error }| Err(error.into())),
            _ => Batch::from_packed(body)
                .map(|batch| Self { start, batch, disputed: kind == DISPUTED })
                .map_err(Into::into),
        })
    }
}

pub fn write_error(buffer: &mut Vec<u8>, error: ApiError) {
    write_frame(buffer, ERROR, 0, &serde_json::to_vec(&ErrorBody { error }).unwrap_or_default());
}

fn write_frame(buffer: &mut Vec<u8>, kind: u8, index: u64, body: &[u8]) {
    buffer.put_u8(kind);
    buffer.put_u64(index);
    buffer.put_u32(body.len() as u32);
    buffer.put_slice(body);
}

pub fn write_line(buffer: &mut Vec<u8>, value: &impl serde::Serialize) {
    // Our types always serialise, and a `Vec` takes any bytes.
    _ = serde_json::to_writer(&mut *buffer, value);
    buffer.push(b'\n');
}

//! What a worker does with the file of its first feed's first entry.

use std::{io::SeekFrom, ops::Range};

use anyhow::{Result, ensure};
use futures::stream;
use serde::{Deserialize, Serialize};
use tine::{Bytes, FeedId, Files, Node};
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio_util::io::StreamReader;

use crate::data;

const BLOCK: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
pub enum FileRequest {
    /// Attaches a file of this size.
    Attach(u64),
    WantAll,
    /// As `WantAll`, and waits until the whole file is on disk.
    FetchAll,
    IsComplete,
    /// Reads these bytes, fetching them if need be, and checks each.
    Verify(Range<u64>),
    Clear,
}

/// The part of `bytes` that lies in the file's block with this number.
fn block(number: u64, bytes: &Range<u64>) -> Bytes {
    let mut block = vec![0; BLOCK as usize];
    data::fill(&mut block, 0, number);
    let offset = number * BLOCK;
    let start = bytes.start.saturating_sub(offset) as usize;
    let end = (bytes.end - offset).min(BLOCK) as usize;
    Bytes::from(block).slice(start..end)
}

fn blocks(bytes: Range<u64>) -> impl Iterator<Item = Bytes> {
    (bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)).map(move |number| block(number, &bytes))
}

/// Returns the answer to `IsComplete`. For the others it returns `None`, and the worker answers with the time taken.
pub async fn handle(node: &Node, feed: FeedId, request: FileRequest) -> Result<Option<bool>> {
    match request {
        FileRequest::Attach(size) => {
            let source = StreamReader::new(stream::iter(blocks(0..size).map(std::io::Result::Ok)));
            node.attach(feed, "large.bin", source).await?;
        }
        FileRequest::WantAll => _ = node.follow(feed).files(Files::All).await?,
        FileRequest::FetchAll => _ = node.sync(node.follow(feed).files(Files::All).await?).await?,
        FileRequest::IsComplete => return Ok(Some(node.files(feed)?.iter().all(|file| file.complete))),
        FileRequest::Verify(bytes) => {
            let mut file = node.open_file(feed, 0).await?;
            file.seek(SeekFrom::Start(bytes.start)).await?;
            for expected in blocks(bytes) {
                let mut read = vec![0; expected.len()];
                file.read_exact(&mut read).await?;
                ensure!(read == expected, "the file is wrong");
            }
        }
        FileRequest::Clear => _ = node.clear_files(feed, ..).await?,
    }
    Ok(None)
}

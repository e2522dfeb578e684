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
pub enum FileOrder {
    /// A file of this size.
    Attach(u64),
    WantAll,
    /// Wants it, and waits until all of it is on disk.
    FetchAll,
    IsComplete,
    /// Reads these bytes, fetching them if need be, and checks each.
    Verify(Range<u64>),
    Clear,
}

/// The part of `bytes` that lies in the file's block with this number.
fn block(number: u64, bytes: &Range<u64>) -> Bytes {
    let (mut block, start) = (vec![0; BLOCK as usize], number * BLOCK);
    data::fill(&mut block, 0, number);
    Bytes::from(block)
        .slice(bytes.start.saturating_sub(start) as usize..(bytes.end - start).min(BLOCK) as usize)
}

fn blocks(bytes: Range<u64>) -> impl Iterator<Item = Bytes> {
    (bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)).map(move |number| block(number, &bytes))
}

/// Gives the answer, if that is not the time that it took.
pub async fn obey(node: &Node, feed: FeedId, order: FileOrder) -> Result<Option<bool>> {
    match order {
        FileOrder::Attach(size) => {
            let source = StreamReader::new(stream::iter(blocks(0..size).map(std::io::Result::Ok)));
            node.attach(feed, "large.bin", source).await?;
        }
        FileOrder::WantAll => _ = node.follow(feed).files(Files::All).await?,
        FileOrder::FetchAll => _ = node.sync(node.follow(feed).files(Files::All).await?).await?,
        FileOrder::IsComplete => return Ok(Some(node.files(feed)?.iter().all(|file| file.complete))),
        FileOrder::Verify(bytes) => {
            let mut file = node.open_file(feed, 0).await?;
            file.seek(SeekFrom::Start(bytes.start)).await?;
            for expected in blocks(bytes) {
                let mut read = vec![0; expected.len()];
                file.read_exact(&mut read).await?;
                ensure!(read == expected, "the file is wrong");
            }
        }
        FileOrder::Clear => _ = node.clear_files(feed, ..).await?,
    }
    Ok(None)
}

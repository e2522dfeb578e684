//! Making a backup of a running node.

use std::{
    ops::ControlFlow,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt};
use tine_store::{FORMAT_VERSION, Snapshot};
use tokio::{
    runtime::Handle,
    sync::{mpsc, oneshot},
};

use super::items::{END, FILE, ItemWriter, MANIFEST, Manifest, ROW, TABLE};
use crate::{
    BackupFault, Error, Node,
    home::{HomeFile, home_files},
    tasks::blocking,
};

const CHUNK_SIZE: usize = 256 << 10;
/// The store grows for as long as its snapshot is held, so a reader that has stalled is given up.
const PATIENCE: Duration = Duration::from_secs(60);

impl Node {
    /// All of this node as it is now, as one file for [`restore`](Self::restore). It holds every secret key.
    ///
    /// The node goes on working meanwhile, but cannot reuse space in its store. So read the stream without delay.
    pub async fn backup(&self) -> Result<Backup, Error> {
        // On a full disk the newest peers are left out, which is no reason to have no backup.
        _ = self.save_notes().await;
        self.require_running()?;
        let node = self.clone();
        let source = blocking(move || Source::of(&node)).await?;
        let entry_bytes = source.snapshot.records().map(|record| record.log.bytes).sum();

        let (sender, chunks) = mpsc::channel(2);
        let (report, outcome) = oneshot::channel();
        let runtime = Handle::current();
        let send =
            move |chunk: Vec<u8>| runtime.block_on(sender.send_timeout(chunk.into(), PATIENCE)).is_ok();
        tokio::task::spawn_blocking(move || report.send(source.write(send)));
        Ok(Backup { chunks, outcome: Some(outcome), entry_bytes })
    }
}

/// The bytes of a backup file, from [`Node::backup`]. After an error, the file is of no use.
#[derive(Debug)]
#[must_use]
pub struct Backup {
    chunks: mpsc::Receiver<Bytes>,
    outcome: Option<oneshot::Receiver<Result<(), Error>>>,
    entry_bytes: u64,
}

impl Backup {
    /// The size of its entries and files, for showing progress. The file is a little larger.
    pub fn entry_bytes(&self) -> u64 {
        self.entry_bytes
    }

    /// The next part of the file.
    pub async fn next(&mut self) -> Option<Result<Bytes, Error>> {
        StreamExt::next(self).await
    }
}

impl Stream for Backup {
    type Item = Result<Bytes, Error>;

    /// Gives the chunks, and then the error of the task that wrote them, if it has failed.
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(chunk) = ready!(self.chunks.poll_recv(cx)) {
            return Poll::Ready(Some(Ok(chunk)));
        }
        let Some(outcome) = &mut self.outcome else { return Poll::Ready(None) };
        let outcome = ready!(outcome.poll_unpin(cx)).unwrap_or(Err(Error::Stopped));
        self.outcome = None;
        Poll::Ready(outcome.err().map(Err))
    }
}

struct Source {
    manifest: Manifest,
    files: Vec<HomeFile>,
    snapshot: Snapshot,
}

impl Source {
    /// Takes a snapshot of the store, and reads the keys and other files that go with it.
    fn of(node: &Node) -> Result<Self, Error> {
        let (shared, snapshot) = (&node.0, Snapshot::of(&node.0.store)?);
        let own_feeds = || snapshot.records().filter(|record| record.is_own()).map(|record| record.id);
        let files = home_files(shared.directory.as_deref(), &shared.node_key, &shared.keyring, own_feeds())?;
        let feeds = || snapshot.records().filter(|record| !record.is_file());
        let manifest = Manifest {
            store_format: FORMAT_VERSION,
            peer_id: node.peer_id(),
            feeds: feeds().count() as u64,
            own_feeds: own_feeds().count() as u64,
            entries: feeds().map(|record| record.held_count()).sum(),
        };
        Ok(Self { manifest, files, snapshot })
    }

    /// Writes the manifest, the files and all rows, in chunks. `send` returns false if the reader has not taken a
    /// chunk, which ends the backup.
    fn write(self, send: impl Fn(Vec<u8>) -> bool) -> Result<(), Error> {
        let mut items = ItemWriter::new();
        items.push(MANIFEST, b"", &serde_json::to_vec(&self.manifest).unwrap_or_default());
        for file in &self.files {
            items.push(FILE, file.name.as_bytes(), &file.contents);
        }
        let (mut table, mut reader_keeps_up) = (String::new(), true);
        self.snapshot.rows(|row| {
            if row.table != table {
                table = row.table.into();
                items.push(TABLE, table.as_bytes(), b"");
            }
            items.push(ROW, row.key, row.value);
            reader_keeps_up = items.buffer.len() < CHUNK_SIZE || send(std::mem::take(&mut items.buffer));
            if reader_keeps_up { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        items.push(END, b"", b"");
        if reader_keeps_up && send(items.buffer) { Ok(()) } else { Err(BackupFault::Stalled.into()) }
    }
}

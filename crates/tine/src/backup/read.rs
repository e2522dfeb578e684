//! Reading a backup, to restore it or only to verify it.

use std::{
    io::{self, Read},
    path::PathBuf,
};

use bytes::{Buf, Bytes, BytesMut};
use futures::future::{Either, select};
use tine_store::{FORMAT_VERSION, Row, rebuild};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    sync::mpsc,
};

use super::items::{END, FILE, Item, ItemReader, MANIFEST, Manifest, ROW, TABLE};
use crate::{
    Backup, BackupFault, BackupSummary, Error, Node,
    home::{HomeFile, PendingRestore},
    tasks::blocking,
};

const CHUNK_SIZE: usize = 256 << 10;

impl Node {
    /// Makes a home from a [backup](Self::backup). The directory must be empty or absent. If the backup is cut
    /// off or damaged, nothing is left behind.
    ///
    /// Its own feeds are [recovering](crate::FeedState::Recovering) until peers have answered, and it cosigns no more
    /// under its old id. Never run it beside the node that it is a copy of.
    pub async fn restore(
        home: impl Into<PathBuf>,
        backup: impl AsyncRead + Unpin,
    ) -> Result<BackupSummary, Error> {
        let home = home.into();
        read_blocking(backup, move |reader| {
            let items = ItemReader::open(reader)?;
            let restore = PendingRestore::begin(&home)?;
            let summary = rebuild(&restore.store_path(), |store| {
                read_items(items, |file| restore.add(file), |row| Ok(store.insert(row)?))
            })?;
            restore.finish().map(|()| summary)
        })
        .await
    }
}

impl Backup {
    /// Reads a backup to its end, and says what it holds. It fails where [`Node::restore`] would refuse the file.
    pub async fn verify(backup: impl AsyncRead + Unpin) -> Result<BackupSummary, Error> {
        read_blocking(backup, |reader| read_items(ItemReader::open(reader)?, |_| Ok(()), |_| Ok(()))).await
    }
}

/// Reads a backup to its end, and hands each file and each row of the store to a callback. A row that was damaged
/// before the backup was made is counted, and handed on too.
fn read_items(
    mut items: ItemReader<impl Read>,
    mut on_file: impl FnMut(&HomeFile) -> Result<(), Error>,
    mut on_row: impl FnMut(Row) -> Result<(), Error>,
) -> Result<BackupSummary, Error> {
    let Manifest { peer_id, feeds, own_feeds, entries, .. } = read_manifest(items.next()?)?;
    let (mut table, mut damaged_rows) = (String::new(), 0);
    loop {
        let Item { kind, key, value, offset } = items.next()?;
        match kind {
            FILE => {
                let file =
                    HomeFile { name: String::from_utf8_lossy(key).into(), contents: value.to_vec().into() };
                if !file.has_a_known_name() {
                    return Err(BackupFault::Damaged(offset).into());
                }
                on_file(&file)?;
            }
            TABLE => table = String::from_utf8_lossy(key).into(),
            ROW => {
                let row = Row { table: &table, key, value };
                damaged_rows += u64::from(!row.is_intact());
                on_row(row)?;
            }
            END => break,
            _ => return Err(BackupFault::Newer.into()),
        }
    }
    items.finish()?;
    Ok(BackupSummary { peer_id, feeds, own_feeds, entries, damaged_rows })
}

/// Parses a backup's first item. Fails if that is no manifest, or if this release cannot read the store's format.
fn read_manifest(item: Item) -> Result<Manifest, BackupFault> {
    let damaged = BackupFault::Damaged(item.offset);
    if item.kind != MANIFEST {
        return Err(damaged);
    }
    let manifest: Manifest = serde_json::from_slice(item.value).map_err(|_| damaged)?;
    if manifest.store_format > FORMAT_VERSION { Err(BackupFault::Newer) } else { Ok(manifest) }
}

/// Runs `work` on a thread that may block, and meanwhile pumps the bytes of `source` to it through a channel. If the
/// future is dropped, `work` sees the end of its input.
async fn read_blocking<T: Send + 'static>(
    mut source: impl AsyncRead + Unpin,
    work: impl FnOnce(Chunks) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let (sender, receiver) = mpsc::channel(2);
    let worker = std::pin::pin!(blocking(move || work(Chunks { receiver, current: Bytes::new() })));
    let pump = std::pin::pin!(async move {
        loop {
            let mut chunk = BytesMut::with_capacity(CHUNK_SIZE);
            let outcome = source.read_buf(&mut chunk).await;
            let has_more = matches!(outcome, Ok(1..));
            if sender.send(outcome.map(|_| chunk.freeze())).await.is_err() || !has_more {
                return;
            }
        }
    });
    match select(worker, pump).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right(((), worker)) => worker.await,
    }
}

struct Chunks {
    receiver: mpsc::Receiver<io::Result<Bytes>>,
    current: Bytes,
}

impl Read for Chunks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() {
            self.current = self.receiver.blocking_recv().transpose()?.unwrap_or_default();
        }
        (&mut self.current).reader().read(buffer)
    }
}

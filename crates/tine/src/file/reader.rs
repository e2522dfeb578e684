//! A file as a stream of bytes that can be sought in.

use std::{
    collections::VecDeque,
    fmt,
    io::{self, SeekFrom},
    ops::RangeBounds,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use futures::{FutureExt, future::BoxFuture};
use sync_wrapper::SyncWrapper;
use tokio::io::{AsyncRead, AsyncSeek, ReadBuf};

use super::source::{CHUNK, Source};
use crate::{Entry, Error, FileInfo, model::indices};

type Fetched = (Box<Source>, Result<VecDeque<Bytes>, Error>);

/// The verified bytes of a file, from [`Node::open_file`](crate::Node::open_file).
///
/// It fetches what is read, and further ahead the longer that is read in order. An I/O error holds an [`Error`],
/// and the read can be tried again.
#[must_use]
pub struct FileReader {
    entry: Entry,
    info: FileInfo,
    position: u64,
    end: u64,
    /// Whether all up to `end` is going to be read.
    is_range: bool,
    /// The bytes from `position` on that have been fetched.
    ready: VecDeque<Bytes>,
    state: SyncWrapper<State>,
}

enum State {
    Idle(Option<Box<Source>>),
    /// Fetching the chunks from this position on.
    Busy(u64, BoxFuture<'static, Fetched>),
}

impl FileReader {
    pub(crate) fn new(entry: Entry, source: Source) -> Self {
        let info = source.info.clone();
        let state = SyncWrapper::new(State::Idle(Some(Box::new(source))));
        Self { entry, position: 0, end: info.size, info, is_range: false, ready: VecDeque::new(), state }
    }

    /// What the entry says about the file.
    pub fn info(&self) -> &FileInfo {
        &self.info
    }

    /// The entry that attaches the file, which may be [disputed](Entry::disputed).
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Reads just these bytes, which are then fetched at full speed from the start. Positions stay those of the file.
    pub fn range(mut self, bytes: impl RangeBounds<u64>) -> Self {
        let bytes = indices(bytes);
        self.end = bytes.end.min(self.info.size);
        self.is_range = true;
        self.move_to(bytes.start);
        self
    }

    /// The next bytes, without a copy. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<Result<Bytes, Error>> {
        std::future::poll_fn(|cx| self.poll_bytes(cx, CHUNK as usize)).await.transpose()
    }

    fn move_to(&mut self, position: u64) {
        if position != self.position {
            self.ready.clear();
        }
        self.position = position;
    }

    /// Gives up to `most` bytes from the present position, and moves past them. If none are ready, it fetches some
    /// first. Gives `None` at the end.
    fn poll_bytes(&mut self, cx: &mut Context<'_>, most: usize) -> Poll<Result<Option<Bytes>, Error>> {
        while self.position < self.end {
            if let Some(chunk) = self.ready.front_mut() {
                let size = (chunk.len().min(most) as u64).min(self.end - self.position);
                let bytes = chunk.split_to(size as usize);
                self.ready.pop_front_if(|chunk| chunk.is_empty());
                self.position += size;
                return Poll::Ready(Ok(Some(bytes)));
            }
            ready!(self.poll_fetch(cx, most))?;
        }
        Poll::Ready(Ok(None))
    }

    /// Takes one step towards filling `ready`: starts a fetch at the present position, or finishes the running one.
    /// `wanted` is how many bytes the caller has asked for.
    fn poll_fetch(&mut self, cx: &mut Context<'_>, wanted: usize) -> Poll<Result<(), Error>> {
        let (position, end, state) = (self.position, self.end, self.state.get_mut());
        match state {
            State::Idle(source) => {
                let mut source = source.take().ok_or(Error::Stopped)?;
                // A range is known to be read to its end, so all of it may be fetched at once.
                let needed_end = if self.is_range { end } else { position.saturating_add(wanted as u64) };
                let fetch = async move {
                    let chunks = source.read(position..needed_end, end).await;
                    (source, chunks)
                };
                *state = State::Busy(position, fetch.boxed());
            }
            State::Busy(from, fetch) => {
                let (source, chunks) = ready!(fetch.poll_unpin(cx));
                // After a seek, the fetched chunks are not the ones that come next.
                let is_current = *from == position;
                *state = State::Idle(Some(source));
                if is_current {
                    self.ready = chunks?;
                    // The position may lie inside the first chunk.
                    if let Some(first) = self.ready.front_mut() {
                        first.advance((position % CHUNK) as usize);
                    }
                }
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl fmt::Debug for FileReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileReader")
            .field("info", &self.info)
            .field("position", &self.position)
            .finish_non_exhaustive()
    }
}

impl AsyncRead for FileReader {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if buffer.remaining() > 0 {
            let bytes =
                ready!(self.get_mut().poll_bytes(cx, buffer.remaining())).map_err(io::Error::other)?;
            buffer.put_slice(&bytes.unwrap_or_default());
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncSeek for FileReader {
    fn start_seek(self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => self.info.size.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.get_mut().move_to(position.ok_or(io::ErrorKind::InvalidInput)?);
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(Ok(self.position))
    }
}

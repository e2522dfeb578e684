//! Accepting clients on the admin socket, and dropping the longest stalled when too many have stopped reading.

use std::{
    collections::BTreeMap,
    io::{self, IoSlice},
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
    time::Duration,
};

use tine_os::process::{LocalListener, LocalStream, exhausted_descriptor_limit};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Interval, MissedTickBehavior, interval},
};

/// A client is *stalled* if it has taken nothing of its answer for this long.
const STALL_TIME: Duration = Duration::from_secs(2);
/// Each stalled client holds on to the part of its answer that was made ready.
const MAX_STALLED: usize = 256;
/// Near the limit for an entry, one such part has many megabytes.
const MAX_UNSENT_SIZE: usize = 256 << 20;
const TICK: Duration = Duration::from_millis(250);

/// The clients whose sockets are full, by since when and by their number. Each has the waker of its task, and the size
/// of what waits to be sent to it.
#[derive(Clone, Default)]
struct Blocked(Arc<Mutex<BlockedClients>>);

type BlockedClients = BTreeMap<(Instant, u64), (Waker, usize)>;

impl Blocked {
    fn lock(&self) -> MutexGuard<'_, BlockedClients> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A client that finds itself removed ends its connection.
    fn remove_surplus(&self) {
        let (mut blocked, mut removed) = (self.lock(), 0);
        let mut unsent: usize = blocked.values().map(|(_, size)| size).sum();
        while (blocked.len() > MAX_STALLED || unsent > MAX_UNSENT_SIZE)
            && let Some(longest) =
                blocked.first_entry().filter(|longest| longest.key().0.elapsed() >= STALL_TIME)
        {
            let (waker, size) = longest.remove();
            waker.wake();
            unsent -= size;
            removed += 1;
        }
        if removed > 0 {
            tracing::warn!(
                "dropped {removed} clients of the admin socket, since too many had stopped reading"
            );
        }
    }
}

pub(super) struct AdminSocket {
    listener: LocalListener,
    blocked: Blocked,
    accepted: u64,
    ticks: Interval,
    /// Whether the last tick found that no more files can be opened.
    is_exhausted: bool,
}

impl AdminSocket {
    pub(super) fn new(listener: LocalListener) -> Self {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { listener, blocked: Blocked::default(), accepted: 0, ticks, is_exhausted: false }
    }

    /// Peers can use the descriptors up too, and libp2p would say nothing.
    fn check_descriptors(&mut self) {
        let limit = exhausted_descriptor_limit();
        if let Some(limit) = limit.filter(|_| !self.is_exhausted) {
            tracing::error!(
                "out of file descriptors: all {limit} are in use, so new clients and peers must wait. \
                 Raise the hard limit, as with LimitNOFILE= or `ulimit -Hn`"
            );
        }
        self.is_exhausted = limit.is_some();
    }
}

impl axum::serve::Listener for AdminSocket {
    type Io = Connection;
    type Addr = ();

    async fn accept(&mut self) -> (Connection, ()) {
        loop {
            tokio::select! {
                accepted = self.listener.accept() => match accepted {
                    Ok((stream, _)) => {
                        self.accepted += 1;
                        let blocked = self.blocked.clone();
                        return (Connection { stream, number: self.accepted, blocked, blocked_since: None }, ());
                    }
                    // The error may last, so do not spin.
                    Err(_) => _ = self.ticks.tick().await,
                },
                _ = self.ticks.tick() => {}
            }
            self.check_descriptors();
            self.blocked.remove_surplus();
        }
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct Connection {
    stream: LocalStream,
    number: u64,
    blocked: Blocked,
    blocked_since: Option<Instant>,
}

impl Connection {
    /// Takes this client off the list of blocked ones. Gives `false` if it was removed as a surplus.
    fn unlist(&self) -> bool {
        self.blocked_since.is_none_or(|since| self.blocked.lock().remove(&(since, self.number)).is_some())
    }
}

impl AsyncWrite for Connection {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if !self.unlist() {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
        if written.is_pending() {
            let since = *self.blocked_since.get_or_insert_with(Instant::now);
            let size = parts.iter().map(|part| part.len()).sum();
            self.blocked.lock().insert((since, self.number), (cx.waker().clone(), size));
        } else {
            self.blocked_since = None;
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.unlist();
    }
}

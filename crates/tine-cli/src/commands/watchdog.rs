//! Noticing a daemon that takes connections and answers none, as a frozen one does.

use std::{
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use tokio_util::sync::CancellationToken;

/// A probe waits at least this long, however short the time-out. Half of this is added to every wait.
const MIN_PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// What a command's `--timeout` limits.
#[derive(Clone, Copy)]
pub enum Limit {
    /// The time for the whole command.
    Total(Duration),
    /// The time for which the daemon may be silent.
    Silence(Duration),
}

/// Cancels `frozen` once the daemon has not answered in time. The command's request may rightly take long, so the
/// daemon is probed with a cheap one. The probes have their own thread, since the command's may block on stdout.
pub fn start(socket: PathBuf, limit: Limit, frozen: CancellationToken) {
    let began = Instant::now();
    std::thread::spawn(move || {
        loop {
            let time_left = match limit {
                Limit::Total(total) => total.saturating_sub(began.elapsed()),
                Limit::Silence(silence) => silence,
            };
            let outcome =
                probe(&socket, time_left.max(MIN_PROBE_TIMEOUT).saturating_add(MIN_PROBE_TIMEOUT / 2));
            // Only silence means frozen. If the daemon is gone, the command's own request fails.
            if outcome.is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut))
            {
                return frozen.cancel();
            }
            std::thread::sleep(PROBE_INTERVAL);
        }
    });
}

fn probe(socket: &Path, timeout: Duration) -> io::Result<usize> {
    let mut stream = tine_os::process::BlockingLocalStream::connect(socket)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all(b"HEAD /v1/openapi.json HTTP/1.0\r\n\r\n")?;
    stream.read(&mut [0; 1024])
}

//! Noticing a daemon that takes connections and answers none, as a frozen one does.

use std::{
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use tokio_util::sync::CancellationToken;

/// A busy daemon gets at least this long, and half as long again beyond any time-out.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);
const PROBE_INTERVAL: Duration = Duration::from_millis(500);

/// What a command's `--timeout` limits.
#[derive(Clone, Copy)]
pub enum Limit {
    Total(Duration),
    Silence(Duration),
}

/// Cancels `frozen` once the daemon has not answered in time. A request may rightly take long, so the daemon is
/// asked something else. That is done on a thread, since the command's own may be waiting for its output.
pub fn start(socket: PathBuf, limit: Limit, frozen: CancellationToken) {
    let began = Instant::now();
    std::thread::spawn(move || {
        loop {
            let left = match limit {
                Limit::Total(total) => total.saturating_sub(began.elapsed()),
                Limit::Silence(silence) => silence,
            };
            let outcome = probe(&socket, left.max(LEAST_PATIENCE).saturating_add(LEAST_PATIENCE / 2));
            if outcome.is_err_and(|error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut))
            {
                return frozen.cancel();
            }
            std::thread::sleep(PROBE_INTERVAL);
        }
    });
}

fn probe(socket: &Path, patience: Duration) -> io::Result<usize> {
    let mut stream = tine_os::process::BlockingLocalStream::connect(socket)?;
    stream.set_read_timeout(Some(patience))?;
    stream.write_all(b"HEAD /v1/openapi.json HTTP/1.0\r\n\r\n")?;
    stream.read(&mut [0; 1024])
}

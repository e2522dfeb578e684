//! What a daemon and its clients need: signals, the umask and a local socket.

use std::{io, os::unix::net::SocketAddr, path::Path};

pub use std::os::unix::net::UnixStream as BlockingLocalStream;

pub use tokio::net::{UnixListener as LocalListener, UnixStream as LocalStream};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Whether `path` is short enough to name a local socket.
pub fn can_name_socket(path: &Path) -> bool {
    SocketAddr::from_pathname(path).is_ok()
}

/// Makes every file and socket that this process creates its owner's alone.
pub fn create_only_private_files() {
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
}

/// Makes a write past the limit on file sizes fail as on a full disk. By default it would end the process.
pub fn survive_file_size_limit() -> io::Result<()> {
    // Tokio never removes a handler that it has installed.
    signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw())).map(drop)
}

/// Raises the limit on open files as far as the system lets a process.
pub fn raise_descriptor_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};

    /// The most that macOS grants, although it reports no hard limit.
    const WITHOUT_HARD_LIMIT: u64 = 10_240;
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.map(|current| current.max(limit.maximum.unwrap_or(WITHOUT_HARD_LIMIT)));
    _ = setrlimit(Resource::Nofile, limit);
}

/// If this process can open no more files, its limit.
pub fn exhausted_descriptor_limit() -> Option<u64> {
    let error = std::fs::File::open("/").err()?;
    if error.raw_os_error() != Some(rustix::io::Errno::MFILE.raw_os_error()) {
        return None;
    }
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current
}

/// The signal that asks a daemon to read its options again. Once caught, it no longer ends the process.
pub fn hangups() -> io::Result<Signal> {
    signal(SignalKind::hangup())
}

/// Signals that ask a command to stop. Once caught, they no longer end the process.
pub struct Signals {
    interrupt: Signal,
    terminate: Option<Signal>,
}

impl Signals {
    /// Catches Ctrl-C.
    pub fn interrupt() -> io::Result<Self> {
        Ok(Self { interrupt: signal(SignalKind::interrupt())?, terminate: None })
    }

    /// Catches Ctrl-C, and the signal by which a service manager stops a process.
    pub fn interrupt_or_terminate() -> io::Result<Self> {
        Ok(Self { terminate: Some(signal(SignalKind::terminate())?), ..Self::interrupt()? })
    }

    /// Waits for the next signal.
    pub async fn next(&mut self) {
        let terminated = async { self.terminate.as_mut()?.recv().await };
        tokio::select! {
            _ = self.interrupt.recv() => {}
            Some(()) = terminated => {}
        }
    }
}

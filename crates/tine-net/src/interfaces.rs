//! Noticing that this machine's own IP addresses have changed, as from Wi-Fi to mobile data. A node that
//! listens nowhere has no other way to know.

use std::{
    net::IpAddr,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::StreamExt;
use if_watch::{IfEvent, tokio::IfWatcher};
use tokio::time::Instant;

/// `IfWatcher` begins by listing the existing addresses. For this long, an address that comes up is no change.
const LISTING_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Interfaces {
    /// `None` where the system does not let us watch.
    watcher: Option<IfWatcher>,
    started_at: Instant,
}

impl Interfaces {
    pub(crate) fn watch() -> Self {
        let watcher =
            IfWatcher::new().inspect_err(|error| tracing::debug!(%error, "cannot watch the interfaces"));
        Self { watcher: watcher.ok(), started_at: Instant::now() }
    }

    /// Is ready when a routable address has come or gone. After an error it stops watching, and is never ready
    /// again.
    pub(crate) fn poll_changed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(watcher) = &mut self.watcher {
            match ready!(watcher.poll_next_unpin(cx)) {
                Some(Ok(IfEvent::Up(_))) if self.started_at.elapsed() < LISTING_TIME => {}
                Some(Ok(IfEvent::Up(network) | IfEvent::Down(network))) if is_routable(network.addr()) => {
                    return Poll::Ready(());
                }
                Some(Ok(_)) => {}
                Some(Err(_)) | None => self.watcher = None,
            }
        }
        Poll::Pending
    }
}

fn is_routable(ip: IpAddr) -> bool {
    !ip.is_loopback() && !matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

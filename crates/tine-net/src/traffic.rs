//! Counts of what has passed over the network, which any thread may read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Totals since the node started.
#[derive(Default)]
pub struct Traffic {
    received: AtomicU64,
    sent: AtomicU64,
    rejected: AtomicU64,
}

impl Traffic {
    /// The bytes of session frames and of gossip.
    pub fn bytes_received(&self) -> u64 {
        self.received.load(Relaxed)
    }

    /// The bytes of session frames.
    pub fn bytes_sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// The messages that were malformed or did not verify.
    pub fn rejected_messages(&self) -> u64 {
        self.rejected.load(Relaxed)
    }

    pub(crate) fn note_received(&self, bytes: usize) {
        self.received.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn note_sent(&self, bytes: usize) {
        self.sent.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn note_rejected(&self) {
        self.rejected.fetch_add(1, Relaxed);
    }
}

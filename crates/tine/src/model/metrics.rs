//! Counts that only grow, for monitoring.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

const COMMIT_BOUNDS_MS: [u64; 8] = [1, 2, 5, 10, 25, 100, 500, 2500];

/// What a node has done since it started.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Metrics {
    /// The bytes of session frames and of gossip that it has received.
    pub bytes_received: u64,
    /// The bytes of session frames that it has sent.
    pub bytes_sent: u64,
    /// The messages that were malformed or did not verify.
    pub rejected_messages: u64,
    /// Its commits to disk.
    pub commits: u64,
    /// The time that those took together.
    pub commit_time: Duration,
    /// For some ascending durations, how many commits took no longer.
    pub commits_within: Vec<(Duration, u64)>,
}

#[derive(Default)]
pub(crate) struct Counters {
    received: AtomicU64,
    sent: AtomicU64,
    rejected: AtomicU64,
    commit_micros: AtomicU64,
    /// One for each bound, and one for the rest.
    commits: [AtomicU64; COMMIT_BOUNDS_MS.len() + 1],
}

impl Counters {
    pub(crate) fn receive(&self, bytes: usize) {
        self.received.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn send(&self, bytes: usize) {
        self.sent.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn reject(&self) {
        self.rejected.fetch_add(1, Relaxed);
    }

    pub(crate) fn commit(&self, time: Duration) {
        self.commit_micros.fetch_add(time.as_micros() as u64, Relaxed);
        self.commits[COMMIT_BOUNDS_MS.partition_point(|&bound| Duration::from_millis(bound) < time)]
            .fetch_add(1, Relaxed);
    }

    pub(crate) fn read(&self) -> Metrics {
        let mut commits = 0;
        let totals = self.commits.each_ref().map(|bucket| {
            commits += bucket.load(Relaxed);
            commits
        });
        Metrics {
            bytes_received: self.received.load(Relaxed),
            bytes_sent: self.sent.load(Relaxed),
            rejected_messages: self.rejected.load(Relaxed),
            commits,
            commit_time: Duration::from_micros(self.commit_micros.load(Relaxed)),
            commits_within: COMMIT_BOUNDS_MS.map(Duration::from_millis).into_iter().zip(totals).collect(),
        }
    }
}

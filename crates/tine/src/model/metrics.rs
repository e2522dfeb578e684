//! Counts that only grow, for monitoring.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tine_net::Traffic;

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
pub(crate) struct CommitTimes {
    total_micros: AtomicU64,
    /// A count for each bound, and one for the rest.
    buckets: [AtomicU64; COMMIT_BOUNDS_MS.len() + 1],
}

impl CommitTimes {
    pub(crate) fn note(&self, time: Duration) {
        let bucket = COMMIT_BOUNDS_MS.partition_point(|&bound| Duration::from_millis(bound) < time);
        self.buckets[bucket].fetch_add(1, Relaxed);
        self.total_micros.fetch_add(time.as_micros() as u64, Relaxed);
    }
}

impl Metrics {
    /// Reads the counters. The buckets of commit times are summed as it goes, so each bound counts all faster commits.
    pub(crate) fn of(traffic: &Traffic, times: &CommitTimes) -> Self {
        let (mut commits, mut commits_within) = (0, Vec::new());
        for (position, bucket) in times.buckets.iter().enumerate() {
            commits += bucket.load(Relaxed);
            if let Some(&bound) = COMMIT_BOUNDS_MS.get(position) {
                commits_within.push((Duration::from_millis(bound), commits));
            }
        }
        Self {
            bytes_received: traffic.bytes_received(),
            bytes_sent: traffic.bytes_sent(),
            rejected_messages: traffic.rejected_messages(),
            commits,
            commit_time: Duration::from_micros(times.total_micros.load(Relaxed)),
            commits_within,
        }
    }
}

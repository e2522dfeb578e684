//! A rate limit on the caller's clock.

use std::time::Duration;

use crate::{Time, limits::Rate};

/// A token bucket, kept as the time at which it will be full again.
pub(crate) struct Bucket {
    rate: Rate,
    full_at: Time,
}

impl Bucket {
    pub(crate) fn new(rate: Rate, now: Time) -> Self {
        Self { rate, full_at: now }
    }

    fn refill_time(&self) -> Duration {
        Duration::from_secs(1) / self.rate.per_second
    }

    /// The earliest time at which [`take`](Self::take) succeeds.
    pub(crate) fn ready_at(&self) -> Time {
        self.full_at.saturating_sub(self.refill_time() * (self.rate.burst - 1))
    }

    pub(crate) fn take(&mut self, now: Time) -> bool {
        let is_ready = self.ready_at() <= now;
        if is_ready {
            self.full_at = self.full_at.max(now) + self.refill_time();
        }
        is_ready
    }
}

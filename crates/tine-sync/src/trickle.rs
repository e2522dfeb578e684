//! When to repeat an announcement: soon after news, and ever more rarely while all agree (RFC 6206).

use std::time::Duration;

use rand::RngExt;

use crate::{Time, context::Context};

/// The interval after a sign of a fork.
pub(crate) const URGENT: Duration = Duration::from_millis(200);
/// The interval after growth. However busy a feed is, it is announced about once in this long.
pub(crate) const BUSY: Duration = Duration::from_secs(2);
/// The interval while nothing happens.
pub(crate) const IDLE: Duration = Duration::from_secs(30 * 60);
/// The longest interval. A new fork is announced by the side that changes, so these rare repeats matter only if the
/// network was partitioned at that time.
pub(crate) const SETTLED: Duration = Duration::from_secs(4 * 3600);

#[derive(Clone)]
pub(crate) struct Trickle {
    /// The interval is not a `Duration`, to save memory in every feed.
    interval_ms: u32,
    /// A random time in the second half of the interval, so that nodes do not all announce at once.
    announce_at: Time,
    /// Whether another node has announced in this interval what we would announce.
    pub(crate) is_suppressed: bool,
}

impl Trickle {
    pub(crate) fn new(cx: &mut Context, interval: Duration) -> Self {
        Self {
            interval_ms: interval.as_millis() as u32,
            announce_at: cx.now + interval.mul_f64(cx.rng.random_range(0.5..1.0)),
            is_suppressed: false,
        }
    }

    pub(crate) fn interval(&self) -> Duration {
        Duration::from_millis(self.interval_ms.into())
    }

    pub(crate) fn deadline(&self) -> Time {
        self.announce_at
    }

    /// Restarts with `interval` if that is shorter than the current one. Returns whether it restarted.
    pub(crate) fn hurry(&mut self, cx: &mut Context, interval: Duration) -> bool {
        let is_sooner = self.interval() > interval;
        if is_sooner {
            *self = Self::new(cx, interval);
        }
        is_sooner
    }
}

//! When to repeat an announcement: soon after news, and ever more rarely while all agree (RFC 6206).

use std::time::Duration;

use rand::RngExt;

use crate::{Time, context::Context};

/// After a sign of a fork.
pub(crate) const URGENT: Duration = Duration::from_millis(200);
/// After growth. However busy a feed is, it is announced about once in this long.
pub(crate) const BUSY: Duration = Duration::from_secs(2);
/// While nothing happens.
pub(crate) const IDLE: Duration = Duration::from_secs(30 * 60);
/// Once nothing has happened for about that long. A new split is announced by the side that changes, so such
/// repeats only make up for a network that was itself split all the while.
pub(crate) const SETTLED: Duration = Duration::from_secs(4 * 3600);

#[derive(Clone)]
pub(crate) struct Trickle {
    /// Every feed has one, so it is kept small.
    interval_ms: u32,
    /// Somewhere in the second half of the interval, so that nodes take turns.
    speak_at: Time,
    /// Whether somebody else has said in this interval what we would say.
    pub(crate) is_covered: bool,
}

impl Trickle {
    pub(crate) fn new(cx: &mut Context, interval: Duration) -> Self {
        Self {
            interval_ms: interval.as_millis() as u32,
            speak_at: cx.now + interval.mul_f64(cx.rng.random_range(0.5..1.0)),
            is_covered: false,
        }
    }

    pub(crate) fn interval(&self) -> Duration {
        Duration::from_millis(self.interval_ms.into())
    }

    pub(crate) fn deadline(&self) -> Time {
        self.speak_at
    }

    /// Starts over with a shorter interval, unless it is that short already. Says whether it did.
    pub(crate) fn hurry(&mut self, cx: &mut Context, interval: Duration) -> bool {
        let is_sooner = self.interval() > interval;
        if is_sooner {
            *self = Self::new(cx, interval);
        }
        is_sooner
    }
}

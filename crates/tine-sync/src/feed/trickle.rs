//! When to repeat an announcement: soon after news, and ever more rarely while all agree (RFC 6206).

use std::time::Duration;

use rand::RngExt;

use crate::{Time, context::Context};

/// After a sign of a fork.
pub(super) const URGENT: Duration = Duration::from_millis(200);
/// After growth. However busy a feed is, it is announced about once in this long.
pub(super) const BUSY: Duration = Duration::from_secs(2);
/// While nothing happens.
pub(super) const IDLE: Duration = Duration::from_secs(30 * 60);

#[derive(Clone)]
pub(super) struct Trickle {
    /// Every feed has one, so it is kept small.
    interval_ms: u32,
    /// Somewhere in the second half of the interval, so that nodes take turns.
    speak_at: Time,
    /// Whether somebody else has said in this interval what we would say.
    pub(super) is_covered: bool,
}

impl Trickle {
    pub(super) fn new(cx: &mut Context, interval: Duration) -> Self {
        Self {
            interval_ms: interval.as_millis() as u32,
            speak_at: cx.now + interval.mul_f64(cx.rng.random_range(0.5..1.0)),
            is_covered: false,
        }
    }

    pub(super) fn interval(&self) -> Duration {
        Duration::from_millis(self.interval_ms.into())
    }

    pub(super) fn deadline(&self) -> Time {
        self.speak_at
    }

    /// Starts over with a shorter interval, unless it is that short already. Says whether it did.
    pub(super) fn hurry(&mut self, cx: &mut Context, interval: Duration) -> bool {
        let is_sooner = self.interval() > interval;
        if is_sooner {
            *self = Self::new(cx, interval);
        }
        is_sooner
    }
}

//! The time of day. Unlike the clock of timers, it goes on while the device sleeps, and it can be set.

use std::{
    fmt,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, SystemTime},
};

/// The system's clock, or a simulated machine's.
#[derive(Clone, Default)]
pub struct WallClock(Option<Arc<AssertUnwindSafe<Now>>>);

/// The function behind a simulated clock. It is marked as unwind safe so that `tine::Builder`, which holds a clock, is.
type Now = Box<dyn Fn() -> Duration + Send + Sync>;

impl WallClock {
    /// A clock that gets the time from `now`.
    #[cfg(any(test, feature = "simulation"))]
    pub fn simulated(now: impl Fn() -> Duration + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(AssertUnwindSafe(Box::new(now)))))
    }

    /// The time since the Unix epoch.
    pub fn now(&self) -> Duration {
        match &self.0 {
            Some(now) => (now.0)(),
            None => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        }
    }
}

impl fmt::Debug for WallClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WallClock").field(&self.now()).finish()
    }
}

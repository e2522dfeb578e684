//! Wall time that never runs backwards, and that catches up after the machine has slept.

use std::time::Duration;

use tine_net::WallClock;
use tine_sync::Time;
use tokio::time::Instant;

const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

pub(super) struct Clock {
    wall: WallClock,
    /// When it was last read, and what it said then.
    read_at: Instant,
    time: Time,
}

impl Clock {
    pub(super) fn new(wall: WallClock) -> Self {
        Self { wall, read_at: Instant::now(), time: Time::ZERO }
    }

    pub(super) fn now(&mut self) -> Time {
        let before = std::mem::replace(&mut self.read_at, Instant::now());
        let elapsed = self.read_at - before;
        self.time = (self.time + elapsed).max(self.wall.now());
        self.time
    }

    /// When to wake for `deadline`.
    pub(super) fn instant_of(&self, deadline: Option<Time>) -> Instant {
        self.read_at + deadline.map_or(LONGEST_SLEEP, |at| at.saturating_sub(self.time).min(LONGEST_SLEEP))
    }
}

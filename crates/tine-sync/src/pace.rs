//! How much to ask of one peer, and how long to wait for it, by how its replies have come so far.
//!
//! The *window* is how many bytes may be asked for at once. It is what the network link carries in a second
//! and two round trips. That keeps the link busy, and keeps heads and pings from queueing for long behind entries.

use std::time::Duration;

use crate::limits::{
    IN_TRANSIT, LATEST_OVERDUE, MIN_REPLY_SIZE, OPEN_REQUESTS, OVERDUE, PEER_WINDOW, REPLY_SIZE,
};

const REPLIES_PER_WINDOW: usize = 4;
/// One reply is on its way while the next is asked for.
const MIN_WINDOW: usize = 2 * MIN_REPLY_SIZE;
/// A reply of this size stays in the processor's cache while it is copied, hashed and packed.
const CACHED_SIZE: usize = 272 << 10;
const QUEUE_TIME: Duration = Duration::from_secs(1);
/// A window grows at most fourfold in a round trip, since a slow link may let a first burst through.
const GROWTH_PER_BYTE: usize = 3;

pub(crate) struct Pace {
    window: usize,
    /// How many bytes may be travelling on the link. This is twice what was measured, so that it can grow.
    in_transit: usize,
    /// The quickest that any reply has come.
    round_trip: Duration,
    /// How long replies have lately taken. It rises at once, and falls slowly.
    reply_time: Duration,
    /// The bytes of entries that have come, in all.
    received: u64,
}

/// How many bytes a [`Pace`] had received when a request was sent.
#[derive(Clone, Copy)]
pub(crate) struct Mark(u64);

impl Default for Pace {
    fn default() -> Self {
        Self {
            window: REPLIES_PER_WINDOW * MIN_REPLY_SIZE,
            in_transit: 0,
            round_trip: LATEST_OVERDUE,
            reply_time: Duration::ZERO,
            received: 0,
        }
    }
}

impl Pace {
    pub(crate) fn window(&self) -> usize {
        self.window
    }

    pub(crate) fn in_transit(&self) -> usize {
        self.in_transit
    }

    pub(crate) fn reply_size(&self) -> usize {
        (self.window / REPLIES_PER_WINDOW).clamp(MIN_REPLY_SIZE, REPLY_SIZE)
    }

    /// How much to ask for in one request, if the entries are smaller than that.
    pub(crate) fn request_size(&self) -> usize {
        (self.window / (OPEN_REQUESTS / 2)).max(CACHED_SIZE).min(self.reply_size())
    }

    /// How long a reply may take before others are asked.
    pub(crate) fn patience(&self) -> Duration {
        (2 * self.reply_time).clamp(OVERDUE, LATEST_OVERDUE)
    }

    pub(crate) fn mark(&self) -> Mark {
        Mark(self.received)
    }

    /// Adjusts the estimates and the window to a reply with `bytes` of entries, which came `elapsed` after its
    /// request was sent at `mark`.
    pub(crate) fn note_reply(&mut self, mark: Mark, elapsed: Duration, bytes: usize) {
        let elapsed = elapsed.clamp(Duration::from_micros(1), Duration::from_secs(3600));
        self.round_trip = self.round_trip.min(elapsed);
        self.reply_time = elapsed.max(self.reply_time * 3 / 4);
        if bytes == 0 {
            return;
        }
        self.received += bytes as u64;
        // The rate counts all replies that came while this request was open, since they shared the link.
        let rate = (self.received - mark.0) as f64 / elapsed.as_secs_f64();
        let carried_in = |time: Duration| (rate * time.as_secs_f64()) as usize;
        let target_time = QUEUE_TIME + 2 * self.round_trip;
        // A timely reply never shrinks the window: its rate may be low only because little was asked for.
        let window = if elapsed <= target_time {
            carried_in(target_time).clamp(self.window, self.window + GROWTH_PER_BYTE * bytes)
        } else {
            carried_in(target_time).min(self.window)
        };
        self.in_transit = carried_in(2 * self.round_trip).min(IN_TRANSIT);
        self.window = window.clamp(MIN_WINDOW, PEER_WINDOW + self.in_transit);
    }

    pub(crate) fn note_overdue(&mut self) {
        self.window = (self.window / 2).max(MIN_WINDOW);
    }
}

//! When a light node uses its radio. All that can wait is gathered into one short *beat* every few minutes.

use std::{sync::Weak, time::Duration};

use tokio::time::Instant;

use crate::WallClock;

/// Within the five minutes for which the strictest mobile networks keep an idle TCP connection.
pub(crate) const BEAT: Duration = Duration::from_secs(4 * 60);
/// How long a beat lasts. A radio stays up for about this long anyway.
const AWAKE: Duration = Duration::from_secs(10);
/// How long the peers of before get to answer again, before others are looked for.
const SETTLING: Duration = Duration::from_secs(5);
/// How many strangers one search for watchers dials, at one a second.
const TRIES: u32 = 16;
const LONGEST_SEARCH_PAUSE: Duration = Duration::from_secs(6 * 3600);
/// This many retries of a dial take a few seconds, and are made even while the radio sleeps.
const PROMPT_RETRIES: u32 = 5;
/// This many last until about the next beat, and are made while a write has reached no peer.
const RETRIES_FOR_A_WRITE: u32 = 30;
/// For how many seconds a write may go untaken before the sessions are suspected of being dead.
const UNSENT_PATIENCE: u32 = 3;

pub(crate) struct Rhythm {
    beat_at: Instant,
    /// Timers stop while the device sleeps, and sessions age all the same. So the time of day counts too.
    clock: WallClock,
    last_beat: Duration,
    /// Has more than one strong reference while a live reader or a wait is open.
    waiting: Weak<()>,
    /// For how many seconds some own head has reached no peer.
    unsent_for: u32,
    awake_until: Instant,
    settled_at: Instant,
    search: Search,
}

/// Looking for watchers, ever more rarely while that is in vain.
struct Search {
    /// How many are wanted.
    wanted: usize,
    tries_left: u32,
    again_at: Instant,
    pause: Duration,
}

impl Search {
    fn begin(wanted: usize, pause: Duration) -> Self {
        Self { wanted, tries_left: TRIES, again_at: Instant::now() + pause, pause }
    }
}

/// What to do for a watcher.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Ask the DHT for some peers, and dial one.
    Explore,
    Dial,
}

impl Rhythm {
    pub(crate) fn new(clock: WallClock) -> Self {
        let now = Instant::now();
        Self {
            beat_at: now + BEAT,
            last_beat: clock.now(),
            clock,
            waiting: Weak::new(),
            unsent_for: 0,
            awake_until: now + AWAKE,
            settled_at: now,
            search: Search::begin(0, BEAT),
        }
    }

    pub(crate) fn is_awake(&self) -> bool {
        Instant::now() < self.awake_until
    }

    /// Something else is using the radio, or cannot wait.
    pub(crate) fn wake(&mut self) {
        self.awake_until = Instant::now() + AWAKE;
    }

    pub(crate) fn expect(&mut self, waiting: Weak<()>) {
        self.waiting = waiting;
    }

    /// Call it every second. Says whether a write has just run out of patience.
    pub(crate) fn note_unsent(&mut self, has_unsent: bool) -> bool {
        self.unsent_for = if has_unsent { self.unsent_for.saturating_add(1) } else { 0 };
        self.unsent_for == UNSENT_PATIENCE
    }

    /// How often a peer that is away is retried now.
    pub(crate) fn retries(&self) -> u32 {
        match () {
            () if self.is_awake() || self.waiting.strong_count() > 1 => u32::MAX,
            () if self.unsent_for > 0 => RETRIES_FOR_A_WRITE,
            () => PROMPT_RETRIES,
        }
    }

    /// The node is online again, and is redialling its peers.
    pub(crate) fn resume(&mut self) {
        let now = Instant::now();
        (self.beat_at, self.settled_at, self.awake_until) = (now + BEAT, now + SETTLING, now + AWAKE);
        self.last_beat = self.clock.now();
    }

    pub(crate) fn has_settled(&self) -> bool {
        self.settled_at <= Instant::now()
    }

    /// Says whether a beat begins now.
    pub(crate) fn take_beat(&mut self) -> bool {
        let is_due = self.beat_at <= Instant::now() || self.clock.now().saturating_sub(self.last_beat) > BEAT;
        if is_due {
            (self.beat_at, self.last_beat) = (Instant::now() + BEAT, self.clock.now());
            self.wake();
        }
        is_due
    }

    /// The step for this second, when `wanted` more watchers would be asked.
    pub(crate) fn search(&mut self, wanted: usize) -> Option<Step> {
        let is_due = self.is_awake() && self.search.again_at <= Instant::now();
        if wanted > self.search.wanted && self.search.tries_left == 0 || self.search.wanted == 0 {
            self.search = Search::begin(wanted, BEAT);
        } else if is_due {
            self.search = Search::begin(wanted, (2 * self.search.pause).min(LONGEST_SEARCH_PAUSE));
        }
        self.search.wanted = wanted;
        if wanted == 0 {
            return None;
        }
        self.search.tries_left = self.search.tries_left.checked_sub(1)?;
        // The peers that are known already get the first tries.
        Some(if self.search.tries_left == TRIES / 2 { Step::Explore } else { Step::Dial })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    };

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_time_that_the_device_slept_counts_toward_the_next_beat() {
        let seconds = Arc::new(AtomicU64::new(1000));
        let read = seconds.clone();
        let mut rhythm =
            Rhythm::new(WallClock::simulated(move || Duration::from_secs(read.load(Ordering::Relaxed))));
        seconds.fetch_add(200, Ordering::Relaxed);
        assert!(!rhythm.take_beat());
        seconds.fetch_add(41, Ordering::Relaxed);
        assert!(rhythm.take_beat() && !rhythm.take_beat());

        seconds.store(0, Ordering::Relaxed);
        tokio::time::advance(BEAT).await;
        assert!(rhythm.take_beat(), "a clock that is set back delays no beat");
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_or_an_open_read_keeps_a_sleeping_radio_dialling() {
        let (mut rhythm, waiting) = (Rhythm::new(WallClock::default()), Arc::new(()));
        tokio::time::advance(AWAKE).await;
        rhythm.expect(Arc::downgrade(&waiting));
        let reader = waiting.clone();
        assert_eq!(rhythm.retries(), u32::MAX);
        drop(reader);
        assert_eq!(rhythm.retries(), PROMPT_RETRIES);
        assert_eq!([(); 4].map(|()| rhythm.note_unsent(true)), [false, false, true, false]);
        assert_eq!(rhythm.retries(), RETRIES_FOR_A_WRITE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_search_that_finds_nobody_begins_only_with_a_beat_and_ever_more_rarely() {
        let (mut rhythm, mut beats, mut searches) = (Rhythm::new(WallClock::default()), 0, 0);
        for _ in 0..24 * 3600 {
            tokio::time::advance(Duration::from_secs(1)).await;
            beats += u32::from(rhythm.take_beat());
            if rhythm.search(1) == Some(Step::Explore) {
                assert!(rhythm.is_awake());
                searches += 1;
            }
        }
        assert_eq!((beats, searches), (360, 10));
        assert_eq!(rhythm.search(2), Some(Step::Dial), "a watcher has failed");
    }
}

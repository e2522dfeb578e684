//! When a light node uses its radio. All that can wait is gathered into one short *beat* every few minutes.

use std::{sync::Weak, time::Duration};

use tokio::time::Instant;

use crate::WallClock;

/// The time between beats. The strictest mobile networks drop an idle TCP connection after five minutes.
pub(crate) const BEAT: Duration = Duration::from_secs(4 * 60);
/// How long a beat lasts. A radio stays up for about this long anyway.
const AWAKE_TIME: Duration = Duration::from_secs(10);
/// After the node comes back online, how long its earlier peers get to answer before it looks for others.
const RECONNECT_TIME: Duration = Duration::from_secs(5);
/// How many strangers one search for watchers dials, at one a second.
const DIALS_PER_SEARCH: u32 = 16;
const LONGEST_SEARCH_PAUSE: Duration = Duration::from_secs(6 * 3600);
/// This many retries of a dial take a few seconds, and are made even while the radio sleeps.
const PROMPT_RETRIES: u32 = 5;
/// While a write has reached no peer, a dial is retried this often, which lasts until about the next beat.
const RETRIES_FOR_A_WRITE: u32 = 30;
/// For how many seconds a write may go untaken before the sessions are suspected of being dead.
const MAX_UNSENT_SECONDS: u32 = 3;

pub(crate) struct RadioSchedule {
    beat_at: Instant,
    /// Timers stop while the device sleeps, but its connections still age. So beats also go by the time of day.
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

/// The search for watchers. The pause before the next search doubles for as long as watchers are still wanted.
struct Search {
    /// How many more watchers are wanted.
    wanted: usize,
    tries_left: u32,
    again_at: Instant,
    pause: Duration,
}

impl Search {
    fn begin(wanted: usize, pause: Duration) -> Self {
        Self { wanted, tries_left: DIALS_PER_SEARCH, again_at: Instant::now() + pause, pause }
    }
}

/// What to do next in order to find a watcher.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum SearchStep {
    /// Ask the DHT for some peers, and dial one.
    Explore,
    /// Dial a peer that is already known.
    Dial,
}

impl RadioSchedule {
    pub(crate) fn new(clock: WallClock) -> Self {
        let now = Instant::now();
        Self {
            beat_at: now + BEAT,
            last_beat: clock.now(),
            clock,
            waiting: Weak::new(),
            unsent_for: 0,
            awake_until: now + AWAKE_TIME,
            settled_at: now,
            search: Search::begin(0, BEAT),
        }
    }

    pub(crate) fn is_awake(&self) -> bool {
        Instant::now() < self.awake_until
    }

    /// Counts the radio as awake for a while, because something is using it anyway or cannot wait.
    pub(crate) fn wake(&mut self) {
        self.awake_until = Instant::now() + AWAKE_TIME;
    }

    pub(crate) fn set_waiting(&mut self, waiting: Weak<()>) {
        self.waiting = waiting;
    }

    /// Must be called every second. Returns true once, when a write has been unsent for `MAX_UNSENT_SECONDS`
    /// seconds.
    pub(crate) fn note_unsent(&mut self, has_unsent: bool) -> bool {
        self.unsent_for = if has_unsent { self.unsent_for.saturating_add(1) } else { 0 };
        self.unsent_for == MAX_UNSENT_SECONDS
    }

    /// The most retries that an absent peer gets at the moment. There is no limit while the radio is awake, or while
    /// the app waits for entries and so holds a second reference to `waiting`. Otherwise there are only a few, or
    /// more while a new head of an own feed has reached no peer.
    pub(crate) fn retries(&self) -> u32 {
        if self.is_awake() || self.waiting.strong_count() > 1 {
            u32::MAX
        } else if self.unsent_for > 0 {
            RETRIES_FOR_A_WRITE
        } else {
            PROMPT_RETRIES
        }
    }

    /// Restarts the schedule when the node is online again, and is redialling its peers.
    pub(crate) fn resume(&mut self) {
        let now = Instant::now();
        self.beat_at = now + BEAT;
        self.settled_at = now + RECONNECT_TIME;
        self.awake_until = now + AWAKE_TIME;
        self.last_beat = self.clock.now();
    }

    /// Whether the earlier peers have had time to answer since the node came back online.
    pub(crate) fn has_settled(&self) -> bool {
        self.settled_at <= Instant::now()
    }

    /// Begins a beat if one is due, and returns whether it did. Timers stop while the device sleeps, so a beat is
    /// also due once enough time has passed by the time of day.
    pub(crate) fn take_beat(&mut self) -> bool {
        let is_due = self.beat_at <= Instant::now() || self.clock.now().saturating_sub(self.last_beat) > BEAT;
        if is_due {
            self.beat_at = Instant::now() + BEAT;
            self.last_beat = self.clock.now();
            self.wake();
        }
        is_due
    }

    /// Called each second with the number of watchers that are still `wanted`. Returns what to do in this second, or
    /// `None` if none is wanted or the current search is over. A *search* is `DIALS_PER_SEARCH` tries, one a second.
    /// Searches pause in between, so that the radio can sleep.
    pub(crate) fn search(&mut self, wanted: usize) -> Option<SearchStep> {
        let may_search_again = self.is_awake() && self.search.again_at <= Instant::now();
        let wants_more_after_last_try = wanted > self.search.wanted && self.search.tries_left == 0;
        // A new need starts a search at once: none was wanted before, or more are wanted than when the tries ran out.
        // An unmet need starts one after a pause that doubles.
        if wants_more_after_last_try || self.search.wanted == 0 {
            self.search = Search::begin(wanted, BEAT);
        } else if may_search_again {
            self.search = Search::begin(wanted, (2 * self.search.pause).min(LONGEST_SEARCH_PAUSE));
        }
        self.search.wanted = wanted;
        if wanted == 0 {
            return None;
        }
        self.search.tries_left = self.search.tries_left.checked_sub(1)?;
        // The peers that are known already get the first tries. Halfway through, the DHT is asked for more.
        Some(if self.search.tries_left == DIALS_PER_SEARCH / 2 {
            SearchStep::Explore
        } else {
            SearchStep::Dial
        })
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
        let mut radio = RadioSchedule::new(WallClock::simulated(move || {
            Duration::from_secs(read.load(Ordering::Relaxed))
        }));
        seconds.fetch_add(200, Ordering::Relaxed);
        assert!(!radio.take_beat());
        seconds.fetch_add(41, Ordering::Relaxed);
        assert!(radio.take_beat() && !radio.take_beat());

        seconds.store(0, Ordering::Relaxed);
        tokio::time::advance(BEAT).await;
        assert!(radio.take_beat(), "a clock that is set back delays no beat");
    }

    #[tokio::test(start_paused = true)]
    async fn a_write_or_an_open_read_keeps_a_sleeping_radio_dialling() {
        let (mut radio, waiting) = (RadioSchedule::new(WallClock::default()), Arc::new(()));
        tokio::time::advance(AWAKE_TIME).await;
        radio.set_waiting(Arc::downgrade(&waiting));
        let reader = waiting.clone();
        assert_eq!(radio.retries(), u32::MAX);
        drop(reader);
        assert_eq!(radio.retries(), PROMPT_RETRIES);
        assert_eq!([(); 4].map(|()| radio.note_unsent(true)), [false, false, true, false]);
        assert_eq!(radio.retries(), RETRIES_FOR_A_WRITE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_search_that_finds_nobody_begins_only_with_a_beat_and_ever_more_rarely() {
        let (mut radio, mut beats, mut searches) = (RadioSchedule::new(WallClock::default()), 0, 0);
        for _ in 0..24 * 3600 {
            tokio::time::advance(Duration::from_secs(1)).await;
            beats += u32::from(radio.take_beat());
            if radio.search(1) == Some(SearchStep::Explore) {
                assert!(radio.is_awake());
                searches += 1;
            }
        }
        assert_eq!((beats, searches), (360, 10));
        assert_eq!(radio.search(2), Some(SearchStep::Dial), "a watcher has failed");
    }
}

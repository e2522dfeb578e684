//! When a light node uses its radio. All that can wait is gathered into one short *beat* every few minutes.

use std::time::Duration;

use tokio::time::Instant;

/// Within the five minutes for which the strictest mobile networks keep an idle TCP connection.
pub(crate) const BEAT: Duration = Duration::from_secs(4 * 60);
/// How long a beat lasts. A radio stays up for about this long anyway.
const AWAKE: Duration = Duration::from_secs(10);
/// How long the peers of before get to answer again, before others are looked for.
const SETTLING: Duration = Duration::from_secs(5);
/// How many strangers one search for watchers dials, at one a second.
const TRIES: u32 = 16;
const LONGEST_SEARCH_PAUSE: Duration = Duration::from_secs(6 * 3600);

pub(crate) struct Rhythm {
    beat_at: Instant,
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
    pub(crate) fn new() -> Self {
        let now = Instant::now();
        Self {
            beat_at: now + BEAT,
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

    /// The node is online again, and is redialling its peers.
    pub(crate) fn resume(&mut self) {
        let now = Instant::now();
        (self.beat_at, self.settled_at, self.awake_until) = (now + BEAT, now + SETTLING, now + AWAKE);
    }

    pub(crate) fn has_settled(&self) -> bool {
        self.settled_at <= Instant::now()
    }

    /// Says whether a beat begins now.
    pub(crate) fn take_beat(&mut self) -> bool {
        let is_due = self.beat_at <= Instant::now();
        if is_due {
            self.beat_at = Instant::now() + BEAT;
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
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_search_that_finds_nobody_begins_only_with_a_beat_and_ever_more_rarely() {
        let (mut rhythm, mut beats, mut searches) = (Rhythm::new(), 0, 0);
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

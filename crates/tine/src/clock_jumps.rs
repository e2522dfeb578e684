//! Noticing that the clock has jumped, so that entries which suddenly seem old are dropped only by degrees.
//!
//! A *jump* is a change of the clock that the node's running time does not explain. A time in which the node was off,
//! or its device asleep, looks the same and counts as one.

use std::time::Duration;

use prost::Message;
use tine_proto::pb;

/// A smaller jump is ignored.
const SMALLEST_JUMP: Duration = Duration::from_secs(60);
/// A feed also ignores a jump of under this part of the time for which it keeps entries.
const HARMLESS_PART: u32 = 50;
/// Dropping goes this many times as fast as ageing, so that a device that is mostly off still keeps up.
const CATCHING_UP: u32 = 4;
const MAX_JUMPS: usize = 16;

#[derive(Clone, Copy)]
struct Jump {
    size: Duration,
    /// For how long the node has run since.
    age: Duration,
}

pub(crate) struct ClockJumps {
    /// What the clock last said, since the Unix epoch.
    last_reading: Duration,
    /// The jumps that may still matter, oldest and largest first.
    jumps: Vec<Jump>,
}

impl ClockJumps {
    /// Goes on from what [`encode`](Self::encode) gave. If that is missing, the clock is trusted to say `now`.
    pub(crate) fn decode(stored: &[u8], now: Duration) -> Self {
        let stored = pb::StoredClock::decode(stored).ok().filter(|_| !stored.is_empty());
        let jump = |jump: &pb::StoredJump| Jump {
            size: Duration::from_millis(jump.size_millis),
            age: Duration::from_millis(jump.age_millis),
        };
        Self {
            last_reading: stored.as_ref().map_or(now, |stored| Duration::from_millis(stored.unix_millis)),
            jumps: stored.iter().flat_map(|stored| &stored.jumps).map(jump).collect(),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let millis = |time: Duration| time.as_millis() as u64;
        let jump =
            |jump: &Jump| pb::StoredJump { size_millis: millis(jump.size), age_millis: millis(jump.age) };
        pb::StoredClock {
            unix_millis: millis(self.last_reading),
            jumps: self.jumps.iter().map(jump).collect(),
        }
        .encode_to_vec()
    }

    /// Takes in that the clock says `now`, after the node has run for `elapsed`. Says whether it has jumped.
    pub(crate) fn note_reading(&mut self, now: Duration, elapsed: Duration) -> bool {
        let size = now.abs_diff(std::mem::replace(&mut self.last_reading, now) + elapsed);
        for jump in &mut self.jumps {
            jump.age += elapsed;
        }
        self.jumps.retain(|jump| jump.age < jump.size / CATCHING_UP);
        if size >= SMALLEST_JUMP {
            // A larger jump outlasts all smaller ones before it.
            self.jumps.retain(|jump| jump.size > size);
            self.jumps.truncate(MAX_JUMPS - 1);
            self.jumps.push(Jump { size, age: Duration::ZERO });
        }
        size >= SMALLEST_JUMP
    }

    /// For how much longer a feed that keeps entries for `keep` drops them only by degrees.
    pub(crate) fn caution_left(&self, keep: Duration) -> Duration {
        let large = self.jumps.iter().filter(|jump| jump.size >= keep / HARMLESS_PART);
        large
            .map(|jump| (jump.size.min(keep) / CATCHING_UP).saturating_sub(jump.age))
            .max()
            .unwrap_or_default()
    }

    /// How often the clock's reading must be stored, so that a restart is no jump for a feed with this `keep`.
    pub(crate) fn saving_interval(keep: Duration) -> Duration {
        SMALLEST_JUMP.max(keep / HARMLESS_PART) / 2
    }
}

/// How many of `overdue` entries to drop now, so that they are all gone when no more caution is `left`. `waited` is the
/// time since the feed last dropped some.
pub(crate) fn share_to_drop(overdue: u64, waited: Duration, left: Duration) -> u64 {
    if left.is_zero() { overdue } else { (overdue as f64 * waited.div_duration_f64(waited + left)) as u64 }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);
    const DAY: Duration = Duration::from_secs(24 * 3600);

    #[test]
    fn a_jump_either_way_calls_for_caution_until_the_node_has_run_for_a_quarter_of_it() {
        let start = 20_000 * DAY;
        for (now, left) in
            [(start + 8 * DAY, 2 * DAY), (start - 8 * DAY, 2 * DAY), (start + 900 * DAY, 10 * DAY)]
        {
            let mut clock = ClockJumps::decode(&ClockJumps::decode(&[], start).encode(), now);
            assert!(clock.note_reading(now, Duration::ZERO));
            assert_eq!(clock.caution_left(40 * DAY), left);
            assert!(!clock.note_reading(now + DAY, DAY));
            let clock = ClockJumps::decode(&clock.encode(), now);
            assert_eq!(clock.caution_left(40 * DAY), left - DAY);
        }
    }

    #[test]
    fn a_small_jump_matters_only_to_a_feed_that_keeps_little() {
        let mut clock = ClockJumps::decode(&[], DAY);
        clock.note_reading(DAY + 2 * HOUR, Duration::ZERO);
        assert_eq!(
            [30 * DAY, DAY, HOUR].map(|keep| clock.caution_left(keep)),
            [Duration::ZERO, HOUR / 2, HOUR / 4]
        );
    }

    #[test]
    fn an_old_large_jump_does_not_hide_a_new_one() {
        let mut clock = ClockJumps::decode(&[], DAY);
        clock.note_reading(901 * DAY, Duration::ZERO);
        clock.note_reading(941 * DAY, 20 * DAY);
        assert_eq!(clock.caution_left(40 * DAY), 5 * DAY);
    }

    #[test]
    fn overdue_entries_go_evenly() {
        let mut overdue = 1000;
        for hours_left in (0..10).rev() {
            overdue -= share_to_drop(overdue, HOUR, hours_left * HOUR);
            assert!(overdue.abs_diff(100 * u64::from(hours_left)) <= 1);
        }
    }
}

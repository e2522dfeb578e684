//! Bounding how many messages reach gossipsub, which remembers each for two minutes, whatever we
//! then make of it.

use std::{collections::HashMap, time::Duration};

use libp2p::PeerId;
use tokio::time::Instant;

const WINDOW: Duration = Duration::from_secs(1);
/// New messages in one window, from all peers together.
const TOTAL: u32 = 2000;
/// What each peer may still send after that, so that a flood silences only its source.
const RESERVE: u32 = 50;

#[derive(Default)]
pub(super) struct Intake {
    ends_at: Option<Instant>,
    total: u32,
    by_peer: HashMap<PeerId, u32>,
}

impl Intake {
    pub(super) fn count(&mut self, peer: PeerId, now: Instant) {
        if self.ends_at.is_none_or(|end| end <= now) {
            *self = Self { ends_at: Some(now + WINDOW), ..Self::default() };
        }
        self.total += 1;
        *self.by_peer.entry(peer).or_default() += 1;
    }

    pub(super) fn is_muted(&self, peer: PeerId, now: Instant) -> bool {
        self.total >= TOTAL
            && self.by_peer.get(&peer).is_some_and(|&count| count >= RESERVE)
            && self.ends_at.is_some_and(|end| now < end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_mutes_its_source_for_the_rest_of_the_second_and_leaves_others_their_reserve() {
        let (mut intake, [flooder, other], now) =
            (Intake::default(), [(); 2].map(|()| PeerId::random()), Instant::now());
        let taken = [(flooder, now), (other, now), (flooder, now + WINDOW)].map(|(peer, at)| {
            let take = |_: &u32| (!intake.is_muted(peer, at)).then(|| intake.count(peer, at)).is_some();
            (0..10_000).filter(take).count() as u32
        });
        assert_eq!(taken, [TOTAL, RESERVE, TOTAL]);
    }
}

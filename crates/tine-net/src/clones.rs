//! Noticing that one node key is in use in two places, whose sessions then keep replacing each other.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    time::Duration,
};

use libp2p::identify;
use tine_feed::PeerId;
use tokio::time::Instant;

use crate::tuning;

/// How long a sighting counts, and how long a warning stays in the status.
const MEMORY: Duration = Duration::from_secs(120);
/// A peer that moves may come back to an address once, but not again and again.
const RETURNS: u32 = 3;
const MAX_WATCHED: usize = 1024;

/// Tells one running node from another with the same key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Instance(pub(crate) u64);

impl Instance {
    /// The first release does not name its runs, so its addresses stand in.
    pub(crate) fn of(info: &identify::Info) -> Self {
        let mut hasher = DefaultHasher::new();
        if tuning::names_its_run(&info.agent_version) {
            info.agent_version.hash(&mut hasher);
        } else {
            info.listen_addrs.iter().min().hash(&mut hasher);
        }
        Self(hasher.finish())
    }
}

struct Sightings {
    current: Instance,
    /// The few that it has been before.
    earlier: Vec<Instance>,
    /// How often an earlier one has come back.
    returns: u32,
    changed_at: Instant,
}

#[derive(Default)]
pub(crate) struct Clones(HashMap<PeerId, Sightings>);

impl Clones {
    /// A session with `peer` has begun. Says whether that has just shown it to be in two places.
    pub(crate) fn note(&mut self, peer: PeerId, instance: Instance) -> bool {
        self.0.retain(|_, seen| seen.changed_at.elapsed() < MEMORY);
        let Some(seen) = self.0.get_mut(&peer) else {
            if self.0.len() < MAX_WATCHED {
                let first = Sightings {
                    current: instance,
                    earlier: Vec::new(),
                    returns: 0,
                    changed_at: Instant::now(),
                };
                self.0.insert(peer, first);
            }
            return false;
        };
        if seen.current == instance {
            return false;
        }
        let is_return = seen.earlier.contains(&instance);
        seen.earlier.truncate(3);
        seen.earlier.insert(0, std::mem::replace(&mut seen.current, instance));
        seen.changed_at = Instant::now();
        seen.returns = seen.returns.saturating_add(is_return.into());
        is_return && seen.returns == RETURNS
    }

    pub(crate) fn report(&self) -> Vec<PeerId> {
        let cloned =
            self.0.iter().filter(|(_, seen)| seen.returns >= RETURNS && seen.changed_at.elapsed() < MEMORY);
        let mut peers: Vec<PeerId> = cloned.map(|(&peer, _)| peer).collect();
        peers.sort();
        peers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_that_take_turns_are_named_once_and_one_that_keeps_restarting_is_not() {
        let (mut clones, [cloned, restarting]) = (Clones::default(), [1, 2].map(|byte| PeerId([byte; 32])));
        assert_eq!((0..20).filter(|turn| clones.note(cloned, Instance(turn % 2))).count(), 1);
        assert!(!(0..20).any(|run| clones.note(restarting, Instance(run / 2))));
        assert_eq!(clones.report(), [cloned]);
    }
}

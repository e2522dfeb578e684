//! Noticing that one node key is in use in two places, whose sessions then keep replacing each other.
//!
//! An *instance* is one run of a node, from its start to its stop.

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
const FORGET_AFTER: Duration = Duration::from_secs(120);
/// After this many returns of an earlier instance, a key counts as duplicated. A peer that moves may come back
/// to an address once, but not again and again.
const SUSPICIOUS_RETURNS: u32 = 3;
const MAX_TRACKED: usize = 1024;

/// Tells one running node from another with the same key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Instance(pub(crate) u64);

impl Instance {
    /// Derives the instance from the random number that a node puts in its agent version at each start. Nodes of
    /// tine's first release send no such number, so one of their addresses stands in.
    pub(crate) fn of(info: &identify::Info) -> Self {
        let mut hasher = DefaultHasher::new();
        if tuning::has_run_number(&info.agent_version) {
            info.agent_version.hash(&mut hasher);
        } else {
            info.listen_addrs.iter().min().hash(&mut hasher);
        }
        Self(hasher.finish())
    }
}

struct Sightings {
    current: Instance,
    /// The last few instances before the current one, newest first.
    earlier: Vec<Instance>,
    /// How often an earlier instance has come back.
    returns: u32,
    changed_at: Instant,
}

#[derive(Default)]
pub(crate) struct DuplicateKeys(HashMap<PeerId, Sightings>);

impl DuplicateKeys {
    /// Notes a new session with `peer`. Returns true once, when its key turns out to be in use in two places. A node
    /// that only restarts is a new instance each time, whereas two nodes with one key take turns. So the sign is that
    /// earlier instances have come back `SUSPICIOUS_RETURNS` times.
    pub(crate) fn note(&mut self, peer: PeerId, instance: Instance) -> bool {
        self.0.retain(|_, seen| seen.changed_at.elapsed() < FORGET_AFTER);
        let Some(seen) = self.0.get_mut(&peer) else {
            if self.0.len() < MAX_TRACKED {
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
        if is_return {
            seen.returns = seen.returns.saturating_add(1);
        }
        is_return && seen.returns == SUSPICIOUS_RETURNS
    }

    /// The peers whose key has lately been in use in two places, in order of id.
    pub(crate) fn report(&self) -> Vec<PeerId> {
        let duplicated = self.0.iter().filter(|(_, seen)| {
            seen.returns >= SUSPICIOUS_RETURNS && seen.changed_at.elapsed() < FORGET_AFTER
        });
        let mut peers: Vec<PeerId> = duplicated.map(|(&peer, _)| peer).collect();
        peers.sort();
        peers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_that_take_turns_are_named_once_and_one_that_keeps_restarting_is_not() {
        let (mut duplicate_keys, [duplicated, restarting]) =
            (DuplicateKeys::default(), [1, 2].map(|byte| PeerId([byte; 32])));
        assert_eq!((0..20).filter(|turn| duplicate_keys.note(duplicated, Instance(turn % 2))).count(), 1);
        assert!(!(0..20).any(|run| duplicate_keys.note(restarting, Instance(run / 2))));
        assert_eq!(duplicate_keys.report(), [duplicated]);
    }
}

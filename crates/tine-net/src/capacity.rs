//! Keeping the right number and mix of sessions.

use std::{collections::BTreeMap, time::Duration};

use libp2p::swarm::ConnectionId;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};
use tine_feed::PeerId;
use tokio::time::Instant;

use crate::{
    connections::{Connection, Connections},
    dialer::{Dialer, Room},
};

/// A new peer gets this long to show which feeds it shares.
const PROBATION: Duration = Duration::from_secs(2);
/// About how often one peer is swapped for another.
const ROTATION: Duration = Duration::from_secs(5 * 60);
/// A node that has joined a network dials at least this many peers of its own choosing, for gossip.
pub(crate) const MIN_OUTBOUND: usize = 6;

pub(crate) struct Capacity {
    max_peers: usize,
    /// `None` on a light node, which replaces its watchers instead.
    rotate_at: Option<Instant>,
    rng: Xoshiro256PlusPlus,
}

impl Capacity {
    pub(crate) fn new(max_peers: usize, rotates: bool, seed: u64) -> Self {
        Self {
            max_peers,
            rotate_at: rotates.then(|| Instant::now() + ROTATION),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// How many more sessions we may dial, within `max_peers`. Sessions that peers have dialled count only up to half
    /// of that limit, so that they cannot keep us from dialling. A kept peer may take the place of a discovered one,
    /// so of the sessions that we have dialled only those with kept peers count against `for_kept`.
    pub(crate) fn room(&self, connections: &Connections, dialer: &Dialer) -> Room {
        let outbound = connections.outbound();
        let inbound = connections.sessions().count() - outbound;
        let outbound_places = self.max_peers - inbound.min(self.max_peers / 2);
        let kept = dialer.connected_kept();
        let outbound_kept =
            connections.sessions().filter(|session| session.is_dialler() && kept.contains(&session.peer));
        Room {
            for_any: outbound_places.saturating_sub(outbound),
            for_kept: outbound_places.saturating_sub(outbound_kept.count()),
            max_retries: u32::MAX,
        }
    }

    /// Chooses the sessions to close now: those over the limit, and every few minutes a random one, so that our peers
    /// vary. Spares a session that is too young to have shown which feeds it shares, and a peer for which `is_needed`
    /// holds.
    pub(crate) fn sessions_to_close(
        &mut self,
        connections: &Connections,
        dialer: &Dialer,
        shared_feeds: &BTreeMap<PeerId, usize>,
        is_needed: impl Fn(PeerId) -> bool,
    ) -> Vec<ConnectionId> {
        let may_close = |session: &Connection| session.session_age() > PROBATION && !is_needed(session.peer);
        let mut to_close = self.surplus(connections, dialer, shared_feeds);
        // If a surplus session cannot be closed yet, no other is closed in its place.
        to_close.retain(|connection| may_close(connection));
        to_close.extend(self.rotate(connections, dialer, may_close));
        to_close.into_iter().map(|connection| connection.id).collect()
    }

    /// The sessions that are over the limit: first the inbound ones beyond their half of the places, then outbound
    /// ones. In each direction, discovered peers go before kept ones, then those that share the fewest feeds.
    /// Chance breaks ties.
    fn surplus<'a>(
        &mut self,
        connections: &'a Connections,
        dialer: &Dialer,
        shared_feeds: &BTreeMap<PeerId, usize>,
    ) -> Vec<&'a Connection> {
        let (mut outbound, mut inbound): (Vec<_>, Vec<_>) =
            connections.sessions().partition(|it| it.is_dialler());
        let surplus = (outbound.len() + inbound.len()).saturating_sub(self.max_peers);
        let surplus_inbound = inbound.len().saturating_sub(self.max_peers / 2).min(surplus);
        for (sessions, close_count) in
            [(&mut inbound, surplus_inbound), (&mut outbound, surplus - surplus_inbound)]
        {
            sessions.sort_by_cached_key(|connection| {
                let shared_feed_count = shared_feeds.get(&connection.peer).copied().unwrap_or(0);
                // Among equals, light peers (which decline pings) go first, and of those the newest. So a newcomer
                // displaces no peer that is being served.
                let seniority =
                    if connection.declines_pings { connection.session_age() } else { Duration::MAX };
                (dialer.is_kept(connection.peer), shared_feed_count, seniority, self.rng.random::<u64>())
            });
            sessions.truncate(close_count);
        }
        [inbound, outbound].concat()
    }

    /// Every few minutes, picks one outbound session at random to close, however useful it is. So no fixed set of
    /// peers controls our view of the network. On a full node any outbound session may go. A node with free places
    /// spares kept peers, and spares everyone if it has dialled fewer than the `MIN_OUTBOUND` that gossip needs.
    fn rotate<'a>(
        &mut self,
        connections: &'a Connections,
        dialer: &Dialer,
        may_close: impl Fn(&Connection) -> bool,
    ) -> Option<&'a Connection> {
        let rotate_at = self.rotate_at.as_mut().filter(|at| **at <= Instant::now())?;
        *rotate_at = Instant::now() + ROTATION.mul_f64(self.rng.random_range(0.5..1.5));
        let is_full = self.room(connections, dialer).for_any == 0;
        let has_enough_outbound = connections.outbound() >= MIN_OUTBOUND;
        let is_candidate = |session: &&Connection| {
            let can_do_without = is_full || (has_enough_outbound && !dialer.is_kept(session.peer));
            session.is_dialler() && may_close(session) && can_do_without
        };
        connections.sessions().filter(is_candidate).choose(&mut self.rng)
    }
}

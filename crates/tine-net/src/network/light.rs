//! What the network does for a light node, and about peers that are light.

use std::time::Duration;

use libp2p::swarm::ConnectionId;
use tine_feed::PeerId;
use tine_sync::Survey;

use super::Network;
use crate::{
    Address, Arrival,
    capacity::OWN_CHOICES,
    connections::Connection,
    rhythm::{BEAT, Step},
};

/// A session that has lasted this long was not turned away, so its peer is worth one more dial.
const PROVEN: Duration = Duration::from_secs(60);
/// How long a peer gets to share a feed or to agree to watch, even on a slow link.
const TRIAL: Duration = Duration::from_secs(8);

impl Network {
    /// Always, unless this is a light node.
    pub(super) fn is_radio_awake(&self) -> bool {
        self.rhythm.as_ref().is_none_or(|rhythm| rhythm.is_awake())
    }

    pub(super) fn wake_radio(&mut self) {
        if let Some(rhythm) = &mut self.rhythm {
            rhythm.wake();
        }
    }

    /// A poll keeps all sessions and their NAT mappings alive at once, and shows which have died.
    pub(super) fn beat_if_due(&mut self, survey: &Survey) {
        let Some(rhythm) = &mut self.rhythm else { return };
        let is_write_stuck = rhythm.note_unsent(survey.has_unsent);
        if rhythm.take_beat() || is_write_stuck {
            self.tell_engine(Arrival::PollDue);
        }
    }

    /// A light node has news, or expects some, so it does not wait for its next beat.
    pub(super) fn dial_at_once(&mut self) {
        if self.rhythm.is_some() {
            self.wake_radio();
            self.dialer.hurry();
        }
    }

    pub(super) fn on_pings_declined(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.declines_pings = true;
        if !connection.has_subscribed {
            self.stack.gossip().note_light(connection.peer);
        }
    }

    pub(super) fn on_subscribed(&mut self, peer: PeerId) {
        for connection in self.connections.all_mut().filter(|it| it.peer == peer) {
            if !std::mem::replace(&mut connection.has_subscribed, true) {
                self.stack.gossip().note_subscribed(connection);
            }
        }
    }

    /// A light peer takes no pings, so only its missing beats show that it has gone.
    pub(super) fn close_silent_light_peers(&mut self) {
        let is_gone = |it: &&Connection| it.declines_pings && !it.has_heard_within(2 * BEAT + PROVEN);
        for id in self.connections.sessions().filter(is_gone).map(|it| it.id).collect::<Vec<_>>() {
            self.close(id);
        }
    }

    /// Dials strangers while watchers are wanted, and parts from those that have turned out to be of no use.
    pub(super) fn seek_watchers(&mut self, survey: &Survey) {
        let Some(rhythm) = self.rhythm.as_mut().filter(|_| self.discovery.has_joined) else { return };
        if let Some(step) = rhythm.search(survey.watch.wanted) {
            if step == Step::Explore
                && let Some(dht) = self.stack.dht()
            {
                dht.explore();
            }
            self.dial_a_stranger();
        }
        let found: Vec<ConnectionId> = self
            .connections
            .sessions()
            .filter(|it| self.found_address(it).is_some())
            .map(|it| it.id)
            .collect();
        let presence = self.stack.presence();
        let is_idle = |it: &&Connection| {
            found.contains(&it.id)
                && it.session_age() > TRIAL
                && !survey.shared_feeds.contains_key(&it.peer)
                && !presence.relays_through(it.peer)
        };
        // Without a watcher, it may need some of them for their shards.
        let is_watched = survey.watch.watchers.iter().any(|watcher| watcher.is_independent);
        let idle = self.connections.sessions().filter(is_idle).skip(if is_watched { 0 } else { OWN_CHOICES });
        for (id, peer) in idle.map(|it| (it.id, it.peer)).collect::<Vec<_>>() {
            self.dialer.evict(peer);
            self.close(id);
        }
    }

    /// Where a light node has dialled a peer that it does not keep.
    pub(super) fn found_address(&self, connection: &Connection) -> Option<Address> {
        let is_found =
            self.rhythm.is_some() && connection.is_dialler() && !self.dialer.is_kept(connection.peer);
        is_found.then(|| connection.address())
    }

    /// A session of this `age` has ended. Its peer remembers us, and so costs less than a new one.
    pub(super) fn note_lost(&mut self, found_address: Option<Address>, age: Duration) {
        match found_address {
            Some(address) if self.admission.is_offline => self.to_redial.push(address),
            Some(address) if age > PROVEN => self.consider(vec![address]),
            _ => {}
        }
    }

    pub(super) fn resume_rhythm(&mut self) {
        if let Some(rhythm) = &mut self.rhythm {
            rhythm.resume();
        }
        for address in std::mem::take(&mut self.to_redial) {
            self.consider(vec![address]);
        }
    }
}

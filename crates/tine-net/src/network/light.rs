//! What the network does for a light node, and about peers that are light.
//!
//! `Network::radio` is set only on a light node. It lets the device's radio sleep between *beats*, which are short
//! spells of work every few minutes. A *stranger* is a peer that we have dialled and do not keep.

use std::time::Duration;

use libp2p::swarm::ConnectionId;
use tine_feed::PeerId;
use tine_sync::Survey;

use super::Network;
use crate::{
    Address, Arrival,
    capacity::MIN_OUTBOUND,
    connections::Connection,
    radio::{BEAT, SearchStep},
};

/// A session that has lasted this long was not turned away, so its peer is worth one more dial.
const LONG_SESSION: Duration = Duration::from_secs(60);
/// How long a peer gets to share a feed or to agree to watch, even on a slow link.
const TRIAL: Duration = Duration::from_secs(8);

impl Network {
    /// Only a light node lets its radio sleep.
    pub(super) fn is_radio_awake(&self) -> bool {
        self.radio.as_ref().is_none_or(|radio| radio.is_awake())
    }

    pub(super) fn wake_radio(&mut self) {
        if let Some(radio) = &mut self.radio {
            radio.wake();
        }
    }

    /// On a light node, asks the engine for a poll at each beat, and when a new head of an own feed has reached no
    /// peer for some seconds. A poll keeps all sessions and their NAT mappings alive at once, and shows which
    /// sessions have died.
    pub(super) fn beat_if_due(&mut self, survey: &Survey) {
        let Some(radio) = &mut self.radio else { return };
        let is_write_stuck = radio.note_unsent(survey.has_unsent);
        if radio.take_beat() || is_write_stuck {
            self.tell_engine(Arrival::PollDue);
        }
    }

    /// On a light node, redials without waiting for the next beat. The node has news to send, or expects some.
    pub(super) fn dial_at_once(&mut self) {
        if self.radio.is_some() {
            self.wake_radio();
            self.dialer.hurry();
        }
    }

    /// Notes that a peer takes no pings, which marks it as a light node. To save it data, it is no longer sent the
    /// list of shards that we subscribe to, unless it has joined a shard itself.
    pub(super) fn on_pings_declined(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.declines_pings = true;
        if !connection.has_subscribed {
            self.stack.gossip().note_light(connection.peer);
        }
    }

    /// A peer has joined a shard, and so needs the list of our shards, which is withheld from light peers. Gossip is
    /// told only of the first shard on each connection.
    pub(super) fn on_subscribed(&mut self, peer: PeerId) {
        for connection in self.connections.all_mut().filter(|it| it.peer == peer) {
            if !std::mem::replace(&mut connection.has_subscribed, true) {
                self.stack.gossip().note_subscribed(connection);
            }
        }
    }

    /// Closes the sessions of light peers that have been silent for two beats, with `LONG_SESSION` as a margin. They
    /// take no pings, so nothing else shows that they have gone.
    pub(super) fn close_silent_light_peers(&mut self) {
        let is_gone = |session: &&Connection| {
            session.declines_pings && !session.has_heard_within(2 * BEAT + LONG_SESSION)
        };
        for id in self.connections.sessions().filter(is_gone).map(|it| it.id).collect::<Vec<_>>() {
            self.close(id);
        }
    }

    /// On a light node, dials strangers while watchers are wanted, and closes the sessions of strangers that
    /// have turned out to be of no use.
    pub(super) fn seek_watchers(&mut self, survey: &Survey) {
        let Some(radio) = &mut self.radio else { return };
        // A node that has joined no network knows no strangers to ask.
        if !self.discovery.has_joined {
            return;
        }
        if let Some(step) = radio.search(survey.watch.wanted) {
            if step == SearchStep::Explore
                && let Some(dht) = self.stack.dht()
            {
                dht.explore();
            }
            self.dial_a_stranger();
        }
        self.close_idle_strangers(survey);
    }

    /// Closes the sessions of strangers that have had the time of a `TRIAL`, and neither share a feed, nor watch, nor
    /// relay for us. (The survey counts watching as a shared feed.)
    fn close_idle_strangers(&mut self, survey: &Survey) {
        let strangers =
            self.connections.sessions().filter(|session| self.stranger_address(session).is_some());
        let strangers: Vec<&Connection> = strangers.collect();
        let presence = self.stack.presence();
        let is_idle = |session: &&Connection| {
            session.session_age() > TRIAL
                && !survey.shared_feeds.contains_key(&session.peer)
                && !presence.relays_through(session.peer)
        };
        // A watcher is independent if we dialled it and did not come by it through a feed. Without one, the node may
        // have to take part in gossip itself, and keeps a few idle peers for that.
        let has_independent_watcher = survey.watch.watchers.iter().any(|watcher| watcher.is_independent);
        let idle_to_keep = if has_independent_watcher { 0 } else { MIN_OUTBOUND };
        let idle = strangers.into_iter().filter(is_idle).skip(idle_to_keep);
        for (id, peer) in idle.map(|it| (it.id, it.peer)).collect::<Vec<_>>() {
            self.dialer.cool_down(peer);
            self.close(id);
        }
    }

    /// The address of a connection, if this is a light node and has dialled a stranger: a peer that it does not
    /// keep.
    pub(super) fn stranger_address(&self, connection: &Connection) -> Option<Address> {
        let is_stranger = connection.is_dialler() && !self.dialer.is_kept(connection.peer);
        if self.radio.is_some() && is_stranger { Some(connection.address()) } else { None }
    }

    /// Dials a stranger once more after its session has ended: it remembers us, and so costs less than a new peer.
    /// Does not if the session was so short that we may have been turned away. While we are offline, saves the
    /// address for later instead, however short the session.
    pub(super) fn redial_stranger(&mut self, address: Address, session_age: Duration) {
        if self.admission.is_offline {
            self.to_redial.push(address);
        } else if session_age > LONG_SESSION {
            self.dial_if_new(vec![address]);
        }
    }

    pub(super) fn resume_after_offline(&mut self) {
        if let Some(radio) = &mut self.radio {
            radio.resume();
        }
        for address in std::mem::take(&mut self.to_redial) {
            self.dial_if_new(vec![address]);
        }
    }
}

//! The network's work of each second: the right number of peers, and the DHT and the relays up to date.

use tine_sync::Survey;

use super::Network;
use crate::{Arrival, capacity::MIN_OUTBOUND, radio::RadioSchedule};

impl Network {
    /// Does the upkeep of one second, given the engine's *survey* of who shares which feeds.
    pub(super) fn on_survey(&mut self, survey: &Survey) {
        self.check_own_addresses();
        self.dial_contacts();
        self.advertise();
        self.make_room(survey);
        self.disconnect_released(survey);
        self.close_silent_light_peers();
        self.beat_if_due(survey);
        // A light node that has just come back online first gives its earlier peers time to answer.
        if self.radio.as_ref().is_none_or(RadioSchedule::has_settled) {
            self.look_for_peers(survey);
        }
        // The engine stores the changed lists of peers and addresses, for the next start.
        for note in self.contacts.take_unsaved().into_iter().chain(self.discovery.known.take_unsaved()) {
            self.tell_engine(Arrival::Note(note));
        }
    }

    /// Looks for peers of three kinds: to gossip with, to watch for a light node, and to share our feeds. The first
    /// two are sought only by a node that has *joined* a network, by mDNS, a bootstrap peer or peers from an earlier
    /// run.
    fn look_for_peers(&mut self, survey: &Survey) {
        let is_radio_awake = self.is_radio_awake();
        // Only a light node has a `radio` schedule. It wants peers for gossip only if it has fallen back on gossip
        // for lack of watchers, and dials them only while its radio is awake anyway.
        let wants_gossip_peers = self.radio.is_none() || (survey.watch.falls_back && is_radio_awake);
        if wants_gossip_peers && self.discovery.has_joined && self.connections.outbound() < MIN_OUTBOUND {
            self.dial_a_stranger();
        }
        self.seek_watchers(survey);
        if let Some(dht) = self.stack.dht() {
            self.discovery.survey(dht, &survey.feeds, is_radio_awake);
        }
    }

    /// Our own address has changed. Old connections may be dead, so this asks for a poll and redials at once. Peers
    /// that had dialled us (our *contacts*) know only the old address, so we dial them. Whether others can reach us
    /// is probed anew.
    pub(super) fn on_moved(&mut self) {
        tracing::debug!("this node's addresses have changed");
        self.wake_radio();
        self.dialer.start_over();
        self.contacts.begin_dialling();
        self.stack.presence().probe_again();
        self.tell_engine(Arrival::PollDue);
    }

    /// Notices whether our listening addresses have changed, even while the node was stopped.
    pub(super) fn check_own_addresses(&mut self) {
        if self.contacts.note_own_addresses(self.stack.presence().listening()) {
            self.on_moved();
        }
    }

    fn dial_contacts(&mut self) {
        for addresses in self.contacts.all_to_dial() {
            self.dial_if_new(addresses);
        }
    }

    /// Brings our relays and advertised addresses up to date. If an address is new, publishes our feeds in the DHT
    /// again.
    pub(super) fn advertise(&mut self) {
        if self.stack.presence().refresh(self.discovery.is_willing_to_serve) {
            self.discovery.republish();
        }
    }

    /// Closes the sessions that are over the limit, and now and then one more so that our peers vary. Spares our
    /// relays. Keeps the closed peers from being redialled at once.
    fn make_room(&mut self, survey: &Survey) {
        let presence = self.stack.presence();
        let is_our_relay = |peer| presence.relays_through(peer);
        let to_close = self.capacity.sessions_to_close(
            &self.connections,
            &self.dialer,
            &survey.shared_feeds,
            is_our_relay,
        );
        for connection in to_close.into_iter().filter_map(|id| self.connections.get(id)) {
            tracing::debug!(peer = %connection.peer, "making room");
            self.dialer.cool_down(connection.peer);
            self.stack.close(connection.id);
        }
    }

    /// Disconnects and forgets the peers that were kept only for a feed that is now purged. A peer stays if the
    /// session has another reason: it shares a feed, has dialled us, is kept again, or relays for us.
    fn disconnect_released(&mut self, survey: &Survey) {
        for peer in self.admission.take_released() {
            let shares_a_feed = survey.shared_feeds.get(&peer).is_some_and(|&count| count > 0);
            let has_dialled_us =
                self.connections.report().iter().any(|connected| connected.peer == peer && connected.inbound);
            if !shares_a_feed
                && !has_dialled_us
                && !self.dialer.is_kept(peer)
                && !self.stack.presence().relays_through(peer)
            {
                self.stack.disconnect(peer);
                self.discovery.known.forget(peer);
            }
        }
    }

    /// Dials one random peer that we have met in the network, and are neither connected to nor trying.
    pub(super) fn dial_a_stranger(&mut self) {
        let is_wanted = |peer| self.admission.may_seek(peer) && self.dialer.is_new(peer, &self.connections);
        if let Some(addresses) = self.discovery.known.choose(is_wanted) {
            self.dialer.try_found(addresses);
        }
    }
}

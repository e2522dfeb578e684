//! The network's work of each second: the right number of peers, and the DHT and the relays up to date.

use libp2p::kad;
use tine_sync::Survey;

use super::Network;
use crate::{Address, Arrival, Transport, capacity::OWN_CHOICES, rhythm::Rhythm, swarm};

impl Network {
    pub(super) fn keep_up(&mut self, survey: &Survey) {
        self.check_own_addresses();
        self.call_contacts();
        self.reach.note_probe(self.swarm.behaviour().autonat.inner.nat_status());
        self.reach.use_relays(&mut self.swarm);
        self.advertise();
        self.make_room(survey);
        self.part_from_released(survey);
        self.close_silent_light_peers();
        self.beat_if_due();
        if self.rhythm.as_ref().is_none_or(Rhythm::has_settled) {
            self.look_for_peers(survey);
        }
        for note in self.contacts.take_unsaved().chain(self.discovery.known.take_unsaved()) {
            self.tell_engine(Arrival::Note(note));
        }
    }

    fn look_for_peers(&mut self, survey: &Survey) {
        let is_radio_awake = self.is_radio_awake();
        let gossips = self.rhythm.is_none() || survey.watch.falls_back && is_radio_awake;
        if gossips && self.discovery.has_joined && self.connections.outbound() < OWN_CHOICES {
            self.dial_a_stranger();
        }
        self.seek_watchers(survey);
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut() {
            self.discovery.survey(kad, &survey.feeds, is_radio_awake);
        }
    }

    /// Our own address has changed. Old connections may be dead, and peers that dialled us cannot find us.
    pub(super) fn on_moved(&mut self) {
        tracing::debug!("this node's addresses have changed");
        self.wake_radio();
        self.dialer.start_over();
        self.contacts.begin_calling();
        self.swarm.behaviour_mut().autonat.ask_again();
        self.tell_engine(Arrival::PollDue);
    }

    /// This also notices a move while the node was stopped.
    pub(super) fn check_own_addresses(&mut self) {
        let listening = self.swarm.listeners().map(|address| Address(address.clone()));
        if self
            .contacts
            .note_own_addresses(listening.filter(|it| it.transport() != Transport::Relay).collect())
        {
            self.on_moved();
        }
    }

    fn call_contacts(&mut self) {
        for addresses in self.contacts.to_call().cloned().collect::<Vec<_>>() {
            self.consider(addresses);
        }
    }

    pub(super) fn advertise(&mut self) {
        if self.reach.publish(&mut self.swarm) {
            self.discovery.republish();
        }
        let serves =
            self.discovery.is_willing_to_serve && self.listeners.has_wishes() && !self.reach.is_behind_nat();
        let mode = if serves { kad::Mode::Server } else { kad::Mode::Client };
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut().filter(|kad| kad.mode() != mode) {
            kad.set_mode(Some(mode));
        }
    }

    fn make_room(&mut self, survey: &Survey) {
        let is_our_relay = |peer| self.reach.relays_through(peer);
        let losers =
            self.capacity.choose_losers(&self.connections, &self.dialer, &survey.shared_feeds, is_our_relay);
        for connection in losers.into_iter().filter_map(|id| self.connections.get(id)) {
            tracing::debug!(peer = %connection.peer, "making room");
            self.dialer.evict(connection.peer);
            self.swarm.close_connection(connection.id);
        }
    }

    fn part_from_released(&mut self, survey: &Survey) {
        for peer in self.admission.take_released() {
            let shares_a_feed = survey.shared_feeds.get(&peer).is_some_and(|&count| count > 0);
            let has_dialled_us = self.connections.report().iter().any(|it| it.peer == peer && it.inbound);
            if !shares_a_feed
                && !has_dialled_us
                && !self.dialer.is_kept(peer)
                && !self.reach.relays_through(peer)
            {
                swarm::disconnect(&mut self.swarm, peer);
                self.discovery.known.forget(peer);
            }
        }
    }

    pub(super) fn dial_a_stranger(&mut self) {
        let is_wanted = |peer| self.admission.may_seek(peer) && self.dialer.is_new(peer, &self.connections);
        if let Some(addresses) = self.discovery.known.choose(is_wanted) {
            self.dialer.try_found(addresses);
        }
    }
}

//! The network's periodic work: keeping the right number and mix of peers, and the DHT up to date.

use std::time::Duration;

use libp2p::{kad, swarm::ConnectionId};
use rand::{RngExt, seq::IteratorRandom};
use tine_store::Change;
use tine_sync::Survey;
use tokio::time::Instant;

use super::{KnownPeers, Network, connections::Connection, dialer::Room, discovery, to_libp2p};
use crate::{
    Address,
    writer::{Job, Reply, Submission},
};

pub(super) const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// A new peer gets this long to show which feeds it shares.
const PROBATION: Duration = Duration::from_secs(2);
pub(super) const ROTATION: Duration = Duration::from_secs(5 * 60);
/// A node that has joined a network dials at least this many peers of its own choosing, for gossip.
const OWN_CHOICES: usize = 6;

impl Network {
    pub(super) fn on_survey(&mut self, survey: &Survey) {
        self.reach.use_relays(&mut self.swarm);
        self.advertise();
        self.trim(survey);
        if self.rotate_at <= Instant::now() {
            self.rotate_at = Instant::now() + ROTATION.mul_f64(self.rng.random_range(0.5..1.5));
            self.rotate();
        }
        if self.discovery.has_joined && self.outbound() < OWN_CHOICES {
            self.dial_a_stranger();
        }
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut() {
            self.discovery.survey(kad, &survey.feeds);
        }
        self.fill_routing_table();
        self.save_known_peers();
    }

    pub(super) fn advertise(&mut self) {
        if self.reach.publish(&mut self.swarm) {
            self.discovery.republish();
        }
        let is_willing = self.discovery.has_joined || self.settings.serves_others;
        let mode = if is_willing && !self.settings.listen.is_empty() && !self.reach.is_behind_nat() {
            kad::Mode::Server
        } else {
            kad::Mode::Client
        };
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut().filter(|kad| kad.mode() != mode) {
            kad.set_mode(Some(mode));
        }
    }

    pub(super) fn fill_routing_table(&mut self) {
        if let Some(kad) = self.swarm.behaviour_mut().kad.as_mut().filter(|_| self.discovery.is_awake) {
            for (peer, addresses) in std::mem::take(&mut self.unrouted) {
                to_libp2p(peer).into_iter().for_each(|peer| discovery::route(kad, peer, &addresses));
            }
        }
    }

    pub(crate) fn save_known_peers(&mut self) {
        if let Ok(permit) = self.writer.try_reserve()
            && let Some(note) = self.known.take_unsaved()
        {
            permit.send(Job::Commit(Submission {
                changes: vec![Change::Note(KnownPeers::NOTE, note)],
                reply: Reply::Nobody,
            }));
        }
    }

    fn outbound(&self) -> usize {
        self.connections.sessions().filter(|(_, connection)| connection.is_dialler()).count()
    }

    /// How many more sessions we may dial. Peers that dial us can claim only half of the places.
    pub(super) fn room(&self) -> Room {
        let (outbound, max) = (self.outbound(), self.settings.max_peers);
        let inbound = self.connections.sessions().count() - outbound;
        let places = max - inbound.min(max / 2);
        let kept = self.dialer.connected_kept();
        let outbound_kept =
            self.connections.sessions().filter(|(_, it)| it.is_dialler() && kept.contains(&it.peer));
        Room {
            for_any: places.saturating_sub(outbound),
            for_kept: places.saturating_sub(outbound_kept.count()),
        }
    }

    fn expendable(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        self.connections.sessions().filter(|(_, it)| {
            it.session_since.is_some_and(|since| since.elapsed() > PROBATION)
                && !self.reach.relays_through(it.peer)
        })
    }

    /// Closes the sessions that are over the limit: found peers before kept ones, and then those that
    /// share the fewest feeds.
    fn trim(&mut self, survey: &Survey) {
        let (total, max) = (self.connections.sessions().count(), self.settings.max_peers);
        let surplus_inbound =
            (total - self.outbound()).saturating_sub(max / 2).min(total.saturating_sub(max));
        for (is_dialler, surplus) in
            [(false, surplus_inbound), (true, total.saturating_sub(max) - surplus_inbound)]
        {
            let shuffle: u64 = self.rng.random();
            let worth = |connection: &Connection| {
                let shared = survey.shared_feeds.get(&connection.peer).copied().unwrap_or(0);
                let luck = blake3::hash(&[&shuffle.to_be_bytes()[..], &connection.peer.0].concat());
                (self.dialer.is_kept(connection.peer), shared, *luck.as_bytes())
            };
            let sessions = || self.connections.sessions().filter(|(_, it)| it.is_dialler() == is_dialler);
            let mut ranked: Vec<_> = sessions().map(|(id, it)| (worth(it), id)).collect();
            ranked.sort();
            // One that is still on probation is spared for now, and nobody goes in its place.
            let losers = ranked.into_iter().take(surplus).map(|(_, id)| id);
            for loser in
                losers.filter(|&id| self.expendable().any(|(other, _)| other == id)).collect::<Vec<_>>()
            {
                self.evict(loser);
            }
        }
    }

    /// Swaps one peer at random, whatever it is worth, so that no set of peers is our view for good.
    fn rotate(&mut self) {
        let is_full = self.room().for_any == 0;
        let may_go = |connection: &Connection| {
            connection.is_dialler()
                && (is_full || self.outbound() >= OWN_CHOICES && !self.dialer.is_kept(connection.peer))
        };
        let candidates: Vec<ConnectionId> =
            self.expendable().filter(|(_, it)| may_go(it)).map(|(id, _)| id).collect();
        candidates.into_iter().choose(&mut self.rng).into_iter().for_each(|loser| self.evict(loser));
    }

    fn evict(&mut self, id: ConnectionId) {
        if let Some(connection) = self.connections.open.get(&id) {
            tracing::debug!(peer = %connection.peer, "making room");
            self.dialer.evict(connection.peer);
            self.swarm.close_connection(id);
        }
    }

    fn dial_a_stranger(&mut self) {
        let is_new =
            |addresses: &&Vec<Address>| addresses[0].peer().is_some_and(|peer| self.is_worth_dialling(peer));
        let candidates: Vec<_> = self.known.all().iter().filter(is_new).cloned().collect();
        candidates
            .into_iter()
            .choose(&mut self.rng)
            .into_iter()
            .for_each(|addresses| self.dialer.try_found(addresses));
    }
}

//! Finding the holders of a feed through the DHT, and being found.
//!
//! A node that has *joined* a network publishes what it holds, and keeps looking for peers that share its
//! feeds. Any other node only answers queries, and looks up a feed that it has no other way to get.

mod plans;

use std::collections::HashMap;

use tine_feed::{FeedId, PeerId};
use tine_sync::FeedConnectivity;

use self::plans::Plans;
use crate::{
    Address, Notes, Settings,
    notes::KNOWN_PEERS,
    peer_list::PeerList,
    stack::{Dht, DhtEvent},
};

pub(crate) struct Discovery {
    pub(crate) has_joined: bool,
    /// Whether this node would answer DHT queries, if it can be reached.
    pub(crate) is_willing_to_serve: bool,
    /// Whether peers are put in the routing table, which makes libp2p explore from them.
    is_routing: bool,
    /// The connected DHT servers that are not in the routing table yet.
    unrouted: HashMap<PeerId, Vec<Address>>,
    /// The peers met in a network that this node has joined, so that it can rejoin without a bootstrap peer.
    pub(crate) known: PeerList,
    plans: Plans,
}

impl Discovery {
    /// A node that uses the DHT has joined if it has some way to meet peers: mDNS, a bootstrap peer, or peers
    /// stored from an earlier run.
    pub(crate) fn new(settings: &Settings, stored: &Notes, seed: u64) -> Self {
        let known =
            PeerList::decode(KNOWN_PEERS, if settings.dht { stored.get(KNOWN_PEERS) } else { &[] }, seed);
        let has_joined =
            settings.dht && (settings.mdns || !settings.bootstrap.is_empty() || !known.is_empty());
        Self {
            has_joined,
            is_willing_to_serve: !settings.is_light && (has_joined || settings.serves_others),
            is_routing: has_joined,
            unrouted: HashMap::new(),
            known,
            plans: Plans::new(has_joined, settings.is_light),
        }
    }

    /// Publishes all feeds again, because the published records have stale addresses.
    pub(crate) fn republish(&mut self) {
        self.plans.republish();
    }

    /// Looks a feed up without delay if it has no peer, because somebody is waiting for it.
    pub(crate) fn hurry(&mut self, feed: FeedId) {
        self.plans.hurry(feed);
    }

    /// Schedules a lookup of a feed for a light node: no peer has the head that gossip has shown, or no peer shares
    /// an own feed that has just grown.
    pub(crate) fn seek(&mut self, feed: FeedId) {
        self.plans.seek(feed);
    }

    /// Plans lookups and publications for the followed `feeds`, which are in order of id. While a light node's radio
    /// sleeps, work that can wait is put off. The first lookup that is due makes a node start filling its routing
    /// table.
    pub(crate) fn survey(&mut self, dht: &mut dyn Dht, feeds: &[FeedConnectivity], is_radio_awake: bool) {
        self.is_routing |= self.plans.survey(dht, feeds, is_radio_awake);
        self.fill_routing_table(dht);
    }

    /// A connected peer answers queries at these addresses.
    pub(crate) fn add_server(&mut self, dht: &mut dyn Dht, peer: PeerId, addresses: Vec<Address>) {
        self.unrouted.insert(peer, addresses);
        self.fill_routing_table(dht);
    }

    pub(crate) fn remove_server(&mut self, dht: &mut dyn Dht, peer: PeerId) {
        self.unrouted.remove(&peer);
        dht.unroute(peer);
    }

    /// The peer's last connection has closed.
    pub(crate) fn note_gone(&mut self, peer: PeerId) {
        self.unrouted.remove(&peer);
    }

    /// Takes in an event of the DHT, and starts the queries that now have room. If a lookup has found *providers*
    /// (peers that say that they hold a feed), returns the addresses of those to dial: as many as the feed wants,
    /// among those for which `is_new` holds. For any other event, returns none.
    pub(crate) fn on_event(
        &mut self,
        dht: &mut dyn Dht,
        event: DhtEvent,
        is_new: impl Fn(PeerId) -> bool,
    ) -> Vec<Vec<Address>> {
        let mut to_dial = Vec::new();
        match event {
            // A peer uses us as a DHT server, and our answers come from the routing table.
            DhtEvent::Queried => self.is_routing = true,
            DhtEvent::Published => self.plans.note_published(),
            DhtEvent::LookupEnded => self.plans.note_lookup_ended(),
            DhtEvent::Found(feed, providers) => {
                to_dial = providers;
                to_dial.retain(|addresses| addresses.first().and_then(Address::peer).is_some_and(&is_new));
                to_dial.truncate(self.plans.peers_wanted(feed));
            }
        }
        self.plans.start_queries(dht);
        self.fill_routing_table(dht);
        to_dial
    }

    /// Moves the connected DHT servers into the routing table, from which libp2p then explores. A node that has not
    /// joined does so only once it has a feed to look up, or has been queried.
    fn fill_routing_table(&mut self, dht: &mut dyn Dht) {
        if self.is_routing {
            for (peer, addresses) in self.unrouted.drain() {
                dht.route(peer, &addresses);
            }
        }
    }
}

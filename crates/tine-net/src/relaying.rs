//! Whom this node carries connections for: anybody if it is a relay server, and otherwise only its clients.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, PoisonError},
};

use libp2p::{Multiaddr, relay};
use tine_feed::PeerId;

use crate::{Settings, ids::from_libp2p, tuning};

pub(crate) struct Relaying {
    is_for_all: bool,
    /// The relay asks this before it grants a reservation.
    clients: Arc<Mutex<BTreeSet<PeerId>>>,
}

impl Relaying {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { is_for_all: settings.relay_server, clients: Arc::default() }
    }

    /// The relay, which is offered to peers only while there is somebody to relay for.
    pub(crate) fn server(&self, me: libp2p::PeerId, max_peers: usize) -> relay::Behaviour {
        let mut config = tuning::relay_server(max_peers);
        if !self.is_for_all {
            let clients = self.clients.clone();
            let is_client = move |peer, _: &Multiaddr, _| {
                let clients = clients.lock().unwrap_or_else(PoisonError::into_inner);
                from_libp2p(peer).is_some_and(|peer| clients.contains(&peer))
            };
            config.reservation_rate_limiters.insert(0, Box::new(is_client));
        }
        let mut server = relay::Behaviour::new(me, config);
        self.set_clients(&mut server, BTreeSet::new());
        server
    }

    pub(crate) fn set_clients(&self, server: &mut relay::Behaviour, clients: BTreeSet<PeerId>) {
        let is_needed = self.is_for_all || !clients.is_empty();
        server.set_status(Some(if is_needed { relay::Status::Enable } else { relay::Status::Disable }));
        *self.clients.lock().unwrap_or_else(PoisonError::into_inner) = clients;
    }
}

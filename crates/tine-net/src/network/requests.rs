//! What the network does about each message from the application or the engine.

use std::{collections::BTreeSet, time::Duration};

use tine_feed::PeerId;

use super::Network;
use crate::{Address, Arrival, FromEngine, Report, Request, connections::Connection};

/// A session that has heard from its peer within this long is taken to be alive.
const JUST_NOW: Duration = Duration::from_secs(3);

impl Network {
    /// Carries out a request of the application. A failure to send the answer is ignored: its caller has stopped
    /// waiting.
    pub(super) fn on_request(&mut self, request: Request) {
        match request {
            Request::Report(answer) => _ = answer.send(self.report()),
            Request::Advertised(answer) => _ = answer.send(self.stack.presence().advertised()),
            Request::Notes(answer) => {
                let mut notes = self.contacts.notes();
                notes.extend(self.discovery.known.note());
                _ = answer.send(notes);
            }
            Request::Connect { outcome, .. } if self.admission.is_offline => {
                _ = outcome.send(Err("this node is offline".into()));
            }
            Request::Connect { address, outcome } => match self.live_session_at(&address) {
                Some(peer) => _ = outcome.send(Ok(peer)),
                None => self.dialer.try_once(address, outcome),
            },
            Request::Keep(peers) => {
                for addresses in peers {
                    self.keep(addresses);
                }
            }
            Request::Disconnect { peer, was_known } => _ = was_known.send(self.disconnect(peer)),
            Request::Unkeep(addresses) => self.dialer.unkeep(&addresses),
            Request::Release(peers) => {
                for peer in peers {
                    self.dialer.forget(peer);
                    self.admission.release(peer);
                }
            }
            Request::SetBlocked { peers, done } => {
                self.set_blocked(peers);
                _ = done.send(());
            }
            Request::SetHosting { clients, hosts } => self.stack.presence().set_hosting(clients, hosts),
            Request::SetOffline { is_offline, done } => {
                self.set_offline(is_offline);
                _ = done.send(());
            }
            Request::Expect { feed, waiting } => {
                // Only a light node holds its dials back, so no other node has anything to do.
                let Some(radio) = &mut self.radio else { return };
                radio.set_waiting(waiting);
                self.dial_at_once();
                if let Some(feed) = feed {
                    self.discovery.hurry(feed);
                }
            }
            Request::Hurry(feed) => {
                self.wake_radio();
                self.dialer.hurry();
                self.discovery.hurry(feed);
            }
        }
    }

    pub(super) fn on_engine_message(&mut self, message: FromEngine) {
        match message {
            FromEngine::Publish { announcement, round } => self.stack.gossip().publish(&announcement, round),
            FromEngine::Judge { peer, id, verdict } => self.stack.gossip().judge(id, peer, verdict),
            FromEngine::Survey(survey) => self.on_survey(&survey),
            FromEngine::Unanswered(peer) => self.on_unanswered(peer),
            FromEngine::Seek(feed) => {
                self.dial_at_once();
                self.discovery.seek(feed);
            }
        }
    }

    fn report(&mut self) -> Report {
        Report {
            addresses: self.stack.presence().addresses(),
            reachability: self.stack.presence().reachability(),
            peers: self.connections.report(),
            redialling: self.dialer.absent(),
            dial_failures: self.dialer.failures(),
            cloned_peers: self.duplicate_keys.report(),
            blocked: self.admission.blocked.iter().copied().collect(),
            offline: self.admission.is_offline,
        }
    }

    /// Stays connected to the one peer at `addresses`, unless that is this node. This undoes an earlier
    /// `disconnect`.
    fn keep(&mut self, addresses: Vec<Address>) {
        let Some(first) = addresses.first().cloned() else { return };
        if let Some(peer) = first.peer() {
            if self.admission.is_me(peer) {
                return;
            }
            // `connect` dials first, so the peer may have introduced itself while it still counted as disconnected.
            if self.admission.disconnected_by_user.remove(&peer)
                && let Some(connection) = self.connections.session_with(peer)
            {
                self.update_routing_table(connection.id);
            }
        }
        let has_new_address = self.dialer.keep(addresses);
        // A new address may mean that the peer has moved, and that our session with it is dead. A poll shows that.
        if has_new_address && first.peer().is_some_and(|peer| self.connections.session_with(peer).is_some()) {
            self.tell_engine(Arrival::PollDue);
        }
    }

    /// The peer at `address`, if we have a session there and have just heard from it. A new dial is then needless.
    fn live_session_at(&self, address: &Address) -> Option<PeerId> {
        let is_there =
            |session: &&Connection| [session.address(), session.address().without_peer()].contains(address);
        let session = self.connections.sessions().find(is_there)?;
        if session.has_heard_within(JUST_NOW) { Some(session.peer) } else { None }
    }

    /// Dials for a new session with a peer that is late with a poll, since the old connection may be dead. A session
    /// that is still receiving is only slow, and is left alone.
    fn on_unanswered(&mut self, peer: PeerId) {
        if self.connections.session_with(peer).is_some_and(|session| !session.has_heard_within(JUST_NOW)) {
            self.dialer.try_replacing(peer, self.contacts.addresses_to_dial(peer));
        }
    }

    /// At the user's wish, closes the connections to a peer, and takes it off every list from which it could be
    /// dialled again. Returns whether the peer was kept or connected.
    fn disconnect(&mut self, peer: PeerId) -> bool {
        let was_connected = self.stack.disconnect(peer);
        self.admission.disconnected_by_user.insert(peer);
        self.discovery.known.forget(peer);
        self.contacts.peers.forget(peer);
        if let Some(dht) = self.stack.dht() {
            self.discovery.remove_server(dht, peer);
        }
        self.dialer.forget(peer) || was_connected
    }

    /// Refuses exactly these peers. Skips the retry delays, so that a peer that is no longer blocked is dialled at
    /// once.
    pub(super) fn set_blocked(&mut self, blocked: BTreeSet<PeerId>) {
        self.stack.set_blocked(&blocked);
        self.admission.blocked = blocked;
        self.dialer.hurry();
    }

    /// Going offline closes every connection. Coming back redials at once, and asks the engine for a poll.
    fn set_offline(&mut self, is_offline: bool) {
        self.admission.is_offline = is_offline;
        self.stack.set_offline(is_offline);
        if is_offline {
            for id in self.connections.all().map(|connection| connection.id).collect::<Vec<_>>() {
                self.close(id);
            }
        } else {
            self.dialer.start_over();
            self.resume_after_offline();
            self.tell_engine(Arrival::PollDue);
        }
    }
}

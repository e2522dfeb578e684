//! When to dial, and redial, the peers with which we want a session.
//!
//! A *kept* peer is one that the user has named. It is redialled for ever, with a growing delay.
//!
//! A *target* is one wish for a session with a peer, with the state of its dials. A *first dial* is one that is
//! likely to succeed soon or that somebody may be waiting for: see `is_first_dial`.

mod circuits;
mod target;

use std::{cmp::Reverse, collections::HashSet, time::Duration};

use libp2p::swarm::ConnectionId;
use tine_feed::PeerId;
use tokio::time::Instant;

use self::{
    circuits::Circuits,
    target::{Dial, Purpose, State, Target, Waiter},
};
use crate::{Address, DialFailure, connections::Connections};

/// How long a peer is left alone after we made room by closing its session.
const COOL_DOWN: Duration = Duration::from_secs(60);
/// How many kept peers are dialled at once while their last attempt has not failed. Redials of peers that are
/// away count apart, since each may be stuck until its deadline.
const MAX_FIRST_DIALS: usize = 32;
/// How many other targets are dialled at once.
const MAX_OTHER_DIALS: usize = 8;
/// The most targets that are not kept peers.
const MAX_FOUND: usize = 256;

/// How many more sessions may be dialled. A kept peer may take the place of a discovered one.
#[derive(Clone, Copy)]
pub(crate) struct Room {
    pub(crate) for_any: usize,
    pub(crate) for_kept: usize,
    /// A peer that has been retried more often than this is not tried now.
    pub(crate) max_retries: u32,
}

/// How many attempts are under way.
#[derive(Default)]
struct DialsUnderWay {
    first_dials: usize,
    other_dials: usize,
}

impl DialsUnderWay {
    fn add(&mut self, target: &Target) {
        if is_first_dial(target) { self.first_dials += 1 } else { self.other_dials += 1 }
    }

    /// Whether an attempt for `target` may start now, within the limits on dials at once and the free places for
    /// sessions. First dials have their own limit, so that they never wait behind redials of absent peers.
    fn leaves_room_for(&self, target: &Target, room: Room) -> bool {
        let free_places = if target.is_kept() { room.for_kept } else { room.for_any };
        match target.replaces_before {
            // A replacement needs no new place, since its peer already has a session.
            Some(_) => self.first_dials < MAX_FIRST_DIALS,
            // A light node limits its retries while its radio sleeps.
            None if target.backoffs > room.max_retries => false,
            None if is_first_dial(target) => self.first_dials < free_places.min(MAX_FIRST_DIALS),
            None => self.other_dials < MAX_OTHER_DIALS && self.first_dials + self.other_dials < free_places,
        }
    }
}

/// Whether a dial replaces a session, or goes to a kept peer whose last attempt has not failed.
fn is_first_dial(target: &Target) -> bool {
    target.replaces_before.is_some() || (target.is_kept() && !target.is_failing())
}

#[derive(Default)]
pub(crate) struct Dialer {
    targets: Vec<Target>,
    pub(crate) circuits: Circuits,
    /// Set on a light node, whose radio an idle QUIC connection would never let sleep.
    is_quic_last_resort: bool,
}

/// Choosing whom to dial.
impl Dialer {
    pub(crate) fn new(is_light: bool) -> Self {
        Self { is_quic_last_resort: is_light, ..Self::default() }
    }

    /// Stays connected to the one peer at `addresses`, which replace those it was kept under. If the peer is away,
    /// its retry delay is skipped. A new address also drops the dials under way, since the peer may have moved.
    /// Returns whether any of the addresses is new.
    pub(crate) fn keep(&mut self, addresses: Vec<Address>) -> bool {
        let Some(target) = addresses.first().and_then(Address::peer).and_then(|peer| self.kept_mut(peer))
        else {
            self.targets.push(Target::new(addresses, Purpose::Keep));
            return true;
        };
        let has_new_address = addresses.iter().any(|address| !target.addresses.contains(address));
        target.addresses = addresses;
        if has_new_address {
            target.start_over()
        } else {
            target.hurry()
        }
        has_new_address
    }

    /// Dials once, even if the peer has a session, and tells `waiter` how it went.
    pub(crate) fn try_once(&mut self, address: Address, waiter: Waiter) {
        let target = Target::new(vec![address], Purpose::Reply(waiter));
        self.targets.push(Target { replaces_before: Some(Instant::now()), ..target });
    }

    /// Dials a discovered peer once, unless too many such targets are waiting already.
    pub(crate) fn try_found(&mut self, addresses: Vec<Address>) {
        if self.targets.iter().filter(|target| !target.is_kept()).count() < MAX_FOUND {
            self.targets.push(Target::new(addresses, Purpose::Try));
        }
    }

    /// Dials once for a new session to replace one that may be dead. Uses the addresses under which the peer is kept,
    /// and `other_addresses`. Does nothing if there are none, or if the same addresses are being tried (`Try`) or
    /// have just failed (`CoolDown`).
    pub(crate) fn try_replacing(&mut self, peer: PeerId, other_addresses: &[Address]) {
        let mut addresses = Vec::new();
        if let Some(kept) = self.kept_mut(peer) {
            addresses.extend(kept.all_addresses().map(|address| address.with_peer(peer)));
        }
        addresses.extend_from_slice(other_addresses);
        addresses.sort();
        addresses.dedup();
        let is_duplicate = |target: &Target| {
            matches!(target.purpose, Purpose::Try | Purpose::CoolDown) && target.addresses == addresses
        };
        if !addresses.is_empty() && !self.targets.iter().any(is_duplicate) {
            let target = Target::new(addresses, Purpose::Try);
            self.targets.push(Target { replaces_before: Some(Instant::now()), ..target });
        }
    }

    /// A peer has dialled us, and says that it listens at these addresses.
    pub(crate) fn note_reported_addresses(&mut self, peer: PeerId, addresses: &[Address]) {
        if let Some(target) = self.kept_mut(peer) {
            target.reported_addresses = addresses.into();
        }
    }

    /// Stops keeping each peer that is kept under one of `addresses`, or is named by one.
    pub(crate) fn unkeep(&mut self, addresses: &[Address]) {
        self.targets.retain(|target| {
            let is_meant = |address: &Address| {
                target.addresses.contains(address)
                    || address.peer().is_some() && address.peer() == target.peer
            };
            !(matches!(target.purpose, Purpose::Keep) && addresses.iter().any(is_meant))
        });
    }

    /// Stops dialling a peer, except where a caller waits for the outcome. Returns whether the peer was kept.
    pub(crate) fn forget(&mut self, peer: PeerId) -> bool {
        let was_kept = self.is_kept(peer);
        self.targets
            .retain(|target| target.peer != Some(peer) || matches!(target.purpose, Purpose::Reply(_)));
        was_kept
    }

    /// Keeps a peer from being dialled for a while. Call this before closing its session to make room. A kept
    /// peer's redial is put off, and a placeholder target keeps discovery from taking the peer for new.
    pub(crate) fn cool_down(&mut self, peer: PeerId) {
        let cooling_down = || State::Waiting(Instant::now() + COOL_DOWN);
        if let Some(target) = self.kept_mut(peer) {
            target.state = cooling_down();
        }
        self.targets.push(Target {
            peer: Some(peer),
            state: cooling_down(),
            ..Target::new(Vec::new(), Purpose::CoolDown)
        });
    }

    /// Skips all retry delays, because somebody is waiting.
    pub(crate) fn hurry(&mut self) {
        for target in &mut self.targets {
            target.hurry();
        }
    }

    /// Forgets past failures and the dials under way, because we may be on another network.
    pub(crate) fn start_over(&mut self) {
        for target in &mut self.targets {
            target.start_over();
        }
    }

    fn kept_mut(&mut self, peer: PeerId) -> Option<&mut Target> {
        self.targets.iter_mut().find(|target| target.is_kept() && target.peer == Some(peer))
    }
}

/// Queries.
impl Dialer {
    pub(crate) fn is_kept(&self, peer: PeerId) -> bool {
        self.kept().any(|target| target.peer == Some(peer))
    }

    pub(crate) fn connected_kept(&self) -> HashSet<PeerId> {
        self.kept().filter(|target| target.is_connected()).filter_map(|target| target.peer).collect()
    }

    /// Whether discovery may dial a peer: it has no session and no target. A kept peer that is being retried counts
    /// as new too, since it may have moved to the addresses that were discovered.
    pub(crate) fn is_new(&self, peer: PeerId, connections: &Connections) -> bool {
        let rules_out_a_dial =
            |target: &Target| target.peer == Some(peer) && (!target.is_kept() || target.backoffs == 0);
        connections.session_with(peer).is_none() && !self.targets.iter().any(rules_out_a_dial)
    }

    pub(crate) fn is_dialling(&self, connection: ConnectionId) -> bool {
        self.targets.iter().any(|target| target.is_dialling(connection))
    }

    /// Whether a connection was dialled to replace a session that began at `since`.
    pub(crate) fn is_replacing(&self, connection: ConnectionId, since: Instant) -> bool {
        self.targets
            .iter()
            .any(|target| target.is_dialling(connection) && !target.accepts_session_from(since))
    }

    /// The addresses of the kept peers that are not connected.
    pub(crate) fn absent(&self) -> Vec<Address> {
        let absent = self.kept().filter(|target| !target.is_connected());
        absent.flat_map(|target| target.addresses.iter().cloned()).collect()
    }

    pub(crate) fn failures(&self) -> Vec<DialFailure> {
        self.kept().flat_map(|target| target.failures.iter().cloned()).collect()
    }

    fn kept(&self) -> impl Iterator<Item = &Target> {
        self.targets.iter().filter(|target| target.is_kept())
    }
}

/// Dialling, and what comes of it.
impl Dialer {
    /// When `dial_due` next has something to do.
    pub(crate) fn deadline(&self, room: Room) -> Option<Instant> {
        let under_way = self.under_way();
        let deadline = |target: &Target| target.deadline(under_way.leaves_room_for(target, room));
        self.targets.iter().filter_map(deadline).min()
    }

    /// Advances each target that is due, as far as `room` allows. A target that was only holding its peer back
    /// (`CoolDown`) is removed. One whose peer already has a recent enough session succeeds. Any other dials its next
    /// transport.
    pub(crate) fn dial_due(&mut self, room: Room, connections: &Connections, mut dial: impl Dial) {
        let now = Instant::now();
        let mut under_way = self.under_way();
        // First dials come first, and the newest of them leads, since somebody may be waiting for it. Other
        // targets follow with the longest wait first, so that unreachable peers cannot starve the rest.
        self.targets.sort_by_key(|target| {
            let due_at = target.deadline(true);
            let first_dial_at = if is_first_dial(target) { due_at } else { None };
            (Reverse(first_dial_at), due_at)
        });
        for target in &mut self.targets {
            if target.deadline(under_way.leaves_room_for(target, room)).is_none_or(|at| at > now) {
                continue;
            }
            let peer_connection = target.peer.and_then(|peer| connections.session_with(peer));
            if let Purpose::CoolDown = target.purpose {
                target.purpose = Purpose::Done;
            } else if let Some(peer_connection) = peer_connection
                && peer_connection
                    .session
                    .as_ref()
                    .is_some_and(|session| target.accepts_session_from(session.since))
            {
                target.succeed(peer_connection.peer);
            } else {
                // A target that is already dialling has been counted.
                if let State::Waiting(_) = target.state {
                    under_way.add(target);
                }
                target.dial_next_transport(&mut self.circuits, self.is_quic_last_resort, &mut dial);
            }
        }
        self.drop_finished();
    }

    /// A session's streams have opened on `connection`. That satisfies every target for `peer`, and the target that
    /// dialled, which may not have known the peer's id. A light node that got through by QUIC then tries TCP once
    /// more, since idle QUIC keeps its radio awake.
    pub(crate) fn session_opened(&mut self, connection: ConnectionId, peer: PeerId) {
        let tcp_retry = self.targets.iter().find_map(|target| target.second_try_by_tcp(connection, peer));
        for target in &mut self.targets {
            if target.peer == Some(peer) || target.is_dialling(connection) {
                target.succeed(peer);
            }
        }
        self.targets.extend(tcp_retry);
        self.drop_finished();
    }

    /// A connection that we dialled is not needed, since its peer has a session.
    pub(crate) fn dial_needless(&mut self, connection: ConnectionId, peer: PeerId) {
        for target in self.targets.iter_mut().filter(|target| target.is_dialling(connection)) {
            target.succeed(peer);
        }
        self.drop_finished();
    }

    /// A connection that we dialled ended before its session began. The peer may have preferred one that it was
    /// dialling at the same moment. So a target on its first attempt is retried after a short delay, even if it was
    /// to dial only once. For any other, the dial has failed.
    pub(crate) fn dial_cut_short(&mut self, connection: ConnectionId, why: &str) {
        for target in &mut self.targets {
            // Backing off ends the attempt, so `dial_failed` then passes over this target.
            if target.backoffs == 0 && target.is_dialling(connection) {
                target.back_off();
            }
        }
        self.dial_failed(connection, why);
    }

    pub(crate) fn dial_failed(&mut self, connection: ConnectionId, why: &str) {
        for target in &mut self.targets {
            target.note_dial_failed(connection, why);
        }
        self.drop_finished();
    }

    pub(crate) fn disconnected(&mut self, peer: PeerId) {
        for target in self.targets.iter_mut().filter(|target| target.peer == Some(peer)) {
            target.note_session_lost();
        }
    }

    fn under_way(&self) -> DialsUnderWay {
        let mut under_way = DialsUnderWay::default();
        for target in self.targets.iter().filter(|target| matches!(target.state, State::Dialling(_))) {
            under_way.add(target);
        }
        under_way
    }

    fn drop_finished(&mut self) {
        self.targets.retain(|target| !matches!(target.purpose, Purpose::Done));
    }
}

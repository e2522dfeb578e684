//! Dialling the peers with which we want a session, again and again for those that we keep.

use std::{collections::HashSet, time::Duration};

use libp2p::swarm::{
    ConnectionId, DialError,
    dial_opts::{DialOpts, PeerCondition},
};
use tine_feed::PeerId;
use tokio::{sync::oneshot, time::Instant};

use super::{causes, swarm::Swarm, to_libp2p};
use crate::{Address, Transport};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(15);
/// How long a peer is left alone after we made room by dropping it, or found it and could not reach it.
const REST: Duration = Duration::from_secs(60);
/// A session that ends sooner than this counts as one more failure.
const STEADY: Duration = Duration::from_secs(5);
/// Fastest first. Each is tried only if those before it have not succeeded within `WAVE_DELAY`.
const WAVES: [Transport; 3] = [Transport::Tcp, Transport::Quic, Transport::Relay];
const WAVE_DELAY: Duration = Duration::from_millis(300);
const MAX_DIALLING: usize = 8;
const MAX_FOUND: usize = 256;

pub(crate) type Connected = oneshot::Sender<Result<PeerId, String>>;

enum Purpose {
    /// The user asked to stay connected.
    Keep,
    /// A caller waits for one attempt.
    Report(Connected),
    /// Discovery found it.
    Try,
    /// It is only remembered, so that it is not tried again at once.
    Rest,
    Done,
}

enum State {
    Waiting(Instant),
    Dialling { dials: HashSet<ConnectionId>, wave: usize, wave_at: Instant, cause: String },
    Connected(Instant),
}

struct Target {
    /// Unknown, for an address without one, until it first answers.
    peer: Option<PeerId>,
    addresses: Vec<Address>,
    purpose: Purpose,
    failures: u32,
    state: State,
}

/// How many more sessions may be dialled. A kept peer may take the place of one that was only found.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub(super) for_any: usize,
    pub(super) for_kept: usize,
}

impl Room {
    fn without(self, dials: usize) -> Self {
        let less = |room: usize| room.min(MAX_DIALLING).saturating_sub(dials);
        Self { for_any: less(self.for_any), for_kept: less(self.for_kept) }
    }

    fn fits(self, target: &Target) -> bool {
        (if target.is_kept() { self.for_kept } else { self.for_any }) > 0
    }
}

#[derive(Default)]
pub(super) struct Dialer {
    targets: Vec<Target>,
}

impl Dialer {
    /// Stays connected to the one peer at `addresses`.
    pub(super) fn keep(&mut self, addresses: Vec<Address>) {
        let peer = addresses.first().and_then(Address::peer);
        match self.targets.iter_mut().find(|target| target.is_kept() && peer.is_some() && target.peer == peer)
        {
            Some(target) => {
                target.addresses = addresses;
                target.hurry();
            }
            None => self.add(addresses, Purpose::Keep),
        }
    }

    /// Dials once, and tells `waiter` how it went.
    pub(super) fn try_once(&mut self, address: Address, waiter: Connected) {
        self.add(vec![address], Purpose::Report(waiter));
    }

    pub(super) fn try_found(&mut self, addresses: Vec<Address>) {
        if self.targets.iter().filter(|target| !target.is_kept()).count() < MAX_FOUND {
            self.add(addresses, Purpose::Try);
        }
    }

    fn add(&mut self, addresses: Vec<Address>, purpose: Purpose) {
        let (peer, state) = (addresses.first().and_then(Address::peer), State::Waiting(Instant::now()));
        self.targets.push(Target { peer, addresses, purpose, failures: 0, state });
    }

    pub(super) fn forget(&mut self, peer: PeerId) -> bool {
        self.targets.extract_if(.., |target| target.is_kept() && target.peer == Some(peer)).count() > 0
    }

    /// Leaves a peer alone for a while, although its session is about to end.
    pub(super) fn evict(&mut self, peer: PeerId) {
        let state = || State::Waiting(Instant::now() + REST);
        self.targets
            .iter_mut()
            .filter(|it| it.is_kept() && it.peer == Some(peer))
            .for_each(|it| it.state = state());
        self.targets.push(Target {
            peer: Some(peer),
            addresses: Vec::new(),
            purpose: Purpose::Rest,
            failures: 0,
            state: state(),
        });
    }

    /// Somebody is waiting, so no backoff is sat out.
    pub(super) fn hurry(&mut self) {
        self.targets.iter_mut().for_each(Target::hurry);
    }

    pub(super) fn is_kept(&self, peer: PeerId) -> bool {
        self.targets.iter().any(|target| target.is_kept() && target.peer == Some(peer))
    }

    pub(super) fn connected_kept(&self) -> HashSet<PeerId> {
        let connected =
            self.targets.iter().filter(|it| it.is_kept() && matches!(it.state, State::Connected(_)));
        connected.filter_map(|target| target.peer).collect()
    }

    /// Whether discovery should pass this peer over. A kept peer that is not answering may have moved.
    pub(super) fn is_trying(&self, peer: PeerId) -> bool {
        self.targets
            .iter()
            .any(|target| target.peer == Some(peer) && (!target.is_kept() || target.failures == 0))
    }

    pub(super) fn is_dialling(&self, connection: ConnectionId) -> bool {
        self.targets.iter().any(|target| target.is_dialling(connection))
    }

    pub(super) fn absent(&self) -> Vec<Address> {
        let absent =
            self.targets.iter().filter(|it| it.is_kept() && !matches!(it.state, State::Connected(_)));
        absent.flat_map(|target| target.addresses.iter().cloned()).collect()
    }

    /// How many more targets may start dialling, given `room` for more sessions.
    fn allowance(&self, room: Room) -> Room {
        let dialling = self.targets.iter().filter(|target| matches!(target.state, State::Dialling { .. }));
        room.without(dialling.count())
    }

    pub(super) fn deadline(&self, room: Room) -> Option<Instant> {
        let allowance = self.allowance(room);
        self.targets.iter().filter_map(|target| target.deadline(allowance.fits(target))).min()
    }

    pub(super) fn dial_due(&mut self, swarm: &mut Swarm, room: Room, has_session: impl Fn(PeerId) -> bool) {
        let (now, mut allowance) = (Instant::now(), self.allowance(room));
        // Those that have waited longest go first, so that unreachable ones cannot starve the rest.
        self.targets.sort_by_key(|target| target.deadline(true));
        for target in &mut self.targets {
            match target.peer.filter(|&peer| has_session(peer)) {
                _ if target.deadline(allowance.fits(target)).is_none_or(|at| at > now) => {}
                _ if matches!(target.purpose, Purpose::Rest) => target.purpose = Purpose::Done,
                Some(peer) => target.succeed(peer),
                None => {
                    allowance = allowance.without(matches!(target.state, State::Waiting(_)).into());
                    target.dial(swarm);
                }
            }
        }
        self.drop_finished();
    }

    pub(super) fn session_opened(&mut self, connection: ConnectionId, peer: PeerId) {
        for target in self.targets.iter_mut().filter(|it| it.peer == Some(peer) || it.is_dialling(connection))
        {
            target.succeed(peer);
        }
        self.drop_finished();
    }

    /// A connection that we dialled ended before its session began. The peer may have preferred one
    /// that it was dialling at the same moment, so a caller that waits gets a second attempt.
    pub(super) fn dial_cut_short(&mut self, connection: ConnectionId, why: &str) {
        let first_attempts =
            self.targets.iter_mut().filter(|it| it.failures == 0 && it.is_dialling(connection));
        first_attempts.for_each(Target::back_off);
        self.dial_failed(connection, why);
    }

    pub(super) fn dial_failed(&mut self, connection: ConnectionId, why: &str) {
        self.targets.iter_mut().for_each(|target| target.dial_failed(connection, why));
        self.drop_finished();
    }

    pub(super) fn disconnected(&mut self, peer: PeerId) {
        for target in self.targets.iter_mut().filter(|target| target.peer == Some(peer)) {
            if let State::Connected(since) = target.state {
                target.failures *= u32::from(since.elapsed() < STEADY);
                target.back_off();
            }
        }
    }

    fn drop_finished(&mut self) {
        self.targets.retain(|target| !matches!(target.purpose, Purpose::Done));
    }
}

impl Target {
    fn is_kept(&self) -> bool {
        matches!(self.purpose, Purpose::Keep)
    }

    fn deadline(&self, may_start: bool) -> Option<Instant> {
        match self.state {
            State::Waiting(at) => {
                (may_start || matches!(self.purpose, Purpose::Report(_) | Purpose::Rest)).then_some(at)
            }
            State::Dialling { wave, wave_at, .. } => (wave < WAVES.len()).then_some(wave_at),
            State::Connected(_) => None,
        }
    }

    fn is_dialling(&self, connection: ConnectionId) -> bool {
        matches!(&self.state, State::Dialling { dials, .. } if dials.contains(&connection))
    }

    fn hurry(&mut self) {
        if let State::Waiting(at) = &mut self.state {
            (*at, self.failures) = (Instant::now().min(*at), 0);
        }
    }

    fn succeed(&mut self, peer: PeerId) {
        (self.peer, self.state) = (Some(peer), State::Connected(Instant::now()));
        if !self.is_kept()
            && let Purpose::Report(waiter) = std::mem::replace(&mut self.purpose, Purpose::Done)
        {
            _ = waiter.send(Ok(peer));
        }
    }

    fn fail(&mut self, cause: String) {
        match std::mem::replace(&mut self.purpose, Purpose::Done) {
            Purpose::Keep => {
                // Once, so that a peer that stays away does not fill the log.
                if self.failures == 0 {
                    tracing::info!(address = %self.addresses[0], cause, "cannot connect; will keep trying");
                }
                self.purpose = Purpose::Keep;
                self.back_off();
            }
            Purpose::Report(waiter) => _ = waiter.send(Err(cause)),
            _ => (self.purpose, self.state) = (Purpose::Rest, State::Waiting(Instant::now() + LAST_RETRY)),
        }
    }

    fn back_off(&mut self) {
        let delay = FIRST_RETRY.saturating_mul(1 << self.failures.min(16)).min(LAST_RETRY);
        let jitter = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX);
        self.state = State::Waiting(Instant::now() + delay.mul_f64(0.5 + jitter / 2.0));
        self.failures += 1;
    }

    fn dial(&mut self, swarm: &mut Swarm) {
        if matches!(self.state, State::Waiting(_)) {
            self.state = State::Dialling {
                dials: HashSet::new(),
                wave: 0,
                wave_at: Instant::now(),
                cause: String::new(),
            };
        }
        let State::Dialling { dials, wave, wave_at, cause } = &mut self.state else { return };
        if let Some(options) = WAVES.get(*wave).and_then(|&transport| options(&self.addresses, transport)) {
            let connection = options.connection_id();
            match swarm.dial(options) {
                Ok(()) => _ = dials.insert(connection),
                Err(error) => *cause = explain(&error),
            }
        }
        (*wave, *wave_at) = (*wave + 1, Instant::now() + WAVE_DELAY);
        self.move_on_if_idle();
    }

    fn dial_failed(&mut self, connection: ConnectionId, why: &str) {
        if let State::Dialling { dials, cause, .. } = &mut self.state
            && dials.remove(&connection)
        {
            *cause = why.into();
            self.move_on_if_idle();
        }
    }

    fn move_on_if_idle(&mut self) {
        match &mut self.state {
            State::Dialling { dials, .. } if !dials.is_empty() => {}
            State::Dialling { wave, wave_at, .. } if *wave < WAVES.len() => *wave_at = Instant::now(),
            State::Dialling { cause, .. } => {
                let cause = std::mem::take(cause);
                self.fail(cause);
            }
            _ => {}
        }
    }
}

/// How to dial those of one peer's addresses that use `transport`, if any do.
fn options(addresses: &[Address], transport: Transport) -> Option<DialOpts> {
    let addresses: Vec<&Address> =
        addresses.iter().filter(|address| address.transport() == transport).collect();
    // From the listening port, two TCP peers that dial each other at once would both start the handshake.
    let needs_new_port = transport == Transport::Tcp;
    Some(match addresses.first()?.peer().and_then(to_libp2p) {
        Some(peer) => {
            let all = addresses.iter().map(|address| address.0.clone()).collect();
            let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(all);
            if needs_new_port { options.allocate_new_port() } else { options }.build()
        }
        None => {
            let options = DialOpts::unknown_peer_id().address(addresses[0].0.clone());
            if needs_new_port { options.allocate_new_port() } else { options }.build()
        }
    })
}

pub(super) fn explain(error: &DialError) -> String {
    match error {
        DialError::LocalPeerId { .. } => "that is this node itself".into(),
        DialError::WrongPeerId { obtained, .. } => format!("another peer, {obtained}, answers there"),
        DialError::Transport(errors) => {
            errors.first().map_or_else(|| error.to_string(), |(_, error)| causes(error))
        }
        other => causes(other),
    }
}

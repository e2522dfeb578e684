//! Keeping connected to the peers that the user asked for.

use std::{collections::HashSet, time::Duration};

use libp2p::swarm::{ConnectionId, DialError, dial_opts::DialOpts};
use tine_feed::PeerId;
use tokio::{sync::oneshot, time::Instant};

use super::{causes, swarm::Swarm};
use crate::{Address, Transport};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(15);
/// A connection that ends sooner than this counts as one more failure.
const STEADY: Duration = Duration::from_secs(5);
/// TCP is the faster, so QUIC is tried only if TCP has not succeeded by then.
const QUIC_DELAY: Duration = Duration::from_millis(300);

pub(crate) type Connected = oneshot::Sender<Result<PeerId, String>>;

struct Target {
    /// Unknown, for an address without one, until it first answers.
    peer: Option<PeerId>,
    addresses: Vec<Address>,
    /// A target that is not kept gets one attempt, for the caller that waits.
    is_kept: bool,
    waiter: Option<Connected>,
    failures: u32,
    state: State,
}

enum State {
    Waiting(Instant),
    Dialling { dials: HashSet<ConnectionId>, quic_at: Option<Instant>, cause: String },
    Connected(Instant),
}

#[derive(Default)]
pub(super) struct Dialer {
    targets: Vec<Target>,
}

impl Dialer {
    /// Stays connected to the one peer at `addresses`.
    pub(super) fn keep(&mut self, addresses: Vec<Address>) {
        let peer = addresses.first().and_then(Address::peer);
        match self.targets.iter_mut().find(|target| target.is_kept && peer.is_some() && target.peer == peer) {
            Some(target) => {
                target.addresses = addresses;
                target.hurry();
            }
            None => self.add(addresses, None),
        }
    }

    /// Dials once, and tells `waiter` how it went.
    pub(super) fn try_once(&mut self, address: Address, waiter: Connected) {
        self.add(vec![address], Some(waiter));
    }

    fn add(&mut self, addresses: Vec<Address>, waiter: Option<Connected>) {
        let (peer, state) = (addresses.first().and_then(Address::peer), State::Waiting(Instant::now()));
        self.targets.push(Target { peer, addresses, is_kept: waiter.is_none(), waiter, failures: 0, state });
    }

    pub(super) fn forget(&mut self, peer: PeerId) -> bool {
        self.targets.extract_if(.., |target| target.is_kept && target.peer == Some(peer)).count() > 0
    }

    /// Somebody is waiting, so no backoff is sat out.
    pub(super) fn hurry(&mut self) {
        self.targets.iter_mut().for_each(Target::hurry);
    }

    pub(super) fn absent(&self) -> Vec<Address> {
        let absent = self.targets.iter().filter(|it| it.is_kept && !matches!(it.state, State::Connected(_)));
        absent.flat_map(|target| target.addresses.iter().cloned()).collect()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.targets.iter().filter_map(Target::deadline).min()
    }

    pub(super) fn dial_due(&mut self, swarm: &mut Swarm, has_session: impl Fn(PeerId) -> bool) {
        let now = Instant::now();
        for target in self.targets.iter_mut().filter(|target| target.deadline().is_some_and(|at| at <= now)) {
            match target.peer.filter(|&peer| has_session(peer)) {
                Some(peer) => target.succeed(peer),
                None => target.dial(swarm),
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

    /// A connection that we dialled lost to another with the same peer, whose fate now decides.
    pub(super) fn superseded(&mut self, connection: ConnectionId, survivor: ConnectionId) {
        for target in &mut self.targets {
            if let State::Dialling { dials, .. } = &mut target.state
                && dials.remove(&connection)
            {
                dials.insert(survivor);
            }
        }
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
        self.targets.retain(|target| target.is_kept || target.waiter.is_some());
    }
}

impl Target {
    fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Waiting(at) => Some(at),
            State::Dialling { quic_at, .. } => quic_at,
            State::Connected(_) => None,
        }
    }

    fn is_dialling(&self, connection: ConnectionId) -> bool {
        matches!(&self.state, State::Dialling { dials, .. } if dials.contains(&connection))
    }

    fn hurry(&mut self) {
        if let State::Waiting(at) = &mut self.state {
            (*at, self.failures) = (Instant::now(), 0);
        }
    }

    fn succeed(&mut self, peer: PeerId) {
        (self.peer, self.state) = (Some(peer), State::Connected(Instant::now()));
        self.waiter.take().into_iter().for_each(|waiter| _ = waiter.send(Ok(peer)));
    }

    fn back_off(&mut self) {
        let delay = FIRST_RETRY.saturating_mul(1 << self.failures.min(16)).min(LAST_RETRY);
        let jitter = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX);
        self.state = State::Waiting(Instant::now() + delay.mul_f64(0.5 + jitter / 2.0));
        self.failures += 1;
    }

    fn dial(&mut self, swarm: &mut Swarm) {
        let is_first_wave = matches!(self.state, State::Waiting(_));
        if is_first_wave {
            let quic_at = Some(Instant::now() + QUIC_DELAY);
            self.state = State::Dialling { dials: HashSet::new(), quic_at, cause: String::new() };
        }
        let State::Dialling { dials, quic_at, cause } = &mut self.state else { return };
        quic_at.take_if(|_| !is_first_wave);

        let wave =
            self.addresses.iter().filter(|address| (address.transport() == Transport::Quic) != is_first_wave);
        let options = match (self.addresses.first().and_then(Address::peer).and_then(super::to_libp2p), wave)
        {
            (Some(peer), wave) => {
                let addresses: Vec<_> = wave.map(|address| address.0.clone()).collect();
                let is_empty = addresses.is_empty();
                let options =
                    DialOpts::peer_id(peer).condition(libp2p::swarm::dial_opts::PeerCondition::Always);
                let options = options.addresses(addresses);
                (!is_empty).then(|| if is_first_wave { options.allocate_new_port() } else { options }.build())
            }
            (None, mut wave) => wave.next().map(|address| {
                let options = DialOpts::unknown_peer_id().address(address.0.clone());
                if is_first_wave { options.allocate_new_port() } else { options }.build()
            }),
        };
        if let Some(options) = options {
            let connection = options.connection_id();
            match swarm.dial(options) {
                Ok(()) => _ = dials.insert(connection),
                Err(error) => *cause = explain(&error),
            }
        }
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
            State::Dialling { dials, quic_at: Some(at), .. } if dials.is_empty() => *at = Instant::now(),
            State::Dialling { dials, cause, .. } if dials.is_empty() => {
                // Once, so that a peer that stays away does not fill the log.
                if self.is_kept && self.failures == 0 {
                    tracing::info!(address = %self.addresses[0], cause, "cannot connect; will keep trying");
                }
                self.waiter.take().into_iter().for_each(|waiter| _ = waiter.send(Err(cause.clone())));
                self.back_off();
            }
            _ => {}
        }
    }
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

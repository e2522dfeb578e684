//! One peer that we want a session with: its attempts, and the delays between them.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use libp2p::swarm::ConnectionId;
use tine_feed::PeerId;
use tokio::{sync::oneshot, time::Instant};

use super::circuits::Circuits;
use crate::{Address, DialFailure, Transport};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(15);
/// A session that ends sooner than this counts as one more failure.
const STEADY: Duration = Duration::from_secs(5);
/// Fastest first. Each is tried only if those before it have not succeeded within `WAVE_DELAY`.
const WAVES: [Transport; 3] = [Transport::Tcp, Transport::Quic, Transport::Relay];
const WAVE_DELAY: Duration = Duration::from_millis(300);

/// Takes the peer that answered, or why none did.
pub(crate) type Waiter = oneshot::Sender<Result<PeerId, String>>;

/// Starts one dial to addresses of one peer and one transport, or says why it cannot.
pub(crate) trait Dial: FnMut(&[&Address]) -> Result<ConnectionId, String> {}

impl<F: FnMut(&[&Address]) -> Result<ConnectionId, String>> Dial for F {}

pub(super) enum Purpose {
    /// The user asked to stay connected.
    Keep,
    /// A caller waits for one attempt.
    Report(Waiter),
    /// One attempt, for which nobody waits.
    Try,
    /// It is only remembered, so that it is not tried again at once.
    Rest,
    Done,
}

pub(super) enum State {
    Waiting(Instant),
    Dialling(Attempt),
    Connected(Instant),
}

/// Dials on one transport after another.
pub(super) struct Attempt {
    /// Those that are under way, each with the first of its addresses.
    dials: HashMap<ConnectionId, Address>,
    waves_left: Vec<Transport>,
    /// Whether QUIC waits until TCP has failed, and not only for `WAVE_DELAY`.
    is_quic_last_resort: bool,
    wave_at: Instant,
    failures: Vec<DialFailure>,
}

pub(super) struct Target {
    /// Unknown, for an address without one, until it first answers.
    pub(super) peer: Option<PeerId>,
    pub(super) addresses: Vec<Address>,
    /// Where it said that it listens when it last dialled us, which may be newer.
    pub(super) called_from: Vec<Address>,
    pub(super) purpose: Purpose,
    pub(super) state: State,
    /// A session from before this is not good enough, since it may be dead.
    pub(super) replaces_before: Option<Instant>,
    /// How often the delay has doubled.
    pub(super) backoffs: u32,
    /// Those of the last attempt. Empty before the first, and after a session.
    pub(super) failures: Vec<DialFailure>,
}

impl Target {
    pub(super) fn new(addresses: Vec<Address>, purpose: Purpose) -> Self {
        Self {
            peer: addresses.first().and_then(Address::peer),
            addresses,
            called_from: Vec::new(),
            purpose,
            state: State::Waiting(Instant::now()),
            replaces_before: None,
            backoffs: 0,
            failures: Vec::new(),
        }
    }

    pub(super) fn is_kept(&self) -> bool {
        matches!(self.purpose, Purpose::Keep)
    }

    pub(super) fn is_connected(&self) -> bool {
        matches!(self.state, State::Connected(_))
    }

    /// Whether its last attempt failed, so that the next is likely to.
    pub(super) fn is_failing(&self) -> bool {
        !self.failures.is_empty()
    }

    pub(super) fn is_dialling(&self, connection: ConnectionId) -> bool {
        matches!(&self.state, State::Dialling(attempt) if attempt.dials.contains_key(&connection))
    }

    /// For a light node whose QUIC `connection` has got through. TCP may have failed only since the peer was away for
    /// a moment, so it is tried once more, in the place of that session.
    pub(super) fn second_try_by_tcp(&self, connection: ConnectionId, peer: PeerId) -> Option<Self> {
        let State::Dialling(attempt @ Attempt { is_quic_last_resort: true, .. }) = &self.state else {
            return None;
        };
        attempt.dials.get(&connection).filter(|address| address.transport() == Transport::Quic)?;
        let by_tcp = self.all_addresses().filter(|address| address.transport() == Transport::Tcp);
        let (addresses, at): (Vec<Address>, _) =
            (by_tcp.map(|it| it.with_peer(peer)).collect(), Instant::now() + WAVE_DELAY);
        (!addresses.is_empty()).then(|| Self {
            state: State::Waiting(at),
            replaces_before: Some(at),
            ..Self::new(addresses, Purpose::Try)
        })
    }

    pub(super) fn all_addresses(&self) -> impl Iterator<Item = &Address> {
        self.addresses.iter().chain(self.called_from.iter().filter(|it| !self.addresses.contains(it)))
    }

    pub(super) fn deadline(&self, may_start: bool) -> Option<Instant> {
        match &self.state {
            State::Waiting(at) => {
                (may_start || matches!(self.purpose, Purpose::Report(_) | Purpose::Rest)).then_some(*at)
            }
            State::Dialling(attempt) => attempt.next_wave().map(|_| attempt.wave_at),
            State::Connected(_) => None,
        }
    }

    /// Does not sit out its delay.
    pub(super) fn hurry(&mut self) {
        if let State::Waiting(at) = &mut self.state {
            *at = Instant::now().min(*at);
            self.backoffs = 0;
        }
    }

    /// One of the two ends has moved, so neither past failures nor the dials under way mean anything.
    pub(super) fn start_over(&mut self) {
        if !self.is_connected() {
            self.state = State::Waiting(Instant::now());
            self.backoffs = 0;
            self.failures.clear();
        }
    }

    pub(super) fn succeed(&mut self, peer: PeerId) {
        self.peer = Some(peer);
        self.state = State::Connected(Instant::now());
        self.failures.clear();
        if !self.is_kept()
            && let Purpose::Report(waiter) = std::mem::replace(&mut self.purpose, Purpose::Done)
        {
            _ = waiter.send(Ok(peer));
        }
    }

    pub(super) fn note_session_lost(&mut self) {
        if let State::Connected(since) = self.state {
            if since.elapsed() >= STEADY {
                self.backoffs = 0;
            }
            self.back_off();
        }
    }

    pub(super) fn back_off(&mut self) {
        let delay = FIRST_RETRY.saturating_mul(1 << self.backoffs.min(16)).min(LAST_RETRY);
        let jitter = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX);
        self.state = State::Waiting(Instant::now() + delay.mul_f64(0.5 + jitter / 2.0));
        self.backoffs += 1;
    }

    pub(super) fn dial_next_wave(
        &mut self,
        circuits: &mut Circuits,
        is_quic_last_resort: bool,
        dial: &mut impl Dial,
    ) {
        let mut attempt = match std::mem::replace(&mut self.state, State::Waiting(Instant::now())) {
            State::Dialling(attempt) => attempt,
            _ => Attempt {
                dials: HashMap::new(),
                waves_left: WAVES.into(),
                is_quic_last_resort,
                wave_at: Instant::now(),
                failures: Vec::new(),
            },
        };
        let wave = attempt.next_wave();
        let in_wave = self.all_addresses().filter(|it| Some(it.transport()) == wave);
        // A peer that has stopped answering is as likely to be away as one that could not be dialled.
        let is_long_shot =
            self.is_failing() || matches!(self.purpose, Purpose::Try) && self.replaces_before.is_some();
        let mut is_allowed = |relay| !is_long_shot || circuits.take_redial(relay);
        let addresses: Vec<&Address> = in_wave.filter(|it| it.relay().is_none_or(&mut is_allowed)).collect();
        if let Some(&first) = addresses.first() {
            match dial(&addresses) {
                Ok(connection) => _ = attempt.dials.insert(connection, first.clone()),
                Err(cause) => attempt.note_failure(first.clone(), cause),
            }
        }
        attempt.waves_left.retain(|&left| Some(left) != wave);
        attempt.wave_at = Instant::now() + WAVE_DELAY;
        self.state = State::Dialling(attempt);
        self.move_on_if_idle();
    }

    pub(super) fn note_dial_failed(&mut self, connection: ConnectionId, cause: &str) {
        if let State::Dialling(attempt) = &mut self.state
            && let Some(address) = attempt.dials.remove(&connection)
        {
            attempt.note_failure(address, cause.into());
            self.move_on_if_idle();
        }
    }

    fn move_on_if_idle(&mut self) {
        match &mut self.state {
            State::Dialling(attempt) if !attempt.dials.is_empty() => {}
            State::Dialling(attempt) if !attempt.waves_left.is_empty() => attempt.wave_at = Instant::now(),
            State::Dialling(attempt) => {
                let failures = std::mem::take(&mut attempt.failures);
                self.fail(failures);
            }
            _ => {}
        }
    }

    /// There are no `failures` if the only way was a relay whose allowance we are sparing.
    fn fail(&mut self, failures: Vec<DialFailure>) {
        match std::mem::replace(&mut self.purpose, Purpose::Done) {
            Purpose::Keep => {
                // Once, so that a peer that stays away does not fill the log.
                if let Some(DialFailure { address, cause, .. }) =
                    failures.first().filter(|_| !self.is_failing())
                {
                    tracing::info!(%address, cause, "cannot connect; will keep trying");
                }
                if !failures.is_empty() {
                    self.failures = failures;
                }
                self.purpose = Purpose::Keep;
                self.back_off();
            }
            Purpose::Report(waiter) => {
                _ = waiter.send(Err(failures.into_iter().next().map(|it| it.cause).unwrap_or_default()));
            }
            _ => {
                self.purpose = Purpose::Rest;
                self.state = State::Waiting(Instant::now() + LAST_RETRY);
            }
        }
    }
}

impl Attempt {
    fn next_wave(&self) -> Option<Transport> {
        let holds_quic_back =
            self.is_quic_last_resort && self.dials.values().any(|it| it.transport() == Transport::Tcp);
        self.waves_left.iter().copied().find(|&wave| wave != Transport::Quic || !holds_quic_back)
    }

    fn note_failure(&mut self, address: Address, cause: String) {
        self.failures.push(DialFailure { address, cause, at: SystemTime::now() });
    }
}

//! One peer that we want a session with: its attempts, and the delays between them.
//!
//! An *attempt* dials by TCP, QUIC and relay in turn. On a light node `is_quic_last_resort` is set: an idle QUIC
//! connection sends a packet every 5 s, which keeps a phone's radio awake, so QUIC waits until TCP has failed.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use libp2p::swarm::ConnectionId;
use tine_feed::PeerId;
use tokio::{sync::oneshot, time::Instant};

use super::circuits::Circuits;
use crate::{Address, DialFailure, Transport};

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(100);
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(15);
/// A session that ends sooner than this counts as one more failure.
const STABLE_SESSION: Duration = Duration::from_secs(5);
/// The transports in the order in which they are tried, fastest first. Each is tried only if the earlier ones
/// have not succeeded within `TRANSPORT_DELAY`.
const TRANSPORTS: [Transport; 3] = [Transport::Tcp, Transport::Quic, Transport::Relay];
const TRANSPORT_DELAY: Duration = Duration::from_millis(300);

/// Takes the peer that answered, or why none did.
pub(crate) type Waiter = oneshot::Sender<Result<PeerId, String>>;

/// Starts one dial to addresses of one peer and one transport, or says why it cannot.
pub(crate) trait Dial: FnMut(&[&Address]) -> Result<ConnectionId, String> {}

impl<F: FnMut(&[&Address]) -> Result<ConnectionId, String>> Dial for F {}

pub(super) enum Purpose {
    /// The user asked to stay connected.
    Keep,
    /// A caller waits for one attempt.
    Reply(Waiter),
    /// One attempt, for which nobody waits.
    Try,
    /// The peer is not dialled. The target only keeps it from being tried again at once.
    CoolDown,
    /// The target is about to be removed.
    Done,
}

pub(super) enum State {
    Waiting(Instant),
    Dialling(Attempt),
    Connected(Instant),
}

/// One attempt to reach a peer, which dials on one transport after another.
pub(super) struct Attempt {
    /// The dials that are under way, each with the first of its addresses.
    dials: HashMap<ConnectionId, Address>,
    transports_left: Vec<Transport>,
    /// Whether QUIC waits until TCP has failed, and not only for `TRANSPORT_DELAY`.
    is_quic_last_resort: bool,
    next_transport_at: Instant,
    failures: Vec<DialFailure>,
}

pub(super) struct Target {
    /// Unknown, for an address without one, until it first answers.
    pub(super) peer: Option<PeerId>,
    pub(super) addresses: Vec<Address>,
    /// Where the peer said that it listens when it last dialled us. These may be newer than `addresses`.
    pub(super) reported_addresses: Vec<Address>,
    pub(super) purpose: Purpose,
    pub(super) state: State,
    /// A session that began before this time does not satisfy the target, since the session may be dead.
    pub(super) replaces_before: Option<Instant>,
    /// How often the delay has doubled.
    pub(super) backoffs: u32,
    /// The failures of the last attempt. Empty before the first attempt, and after a session.
    pub(super) failures: Vec<DialFailure>,
}

impl Target {
    pub(super) fn new(addresses: Vec<Address>, purpose: Purpose) -> Self {
        Self {
            peer: addresses.first().and_then(Address::peer),
            addresses,
            reported_addresses: Vec::new(),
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

    /// Whether the last attempt failed, so that the next is likely to fail too.
    pub(super) fn is_failing(&self) -> bool {
        !self.failures.is_empty()
    }

    pub(super) fn is_dialling(&self, connection: ConnectionId) -> bool {
        matches!(&self.state, State::Dialling(attempt) if attempt.dials.contains_key(&connection))
    }

    /// Whether a session that began at `since` satisfies this target.
    pub(super) fn accepts_session_from(&self, since: Instant) -> bool {
        self.replaces_before.is_none_or(|before| since >= before)
    }

    /// Returns a target that tries once to replace a new QUIC session by TCP. Idle QUIC sends a packet every 5 s,
    /// which keeps a phone's radio awake, and TCP may have failed only because the peer was away for a moment.
    ///
    /// Returns `None` unless this is a light node (`is_quic_last_resort`), this target dialled `connection` by QUIC,
    /// and the peer has a TCP address.
    pub(super) fn second_try_by_tcp(&self, connection: ConnectionId, peer: PeerId) -> Option<Self> {
        let State::Dialling(attempt @ Attempt { is_quic_last_resort: true, .. }) = &self.state else {
            return None;
        };
        if attempt.dials.get(&connection)?.transport() != Transport::Quic {
            return None;
        }
        let by_tcp = self.all_addresses().filter(|address| address.transport() == Transport::Tcp);
        let addresses: Vec<Address> = by_tcp.map(|address| address.with_peer(peer)).collect();
        if addresses.is_empty() {
            return None;
        }
        let retry_at = Instant::now() + TRANSPORT_DELAY;
        Some(Self {
            state: State::Waiting(retry_at),
            replaces_before: Some(retry_at),
            ..Self::new(addresses, Purpose::Try)
        })
    }

    pub(super) fn all_addresses(&self) -> impl Iterator<Item = &Address> {
        self.addresses.iter().chain(self.reported_addresses.iter().filter(|it| !self.addresses.contains(it)))
    }

    /// When this target is next due: to end its wait, or to dial its next transport. `None` if only an event can move
    /// it on. `may_start` says whether the limits on dials and sessions leave room for a new attempt. A dial that a
    /// caller waits for, and the end of a cool-down, need no room.
    pub(super) fn deadline(&self, may_start: bool) -> Option<Instant> {
        match &self.state {
            State::Waiting(at) => {
                let needs_no_room = matches!(self.purpose, Purpose::Reply(_) | Purpose::CoolDown);
                if may_start || needs_no_room { Some(*at) } else { None }
            }
            State::Dialling(attempt) => attempt.next_transport().map(|_| attempt.next_transport_at),
            State::Connected(_) => None,
        }
    }

    /// Skips the rest of the retry delay, and resets the back-off.
    pub(super) fn hurry(&mut self) {
        if let State::Waiting(at) = &mut self.state {
            *at = Instant::now().min(*at);
            self.backoffs = 0;
        }
    }

    /// Unless connected, makes a new attempt due at once. Called when we or the peer have a new address, so that
    /// neither past failures nor the dials under way mean anything.
    pub(super) fn start_over(&mut self) {
        if !self.is_connected() {
            self.state = State::Waiting(Instant::now());
            self.backoffs = 0;
            self.failures.clear();
        }
    }

    /// Notes that `peer` has a session. A kept target stays, as connected. Any other is done, and tells its waiter.
    pub(super) fn succeed(&mut self, peer: PeerId) {
        self.peer = Some(peer);
        self.state = State::Connected(Instant::now());
        self.failures.clear();
        if !self.is_kept()
            && let Purpose::Reply(waiter) = std::mem::replace(&mut self.purpose, Purpose::Done)
        {
            _ = waiter.send(Ok(peer));
        }
    }

    /// Schedules a redial. The back-off is reset only after a stable session, so that a peer that keeps dropping us
    /// is dialled ever more rarely.
    pub(super) fn note_session_lost(&mut self) {
        if let State::Connected(since) = self.state {
            if since.elapsed() >= STABLE_SESSION {
                self.backoffs = 0;
            }
            self.back_off();
        }
    }

    /// Waits before the next attempt: for a random 50 to 100% of a delay that doubles each time, up to a limit.
    pub(super) fn back_off(&mut self) {
        let delay = FIRST_RETRY_DELAY.saturating_mul(1 << self.backoffs.min(16)).min(LONGEST_RETRY_DELAY);
        let jitter = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX);
        self.state = State::Waiting(Instant::now() + delay.mul_f64(0.5 + jitter / 2.0));
        self.backoffs += 1;
    }

    /// Dials the addresses of the next transport, all at once. Begins an attempt if none is under way. Leaves out the
    /// addresses through a relay at which `circuits` allows no more redials.
    pub(super) fn dial_next_transport(
        &mut self,
        circuits: &mut Circuits,
        is_quic_last_resort: bool,
        dial: &mut impl Dial,
    ) {
        let mut attempt = match std::mem::replace(&mut self.state, State::Waiting(Instant::now())) {
            State::Dialling(attempt) => attempt,
            _ => Attempt {
                dials: HashMap::new(),
                transports_left: TRANSPORTS.into(),
                is_quic_last_resort,
                next_transport_at: Instant::now(),
                failures: Vec::new(),
            },
        };
        let transport = attempt.next_transport();
        let on_transport = self.all_addresses().filter(|address| Some(address.transport()) == transport);
        // Relays limit our dials, so those to a peer that is probably away get only a share of the limit. A peer is
        // probably away if the last attempt failed, or if its session has stopped answering.
        let replaces_silent_session = matches!(self.purpose, Purpose::Try) && self.replaces_before.is_some();
        let is_probably_away = self.is_failing() || replaces_silent_session;
        let mut may_use_relay = |relay| !is_probably_away || circuits.take_redial(relay);
        let addresses: Vec<&Address> =
            on_transport.filter(|address| address.relay().is_none_or(&mut may_use_relay)).collect();
        if let Some(&first) = addresses.first() {
            match dial(&addresses) {
                Ok(connection) => _ = attempt.dials.insert(connection, first.clone()),
                Err(cause) => attempt.note_failure(first.clone(), cause),
            }
        }
        attempt.transports_left.retain(|&left| Some(left) != transport);
        attempt.next_transport_at = Instant::now() + TRANSPORT_DELAY;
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

    /// Once no dial is under way, makes the next transport due at once, or fails the attempt if none is left.
    fn move_on_if_idle(&mut self) {
        match &mut self.state {
            State::Dialling(attempt) if !attempt.dials.is_empty() => {}
            State::Dialling(attempt) if !attempt.transports_left.is_empty() => {
                attempt.next_transport_at = Instant::now();
            }
            State::Dialling(attempt) => {
                let failures = std::mem::take(&mut attempt.failures);
                self.fail(failures);
            }
            _ => {}
        }
    }

    /// Ends an attempt that has failed. A kept peer is retried later, a waiting caller is told why, and any other
    /// target stays for a while only to keep its peer from being tried again. `failures` is empty if nothing was
    /// dialled: the only route was a relay, and our allowance for redials there was used up.
    fn fail(&mut self, failures: Vec<DialFailure>) {
        match std::mem::replace(&mut self.purpose, Purpose::Done) {
            Purpose::Keep => {
                // Only the first failure is logged, so that a peer that stays away does not fill the log.
                if !self.is_failing()
                    && let Some(DialFailure { address, cause, .. }) = failures.first()
                {
                    tracing::info!(%address, cause, "cannot connect; will keep trying");
                }
                if !failures.is_empty() {
                    self.failures = failures;
                }
                self.purpose = Purpose::Keep;
                self.back_off();
            }
            Purpose::Reply(waiter) => {
                let cause = failures.into_iter().next().map(|failure| failure.cause);
                _ = waiter.send(Err(cause.unwrap_or_default()));
            }
            _ => {
                self.purpose = Purpose::CoolDown;
                self.state = State::Waiting(Instant::now() + LONGEST_RETRY_DELAY);
            }
        }
    }
}

impl Attempt {
    /// The first transport not yet tried. A light node (`is_quic_last_resort`) passes over QUIC while a TCP dial is
    /// under way, since a QUIC session would keep its radio awake.
    fn next_transport(&self) -> Option<Transport> {
        let holds_quic_back =
            self.is_quic_last_resort && self.dials.values().any(|it| it.transport() == Transport::Tcp);
        self.transports_left
            .iter()
            .copied()
            .find(|&transport| transport != Transport::Quic || !holds_quic_back)
    }

    fn note_failure(&mut self, address: Address, cause: String) {
        self.failures.push(DialFailure { address, cause, at: SystemTime::now() });
    }
}

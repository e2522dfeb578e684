//! The loop that joins the network's parts to its stack. The parts decide, and this applies what they decide.
//!
//! The *stack* is libp2p, or a simulation of it.

mod events;
mod light;
mod requests;
mod upkeep;

use std::{future::poll_fn, time::Duration};

use tine_feed::{NodeKey, PeerId};
use tine_proto::Shards;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, MissedTickBehavior, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Address, Arrival, FromEngine, IsFollowed, ListenError, Memory, NetworkEnds, Note, Request, Settings,
    admission::Admission,
    capacity::Capacity,
    connections::Connections,
    contacts::Contacts,
    dialer::{Dialer, Room},
    discovery::Discovery,
    duplicate_keys::DuplicateKeys,
    messages::ToEngine,
    radio::RadioSchedule,
    session::SessionTasks,
    stack::{Event, Libp2p, Stack},
    swarm::BuildError,
};

const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// How long peers get to hear that we are leaving.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(250);

/// Why a network could not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// An address cannot be listened on.
    #[error(transparent)]
    Listen(#[from] ListenError),
    /// The operating system refused something that libp2p needs.
    #[error(transparent)]
    System(#[from] BuildError),
}

/// A node's sockets, and all that decides whom they talk to.
pub struct Network {
    stack: Box<dyn Stack>,
    admission: Admission,
    dialer: Dialer,
    connections: Connections,
    sessions: SessionTasks,
    capacity: Capacity,
    discovery: Discovery,
    contacts: Contacts,
    duplicate_keys: DuplicateKeys,
    /// Set on a light node.
    radio: Option<RadioSchedule>,
    /// The peers that a light node had dialled, and does not keep, at the moment when it went offline.
    to_redial: Vec<Address>,
    engine: ToEngine,
    inboxes: Inboxes,
}

struct Inboxes {
    requests: mpsc::Receiver<Request>,
    from_engine: mpsc::Receiver<FromEngine>,
    shards: watch::Receiver<Shards>,
}

impl Network {
    /// Returns once it is listening, and knows its addresses. It needs a Tokio runtime with I/O and time.
    pub async fn start(
        key: &NodeKey,
        settings: Settings,
        memory: Memory,
        is_followed: IsFollowed,
        ends: NetworkEnds,
    ) -> Result<Self, StartError> {
        let mut stack = Libp2p::new(key, &settings, &memory.notes, is_followed, ends.engine.clone())?;
        stack.set_blocked(&memory.blocked);
        stack.listen().await?;
        Ok(Self::new(Box::new(stack), key.id(), settings, memory, ends))
    }

    /// The same network, on one `machine` of a simulated `internet`. It needs a Tokio `LocalSet`.
    #[cfg(feature = "simulation")]
    pub fn simulated(
        (internet, machine): (crate::Internet, usize),
        me: PeerId,
        settings: Settings,
        memory: Memory,
        ends: NetworkEnds,
    ) -> Self {
        let stack =
            crate::stack::simulated::Simulated::new(internet, machine, me, &settings, ends.engine.clone());
        Self::new(Box::new(stack), me, settings, memory, ends)
    }

    /// Puts the parts together around a stack that is already listening. Then applies the stored blocks, advertises
    /// our addresses, and checks whether they have changed since the last run.
    fn new(stack: Box<dyn Stack>, me: PeerId, settings: Settings, memory: Memory, ends: NetworkEnds) -> Self {
        let NetworkEnds { requests, from_engine, shards, engine } = ends;
        let seed = || getrandom::u64().unwrap_or_default();
        let mut network = Self {
            stack,
            discovery: Discovery::new(&settings, &memory.notes, seed()),
            admission: Admission::new(me, settings.allowed),
            dialer: Dialer::new(settings.is_light),
            connections: Connections::new(me),
            sessions: SessionTasks::default(),
            capacity: Capacity::new(settings.max_peers, !settings.is_light, seed()),
            contacts: Contacts::new(&memory.notes, seed()),
            duplicate_keys: DuplicateKeys::default(),
            radio: settings.is_light.then(|| RadioSchedule::new(settings.clock.clone())),
            to_redial: Vec::new(),
            engine,
            inboxes: Inboxes { requests, from_engine, shards },
        };
        network.set_blocked(memory.blocked);
        network.advertise();
        network.check_own_addresses();
        network
    }

    /// The note of the listening ports, if they differ from the stored ones.
    pub fn new_ports(&mut self) -> Option<Note> {
        self.stack.presence().new_ports()
    }

    /// Runs until it is told to stop, and then closes its connections. If any of its tasks panics, so does this.
    pub async fn run(mut self, stopping: CancellationToken) {
        let mut surveys = tokio::time::interval(SURVEY_INTERVAL);
        surveys.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut stopped = std::pin::pin!(stopping.cancelled());
        loop {
            let is_online = !self.admission.is_offline;
            let room = Room {
                max_retries: self.radio.as_ref().map_or(u32::MAX, RadioSchedule::retries),
                ..self.capacity.room(&self.connections, &self.dialer)
            };
            tokio::select! {
                () = &mut stopped => break,
                event = poll_fn(|cx| self.stack.poll_event(cx)) => self.on_event(event),
                Some(request) = self.inboxes.requests.recv() => self.on_request(request),
                Some(message) = self.inboxes.from_engine.recv() => self.on_engine_message(message),
                Ok(()) = self.inboxes.shards.changed() => {
                    self.stack.gossip().subscribe(*self.inboxes.shards.borrow_and_update());
                }
                Some(ended) = self.sessions.next_ended() => self.on_session_ended(ended),
                () = until(self.dialer.deadline(room)), if is_online => {
                    self.dialer.dial_due(room, &self.connections, |addresses| self.stack.dial(addresses));
                }
                // The engine answers with a survey of who shares what, which drives `upkeep.rs`.
                _ = surveys.tick(), if is_online => self.tell_engine(Arrival::SurveyDue),
            }
        }
        self.sessions.abort_all();
        self.close_all();
        // The stack must be polled for the closes to reach the peers.
        let all_closed = async {
            while self.connections.all().next().is_some() {
                if let Event::Closed(id) = poll_fn(|cx| self.stack.poll_event(cx)).await {
                    self.connections.remove(id);
                }
            }
        };
        _ = timeout(CLOSE_TIMEOUT, all_closed).await;
    }

    fn close_all(&mut self) {
        for connection in self.connections.all() {
            self.stack.close(connection.id);
        }
    }

    /// The network never waits for the engine. This queue fills only if the engine is stuck.
    fn tell_engine(&self, news: Arrival) {
        _ = self.engine.news.try_send(news);
    }
}

/// Waits until `deadline`, or for ever if there is none. A deadline that has passed sets no timer, since a
/// timer would round up to the next millisecond.
async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(at) if at > Instant::now() => sleep_until(at).await,
        Some(_) => {}
        None => std::future::pending().await,
    }
}

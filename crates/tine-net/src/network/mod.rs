//! The loop that joins the network's parts to the swarm. The parts decide, and this applies what they decide.

mod events;
mod light;
mod requests;
mod upkeep;

use std::time::Duration;

use futures::StreamExt;
use libp2p::swarm::SwarmEvent;
use tine_feed::NodeKey;
use tine_proto::Shards;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, MissedTickBehavior, sleep_until, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

use crate::{
    Address, Arrival, FromEngine, IsFollowed, ListenError, Memory, NetworkEnds, Note, Request, Settings,
    admission::Admission,
    capacity::Capacity,
    clones::Clones,
    connections::Connections,
    contacts::Contacts,
    dialer::{Dialer, Room},
    discovery::Discovery,
    interfaces::Interfaces,
    listeners::{Listeners, Ports},
    messages::ToEngine,
    notes::PORTS,
    panics::{self, Panics},
    reach::Reach,
    rhythm::Rhythm,
    session::SessionTasks,
    swarm::{self, BuildError, Swarm},
};

/// How long a listener on all interfaces gets to report its first address.
const REPORT_TIMEOUT: Duration = Duration::from_secs(1);
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// How long peers get to hear that we are leaving.
const FAREWELL: Duration = Duration::from_millis(250);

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
    swarm: Swarm,
    listeners: Listeners,
    admission: Admission,
    dialer: Dialer,
    connections: Connections,
    sessions: SessionTasks,
    capacity: Capacity,
    discovery: Discovery,
    reach: Reach,
    contacts: Contacts,
    clones: Clones,
    /// Set on a light node.
    rhythm: Option<Rhythm>,
    /// The peers that a light node had found when it went offline.
    to_redial: Vec<Address>,
    engine: ToEngine,
    inboxes: Inboxes,
}

struct Inboxes {
    requests: mpsc::Receiver<Request>,
    from_engine: mpsc::Receiver<FromEngine>,
    shards: watch::Receiver<Shards>,
    interfaces: Interfaces,
    panics: Panics,
}

impl Network {
    /// Returns once it is listening, and knows its addresses. It needs a Tokio runtime with I/O and time.
    pub async fn start(
        key: &NodeKey,
        settings: Settings,
        memory: Memory,
        is_followed: IsFollowed,
        NetworkEnds { requests, from_engine, shards, engine }: NetworkEnds,
    ) -> Result<Self, StartError> {
        let seed = || getrandom::u64().unwrap_or_default();
        let (spawner, panics) = panics::channel();
        let swarm = swarm::build(key, &settings, is_followed, spawner)?;
        let mut network = Self {
            discovery: Discovery::new(*swarm.local_peer_id(), &settings, &memory.notes, seed()),
            swarm,
            listeners: Listeners::new(settings.listen, Ports::decode(memory.notes.get(PORTS))),
            admission: Admission::new(key.id(), settings.allowed),
            dialer: Dialer::default(),
            connections: Connections::new(key.id()),
            sessions: SessionTasks::default(),
            capacity: Capacity::new(settings.max_peers, !settings.is_light, seed()),
            reach: Reach::new(key.id(), settings.external, settings.relay_server),
            contacts: Contacts::new(&memory.notes, seed()),
            clones: Clones::default(),
            rhythm: settings.is_light.then(Rhythm::new),
            to_redial: Vec::new(),
            engine,
            inboxes: Inboxes { requests, from_engine, shards, interfaces: Interfaces::watch(), panics },
        };
        network.set_blocked(memory.blocked);
        network.listen().await?;
        Ok(network)
    }

    /// The note of the ports that it listens on, if they are not those that it was started with.
    pub fn new_ports(&self) -> Option<Note> {
        self.listeners.new_ports()
    }

    /// Runs until it is told to stop, and then closes its connections. If any of its tasks panics, so does this.
    pub async fn run(mut self, stopping: CancellationToken) {
        let mut surveys = tokio::time::interval(SURVEY_INTERVAL);
        surveys.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut stopped = std::pin::pin!(stopping.cancelled());
        loop {
            let is_online = !self.admission.is_offline;
            let room = Room {
                for_long_shots: self.is_radio_awake(),
                ..self.capacity.room(&self.connections, &self.dialer)
            };
            tokio::select! {
                () = &mut stopped => break,
                event = self.swarm.select_next_some() => self.on_event(event),
                Some(request) = self.inboxes.requests.recv() => self.on_request(request),
                Some(message) = self.inboxes.from_engine.recv() => self.on_engine_message(message),
                Ok(()) = self.inboxes.shards.changed() => {
                    self.swarm.behaviour_mut().gossip.subscribe(*self.inboxes.shards.borrow_and_update());
                }
                Some(ended) = self.sessions.next_ended() => self.on_session_ended(ended),
                () = until(self.dialer.deadline(room)), if is_online => {
                    self.dialer.dial_due(room, &self.connections, |addresses| swarm::dial(&mut self.swarm, addresses));
                }
                () = self.inboxes.interfaces.changed() => self.on_moved(),
                () = self.inboxes.panics.resume_first() => {}
                _ = surveys.tick(), if is_online => self.tell_engine(Arrival::SurveyDue),
            }
        }
        self.sessions.abort_all();
        self.close_all();
        let all_closed = async {
            while self.swarm.connected_peers().next().is_some() {
                self.swarm.next().await;
            }
        };
        _ = timeout(FAREWELL, all_closed).await;
    }

    async fn listen(&mut self) -> Result<(), ListenError> {
        let mut unreported = self.listeners.open_all(&mut self.swarm)?;
        let deadline = Instant::now() + REPORT_TIMEOUT;
        while !unreported.is_empty()
            && let Ok(event) = timeout_at(deadline, self.swarm.select_next_some()).await
        {
            if let SwarmEvent::NewListenAddr { listener_id, .. } = &event {
                unreported.retain(|listener| listener != listener_id);
            }
            self.on_event(event);
        }
        // A listener on all interfaces reports the others right behind the first.
        while let Ok(event) = timeout(Duration::from_millis(1), self.swarm.select_next_some()).await {
            self.on_event(event);
            if Instant::now() > deadline {
                break;
            }
        }
        self.advertise();
        self.check_own_addresses();
        Ok(())
    }

    fn close_all(&mut self) {
        for connection in self.connections.all() {
            self.swarm.close_connection(connection.id);
        }
    }

    /// The network never waits for the engine. This queue fills only if the engine is stuck.
    fn tell_engine(&self, news: Arrival) {
        _ = self.engine.news.try_send(news);
    }
}

/// A timer rounds up to the next millisecond, which a dial that is due need not wait for.
async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(at) if at > Instant::now() => sleep_until(at).await,
        Some(_) => {}
        None => std::future::pending().await,
    }
}

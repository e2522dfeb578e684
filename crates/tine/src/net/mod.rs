//! The thread that owns the sockets. It encrypts, frames and dials; it neither hashes nor touches the disk.

mod connections;
mod dialer;
mod discovery;
mod events;
mod gossip;
mod intake;
mod known;
mod lanes;
mod large_frames;
mod listen;
mod providers;
mod reach;
mod session;
mod swarm;
mod upkeep;

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use futures::StreamExt;
use libp2p::{
    core::transport::ListenerId,
    swarm::{ConnectionId, SwarmEvent},
};
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::{FeedId, NodeKey, PeerId};
use tine_proto::Shards;
use tine_store::Reader;
use tine_sync::{Offence, Survey};
use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, MissedTickBehavior, sleep_until, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;

use self::{
    connections::Connections,
    dialer::{Connected, Dialer},
    discovery::Discovery,
    reach::Reach,
    swarm::Swarm,
};
pub(crate) use self::{
    gossip::GossipOrder,
    known::KnownPeers,
    large_frames::LargeFrames,
    listen::{Listen, Ports},
    session::{Arrival, Outlet, ToEngine},
};
use crate::{Address, Error, PeerStatus, Reachability, engine::Command, writer::Job};

/// How long peers get to hear that we are leaving.
const FAREWELL: Duration = Duration::from_millis(250);

pub(crate) fn to_libp2p(peer: PeerId) -> Option<libp2p::PeerId> {
    libp2p::PeerId::from_bytes(&peer.to_multihash()).ok()
}

fn from_libp2p(peer: libp2p::PeerId) -> Option<PeerId> {
    PeerId::from_multihash(&peer.to_bytes())
}

/// The innermost of an error's causes that says anything; libp2p wraps the useful one in many layers.
fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let message =
        chain.map(ToString::to_string).filter(|message| !message.is_empty()).last().unwrap_or_default();
    message.lines().last().unwrap_or_default().trim_start_matches([' ', '-']).into()
}

/// What the builder was told about the network.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) listen: Vec<Listen>,
    pub(crate) external: Vec<Address>,
    pub(crate) bootstrap: Vec<Address>,
    pub(crate) allowed: Option<BTreeSet<PeerId>>,
    pub(crate) max_peers: usize,
    pub(crate) dht: bool,
    pub(crate) mdns: bool,
    pub(crate) relay_server: bool,
    /// Whether it relays all gossip, and answers DHT queries without having joined.
    pub(crate) serves_others: bool,
}

pub(crate) type Order = Box<dyn FnOnce(&mut Network) + Send>;

pub(crate) struct Inboxes {
    pub(crate) orders: mpsc::Receiver<Order>,
    pub(crate) gossip: mpsc::Receiver<GossipOrder>,
    pub(crate) shards: watch::Receiver<Shards>,
}

/// The network's part of a node's status.
pub(crate) struct Report {
    pub(crate) addresses: Vec<Address>,
    pub(crate) reachability: Reachability,
    pub(crate) peers: Vec<PeerStatus>,
    pub(crate) redialling: Vec<Address>,
    pub(crate) blocked: Vec<PeerId>,
    pub(crate) offline: bool,
}

pub(crate) struct Network {
    me: PeerId,
    settings: Settings,
    swarm: Swarm,
    dialer: Dialer,
    connections: Connections,
    discovery: Discovery,
    reach: Reach,
    known: KnownPeers,
    /// Connected DHT servers, while discovery sleeps.
    unrouted: HashMap<PeerId, Vec<Address>>,
    blocked: BTreeSet<PeerId>,
    /// Peers that the user has disconnected, which discovery must not bring back.
    dismissed: BTreeSet<PeerId>,
    is_offline: bool,
    /// What each open listener was asked for, and the ports that they got.
    listeners: HashMap<ListenerId, Address>,
    ports: Ports,
    sessions: JoinSet<(ConnectionId, PeerId, Option<Offence>)>,
    sessions_opened: u64,
    rotate_at: Instant,
    rng: Xoshiro256PlusPlus,
    engine: ToEngine,
    writer: mpsc::Sender<Job>,
}

impl Network {
    pub(crate) fn new(
        key: &NodeKey,
        settings: Settings,
        known: KnownPeers,
        store: Reader,
        engine: ToEngine,
        writer: mpsc::Sender<Job>,
    ) -> Result<Self, Error> {
        let known = if settings.dht { known } else { KnownPeers::default() };
        let has_joined =
            settings.dht && (settings.mdns || !settings.bootstrap.is_empty() || !known.all().is_empty());
        Ok(Self {
            me: key.id(),
            swarm: swarm::build(key, &settings, store)
                .map_err(|cause| Error::System(std::io::Error::other(cause)))?,
            dialer: Dialer::default(),
            connections: Connections::new(key.id()),
            discovery: Discovery::new(key.id(), has_joined),
            reach: Reach::new(key.id(), settings.external.clone(), settings.relay_server),
            known,
            unrouted: HashMap::new(),
            blocked: BTreeSet::new(),
            dismissed: BTreeSet::new(),
            is_offline: false,
            listeners: HashMap::new(),
            ports: Ports::default(),
            sessions: JoinSet::new(),
            sessions_opened: 0,
            rotate_at: Instant::now() + upkeep::ROTATION,
            rng: Xoshiro256PlusPlus::seed_from_u64(getrandom::u64().unwrap_or_default()),
            settings,
            engine,
            writer,
        })
    }

    /// Returns once the addresses are known, with the ports that were chosen.
    pub(crate) async fn listen(&mut self, mut ports: Ports) -> Result<Ports, Error> {
        let mut unreported = listen::listen(&mut self.swarm, &self.settings.listen, &ports)?;
        self.listeners = unreported.clone();
        let deadline = Instant::now() + listen::REPORT_TIMEOUT;
        while !unreported.is_empty()
            && let Ok(event) = timeout_at(deadline, self.swarm.select_next_some()).await
        {
            if let SwarmEvent::NewListenAddr { listener_id, address } = &event
                && let Some(asked) = unreported.remove(listener_id)
            {
                ports.learn(&asked, &Address(address.clone()));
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
        self.ports = ports.clone();
        Ok(ports)
    }

    pub(crate) async fn run(mut self, mut inboxes: Inboxes, stopping: CancellationToken) {
        let (to_network, mut surveys) = mpsc::channel::<Survey>(1);
        let mut ticks = tokio::time::interval(upkeep::SURVEY_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let stopped = stopping.cancelled();
        tokio::pin!(stopped);
        loop {
            let room = self.room();
            let dial_at = self.dialer.deadline(room).filter(|_| !self.is_offline);
            tokio::select! {
                () = &mut stopped => break,
                event = self.swarm.select_next_some() => self.on_event(event),
                Some(order) = inboxes.orders.recv() => order(&mut self),
                Some(order) = inboxes.gossip.recv() => self.swarm.behaviour_mut().gossip.obey(order, &self.engine.hub),
                Ok(()) = inboxes.shards.changed() => {
                    self.swarm.behaviour_mut().gossip.subscribe(*inboxes.shards.borrow_and_update());
                }
                Some(Ok((connection, peer, offence))) = self.sessions.join_next() => {
                    self.session_ended(connection, peer, offence);
                }
                () = until(dial_at) => {
                    self.dialer.dial_due(&mut self.swarm, room, |peer| self.connections.session_with(peer).is_some());
                }
                _ = ticks.tick(), if !self.is_offline => {
                    let to_network = to_network.clone();
                    let query = Command::Query(Box::new(move |it, _| _ = to_network.try_send(it.survey())));
                    _ = self.engine.commands.try_send(query);
                }
                Some(survey) = surveys.recv() => self.on_survey(&survey),
            }
        }
        self.sessions.abort_all();
        self.connections.open.keys().for_each(|&connection| _ = self.swarm.close_connection(connection));
        let all_closed = async {
            while self.swarm.connected_peers().next().is_some() {
                self.swarm.next().await;
            }
        };
        _ = timeout(FAREWELL, all_closed).await;
    }

    pub(crate) fn report(&self) -> Report {
        Report {
            addresses: self.reach.addresses(&self.swarm),
            reachability: self.reach.reachability(),
            peers: self.connections.statuses(),
            redialling: self.dialer.absent(),
            blocked: self.blocked.iter().copied().collect(),
            offline: self.is_offline,
        }
    }

    pub(crate) fn advertised(&self) -> Vec<Address> {
        self.reach.advertised(&self.swarm)
    }

    pub(crate) fn keep(&mut self, addresses: Vec<Address>) {
        if let Some(peer) = addresses.first().map(Address::peer).filter(|&peer| peer != Some(self.me)) {
            peer.map(|peer| self.dismissed.remove(&peer));
            self.dialer.keep(addresses);
        }
    }

    pub(crate) fn connect(&mut self, address: Address, waiter: Connected) {
        if self.is_offline {
            _ = waiter.send(Err("this node is offline".into()));
        } else {
            self.dialer.try_once(address, waiter);
        }
    }

    /// Somebody is waiting for a feed, so no backoff is sat out.
    pub(crate) fn hurry(&mut self, feed: FeedId) {
        self.dialer.hurry();
        self.discovery.hurry(feed);
    }

    /// Says whether the peer was known at all.
    pub(crate) fn disconnect(&mut self, peer: PeerId) -> bool {
        let was_connected = to_libp2p(peer).is_some_and(|peer| self.swarm.disconnect_peer_id(peer).is_ok());
        self.dismissed.insert(peer);
        self.known.forget(peer);
        self.unroute(peer);
        self.dialer.forget(peer) || was_connected
    }

    pub(crate) fn set_blocked(&mut self, blocked: BTreeSet<PeerId>) {
        let gate = &mut self.swarm.behaviour_mut().blocked;
        self.blocked
            .difference(&blocked)
            .filter_map(|&peer| to_libp2p(peer))
            .for_each(|peer| _ = gate.unblock_peer(peer));
        blocked.iter().filter_map(|&peer| to_libp2p(peer)).for_each(|peer| _ = gate.block_peer(peer));
        self.blocked = blocked;
        self.dialer.hurry();
    }

    pub(crate) fn set_offline(&mut self, is_offline: bool) {
        self.is_offline = is_offline;
        self.swarm.behaviour_mut().lanes.refuse_all = is_offline;
        self.connections
            .open
            .keys()
            .filter(|_| is_offline)
            .for_each(|&it| _ = self.swarm.close_connection(it));
        if !is_offline {
            self.listen_again();
        }
        self.dialer.hurry();
    }

    /// Phones close the listening sockets of an app that is in the background.
    fn listen_again(&mut self) {
        for wish in &self.settings.listen {
            if self.listeners.values().all(|open| *open != wish.address) {
                match listen::listen(&mut self.swarm, std::slice::from_ref(wish), &self.ports) {
                    Ok(opened) => self.listeners.extend(opened),
                    Err(_) if wish.is_optional => {}
                    Err(error) => tracing::warn!(%error, "cannot listen again"),
                }
            }
        }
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

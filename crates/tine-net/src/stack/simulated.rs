//! A stack without sockets, for the simulation of whole nodes. All nodes share one [`Internet`] and one thread.
//!
//! Sessions run their real code over pipes with a delay. Gossip floods, and the DHT is one table of providers.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    io,
    pin::Pin,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use futures::{AsyncRead, AsyncWrite, FutureExt};
use libp2p::{
    core::{ConnectedPoint, Endpoint, transport::PortUse},
    gossipsub::MessageId,
    swarm::ConnectionId,
};
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Shard, Shards};
use tine_sync::Verdict;
use tokio::{
    sync::mpsc,
    time::{Instant, Sleep, sleep, sleep_until},
};

use super::{Dht, DhtEvent, Duplex, Event, Gossiping, Identification, Presence, Stack};
use crate::{
    Address, Arrival, GossipId, Note, Reachability, Settings, Transport, connections::Connection,
    duplicate_keys::Instance, messages::ToEngine,
};

/// All hosts and the links between them. Clones share it.
#[derive(Clone, Default)]
pub struct Internet(Rc<RefCell<State>>);

#[derive(Default)]
struct State {
    /// The running nodes, by the number of their machine.
    hosts: BTreeMap<usize, Host>,
    links: BTreeMap<ConnectionId, Link>,
    /// Each machine's delay to the middle of the network.
    delays: BTreeMap<usize, Duration>,
    /// The machines in one partition reach only each other. All others are in partition 0.
    partitions: BTreeMap<usize, u8>,
    providers: BTreeMap<FeedId, BTreeMap<PeerId, Vec<Address>>>,
    /// How many bytes each machine has sent on its sessions.
    sent: BTreeMap<usize, Arc<AtomicU64>>,
    last_id: usize,
}

struct Host {
    peer: PeerId,
    instance: Instance,
    listening: Vec<Address>,
    events: mpsc::UnboundedSender<Event>,
    engine: ToEngine,
    is_light: bool,
    is_offline: bool,
    serves_dht: bool,
    blocked: BTreeSet<PeerId>,
    shards: Shards,
    /// The gossip that has been here, as it was encoded.
    seen: BTreeSet<Vec<u8>>,
}

/// A connection. Both ends know it by the same id.
struct Link {
    /// The machine that dialled, and the one that listened.
    ends: [usize; 2],
    has_session: bool,
    /// A sender to each end of the streams, with which to end them.
    pipes: Vec<mpsc::WeakUnboundedSender<Packet>>,
}

impl Drop for Link {
    /// An empty packet ends a stream, after what was already on its way.
    fn drop(&mut self) {
        for pipe in self.pipes.iter().filter_map(mpsc::WeakUnboundedSender::upgrade) {
            _ = pipe.send((Instant::now(), Vec::new()));
        }
    }
}

/// What the simulation does to the network.
impl Internet {
    /// Sets the time that a packet takes from a machine to the middle of the network, or back.
    pub fn set_delay(&self, machine: usize, delay: Duration) {
        self.0.borrow_mut().delays.insert(machine, delay);
    }

    /// Moves a machine to another partition, which breaks its connections to all outside that.
    pub fn set_partition(&self, machine: usize, partition: u8) {
        let mut state = self.0.borrow_mut();
        state.partitions.insert(machine, partition);
        state.close_where(|state, link| !state.can_reach(link.ends));
    }

    /// How many bytes a machine has sent on its sessions so far.
    pub fn bytes_sent(&self, machine: usize) -> u64 {
        self.0.borrow().sent.get(&machine).map_or(0, |bytes| bytes.load(Ordering::Relaxed))
    }

    /// Does something to the network after `delay`.
    fn later(&self, delay: Duration, act: impl FnOnce(&mut State) + 'static) {
        let internet = self.clone();
        tokio::task::spawn_local(async move {
            sleep(delay).await;
            act(&mut internet.0.borrow_mut());
        });
    }
}

impl State {
    fn delay(&self, ends: [usize; 2]) -> Duration {
        ends.iter().filter_map(|end| self.delays.get(end)).sum()
    }

    fn can_reach(&self, ends: [usize; 2]) -> bool {
        let [first, second] = ends.map(|end| self.partitions.get(&end).copied().unwrap_or(0));
        let is_up = |end: &usize| self.hosts.get(end).is_some_and(|host| !host.is_offline);
        first == second && ends.iter().all(is_up)
    }

    fn tell(&self, machine: usize, event: Event) {
        if let Some(host) = self.hosts.get(&machine) {
            _ = host.events.send(event);
        }
    }

    /// Closes the connections that `should_close` picks, and returns whether there were any.
    fn close_where(&mut self, should_close: impl Fn(&Self, &Link) -> bool) -> bool {
        let to_close: Vec<ConnectionId> =
            self.links.iter().filter(|(_, link)| should_close(self, link)).map(|(&id, _)| id).collect();
        to_close.iter().for_each(|&id| self.close(id));
        !to_close.is_empty()
    }

    fn close(&mut self, id: ConnectionId) {
        for end in self.links.remove(&id).into_iter().flat_map(|link| link.ends) {
            self.tell(end, Event::Closed(id));
        }
    }

    fn listener_at(&self, address: &Address) -> Option<usize> {
        let is_there = |host: &Host| {
            host.listening.contains(&address.without_peer())
                && address.peer().is_none_or(|peer| peer == host.peer)
        };
        self.hosts.iter().find(|(_, host)| is_there(host)).map(|(&machine, _)| machine)
    }

    /// Completes a dial: links the two machines, and gives each the events that libp2p would. Returns `None` if
    /// nobody listens at `address`, the machines cannot reach each other, or one has blocked the other.
    fn connect(&mut self, id: ConnectionId, dialler: usize, address: Address) -> Option<()> {
        let ends = [dialler, self.listener_at(&address)?];
        let (near, far) = (self.hosts.get(&ends[0])?, self.hosts.get(&ends[1])?);
        if !self.can_reach(ends) || near.blocked.contains(&far.peer) || far.blocked.contains(&near.peer) {
            return None;
        }
        let dialled = ConnectedPoint::Dialer {
            address: address.0.clone(),
            role_override: Endpoint::Dialer,
            port_use: PortUse::New,
        };
        let local_addr = address.without_peer().0;
        let accepted = ConnectedPoint::Listener { send_back_addr: local_addr.clone(), local_addr };
        for (end, other, endpoint) in [(ends[0], far, dialled), (ends[1], near, accepted)] {
            self.tell(end, Event::Connected { id, peer: other.peer, endpoint });
            self.tell(end, Event::Identified(id, other.identification()));
            if other.is_light {
                self.tell(end, Event::PingsDeclined(id));
            }
        }
        self.links.insert(id, Link { ends, has_session: false, pipes: Vec::new() });
        Some(())
    }

    /// The machines with which `machine` has a session.
    fn neighbours(&self, machine: usize) -> Vec<usize> {
        let links = self.links.values().filter(|link| link.has_session && link.ends.contains(&machine));
        links.flat_map(|link| link.ends).filter(|&end| end != machine).collect()
    }

    /// Hands gossip to the engine of machine `to`, if that has joined the shard and has not seen the message. The
    /// result means nothing, and only allows `?`.
    fn hear_gossip(&mut self, [from, to]: [usize; 2], message: Vec<u8>) -> Option<()> {
        let peer = self.hosts.get(&from)?.peer;
        let host = self.hosts.get_mut(&to)?;
        let announcement = Announcement::decode(&message).ok()??;
        if host.shards.contains(Shard::of(announcement.feed())) && host.seen.insert(message.clone()) {
            let id = GossipId(MessageId(message));
            _ = host.engine.gossip.try_send(Arrival::Announcement { peer, announcement, id });
        }
        Some(())
    }
}

impl Host {
    fn addresses(&self) -> Vec<Address> {
        self.listening.iter().map(|address| address.with_peer(self.peer)).collect()
    }

    fn identification(&self) -> Identification {
        Identification {
            addresses: self.addresses(),
            instance: self.instance,
            takes_pings: !self.is_light,
            serves_dht: self.serves_dht,
            offers_relay: false,
            is_first_release: false,
        }
    }
}

/// One running node's place in the [`Internet`].
pub(crate) struct Simulated {
    internet: Internet,
    machine: usize,
    me: PeerId,
    listening: Vec<Address>,
    events: mpsc::UnboundedReceiver<Event>,
    /// The routing table, unless the DHT is switched off.
    servers: Option<BTreeSet<PeerId>>,
}

impl Simulated {
    pub(crate) fn new(
        internet: Internet,
        machine: usize,
        me: PeerId,
        settings: &Settings,
        engine: ToEngine,
    ) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        let listening: Vec<Address> = settings.listen.iter().map(|it| it.address.clone()).collect();
        let mut state = internet.0.borrow_mut();
        state.last_id += 1;
        let host = Host {
            peer: me,
            instance: Instance(state.last_id as u64),
            listening: listening.clone(),
            events: sender,
            engine,
            is_light: settings.is_light,
            is_offline: false,
            serves_dht: false,
            blocked: BTreeSet::new(),
            shards: Shards::default(),
            seen: BTreeSet::new(),
        };
        state.hosts.insert(machine, host);
        drop(state);
        Self { internet, machine, me, listening, events, servers: settings.dht.then(BTreeSet::new) }
    }

    fn change_host(&self, change: impl FnOnce(&mut Host)) {
        self.internet.0.borrow_mut().hosts.get_mut(&self.machine).map(change);
    }

    fn flood(&self, message: &[u8]) {
        let state = self.internet.0.borrow();
        for neighbour in state.neighbours(self.machine) {
            let (ends, message) = ([self.machine, neighbour], message.to_vec());
            self.internet.later(state.delay(ends), move |state| _ = state.hear_gossip(ends, message));
        }
    }

    /// Runs a query of the DHT, which takes a few round trips. `finish` is then told whether it was answered: whether
    /// some peer in our routing table serves the DHT and can be reached.
    fn query(&self, finish: impl FnOnce(&mut State, bool) + 'static) {
        let (machine, servers) = (self.machine, self.servers.clone().unwrap_or_default());
        let delay = 8 * self.internet.0.borrow().delay([machine; 2]);
        self.internet.later(delay, move |state| {
            let answers = |(&other, host): (&usize, &Host)| {
                host.serves_dht && servers.contains(&host.peer) && state.can_reach([machine, other])
            };
            let is_answered = state.hosts.iter().any(answers);
            finish(state, is_answered);
        });
    }
}

impl Drop for Simulated {
    fn drop(&mut self) {
        let mut state = self.internet.0.borrow_mut();
        state.hosts.remove(&self.machine);
        state.close_where(|_, link| link.ends.contains(&self.machine));
    }
}

impl Stack for Simulated {
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Event> {
        ready!(self.events.poll_recv(cx)).map_or(Poll::Pending, Poll::Ready)
    }

    /// Picks an address at which somebody listens, or else the first. Connects or fails after the time of a
    /// handshake.
    fn dial(&mut self, addresses: &[&Address]) -> Result<ConnectionId, String> {
        let mut state = self.internet.0.borrow_mut();
        let answering = addresses.iter().find(|address| state.listener_at(address).is_some());
        let address = Address::clone(answering.or(addresses.first()).ok_or("there is no address")?);
        state.last_id += 1;
        let (id, machine) = (ConnectionId::new_unchecked(state.last_id), self.machine);
        // TCP, Noise and Yamux each take a round trip. QUIC does it all in one.
        let round_trips = if address.transport() == Transport::Quic { 1 } else { 3 };
        let delay = state.delay([machine, state.listener_at(&address).unwrap_or(machine)]);
        self.internet.later(2 * round_trips * delay, move |state| {
            if state.connect(id, machine, address).is_none() {
                state.tell(machine, Event::DialFailed(id, "nobody answers".into()));
            }
        });
        Ok(id)
    }

    /// Makes a pair of pipes for each lane, and hands each machine its ends.
    fn open_streams(&mut self, _: PeerId, id: ConnectionId) {
        let mut state = self.internet.0.borrow_mut();
        let Some(link) = state.links.get_mut(&id) else { return };
        link.has_session = true;
        let ends = link.ends;
        let delay = state.delay(ends);
        let sent_counters = ends.map(|end| state.sent.entry(end).or_default().clone());
        let pipes = [(); 2].map(|()| Pipe::pair(delay, sent_counters.clone()));
        let weak_senders = pipes.iter().flatten().map(|pipe| pipe.outgoing.downgrade()).collect();
        state.links.entry(id).and_modify(|link| link.pipes = weak_senders);
        let [[near_control, far_control], [near_bulk, far_bulk]] =
            pipes.map(|pair| pair.map(|pipe| Box::new(pipe) as Box<dyn Duplex>));
        state.tell(ends[0], Event::Streams(id, Some([near_control, near_bulk])));
        state.tell(ends[1], Event::Streams(id, Some([far_control, far_bulk])));
    }

    fn close(&mut self, id: ConnectionId) {
        self.internet.0.borrow_mut().close(id);
    }

    fn disconnect(&mut self, peer: PeerId) -> bool {
        self.internet.0.borrow_mut().close_where(|state, link| {
            let is_the_peer = |end: &usize| state.hosts.get(end).is_some_and(|host| host.peer == peer);
            link.ends.contains(&self.machine) && link.ends.iter().any(is_the_peer)
        })
    }

    fn set_blocked(&mut self, blocked: &BTreeSet<PeerId>) {
        self.change_host(|host| host.blocked = blocked.clone());
        for &peer in blocked {
            self.disconnect(peer);
        }
    }

    fn set_offline(&mut self, is_offline: bool) {
        self.change_host(|host| host.is_offline = is_offline);
    }

    fn gossip(&mut self) -> &mut dyn Gossiping {
        self
    }

    fn dht(&mut self) -> Option<&mut dyn Dht> {
        if self.servers.is_some() { Some(self) } else { None }
    }

    fn presence(&mut self) -> &mut dyn Presence {
        self
    }
}

impl Gossiping for Simulated {
    fn subscribe(&mut self, shards: Shards) {
        self.change_host(|host| host.shards = shards);
    }

    fn publish(&mut self, announcement: &Announcement, round: u64) {
        let message = announcement.encode(round);
        self.flood(&message);
        self.change_host(|host| _ = host.seen.insert(message));
    }

    fn judge(&mut self, GossipId(MessageId(message)): GossipId, _: PeerId, verdict: Verdict) {
        if verdict == Verdict::Accept {
            self.flood(&message);
        }
    }

    fn send_subscriptions(&mut self, _: &Connection) {}

    fn note_light(&mut self, _: PeerId) {}

    fn note_subscribed(&mut self, _: &Connection) {}
}

impl Dht for Simulated {
    fn table_size(&mut self) -> usize {
        self.servers.as_ref().map_or(0, BTreeSet::len)
    }

    fn route(&mut self, peer: PeerId, _: &[Address]) {
        self.servers.get_or_insert_default().insert(peer);
    }

    fn unroute(&mut self, peer: PeerId) {
        self.servers.get_or_insert_default().remove(&peer);
    }

    /// Any server reaches all of the DHT here, so there is nothing to gain.
    fn explore(&mut self) {}

    fn look_up(&mut self, feed: FeedId) {
        let (machine, me) = (self.machine, self.me);
        self.query(move |state, is_answered| {
            if is_answered && let Some(providers) = state.providers.get(&feed) {
                let others = providers.iter().filter(|(peer, _)| **peer != me);
                let addresses = others.map(|(_, addresses)| addresses.clone()).collect();
                state.tell(machine, Event::Dht(DhtEvent::Found(feed, addresses)));
            }
            state.tell(machine, Event::Dht(DhtEvent::LookupEnded));
        });
    }

    fn publish(&mut self, feed: FeedId) -> bool {
        let (machine, me, addresses) = (self.machine, self.me, self.addresses());
        self.query(move |state, is_answered| {
            if is_answered {
                state.providers.entry(feed).or_default().insert(me, addresses);
            }
            state.tell(machine, Event::Dht(DhtEvent::Published));
        });
        true
    }

    /// Nobody asks a single server here.
    fn offer(&mut self, _: FeedId) {}

    /// As in the real DHT, the record stays with the servers.
    fn withdraw(&mut self, _: FeedId) {}
}

impl Presence for Simulated {
    fn listening(&self) -> BTreeSet<Address> {
        self.listening.iter().cloned().collect()
    }

    fn addresses(&self) -> Vec<Address> {
        self.listening.iter().map(|address| address.with_peer(self.me)).collect()
    }

    fn advertised(&self) -> Vec<Address> {
        self.addresses()
    }

    fn reachability(&self) -> Reachability {
        Reachability::Unknown
    }

    fn new_ports(&self) -> Option<Note> {
        None
    }

    fn relays_through(&self, _: PeerId) -> bool {
        false
    }

    fn set_hosting(&mut self, _: BTreeSet<PeerId>, _: BTreeSet<PeerId>) {}

    fn note_relay(&mut self, _: PeerId, _: Address) {}

    fn forget_relay(&mut self, _: PeerId) {}

    fn probe_again(&mut self) {}

    fn refresh(&mut self, is_willing_to_serve_dht: bool) -> bool {
        let serves = is_willing_to_serve_dht && self.servers.is_some() && !self.listening.is_empty();
        self.change_host(|host| host.serves_dht = serves);
        false
    }
}

/// Some bytes, and when they arrive.
type Packet = (Instant, Vec<u8>);

/// One end of a stream.
struct Pipe {
    delay: Duration,
    outgoing: mpsc::UnboundedSender<Packet>,
    incoming: mpsc::UnboundedReceiver<Packet>,
    /// The next packet's arrival, and what is unread of it.
    next: Option<(Pin<Box<Sleep>>, Vec<u8>)>,
    sent: Arc<AtomicU64>,
}

impl Pipe {
    fn pair(delay: Duration, [near_sent, far_sent]: [Arc<AtomicU64>; 2]) -> [Self; 2] {
        let (to_far, from_near) = mpsc::unbounded_channel();
        let (to_near, from_far) = mpsc::unbounded_channel();
        [
            Self { delay, outgoing: to_far, incoming: from_far, next: None, sent: near_sent },
            Self { delay, outgoing: to_near, incoming: from_near, next: None, sent: far_sent },
        ]
    }
}

impl AsyncRead for Pipe {
    /// Waits until the next packet is due, and gives as much of it as fits. An empty packet reads as the end of the
    /// stream.
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if self.next.is_none() {
            self.next =
                ready!(self.incoming.poll_recv(cx)).map(|(at, bytes)| (Box::pin(sleep_until(at)), bytes));
        }
        let Some((arrival, bytes)) = &mut self.next else { return Poll::Ready(Ok(0)) };
        ready!(arrival.poll_unpin(cx));
        let size = bytes.len().min(buffer.len());
        buffer[..size].copy_from_slice(bytes.drain(..size).as_slice());
        self.next.take_if(|(_, rest)| rest.is_empty());
        Poll::Ready(Ok(size))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.sent.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        let sent = self.outgoing.send((Instant::now() + self.delay, bytes.to_vec()));
        Poll::Ready(sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

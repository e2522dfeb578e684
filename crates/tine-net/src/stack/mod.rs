//! The line between the network's decisions and what carries them out: libp2p, or a simulation of it.

mod real;
#[cfg(feature = "simulation")]
pub mod simulated;

use std::{
    collections::BTreeSet,
    task::{Context, Poll},
};

use futures::{AsyncRead, AsyncWrite};
use libp2p::{core::ConnectedPoint, swarm::ConnectionId};
use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Shards};
use tine_sync::Verdict;

pub(crate) use self::real::Libp2p;
use crate::{Address, GossipId, Note, Reachability, connections::Connection, duplicate_keys::Instance};

/// A stream of bytes to a peer and back.
pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Duplex for S {}

/// What a stack reports.
pub(crate) enum Event {
    Connected {
        id: ConnectionId,
        peer: PeerId,
        endpoint: ConnectedPoint,
    },
    Closed(ConnectionId),
    DialFailed(ConnectionId, String),
    /// A connection's control and bulk streams, or `None` if the peer does not speak our protocols.
    Streams(ConnectionId, Option<[Box<dyn Duplex>; 2]>),
    Identified(ConnectionId, Identification),
    PingFailed(ConnectionId),
    PingsDeclined(ConnectionId),
    /// The peer has joined a shard of gossip.
    Subscribed(PeerId),
    Dht(DhtEvent),
    /// The addresses of each peer that mDNS has found.
    LanPeers(Vec<Vec<Address>>),
    /// This machine's own IP addresses have changed.
    Moved,
}

/// What a peer says of itself when a connection begins.
pub(crate) struct Identification {
    pub(crate) addresses: Vec<Address>,
    pub(crate) instance: Instance,
    pub(crate) takes_pings: bool,
    pub(crate) serves_dht: bool,
    pub(crate) offers_relay: bool,
    pub(crate) is_first_release: bool,
}

pub(crate) enum DhtEvent {
    /// A peer has asked us something.
    Queried,
    /// A lookup has found these other providers, each given by its addresses.
    Found(FeedId, Vec<Vec<Address>>),
    LookupEnded,
    Published,
}

/// Makes connections, and runs the protocols other than tine's own. A stack decides nothing.
pub(crate) trait Stack {
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Event>;

    /// Starts one dial to addresses of one peer and one transport.
    fn dial(&mut self, addresses: &[&Address]) -> Result<ConnectionId, String>;
    fn open_streams(&mut self, peer: PeerId, connection: ConnectionId);
    fn close(&mut self, connection: ConnectionId);
    /// Closes all connections to a peer, and says whether there were any.
    fn disconnect(&mut self, peer: PeerId) -> bool;
    fn set_blocked(&mut self, blocked: &BTreeSet<PeerId>);
    /// While offline, no connection is made for any protocol.
    fn set_offline(&mut self, is_offline: bool);

    fn gossip(&mut self) -> &mut dyn Gossiping;
    /// `None` if the DHT is switched off.
    fn dht(&mut self) -> Option<&mut dyn Dht>;
    fn presence(&mut self) -> &mut dyn Presence;
}

pub(crate) trait Gossiping {
    fn subscribe(&mut self, shards: Shards);
    fn publish(&mut self, announcement: &Announcement, round: u64);
    fn judge(&mut self, id: GossipId, peer: PeerId, verdict: Verdict);
    /// Begins to gossip with a peer that has a session.
    fn send_subscriptions(&mut self, connection: &Connection);
    fn note_light(&mut self, peer: PeerId);
    fn note_subscribed(&mut self, connection: &Connection);
}

pub(crate) trait Dht {
    /// How many peers the routing table has.
    fn table_size(&mut self) -> usize;
    /// Puts a peer in the routing table, at these addresses alone.
    fn route(&mut self, peer: PeerId, addresses: &[Address]);
    fn unroute(&mut self, peer: PeerId);
    /// Looks for any peers at all.
    fn explore(&mut self);
    fn look_up(&mut self, feed: FeedId);
    /// Tells other servers that we hold a feed. Returns whether a query has started.
    fn publish(&mut self, feed: FeedId) -> bool;
    /// Notes that we hold a feed, but tells only the peers that ask us.
    fn offer(&mut self, feed: FeedId);
    fn withdraw(&mut self, feed: FeedId);
}

/// Where this node can be dialled, directly or through relays.
pub(crate) trait Presence {
    /// The addresses of this node's own sockets.
    fn listening(&self) -> BTreeSet<Address>;
    fn addresses(&self) -> Vec<Address>;
    /// The addresses that are worth giving to others.
    fn advertised(&self) -> Vec<Address>;
    fn reachability(&self) -> Reachability;
    /// The note of the ports, if they are not those of the last run.
    fn new_ports(&self) -> Option<Note>;
    fn relays_through(&self, peer: PeerId) -> bool;
    fn note_relay(&mut self, peer: PeerId, address: Address);
    fn forget_relay(&mut self, peer: PeerId);
    /// Relays for the `clients` from now on, and prefers the `hosts` as relays.
    fn set_hosting(&mut self, clients: BTreeSet<PeerId>, hosts: BTreeSet<PeerId>);
    /// Has peers try again whether they can dial us.
    fn probe_again(&mut self);
    /// Brings relays and advertised addresses up to date, and says whether there are new addresses.
    fn refresh(&mut self, is_willing_to_serve_dht: bool) -> bool;
}

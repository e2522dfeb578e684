//! Where a node can be reached.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    str::FromStr,
};

use libp2p::{Multiaddr, multiaddr::Protocol};
use serde::{Deserialize, Serialize};
use tine_feed::PeerId;

use crate::ids::{from_libp2p, to_libp2p};

/// The most addresses that are kept, or passed on, for one peer.
pub const MAX_ADDRESSES: usize = 12;

/// A multiaddr over TCP or QUIC. It may go through a relay, and end in the id of the peer expected there.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub(crate) Multiaddr);

/// Why some text is not an address. Each message names the way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    /// The text is an IP address and a port, as other programs write them.
    #[error("write it as /{}/{}/tcp/{}", if .0.is_ipv4() { "ip4" } else { "ip6" }, .0.ip(), .0.port())]
    Socket(SocketAddr),
    /// The address is valid up to its peer id.
    #[error("the peer id after /p2p/ is mistyped or cut off")]
    PeerId,
    /// The text is invalid in some other way.
    #[error("one looks like /ip4/192.0.2.7/tcp/4001 or /dns/example.org/udp/4001/quic-v1")]
    Other,
}

/// How a connection is carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Transport {
    /// TCP, with Noise and Yamux.
    Tcp,
    /// QUIC.
    Quic,
    /// A circuit through a relay.
    Relay,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Where an address is valid, from the widest scope to the narrowest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Scope {
    Internet,
    Network,
    Machine,
}

impl Address {
    /// The peer that this address names, if any.
    pub fn peer(&self) -> Option<PeerId> {
        match self.0.iter().last()? {
            Protocol::P2p(peer) => from_libp2p(peer),
            _ => None,
        }
    }

    /// The address in these bytes, if it is of a kind that this release can dial.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Self::checked(bytes.to_vec().try_into().ok()?)
    }

    /// The binary form of this address.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.to_vec()
    }

    /// Accepts only `host/transport[/relay/circuit][/peer]`, in printable ASCII and at most 255 bytes.
    pub(crate) fn checked(address: Multiaddr) -> Option<Self> {
        use Protocol::*;
        let parts: Vec<Protocol> = address.iter().collect();
        let rest = match &parts[..] {
            [Ip4(_) | Ip6(_) | Dns(_) | Dns4(_) | Dns6(_), rest @ ..] => rest,
            _ => return None,
        };
        let ([Tcp(_), rest @ ..] | [Udp(_), QuicV1, rest @ ..]) = rest else { return None };
        let rest = if let [P2p(_), P2pCircuit, rest @ ..] = rest { rest } else { rest };
        let is_printable = address.to_string().bytes().all(|byte| byte.is_ascii_graphic());
        if !is_printable || address.len() > 255 {
            return None;
        }
        let is_valid = match rest {
            [] => true,
            [P2p(peer)] => from_libp2p(*peer).is_some(),
            _ => false,
        };
        is_valid.then_some(Self(address))
    }

    /// Keeps the dialable ones among the addresses that somebody gave for `peer`, and makes each name that peer.
    /// Gives at most `MAX_ADDRESSES`, public ones first.
    pub(crate) fn usable(peer: PeerId, addresses: impl IntoIterator<Item = Multiaddr>) -> Vec<Self> {
        let is_unicast = |address: &Self| {
            address.socket().is_none_or(|socket| !socket.ip().is_unspecified() && !socket.ip().is_multicast())
        };
        let usable = addresses
            .into_iter()
            .filter_map(Self::checked)
            .filter(is_unicast)
            .map(|address| address.with_peer(peer));
        let mut usable: Vec<Self> = usable.collect();
        usable.sort_by_key(|address| (address.scope(), address.clone()));
        usable.dedup();
        usable.truncate(MAX_ADDRESSES);
        usable
    }

    fn scope(&self) -> Scope {
        // 100.64.0.0/10, behind a carrier's NAT.
        let is_shared = |ip: Ipv4Addr| ip.octets()[0] == 100 && ip.octets()[1] & 0xc0 == 64;
        match self.socket().map(|socket| socket.ip()) {
            Some(ip) if ip.is_loopback() => Scope::Machine,
            Some(IpAddr::V4(ip)) if ip.is_private() || ip.is_link_local() || is_shared(ip) => Scope::Network,
            Some(IpAddr::V6(ip)) if ip.is_unique_local() || ip.is_unicast_link_local() => Scope::Network,
            _ => Scope::Internet,
        }
    }

    pub(crate) fn is_local(&self) -> bool {
        self.scope() != Scope::Internet
    }

    /// Whether we can use this address of a peer that we see at `seen_at`. A LAN address is of use only if the
    /// peer is on our LAN, and a loopback address only if the peer is on our machine.
    pub(crate) fn is_within_reach_of(&self, seen_at: &Self) -> bool {
        self.scope() <= seen_at.scope()
    }

    /// The same address, naming no peer at its end.
    pub fn without_peer(&self) -> Self {
        let mut address = self.0.clone();
        if self.peer().is_some() {
            address.pop();
        }
        Self(address)
    }

    /// The same address, naming `peer`.
    pub fn with_peer(&self, peer: PeerId) -> Self {
        let mut address = self.without_peer();
        if let Some(peer) = to_libp2p(peer) {
            address.0.push(Protocol::P2p(peer));
        }
        address
    }

    /// How a connection to this address is carried.
    pub fn transport(&self) -> Transport {
        let has = |protocol| self.0.iter().any(|part| part == protocol);
        if has(Protocol::P2pCircuit) {
            Transport::Relay
        } else if has(Protocol::QuicV1) {
            Transport::Quic
        } else {
            Transport::Tcp
        }
    }

    /// The relay that this address goes through, if any.
    pub(crate) fn relay(&self) -> Option<PeerId> {
        let circuit = self.0.iter().position(|part| part == Protocol::P2pCircuit)?;
        match self.0.iter().nth(circuit.checked_sub(1)?)? {
            Protocol::P2p(relay) => from_libp2p(relay),
            _ => None,
        }
    }

    pub(crate) fn socket(&self) -> Option<SocketAddr> {
        let mut parts = self.0.iter();
        match (parts.next()?, parts.next()?) {
            (Protocol::Ip4(ip), Protocol::Tcp(port) | Protocol::Udp(port)) => Some((ip, port).into()),
            (Protocol::Ip6(ip), Protocol::Tcp(port) | Protocol::Udp(port)) => Some((ip, port).into()),
            _ => None,
        }
    }

    pub(crate) fn with_port(&self, port: u16) -> Self {
        let parts = self.0.iter().map(|part| match part {
            Protocol::Tcp(_) => Protocol::Tcp(port),
            Protocol::Udp(_) => Protocol::Udp(port),
            other => other,
        });
        Self(parts.collect())
    }
}

impl FromStr for Address {
    type Err = AddressError;

    /// Parses a multiaddr. The error names two common mistakes: a damaged peer id at the end, and a plain `IP:port`.
    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = text.trim();
        let is_valid_before_peer_id =
            || text.rsplit_once("/p2p/").is_some_and(|(start, _)| start.parse::<Self>().is_ok());
        match text.parse().map(Self::checked) {
            Ok(Some(address)) => Ok(address),
            Err(_) if is_valid_before_peer_id() => Err(AddressError::PeerId),
            _ => Err(text.parse().map_or(AddressError::Other, AddressError::Socket)),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_string())
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

//! Where a node can be reached.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    str::FromStr,
};

use libp2p::{Multiaddr, multiaddr::Protocol};
use tine_feed::PeerId;

use super::text::{ParseError, excerpt, serde_as_text};
use crate::Transport;

/// A multiaddr over TCP or QUIC, such as `/ip4/192.0.2.7/tcp/4001` or
/// `/dns/example.org/udp/4001/quic-v1`. It may end in `/p2p/` and the id of the peer expected there,
/// and go through a relay: `…/p2p/RELAY/p2p-circuit/p2p/PEER`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub(crate) Multiaddr);

impl Address {
    /// The peer that it names, if any.
    pub fn peer(&self) -> Option<PeerId> {
        match self.0.iter().last()? {
            Protocol::P2p(peer) => PeerId::from_multihash(&peer.to_bytes()),
            _ => None,
        }
    }

    pub(crate) fn checked(address: Multiaddr) -> Option<Self> {
        use Protocol::*;
        let parts: Vec<Protocol> = address.iter().collect();
        let rest = match &parts[..] {
            [Ip4(_) | Ip6(_) | Dns(_) | Dns4(_) | Dns6(_), rest @ ..] => rest,
            _ => return None,
        };
        let ([Tcp(_), rest @ ..] | [Udp(_), QuicV1, rest @ ..]) = rest else { return None };
        let rest = if let [P2p(_), P2pCircuit, rest @ ..] = rest { rest } else { rest };
        let is_plain = address.to_string().bytes().all(|byte| byte.is_ascii_graphic());
        let is_usable = matches!(rest, [] | [P2p(_)]) && is_plain && address.len() <= 255;
        let names_a_peer = !rest.is_empty();
        is_usable.then(|| Self(address.clone())).filter(|it| it.peer().is_some() == names_a_peer)
    }

    /// Those that can be dialled of the addresses that somebody gave for `peer`.
    pub(crate) fn usable(peer: PeerId, addresses: impl IntoIterator<Item = Multiaddr>) -> Vec<Self> {
        let is_real = |address: &Self| {
            address.socket().is_none_or(|it| !it.ip().is_unspecified() && !it.ip().is_multicast())
        };
        let usable = addresses
            .into_iter()
            .filter_map(Self::checked)
            .filter(is_real)
            .map(|address| address.with_peer(peer));
        let mut usable: Vec<Self> = usable.collect();
        usable.sort_by_key(|address| (address.scope(), address.clone()));
        usable.dedup();
        usable.truncate(crate::Link::MAX_ADDRESSES);
        usable
    }

    /// 0 for the whole internet, 1 for one network, 2 for one machine.
    fn scope(&self) -> u8 {
        let is_shared = |ip: Ipv4Addr| ip.octets()[0] == 100 && ip.octets()[1] & 0xc0 == 64;
        match self.socket().map(|socket| socket.ip()) {
            Some(ip) if ip.is_loopback() => 2,
            Some(IpAddr::V4(ip)) => (ip.is_private() || ip.is_link_local() || is_shared(ip)).into(),
            Some(IpAddr::V6(ip)) => (ip.is_unique_local() || ip.is_unicast_link_local()).into(),
            None => 0,
        }
    }

    pub(crate) fn is_local(&self) -> bool {
        self.scope() > 0
    }

    /// Whether it can mean the same to us as to a peer that we see at `seen_at`.
    pub(crate) fn is_within_reach_of(&self, seen_at: &Self) -> bool {
        self.scope() <= seen_at.scope()
    }

    pub(crate) fn without_peer(&self) -> Self {
        let mut address = self.0.clone();
        if self.peer().is_some() {
            address.pop();
        }
        Self(address)
    }

    pub(crate) fn with_peer(&self, peer: PeerId) -> Self {
        let bare = self.without_peer().0;
        Self(crate::net::to_libp2p(peer).into_iter().fold(bare, |bare, peer| bare.with(Protocol::P2p(peer))))
    }

    pub(crate) fn transport(&self) -> Transport {
        let has = |protocol| self.0.iter().any(|part| part == protocol);
        if has(Protocol::P2pCircuit) {
            Transport::Relay
        } else if has(Protocol::QuicV1) {
            Transport::Quic
        } else {
            Transport::Tcp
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
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let example = match text.parse() {
            Ok(SocketAddr::V4(socket)) => format!("write it as /ip4/{}/tcp/{}", socket.ip(), socket.port()),
            Ok(SocketAddr::V6(socket)) => format!("write it as /ip6/{}/tcp/{}", socket.ip(), socket.port()),
            Err(_) => "one looks like /ip4/192.0.2.7/tcp/4001 or /dns/example.org/udp/4001/quic-v1".into(),
        };
        let cause = match text.parse().map(Self::checked) {
            Ok(Some(address)) => return Ok(address),
            Err(_) if text.rsplit_once("/p2p/").is_some_and(|(start, _)| start.parse::<Self>().is_ok()) => {
                "the peer id after /p2p/ is mistyped or cut off".into()
            }
            _ => example,
        };
        Err(ParseError::Address { text: excerpt(text), cause })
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

serde_as_text!(Address);

//! Opening the listening sockets, on the same ports as last time.

use std::{
    collections::HashMap,
    io,
    net::{TcpListener, UdpSocket},
    time::Duration,
};

use libp2p::core::transport::ListenerId;

use super::{causes, swarm::Swarm};
use crate::{Address, Error, Transport};

/// How long a listener on all interfaces gets to report its first address.
pub(super) const REPORT_TIMEOUT: Duration = Duration::from_secs(1);

/// Where a node was asked to listen.
#[derive(Clone, Debug)]
pub(crate) struct Listen {
    pub(crate) address: Address,
    /// A default, which a machine without IPv6, say, may do without.
    pub(crate) is_optional: bool,
}

/// For each address that asks for any port, the one that it got. Links stay good across restarts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ports(HashMap<Address, u16>);

impl Ports {
    pub(crate) const NOTE: &str = "ports";

    pub(crate) fn decode(note: &[u8]) -> Self {
        Self(serde_json::from_slice(note).unwrap_or_default())
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(&self.0).unwrap_or_default()
    }

    pub(super) fn learn(&mut self, asked: &Address, got: &Address) {
        if let Some((0, port)) =
            asked.socket().zip(got.socket()).map(|(asked, got)| (asked.port(), got.port()))
        {
            self.0.insert(asked.clone(), port);
        }
    }
}

pub(super) fn listen(
    swarm: &mut Swarm,
    wishes: &[Listen],
    ports: &Ports,
) -> Result<HashMap<ListenerId, Address>, Error> {
    let (mut listeners, mut failure) = (HashMap::new(), None);
    for Listen { address, is_optional } in wishes {
        let mut open = |address: &Address| {
            probe(address).map_err(|error| match error.kind() {
                io::ErrorKind::AddrInUse => "the port is in use; stop what uses it, or choose another".into(),
                io::ErrorKind::AddrNotAvailable => "this machine has no such IP address".into(),
                _ => error.to_string(),
            })?;
            swarm.listen_on(address.without_peer().0).map_err(|error| causes(&error))
        };
        let as_before = ports.0.get(address).and_then(|&port| open(&address.with_port(port)).ok());
        match as_before.map_or_else(|| open(address), Ok) {
            Ok(listener) => _ = listeners.insert(listener, address.clone()),
            Err(cause) if *is_optional => failure = Some(Error::Listen { address: address.clone(), cause }),
            Err(cause) => return Err(Error::Listen { address: address.clone(), cause }),
        }
    }
    failure.filter(|_| listeners.is_empty()).map_or(Ok(listeners), Err)
}

/// libp2p sets `SO_REUSEPORT`, and would silently share a port with another node.
fn probe(address: &Address) -> io::Result<()> {
    let socket =
        address.socket().ok_or_else(|| io::Error::other("listening takes an IP address, not a name"))?;
    // The standard library's IPv6 socket would also claim the IPv4 port, which we may just have taken.
    let socket = if socket.is_ipv6() && socket.ip().is_unspecified() {
        (std::net::Ipv6Addr::LOCALHOST, socket.port()).into()
    } else {
        socket
    };
    match address.transport() {
        Transport::Quic => UdpSocket::bind(socket).map(drop),
        _ => TcpListener::bind(socket).map(drop),
    }
}

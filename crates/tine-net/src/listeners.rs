//! Opening the listening sockets, on the same ports as last time.

use std::{
    collections::{BTreeMap, HashMap},
    io,
    net::{TcpListener, UdpSocket},
};

use libp2p::core::transport::ListenerId;

use crate::{Address, Listen, Note, Transport, explain, notes::PORTS, swarm::Swarm};

/// An address that cannot be listened on.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct ListenError {
    /// The address, as it was asked for.
    pub address: Address,
    /// Why, and what to do.
    pub cause: String,
}

/// The port that each address with port 0 was given. Reusing these ports keeps links valid across restarts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ports(BTreeMap<String, u16>);

impl Ports {
    /// Reads what [`encode`](Self::encode) wrote. Anything else gives no ports.
    pub(crate) fn decode(note: &[u8]) -> Self {
        Self(serde_json::from_slice(note).unwrap_or_default())
    }

    /// The note to store.
    pub(crate) fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(&self.0).unwrap_or_default()
    }
}

pub(crate) struct Listeners {
    configured: Vec<Listen>,
    /// The configured address of each open listener.
    open: HashMap<ListenerId, Address>,
    ports: Ports,
    old_ports: Ports,
}

impl Listeners {
    pub(crate) fn new(configured: Vec<Listen>, ports: Ports) -> Self {
        Self { configured, open: HashMap::new(), old_ports: ports.clone(), ports }
    }

    pub(crate) fn new_ports(&self) -> Option<Note> {
        (self.ports != self.old_ports).then(|| Note { name: PORTS, bytes: self.ports.encode() })
    }

    pub(crate) fn any_configured(&self) -> bool {
        !self.configured.is_empty()
    }

    /// Opens a listener for each configured address. An optional listener may fail, unless all fail.
    pub(crate) fn open_all(&mut self, swarm: &mut Swarm) -> Result<Vec<ListenerId>, ListenError> {
        let mut optional_failure = None;
        for listen in &self.configured {
            match open(swarm, &listen.address, &self.ports) {
                Ok(listener) => _ = self.open.insert(listener, listen.address.clone()),
                Err(error) if listen.is_optional => optional_failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        match optional_failure {
            Some(error) if self.open.is_empty() => Err(error),
            _ => Ok(self.open.keys().copied().collect()),
        }
    }

    /// Opens each configured listener that is not open. Phones close the listening sockets of an app that is in the
    /// background.
    pub(crate) fn reopen_closed(&mut self, swarm: &mut Swarm) {
        for listen in &self.configured {
            if self.open.values().all(|asked| *asked != listen.address) {
                match open(swarm, &listen.address, &self.ports) {
                    Ok(listener) => _ = self.open.insert(listener, listen.address.clone()),
                    Err(_) if listen.is_optional => {}
                    Err(error) => tracing::warn!(%error, "cannot listen again"),
                }
            }
        }
    }

    /// If a listener asked for port 0, remembers the port that it was given.
    pub(crate) fn note_address(&mut self, listener: ListenerId, bound: &Address) {
        if let Some(asked) = self.open.get(&listener)
            && asked.socket().is_some_and(|socket| socket.port() == 0)
            && let Some(socket) = bound.socket()
        {
            self.ports.0.insert(asked.to_string(), socket.port());
        }
    }

    pub(crate) fn note_closed(&mut self, listener: ListenerId) {
        self.open.remove(&listener);
    }
}

/// Listens on `address`. One with port 0 first tries the port that it was given last time, so that links stay valid,
/// and takes any port if that fails.
fn open(swarm: &mut Swarm, address: &Address, ports: &Ports) -> Result<ListenerId, ListenError> {
    if let Some(&port) = ports.0.get(&address.to_string())
        && let Ok(listener) = open_exactly(swarm, &address.with_port(port))
    {
        return Ok(listener);
    }
    open_exactly(swarm, address).map_err(|cause| ListenError { address: address.clone(), cause })
}

/// Listens on exactly this address, or says in plain words why it cannot.
fn open_exactly(swarm: &mut Swarm, address: &Address) -> Result<ListenerId, String> {
    check_port_is_free(address).map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => "the port is in use; stop what uses it, or choose another".into(),
        io::ErrorKind::AddrNotAvailable => "this machine has no such IP address".into(),
        _ => error.to_string(),
    })?;
    swarm.listen_on(address.without_peer().0).map_err(|error| explain::innermost(&error))
}

/// Fails if the port is in use, which it tests by binding it for a moment. libp2p sets `SO_REUSEPORT`, and would
/// silently share a port with another node.
fn check_port_is_free(address: &Address) -> io::Result<()> {
    let socket =
        address.socket().ok_or_else(|| io::Error::other("listening takes an IP address, not a name"))?;
    // For `[::]`, the test binds `[::1]`. The standard library's socket on `[::]` would also claim the IPv4 port,
    // which we may just have taken.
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

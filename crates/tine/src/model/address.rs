//! Where a node can be reached.

use std::{fmt, str::FromStr};

use tine_feed::PeerId;

use super::text::{ParseError, excerpt, serde_as_text};

/// A multiaddr over TCP or QUIC, such as `/ip4/192.0.2.7/tcp/4001` or
/// `/dns/example.org/udp/4001/quic-v1`. It may end in `/p2p/` and the id of the peer expected there,
/// and go through a relay: `…/p2p/RELAY/p2p-circuit/p2p/PEER`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub(crate) tine_net::Address);

impl Address {
    /// The peer that it names, if any.
    pub fn peer(&self) -> Option<PeerId> {
        self.0.peer()
    }

    pub(crate) fn all(addresses: Vec<tine_net::Address>) -> Vec<Self> {
        addresses.into_iter().map(Self).collect()
    }
}

impl FromStr for Address {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.parse() {
            Ok(address) => Ok(Self(address)),
            Err(cause) => Err(ParseError::Address { text: excerpt(text.trim()), cause: cause.to_string() }),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_text!(Address);

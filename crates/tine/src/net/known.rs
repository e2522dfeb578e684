//! The peers that a node has met in a network that it joined, kept so that it can rejoin without help.

use rand::{RngExt, rngs::Xoshiro256PlusPlus};
use tine_feed::PeerId;

use crate::Address;

const MAX_KNOWN: usize = 256;

/// Each peer's addresses, the most recently met last.
#[derive(Default)]
pub(crate) struct KnownPeers {
    peers: Vec<Vec<Address>>,
    has_changed: bool,
}

impl KnownPeers {
    pub(crate) const NOTE: &str = "known-peers";

    pub(crate) fn decode(note: &[u8]) -> Self {
        let addresses: Vec<Address> = String::from_utf8_lossy(note).lines().flat_map(str::parse).collect();
        Self {
            peers: addresses.chunk_by(|a, b| a.peer() == b.peer()).map(<[_]>::to_vec).collect(),
            has_changed: false,
        }
    }

    /// The note to store, if it is not stored yet.
    pub(super) fn take_unsaved(&mut self) -> Option<Vec<u8>> {
        let lines =
            || self.peers.iter().flatten().map(|address| format!("{address}\n")).collect::<String>().into();
        let note = self.has_changed.then(lines);
        self.has_changed = false;
        note
    }

    pub(super) fn all(&self) -> &[Vec<Address>] {
        &self.peers
    }

    /// A full list drops a random peer, so that a burst of newcomers does not replace it whole.
    pub(super) fn learn(&mut self, addresses: Vec<Address>, rng: &mut Xoshiro256PlusPlus) {
        let Some(peer) =
            addresses.first().and_then(Address::peer).filter(|_| !self.peers.contains(&addresses))
        else {
            return;
        };
        self.forget(peer);
        if self.peers.len() >= MAX_KNOWN {
            self.peers.remove(rng.random_range(0..self.peers.len()));
        }
        self.peers.push(addresses);
        self.has_changed = true;
    }

    pub(super) fn forget(&mut self, peer: PeerId) {
        self.has_changed |=
            self.peers.extract_if(.., |addresses| addresses[0].peer() == Some(peer)).count() > 0;
    }
}

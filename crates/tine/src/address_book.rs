//! The addresses of the peers to stay connected to, as they are stored.

use std::collections::BTreeSet;

use tine_feed::PeerId;
use tine_net::{Address, MAX_ADDRESSES};
use tine_store::{Change, Reader, StoreError};

use crate::notes;

const CAPACITY: usize = 4096;

/// How the user named a peer.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Link,
    Connect,
}

#[derive(Clone, PartialEq)]
pub(crate) struct AddressBook {
    /// Newest first. Each names its peer.
    addresses: Vec<Address>,
    /// The peers that only links have named. They are kept for as long as a feed needs them.
    from_links: BTreeSet<PeerId>,
    /// The `peer` and the `bootstrap` addresses in the node's options. They are not stored, and their peers are kept
    /// connected whatever becomes of the other addresses.
    pub(crate) configured: Vec<Address>,
    bootstrap: Vec<Address>,
}

/// The peers in a note that holds their keys.
pub(crate) fn load_peers(store: &Reader, note: &str) -> Result<BTreeSet<PeerId>, StoreError> {
    Ok(store.note(note)?.unwrap_or_default().as_chunks().0.iter().copied().map(PeerId).collect())
}

pub(crate) fn peers_note(note: &'static str, peers: &BTreeSet<PeerId>) -> Change {
    Change::Note(note, peers.iter().flat_map(|peer| peer.0).collect())
}

impl AddressBook {
    pub(crate) fn load(store: &Reader, bootstrap: Vec<Address>) -> Result<Self, StoreError> {
        let note = store.note(notes::KEPT_PEERS)?.unwrap_or_default();
        let addresses = String::from_utf8_lossy(&note).lines().flat_map(str::parse).collect();
        Ok(Self {
            addresses,
            from_links: load_peers(store, notes::LINK_PEERS)?,
            configured: Vec::new(),
            bootstrap,
        })
    }

    pub(crate) fn as_changes(&self) -> Vec<Change> {
        let lines: String = self.addresses.iter().map(|address| format!("{address}\n")).collect();
        vec![Change::Note(notes::KEPT_PEERS, lines.into()), peers_note(notes::LINK_PEERS, &self.from_links)]
    }

    pub(crate) fn all(&self) -> &[Address] {
        &self.addresses
    }

    pub(crate) fn of(&self, peer: Option<PeerId>) -> Vec<Address> {
        self.addresses.iter().filter(|address| address.peer() == peer).cloned().collect()
    }

    pub(crate) fn is_only_from_links(&self, peer: PeerId) -> bool {
        self.from_links.contains(&peer)
    }

    pub(crate) fn is_configured(&self, peer: PeerId) -> bool {
        self.in_options().any(|address| address.peer() == Some(peer))
    }

    pub(crate) fn in_options(&self) -> impl Iterator<Item = &Address> {
        self.configured.iter().chain(&self.bootstrap)
    }

    pub(crate) fn remove(&mut self, peer: PeerId) {
        self.addresses.retain(|address| address.peer() != Some(peer));
        self.from_links.remove(&peer);
    }

    /// Adds an address that names its peer. Past the limit for one peer or for the book, the oldest address is dropped.
    pub(crate) fn add(&mut self, address: &Address, origin: Origin) {
        let Some(peer) = address.peer() else { return };
        // A link marks only a new peer as named by links alone, so it never undoes a `connect`.
        if origin == Origin::Connect {
            self.from_links.remove(&peer);
        } else if self.of(Some(peer)).is_empty() {
            self.from_links.insert(peer);
        }
        if !self.addresses.contains(address) {
            self.addresses.insert(0, address.clone());
            // Addresses are kept newest first, so those past either limit are the oldest.
            let surplus = self.of(Some(peer)).into_iter().nth(MAX_ADDRESSES);
            self.addresses.retain(|known| Some(known) != surplus.as_ref());
            if let Some(oldest) = self.addresses.get(CAPACITY).and_then(Address::peer) {
                self.from_links.remove(&oldest);
            }
            self.addresses.truncate(CAPACITY);
        }
    }
}

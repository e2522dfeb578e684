//! A bounded list of peers with their addresses, which is stored for the next start as a [`Note`].

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IteratorRandom};
use tine_feed::PeerId;

use crate::{Address, Note};

const CAPACITY: usize = 256;

pub(crate) struct PeerList {
    name: &'static str,
    /// Each peer's addresses, in the order in which they were learnt. A peer that is met again moves to the end only
    /// if its addresses have changed.
    peers: Vec<Vec<Address>>,
    has_changed: bool,
    is_unsaved: bool,
    rng: Xoshiro256PlusPlus,
}

impl PeerList {
    /// Reads a list from its stored `note`, which has one address on each line, with those of one peer together.
    pub(crate) fn decode(name: &'static str, note: &[u8], seed: u64) -> Self {
        let addresses: Vec<Address> = String::from_utf8_lossy(note).lines().flat_map(str::parse).collect();
        Self {
            name,
            peers: addresses.chunk_by(|a, b| a.peer() == b.peer()).map(<[_]>::to_vec).collect(),
            has_changed: false,
            is_unsaved: false,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
        }
    }

    /// The note, if it has changed since it was decoded.
    pub(crate) fn note(&self) -> Option<Note> {
        let lines = self.peers.iter().flatten().map(|address| format!("{address}\n"));
        self.has_changed.then(|| Note { name: self.name, bytes: lines.collect::<String>().into() })
    }

    /// The note, if it has changed since this was last called.
    pub(crate) fn take_unsaved(&mut self) -> Option<Note> {
        if std::mem::take(&mut self.is_unsaved) { self.note() } else { None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    /// Each peer's addresses, the most recently added or changed first.
    pub(crate) fn newest_first(&self) -> impl Iterator<Item = &Vec<Address>> {
        self.peers.iter().rev()
    }

    /// The addresses of a random peer that `is_wanted`.
    pub(crate) fn choose(&mut self, is_wanted: impl Fn(PeerId) -> bool) -> Option<Vec<Address>> {
        let wanted = self.peers.iter().filter(|addresses| addresses[0].peer().is_some_and(&is_wanted));
        wanted.choose(&mut self.rng).cloned()
    }

    /// Adds a peer at the end of the list, in place of any old addresses of it. Does nothing if it is listed with
    /// exactly these. A full list drops a random peer, so that a burst of newcomers does not replace the whole list.
    pub(crate) fn learn(&mut self, addresses: Vec<Address>) {
        let Some(peer) = addresses.first().and_then(Address::peer) else { return };
        if self.peers.contains(&addresses) {
            return;
        }
        self.forget(peer);
        if self.peers.len() >= CAPACITY {
            self.peers.remove(self.rng.random_range(0..self.peers.len()));
        }
        self.peers.push(addresses);
        self.note_change();
    }

    pub(crate) fn forget(&mut self, peer: PeerId) {
        if self.peers.extract_if(.., |addresses| addresses[0].peer() == Some(peer)).count() > 0 {
            self.note_change();
        }
    }

    fn note_change(&mut self) {
        self.has_changed = true;
        self.is_unsaved = true;
    }
}

//! The peers that have dialled us for a session. When our address changes they know only the old one, so we
//! dial them.

use std::{collections::BTreeSet, time::Duration};

use tine_feed::PeerId;
use tokio::time::Instant;

use crate::{
    Address, Note, Notes,
    notes::{CONTACTS, OWN_ADDRESSES},
    peer_list::PeerList,
};

/// For how long after a change of address we keep dialling them, since the new network may not work at once.
const DIALLING_TIME: Duration = Duration::from_secs(60);

pub(crate) struct Contacts {
    pub(crate) peers: PeerList,
    /// Where we were last known to listen.
    own: BTreeSet<Address>,
    is_own_unsaved: bool,
    has_own_changed: bool,
    dial_until: Option<Instant>,
}

impl Contacts {
    pub(crate) fn new(stored: &Notes, seed: u64) -> Self {
        Self {
            peers: PeerList::decode(CONTACTS, stored.get(CONTACTS), seed),
            own: String::from_utf8_lossy(stored.get(OWN_ADDRESSES)).lines().flat_map(str::parse).collect(),
            is_own_unsaved: false,
            has_own_changed: false,
            dial_until: None,
        }
    }

    /// Notes where we listen, unless that is nowhere at the moment. Returns true if we have moved, which means that
    /// an old address is gone.
    pub(crate) fn note_own_addresses(&mut self, own: BTreeSet<Address>) -> bool {
        if own.is_empty() || own == self.own {
            return false;
        }
        let has_moved = !self.own.is_subset(&own);
        self.own = own;
        self.is_own_unsaved = true;
        self.has_own_changed = true;
        has_moved
    }

    pub(crate) fn begin_dialling(&mut self) {
        self.dial_until = Some(Instant::now() + DIALLING_TIME);
    }

    /// The addresses of each contact to dial now. There are none unless we have just moved.
    pub(crate) fn all_to_dial(&self) -> Vec<Vec<Address>> {
        if self.is_dialling() { self.peers.newest_first().cloned().collect() } else { Vec::new() }
    }

    /// The addresses at which to dial one contact now. There are none unless we have just moved.
    pub(crate) fn addresses_to_dial(&self, peer: PeerId) -> &[Address] {
        if !self.is_dialling() {
            return &[];
        }
        let is_of_peer = |addresses: &&Vec<Address>| addresses.first().and_then(Address::peer) == Some(peer);
        self.peers.newest_first().find(is_of_peer).map_or(&[], Vec::as_slice)
    }

    fn is_dialling(&self) -> bool {
        self.dial_until.is_some_and(|until| Instant::now() < until)
    }

    /// The notes that have changed since the start.
    pub(crate) fn notes(&self) -> Vec<Note> {
        let mut notes = Vec::from_iter(self.peers.note());
        if self.has_own_changed {
            notes.push(self.own_note());
        }
        notes
    }

    /// The notes that have changed since this was last called.
    pub(crate) fn take_unsaved(&mut self) -> Vec<Note> {
        let mut notes = Vec::from_iter(self.peers.take_unsaved());
        if std::mem::take(&mut self.is_own_unsaved) {
            notes.push(self.own_note());
        }
        notes
    }

    fn own_note(&self) -> Note {
        let lines: String = self.own.iter().map(|address| format!("{address}\n")).collect();
        Note { name: OWN_ADDRESSES, bytes: lines.into() }
    }
}

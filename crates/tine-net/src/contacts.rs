//! The peers that have dialled us for a session. They know only our old address when that changes, so we
//! call them.

use std::{collections::BTreeSet, time::Duration};

use tine_feed::PeerId;
use tokio::time::Instant;

use crate::{
    Address, Note, Notes,
    notes::{CONTACTS, OWN_ADDRESSES},
    peer_list::PeerList,
};

/// How long after a change they are called, since the new network may not work at once.
const CALLING_TIME: Duration = Duration::from_secs(60);

pub(crate) struct Contacts {
    pub(crate) peers: PeerList,
    /// Where we were last known to listen.
    own: BTreeSet<Address>,
    is_own_unsaved: bool,
    has_own_changed: bool,
    call_until: Option<Instant>,
}

impl Contacts {
    pub(crate) fn new(stored: &Notes, seed: u64) -> Self {
        Self {
            peers: PeerList::decode(CONTACTS, stored.get(CONTACTS), seed),
            own: String::from_utf8_lossy(stored.get(OWN_ADDRESSES)).lines().flat_map(str::parse).collect(),
            is_own_unsaved: false,
            has_own_changed: false,
            call_until: None,
        }
    }

    /// Says whether we have moved, which is when an old address is gone.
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

    pub(crate) fn begin_calling(&mut self) {
        self.call_until = Some(Instant::now() + CALLING_TIME);
    }

    /// The addresses of each peer that is to be called now.
    pub(crate) fn to_call(&self) -> impl Iterator<Item = &Vec<Address>> {
        let is_calling = self.call_until.is_some_and(|until| Instant::now() < until);
        self.peers.newest_first().filter(move |_| is_calling)
    }

    pub(crate) fn to_call_of(&self, peer: PeerId) -> Option<&Vec<Address>> {
        self.to_call().find(|addresses| addresses.first().and_then(Address::peer) == Some(peer))
    }

    /// The notes that have changed since the start.
    pub(crate) fn notes(&self) -> impl Iterator<Item = Note> {
        self.peers.note().into_iter().chain(self.has_own_changed.then(|| self.own_note()))
    }

    /// The notes that have changed since this was last called.
    pub(crate) fn take_unsaved(&mut self) -> impl Iterator<Item = Note> + use<> {
        let own = std::mem::take(&mut self.is_own_unsaved).then(|| self.own_note());
        self.peers.take_unsaved().into_iter().chain(own)
    }

    fn own_note(&self) -> Note {
        let lines: String = self.own.iter().map(|address| format!("{address}\n")).collect();
        Note { name: OWN_ADDRESSES, bytes: lines.into() }
    }
}

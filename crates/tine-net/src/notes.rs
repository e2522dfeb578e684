//! What the network wants stored for its next start.

use std::collections::BTreeMap;

pub(crate) const PORTS: &str = "ports";
pub(crate) const KNOWN_PEERS: &str = "known-peers";
pub(crate) const CONTACTS: &str = "contacts";
pub(crate) const OWN_ADDRESSES: &str = "own-addresses";

/// Some bytes to store under a name. Only this crate reads them.
pub struct Note {
    /// One of [`Notes::NAMES`].
    pub name: &'static str,
    /// The contents, which replace those of the last note of that name.
    pub bytes: Vec<u8>,
}

/// The notes that were stored.
pub struct Notes(BTreeMap<&'static str, Vec<u8>>);

impl Notes {
    /// The names of all the notes that there may be.
    pub const NAMES: [&str; 4] = [PORTS, KNOWN_PEERS, CONTACTS, OWN_ADDRESSES];

    /// Loads each note by calling `read` with its name.
    pub fn load<E>(read: impl Fn(&'static str) -> Result<Option<Vec<u8>>, E>) -> Result<Self, E> {
        let notes = Self::NAMES.into_iter().map(|name| Ok((name, read(name)?.unwrap_or_default())));
        notes.collect::<Result<_, E>>().map(Self)
    }

    pub(crate) fn get(&self, name: &str) -> &[u8] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }
}

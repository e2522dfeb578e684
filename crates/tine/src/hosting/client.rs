//! A host's note on one client.

use std::{collections::BTreeMap, time::Duration};

use prost::Message;
use tine_feed::{FeedId, PeerId};
use tine_proto::{Limits, Proto, pb};
use tine_store::{Change, Reader, StoreError};

use crate::notes;

/// What a client says of something that it hands over.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Handed {
    pub(crate) name: Option<String>,
    /// Whether it is an identity or a group. Otherwise the client writes it.
    pub(crate) is_identity: bool,
}

impl Handed {
    pub(super) fn decode(stored: pb::StoredHanded) -> Option<(FeedId, Self)> {
        Some((
            FeedId::from_proto(stored.feed).ok()?,
            Self { name: stored.name, is_identity: stored.is_identity },
        ))
    }

    pub(super) fn encode(&self, feed: FeedId, is_in_doubt: bool) -> pb::StoredHanded {
        pb::StoredHanded {
            feed: feed.to_proto(),
            name: self.name.clone(),
            is_identity: self.is_identity,
            is_in_doubt,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) peer: PeerId,
    pub(crate) name: String,
    pub(crate) limits: Limits,
    /// The note of a removed client stays, so that it can be told.
    pub(crate) is_removed: bool,
    /// Rises with each handover.
    pub(crate) revision: u64,
    /// Since the Unix epoch.
    pub(crate) last_seen: Duration,
    pub(crate) wake_token: Option<String>,
    pub(crate) feeds: BTreeMap<FeedId, Handed>,
}

impl Client {
    pub(crate) fn new(peer: PeerId, name: String, limits: Limits, now: Duration) -> Self {
        Self {
            peer,
            name,
            limits,
            is_removed: false,
            revision: 0,
            last_seen: now,
            wake_token: None,
            feeds: BTreeMap::new(),
        }
    }

    /// The note on `peer`, which may have been removed.
    pub(crate) fn load(store: &Reader, peer: PeerId) -> Result<Option<Self>, StoreError> {
        Ok(store.peer_note(notes::CLIENTS, peer)?.and_then(|note| Self::decode(peer, &note)))
    }

    /// The clients that have not been removed.
    pub(crate) fn all(store: &Reader) -> Result<impl Iterator<Item = Self> + use<>, StoreError> {
        let notes = store.peer_notes(notes::CLIENTS)?.into_iter();
        Ok(notes.filter_map(|(peer, note)| Self::decode(peer, &note)).filter(|client| !client.is_removed))
    }

    pub(crate) fn saved(&self) -> Change {
        let stored = pb::StoredClient {
            name: self.name.clone(),
            limits: Some(self.limits.into()),
            is_removed: self.is_removed,
            revision: self.revision,
            seen_unix_millis: self.last_seen.as_millis() as u64,
            wake_token: self.wake_token.clone(),
            feeds: self.feeds.iter().map(|(&feed, handed)| handed.encode(feed, false)).collect(),
        };
        Change::PeerNote(notes::CLIENTS, self.peer, Some(stored.encode_to_vec()))
    }

    pub(crate) fn forgotten(&self) -> Change {
        Change::PeerNote(notes::CLIENTS, self.peer, None)
    }

    fn decode(peer: PeerId, note: &[u8]) -> Option<Self> {
        let stored = pb::StoredClient::decode(note).ok()?;
        Some(Self {
            peer,
            name: stored.name,
            limits: stored.limits.into(),
            is_removed: stored.is_removed,
            revision: stored.revision,
            last_seen: Duration::from_millis(stored.seen_unix_millis),
            wake_token: stored.wake_token,
            feeds: stored.feeds.into_iter().filter_map(Handed::decode).collect(),
        })
    }
}

//! A client's note on one host, and what it has yet to hand over.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use tine_feed::{FeedId, PeerId};
pub(crate) use tine_proto::pb::StoredStanding as Standing;
use tine_proto::{Account, HandedFeed, MAX_HANDOVER, Proto, pb};
use tine_store::{Change, Reader, Record, StoreError};

use super::client::Handed;
use crate::{
    Address, Link,
    home::Keyring,
    lookup::Lookup,
    model::{addresses_of, link_peer},
    notes,
};

#[derive(Clone, PartialEq)]
pub(crate) struct Host {
    pub(crate) peer: PeerId,
    /// This node's name there.
    pub(crate) name: String,
    pub(crate) standing: Standing,
    /// As the host last gave it.
    pub(crate) account: Account,
    /// What the host has been handed.
    pub(crate) feeds: BTreeMap<FeedId, Handed>,
    /// Those of `feeds` that the host may have lost.
    in_doubt: BTreeSet<FeedId>,
}

/// One request's worth of what a host has yet to hear.
#[derive(Clone)]
pub(crate) struct Handover {
    pub(crate) keep: Vec<HandedFeed>,
    pub(crate) release: Vec<FeedId>,
}

impl Host {
    pub(crate) fn new(peer: PeerId, name: String, addresses: &[Address]) -> Self {
        let account = Account { host: link_peer(Some(peer), addresses), ..Account::default() };
        Self {
            peer,
            name,
            standing: Standing::Client,
            account,
            feeds: BTreeMap::new(),
            in_doubt: BTreeSet::new(),
        }
    }

    pub(crate) fn load(store: &Reader, peer: PeerId) -> Result<Option<Self>, StoreError> {
        Ok(store.peer_note(notes::HOSTS, peer)?.and_then(|note| Self::decode(peer, &note)))
    }

    pub(crate) fn all(store: &Reader) -> Result<Vec<Self>, StoreError> {
        Ok(store
            .peer_notes(notes::HOSTS)?
            .iter()
            .filter_map(|(peer, note)| Self::decode(*peer, note))
            .collect())
    }

    pub(crate) fn addresses(&self) -> Vec<Address> {
        addresses_of(self.account.host.clone()).map(|(_, addresses)| addresses).unwrap_or_default()
    }

    /// Takes in the account that the host has given. If the host has had other handovers than this note knows, as after
    /// a restore of either side, all is handed over again.
    pub(crate) fn take_account(&mut self, account: Account) {
        if account.revision != self.account.revision || self.standing != Standing::Client {
            self.in_doubt = self.feeds.keys().copied().collect();
        }
        let given = addresses_of(pb::LinkPeer { key: self.peer.to_proto(), ..account.host.clone() });
        let mut addresses = given.map(|(_, addresses)| addresses).unwrap_or_default();
        if addresses.is_empty() {
            addresses = self.addresses();
        }
        addresses.truncate(Link::MAX_ADDRESSES);
        self.account = Account { host: link_peer(Some(self.peer), &addresses), ..account };
        self.standing = Standing::Client;
    }

    /// Whether the host has confirmed that it keeps `id`.
    pub(crate) fn keeps(&self, id: FeedId) -> bool {
        self.feeds.contains_key(&id) && !self.in_doubt.contains(&id)
    }

    /// The next handover, or `None` if the host knows all. `me` is this node.
    pub(crate) fn next_handover(&self, store: &Reader, keyring: &Keyring, me: PeerId) -> Option<Handover> {
        let wanted = to_hand_over(store);
        let is_news =
            |&(feed, handed): &(&FeedId, &Handed)| !self.keeps(*feed) || self.feeds.get(feed) != Some(handed);
        // A feed whose key cannot be read now is left for later.
        let signed = |(&feed, handed): (&FeedId, &Handed)| {
            let key = if handed.is_identity { None } else { Some(keyring.get(feed).ok()?.key.clone()) };
            let authorship = key.map(|key| key.sign_statement(&HandedFeed::statement(self.peer, me)));
            Some(HandedFeed { feed, name: handed.name.clone(), authorship })
        };
        let keep: Vec<HandedFeed> =
            wanted.iter().filter(is_news).filter_map(signed).take(MAX_HANDOVER).collect();

        let mut release: Vec<FeedId> =
            self.feeds.keys().copied().filter(|feed| !wanted.contains_key(feed)).collect();
        if !release.is_empty() {
            // A record may be missing through damage. The host's copy is then needed more than ever.
            let is_store_sound = store.unreadable_feeds().is_ok_and(|unreadable| unreadable.is_empty());
            let keys = keyring.feeds();
            release.retain(|feed| is_store_sound && !keys.contains(feed));
            release.truncate(MAX_HANDOVER);
        }
        (!keep.is_empty() || !release.is_empty()).then_some(Handover { keep, release })
    }

    /// Takes in that the host has carried out `handover`, which has raised its revision by one.
    pub(crate) fn note_handover(&mut self, Handover { keep, release }: Handover, account: Account) {
        self.account.revision = self.account.revision.wrapping_add(1);
        self.take_account(account);
        for feed in release {
            self.feeds.remove(&feed);
            self.in_doubt.remove(&feed);
        }
        for HandedFeed { feed, name, authorship } in keep {
            self.feeds.insert(feed, Handed { name, is_identity: authorship.is_none() });
            self.in_doubt.remove(&feed);
        }
    }

    pub(crate) fn saved(&self) -> Change {
        let stored = pb::StoredHost {
            name: self.name.clone(),
            standing: self.standing.into(),
            account: Some(self.account.clone().into()),
            feeds: self
                .feeds
                .iter()
                .map(|(feed, handed)| handed.encode(*feed, self.in_doubt.contains(feed)))
                .collect(),
        };
        Change::PeerNote(notes::HOSTS, self.peer, Some(stored.encode_to_vec()))
    }

    fn decode(peer: PeerId, note: &[u8]) -> Option<Self> {
        let stored = pb::StoredHost::decode(note).ok()?;
        let in_doubt = stored.feeds.iter().filter(|handed| handed.is_in_doubt);
        Some(Self {
            peer,
            standing: stored.standing(),
            in_doubt: in_doubt.filter_map(|handed| FeedId::from_proto(handed.feed.clone()).ok()).collect(),
            name: stored.name,
            account: stored.account.unwrap_or_default().into(),
            feeds: stored.feeds.into_iter().filter_map(Handed::decode).collect(),
        })
    }
}

/// All that this node hands its hosts: its own feeds, and the identities and groups that it manages or is in.
pub(crate) fn to_hand_over(store: &Reader) -> BTreeMap<FeedId, Handed> {
    store.records(..).filter_map(|record| Some((record.id, as_handed(store, &record)?))).collect()
}

/// What this node tells its hosts of a record, if it hands that over. A roster comes with its identity. The name of a
/// group stays private.
pub(super) fn as_handed(store: &Reader, record: &Record) -> Option<Handed> {
    let is_handed = match record.identity() {
        Some(_) => store.managed_roster(record.id).is_some() || !store.active_feeds(record.id).is_empty(),
        None => record.is_own() && !record.is_directory() && !record.is_retired_roster(),
    };
    let name = if record.is_group() || record.group().is_some() { None } else { record.name() };
    is_handed.then(|| Handed { name: name.map(String::from), is_identity: record.identity().is_some() })
}

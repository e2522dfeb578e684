//! The provider records that this node keeps for the DHT. Each says that a peer, the *provider*, holds the feed
//! that has some key.
//!
//! libp2p's memory store has one limit for our keys and everyone else's, never frees expired
//! records by itself, and takes values, which tine has no use for.

use std::{
    borrow::Cow,
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::Instant,
};

use libp2p::{
    Multiaddr, PeerId,
    kad::{
        ProviderRecord, Record, RecordKey,
        store::{Error, RecordStore, Result},
    },
};

/// The most records of other peers. The oldest makes room for a new one.
const MAX_RECORDS: usize = 1 << 17;
/// Well below `MAX_RECORDS`, so that no one peer can push out the rest.
const MAX_RECORDS_PER_PEER: usize = MAX_RECORDS / 4;
const MAX_PROVIDERS_PER_KEY: usize = 20;
const MAX_PEERS: usize = 1 << 13;
const MAX_ADDRESSES: usize = 8;

pub(crate) type Kademlia = libp2p::kad::Behaviour<Providers>;

pub(crate) fn kademlia(me: libp2p::PeerId, is_light: bool) -> Kademlia {
    Kademlia::with_config(me, Providers::new(me), crate::tuning::kademlia(is_light))
}

type Key = [u8; 32];

/// A peer's addresses are kept once, however many feeds it provides.
struct Provider {
    addresses: Vec<Multiaddr>,
    records: usize,
}

/// When the record under `key` expires. All records live equally long, so the oldest expires first.
struct Expiry {
    key: Key,
    expires: Option<Instant>,
}

pub(crate) struct Providers {
    me: PeerId,
    ours: HashSet<Key>,
    /// For each key, its providers with the serial numbers of their records, oldest first.
    by_key: HashMap<Key, Vec<(Arc<PeerId>, u64)>>,
    by_age: BTreeMap<u64, Expiry>,
    peers: HashMap<Arc<PeerId>, Provider>,
    serial: u64,
}

impl Providers {
    pub(crate) fn new(me: PeerId) -> Self {
        Self {
            me,
            ours: HashSet::new(),
            by_key: HashMap::new(),
            by_age: BTreeMap::new(),
            peers: HashMap::new(),
            serial: 0,
        }
    }

    pub(crate) fn remove_expired(&mut self, now: Instant) {
        while let Some(oldest) = self.by_age.first_entry()
            && oldest.get().expires.is_some_and(|at| at <= now)
        {
            let (oldest, Expiry { key, .. }) = oldest.remove_entry();
            self.remove_where(key, |_, serial| serial == oldest);
        }
    }

    /// Removes the records of `key` that `should_remove` picks by provider and serial number, from all three maps.
    fn remove_where(&mut self, key: Key, should_remove: impl Fn(&PeerId, u64) -> bool) {
        let Some(records) = self.by_key.get_mut(&key) else { return };
        for (peer, serial) in records.extract_if(.., |(peer, serial)| should_remove(peer, *serial)) {
            self.by_age.remove(&serial);
            match self.peers.get_mut(&peer) {
                Some(provider) if provider.records > 1 => provider.records -= 1,
                _ => _ = self.peers.remove(&peer),
            }
        }
        if records.is_empty() {
            self.by_key.remove(&key);
        }
    }
}

fn to_key(key: &RecordKey) -> Option<Key> {
    key.as_ref().try_into().ok()
}

impl RecordStore for Providers {
    type RecordsIter<'a> = std::iter::Empty<Cow<'a, Record>>;
    type ProvidedIter<'a> = std::iter::Empty<Cow<'a, ProviderRecord>>;

    fn get(&self, _: &RecordKey) -> Option<Cow<'_, Record>> {
        None
    }

    fn put(&mut self, _: Record) -> Result<()> {
        Err(Error::MaxRecords)
    }

    fn remove(&mut self, _: &RecordKey) {}

    fn records(&self) -> Self::RecordsIter<'_> {
        std::iter::empty()
    }

    /// Stores a record, in place of that provider's earlier one for the key. Of our own records only the key is kept.
    /// A provider that has too many records is refused. If the key has too many providers, the middle one by age
    /// goes. If the whole store is over its limits, the oldest records go.
    fn add_provider(&mut self, mut record: ProviderRecord) -> Result<()> {
        let key = to_key(&record.key).ok_or(Error::ValueTooLarge)?;
        if record.provider == self.me {
            self.ours.insert(key);
            return Ok(());
        }
        self.remove_provider(&record.key, &record.provider);
        if self.peers.get(&record.provider).is_some_and(|provider| provider.records >= MAX_RECORDS_PER_PEER) {
            return Err(Error::MaxProvidedKeys);
        }
        // The older half of a key's providers is never displaced, so that newcomers cannot take over the key.
        if let Some(records) = self.by_key.get(&key).filter(|records| records.len() >= MAX_PROVIDERS_PER_KEY)
        {
            let displaced_serial = records[MAX_PROVIDERS_PER_KEY / 2].1;
            self.remove_where(key, |_, serial| serial == displaced_serial);
        }

        record.addresses.retain(|address| address.len() <= 255);
        record.addresses.truncate(MAX_ADDRESSES);
        // All records of one provider share one copy of its id.
        let peer = self
            .peers
            .get_key_value(&record.provider)
            .map_or_else(|| Arc::new(record.provider), |(peer, _)| peer.clone());
        let provider =
            self.peers.entry(peer.clone()).or_insert(Provider { addresses: Vec::new(), records: 0 });
        provider.addresses = record.addresses;
        provider.records += 1;
        self.serial += 1;
        self.by_key.entry(key).or_insert_with(|| Vec::with_capacity(1)).push((peer, self.serial));
        self.by_age.insert(self.serial, Expiry { key, expires: record.expires });

        while (self.by_age.len() > MAX_RECORDS || self.peers.len() > MAX_PEERS)
            && let Some((oldest_serial, Expiry { key, .. })) = self.by_age.pop_first()
        {
            self.remove_where(key, |_, serial| serial == oldest_serial);
        }
        Ok(())
    }

    /// The providers of a key: this node first, if it is one, and then the others, newest first.
    fn providers(&self, record_key: &RecordKey) -> Vec<ProviderRecord> {
        let Some(key) = to_key(record_key) else { return Vec::new() };
        let others = self.by_key.get(&key).into_iter().flatten().rev();
        let others = others.filter_map(|(peer, _)| Some((**peer, self.peers.get(peer)?.addresses.clone())));
        let mut all = Vec::new();
        if self.ours.contains(&key) {
            all.push((self.me, Vec::new()));
        }
        all.extend(others);
        all.into_iter()
            .map(|(peer, addresses)| ProviderRecord::new(record_key.clone(), peer, addresses))
            .collect()
    }

    /// Lists nothing, because discovery republishes our records itself, at its own pace.
    fn provided(&self) -> Self::ProvidedIter<'_> {
        std::iter::empty()
    }

    fn remove_provider(&mut self, key: &RecordKey, provider: &PeerId) {
        match to_key(key) {
            Some(key) if *provider == self.me => _ = self.ours.remove(&key),
            Some(key) => self.remove_where(key, |peer, _| peer == provider),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_record_expires_unless_it_is_published_again() {
        let [me, gone, present] = [(); 3].map(|()| PeerId::random());
        let (mut store, key, now) = (Providers::new(me), RecordKey::new(&[1; 32]), Instant::now());
        let after = |hours: u64| now + Duration::from_secs(hours * 3600);
        for (provider, hours) in [(present, 48), (gone, 48), (present, 60)] {
            let record = ProviderRecord::new(key.clone(), provider, Vec::new());
            store.add_provider(ProviderRecord { expires: Some(after(hours)), ..record }).unwrap();
        }
        let mut providers_after = |hours| {
            store.remove_expired(after(hours));
            store.providers(&key).iter().map(|record| record.provider).collect::<Vec<_>>()
        };
        assert_eq!([47, 49, 61].map(&mut providers_after), [vec![present, gone], vec![present], vec![]]);
        assert!(store.peers.is_empty() && store.by_key.is_empty());
    }

    #[test]
    fn ten_thousand_feeds_fit_and_no_peer_or_crowd_pushes_out_the_rest() {
        let [me, honest, flooder] = [(); 3].map(|()| PeerId::random());
        let key = |number: usize| RecordKey::new(blake3::hash(&number.to_be_bytes()).as_bytes());
        let mut store = Providers::new(me);
        let mut add =
            |number, peer| store.add_provider(ProviderRecord::new(key(number), peer, Vec::new())).is_ok();
        assert!((0..10_000).all(|number| add(number, me) && add(number, honest)));
        assert_eq!((10_000..50_000).filter(|&number| add(number, flooder)).count(), MAX_RECORDS_PER_PEER);
        assert!((0..100).all(|_| add(0, PeerId::random())));

        let has = |number, peer| store.providers(&key(number)).iter().any(|record| record.provider == peer);
        assert!((0..10_000).all(|number| has(number, me) && has(number, honest)));
        assert_eq!(store.providers(&key(0)).len(), 1 + MAX_PROVIDERS_PER_KEY);

        (0..2 * MAX_PEERS).for_each(|number| {
            store.add_provider(ProviderRecord::new(key(number), PeerId::random(), Vec::new())).unwrap()
        });
        assert_eq!((store.peers.len(), store.by_age.len()), (MAX_PEERS, MAX_PEERS));
    }
}

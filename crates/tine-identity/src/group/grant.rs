//! The entry that hands a writer's next read key to each reader.

use std::io;

use bytes::Bytes;
use prost::Message as _;
use tine_feed::{FeedId, ReadKey};
use tine_proto::pb;
use zeroize::Zeroizing;

use super::cipher::{Cipher, Place, nonces};
use crate::{
    DeviceSecret, MAX_READERS, MAX_ROWS,
    device::{WRAPPED_SIZE, wrap},
};

pub(super) const KIND: u8 = 1;
/// A *wrap* is the read key, encrypted for one reader. It starts with a *hint*, which is this many bytes of the
/// reader's device key, so that the reader need not try every wrap.
const HINT_SIZE: usize = 8;
const WRAP_SIZE: usize = HINT_SIZE + WRAPPED_SIZE;
const KEY_SIZE: usize = 32;

/// What a grant says of how it was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    /// The lengths of the root and of the roster that its writer went by.
    pub revision: [u64; 2],
    /// How many rows that roster has. Members with later rows had not joined yet.
    pub rows: usize,
    /// A fingerprint of the readers, which changes whenever they may have changed.
    pub readers: [u8; 32],
    /// The index of the feed's grant before this one.
    pub previous: Option<u64>,
    /// The position of the feed's last message.
    pub position: u64,
}

/// A hash of one read key. Without it, a writer could show two readers different texts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Commitment([u8; 32]);

impl Commitment {
    /// The commitment to `key`.
    pub fn to(key: &ReadKey) -> Self {
        Self(blake3::derive_key("tine/1/group-commitment", key.as_bytes()))
    }
}

/// The device keys of a group's rows, as a writer sorts them.
#[derive(Clone, Debug, Default)]
pub struct Audience {
    /// The devices that get the key.
    pub readers: Vec<[u8; 32]>,
    /// The devices that are removed or revoked.
    pub shut_out: Vec<[u8; 32]>,
}

/// One read key, wrapped for each reader.
#[derive(Clone, Debug)]
pub struct Grant {
    index: u64,
    terms: Terms,
    commitment: Commitment,
    wraps: Bytes,
    /// The hint of each wrap, sorted.
    hints: Vec<u64>,
    /// The hint of each device that is removed or revoked, sorted.
    shut_out: Vec<u64>,
    earlier_keys: Bytes,
}

impl Grant {
    /// The entry that grants `key` to its readers, and passes on the `earlier` keys, encrypted under `key`. Each reader
    /// gets a *wrap*: the first bytes of its device key, as a hint, and then `key` encrypted for it. Shut-out devices
    /// are listed by their hints alone.
    pub fn seal(
        place: Place,
        key: &ReadKey,
        terms: Terms,
        audience: &Audience,
        earlier: &[ReadKey],
    ) -> io::Result<Vec<u8>> {
        let info = hpke_info(place);
        let cipher = Cipher::new(place.feed, key);
        let wrap_for = |device: &[u8; 32]| Some([&device[..HINT_SIZE], &wrap(key, device, &info)?].concat());
        let mut keys = Zeroizing::new(Vec::with_capacity(earlier.len() * KEY_SIZE));
        keys.extend(earlier.iter().flat_map(ReadKey::as_bytes));
        let mut earlier_keys = Vec::new();
        if !earlier.is_empty() {
            let nonce = nonces(1)?[0];
            cipher.seal(place.index, nonce, &keys, &mut earlier_keys).ok_or(io::ErrorKind::InvalidInput)?;
        }
        let grant = pb::Grant {
            commitment: Commitment::to(key).0.to_vec().into(),
            root_length: terms.revision[0],
            roster_length: terms.revision[1],
            rows: terms.rows as u32,
            readers: terms.readers.to_vec().into(),
            previous: terms.previous,
            position: terms.position,
            wraps: audience.readers.iter().filter_map(wrap_for).flatten().collect(),
            shut_out: audience.shut_out.iter().flat_map(|device| &device[..HINT_SIZE]).copied().collect(),
            earlier_keys: earlier_keys.into(),
        };
        Ok([&cipher.mark[..], &[KIND], &grant.encode_to_vec()].concat())
    }

    /// Decodes the grant at `index`. `None` if it is malformed, has more wraps, hints or keys than a group can need, or
    /// names a previous grant that does not come before it.
    pub(super) fn parse(index: u64, body: Bytes) -> Option<Self> {
        let grant = pb::Grant::decode(body).ok()?;
        let is_sound = grant.wraps.len() % WRAP_SIZE == 0
            && grant.wraps.len() <= MAX_READERS * WRAP_SIZE
            && grant.shut_out.len() <= MAX_ROWS * HINT_SIZE
            // The nonce and the tag fit in the size of two more keys.
            && grant.earlier_keys.len() <= (MAX_ROWS + 2) * KEY_SIZE
            && grant.previous.is_none_or(|previous| previous < index);
        let terms = Terms {
            revision: [grant.root_length, grant.roster_length],
            rows: grant.rows as usize,
            readers: grant.readers[..].try_into().ok()?,
            previous: grant.previous,
            position: grant.position,
        };
        let commitment = Commitment(grant.commitment[..].try_into().ok()?);
        let sorted_hints = |bytes: &[u8], step: usize| {
            let mut hints: Vec<u64> = bytes.chunks(step).take(MAX_ROWS).filter_map(hint).collect();
            hints.sort_unstable();
            hints
        };
        is_sound.then_some(Self {
            hints: sorted_hints(&grant.wraps, WRAP_SIZE),
            shut_out: sorted_hints(&grant.shut_out, HINT_SIZE),
            index,
            terms,
            commitment,
            wraps: grant.wraps,
            earlier_keys: grant.earlier_keys,
        })
    }

    /// Its index in its feed.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// How the grant was made.
    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// Whether the grant has a wrap for the device with this key.
    pub fn is_for(&self, device: &[u8; 32]) -> bool {
        hint(device).is_some_and(|hint| self.hints.binary_search(&hint).is_ok())
    }

    /// Whether the grant's writer knew the device with this key to be removed or revoked.
    pub fn shuts_out(&self, device: &[u8; 32]) -> bool {
        hint(device).is_some_and(|hint| self.shut_out.binary_search(&hint).is_ok())
    }

    /// The granted key, if it is wrapped for `device` and matches the commitment, which all readers check.
    pub fn open(&self, group: FeedId, feed: FeedId, device: &DeviceSecret) -> Option<ReadKey> {
        let info = hpke_info(Place { group, feed, index: self.index });
        let mut keys = self.wraps_for(device.public()).filter_map(|wrapped| device.unwrap(wrapped, &info));
        keys.find(|key| Commitment::to(key) == self.commitment)
    }

    /// The commitment to the granted key.
    pub fn commitment(&self) -> Commitment {
        self.commitment
    }

    /// The keys of earlier grants that this one passes on. `cipher` must have this grant's key.
    pub fn earlier_keys(&self, cipher: &Cipher) -> Vec<ReadKey> {
        let keys = Zeroizing::new(cipher.open(self.index, &[], &self.earlier_keys).unwrap_or_default());
        keys.as_chunks::<KEY_SIZE>().0.iter().copied().map(ReadKey::from_bytes).collect()
    }

    fn wraps_for(&self, device: [u8; 32]) -> impl Iterator<Item = &[u8]> {
        self.wraps.chunks(WRAP_SIZE).filter_map(move |wrap| wrap.strip_prefix(&device[..HINT_SIZE]))
    }
}

fn hint(bytes: &[u8]) -> Option<u64> {
    bytes.first_chunk::<HINT_SIZE>().copied().map(u64::from_be_bytes)
}

fn hpke_info(Place { group, feed, index }: Place) -> Vec<u8> {
    [b"tine/1/grant".as_slice(), &group.0, &feed.0, &index.to_be_bytes()].concat()
}

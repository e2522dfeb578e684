//! The state of many feeds in few bytes. Two peers compare one hash, a *fingerprint*, for each shard, and need not
//! list the feeds of the shards in which they agree.

use std::collections::BTreeMap;

use tine_feed::FeedId;

use crate::{Malformed, Message, Proto, Shard, Shards, array, pb};

const SIZE: usize = 16;

/// For some shards, a salted hash of what the sender would say of each feed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fingerprints {
    /// The key of the hash.
    pub salt: [u8; 32],
    /// The start of each hash.
    pub by_shard: BTreeMap<Shard, [u8; SIZE]>,
}

impl Fingerprints {
    /// Hashes `messages` into one fingerprint for each shard. There must be one message for each feed, in order of
    /// id. The salt keeps an author from preparing two histories with one fingerprint.
    pub fn of(salt: [u8; 32], messages: impl IntoIterator<Item = (FeedId, Message)>) -> Self {
        let mut hashers = BTreeMap::new();
        let mut frame = Vec::new();
        for (feed, message) in messages {
            frame.clear();
            message.write_frame(&mut frame);
            hashers.entry(Shard::of(feed)).or_insert_with(|| blake3::Hasher::new_keyed(&salt)).update(&frame);
        }
        let shorten = |hash: blake3::Hash| std::array::from_fn(|position| hash.as_bytes()[position]);
        let by_shard =
            hashers.into_iter().map(|(shard, hasher)| (shard, shorten(hasher.finalize()))).collect();
        Self { salt, by_shard }
    }

    /// The shards for which `other` has the same hash.
    pub fn same_as(&self, other: &Self) -> Shards {
        let same = self.by_shard.iter().filter(|&(shard, hash)| other.by_shard.get(shard) == Some(hash));
        same.map(|(&shard, _)| shard).collect()
    }
}

impl Proto for Fingerprints {
    type Form = pb::Fingerprints;

    fn to_proto(&self) -> Self::Form {
        pb::Fingerprints {
            salt: self.salt.to_vec().into(),
            shards: self.by_shard.keys().copied().collect::<Shards>().0,
            hashes: self.by_shard.values().flatten().copied().collect(),
        }
    }

    fn from_proto(form: Self::Form) -> Result<Self, Malformed> {
        // `shards` is a bit set, and `hashes` has one hash for each of its shards, in order.
        if form.hashes.len() != SIZE * form.shards.count_ones() as usize {
            return Err(Malformed("fingerprints"));
        }
        let shards = Shard::all().filter(|&shard| Shards(form.shards).contains(shard));
        let by_shard = shards.zip(form.hashes.as_chunks().0.iter().copied()).collect();
        Ok(Self { salt: array(&form.salt, "salt")?, by_shard })
    }
}

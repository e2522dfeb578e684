//! What travels by gossip.

use prost::Message as _;
use tine_feed::{FeedId, ForkClaim, SignedHead};

use crate::{
    Malformed, Proto,
    pb::{self, announcement::Kind},
};

/// One of the gossip topics, among which feeds are divided by their ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shard(u8);

impl Shard {
    /// How many shards there are. Gossipsub ignores a peer that has more than 100 topics.
    pub const COUNT: usize = 64;

    /// The shard that carries `feed`.
    pub fn of(feed: FeedId) -> Self {
        Self(feed.0[0] % Self::COUNT as u8)
    }

    /// Every shard.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// Its gossipsub topic.
    pub fn topic(self) -> String {
        format!("tine/1/{}", self.0)
    }

    /// The shard with this topic.
    pub fn from_topic(topic: &str) -> Option<Self> {
        let number: u8 = topic.strip_prefix("tine/1/")?.parse().ok()?;
        (usize::from(number) < Self::COUNT).then_some(Self(number))
    }
}

/// A set of shards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shards(pub(crate) u64);

impl Shards {
    /// Every shard.
    pub const ALL: Self = Self(u64::MAX);
    /// No shard.
    pub const NONE: Self = Self(0);

    /// Whether `shard` is in the set.
    pub fn contains(self, shard: Shard) -> bool {
        self.0 >> shard.0 & 1 == 1
    }
}

impl FromIterator<Shard> for Shards {
    fn from_iter<I: IntoIterator<Item = Shard>>(shards: I) -> Self {
        Self(shards.into_iter().fold(0, |bits, shard| bits | 1 << shard.0))
    }
}

/// Something about a feed that anyone can check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Announcement {
    /// Somebody holds this head.
    Head(FeedId, SignedHead),
    /// The feed has forked.
    Fork(Box<ForkClaim>),
}

impl Announcement {
    /// The most bytes that an announcement may take, which fits the largest valid fork proof.
    pub const MAX_SIZE: usize = 20 << 10;

    /// The feed that the announcement is about.
    pub fn feed(&self) -> FeedId {
        match self {
            Self::Head(feed, _) => *feed,
            Self::Fork(claim) => claim.feed,
        }
    }

    /// The bytes to publish. Gossipsub treats equal announcements with the same `round` as one message.
    pub fn encode(&self, round: u64) -> Vec<u8> {
        pb::Announcement { round, ..self.to_proto() }.encode_to_vec()
    }

    /// Reads an announcement, or gives `None` for a kind that a later release added.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, Malformed> {
        if bytes.len() > Self::MAX_SIZE {
            return Err(Malformed("announcement: too large"));
        }
        Self::from_proto(pb::Announcement::decode(bytes).map_err(|_| Malformed("announcement"))?)
    }

    pub(crate) fn to_proto(&self) -> pb::Announcement {
        let kind = match self {
            Self::Head(feed, head) => {
                Kind::Head(pb::FeedHead { feed: feed.to_proto(), head: Some(head.to_proto()) })
            }
            Self::Fork(claim) => Kind::Fork(claim.to_proto()),
        };
        // Only what is published by gossipsub needs a round, which `encode` fills in.
        pb::Announcement { round: 0, kind: Some(kind) }
    }

    /// Gives `None` for a kind of announcement that a later release added.
    pub(crate) fn from_proto(announcement: pb::Announcement) -> Result<Option<Self>, Malformed> {
        let Some(kind) = announcement.kind else { return Ok(None) };
        Ok(Some(match kind {
            Kind::Head(head) => Self::Head(FeedId::from_proto(head.feed)?, SignedHead::required(head.head)?),
            Kind::Fork(proof) => Self::Fork(Box::new(ForkClaim::from_proto(proof)?)),
        }))
    }
}

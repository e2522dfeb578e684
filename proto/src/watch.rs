//! What a light node and its watcher say to each other.

use tine_feed::FeedId;

use crate::{
    Announcement, Fingerprints, Malformed, Proto, Shards,
    pb::{self, watched_feed::Known},
};

/// Asks a peer to be a watcher.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WatchRequest {
    /// How many feeds there are to watch.
    pub feeds: u32,
    /// The fingerprints of the [`WatchedFeed`] messages that would list those feeds.
    pub fingerprints: Fingerprints,
}

/// Agrees to be a watcher.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatchReply {
    /// The shards whose feeds need not be listed again.
    pub listed: Shards,
    /// With how many other peers the watcher gossips.
    pub neighbours: u32,
}

/// A feed to watch, and where the light node stands in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WatchedFeed {
    /// The feed.
    pub feed: FeedId,
    /// Its fork proof, or else its head, if the node has either.
    pub known: Option<Announcement>,
    /// Whether the watcher should put `known` into gossip now.
    pub publish: bool,
}

impl Proto for WatchRequest {
    type Form = pb::WatchRequest;

    fn to_proto(&self) -> Self::Form {
        pb::WatchRequest { feeds: self.feeds, fingerprints: Some(self.fingerprints.to_proto()) }
    }

    fn from_proto(form: Self::Form) -> Result<Self, Malformed> {
        Ok(Self { feeds: form.feeds, fingerprints: Fingerprints::required(form.fingerprints)? })
    }
}

impl Proto for WatchReply {
    type Form = pb::WatchReply;

    fn to_proto(&self) -> Self::Form {
        pb::WatchReply { listed: self.listed.0, neighbours: self.neighbours }
    }

    fn from_proto(form: Self::Form) -> Result<Self, Malformed> {
        Ok(Self { listed: Shards(form.listed), neighbours: form.neighbours })
    }
}

impl WatchedFeed {
    /// A head or a fork proof names its feed, so the feed's id is sent by itself only if the node has neither.
    pub(crate) fn to_proto(&self) -> pb::WatchedFeed {
        let known = match &self.known {
            Some(announcement) => Known::Announcement(announcement.to_proto()),
            None => Known::Feed(self.feed.to_proto()),
        };
        pb::WatchedFeed { known: Some(known), publish: self.publish }
    }

    /// Reads a feed to watch, which comes as a bare id, or as a head or fork proof that names the feed. Gives `None`
    /// for a kind that a later release added.
    pub(crate) fn from_proto(
        pb::WatchedFeed { known, publish }: pb::WatchedFeed,
    ) -> Result<Option<Self>, Malformed> {
        Ok(match known {
            None => None,
            Some(Known::Feed(feed)) => Some(Self { feed: FeedId::from_proto(feed)?, known: None, publish }),
            Some(Known::Announcement(known)) => Announcement::from_proto(known)?.map(|known| Self {
                feed: known.feed(),
                known: Some(known),
                publish,
            }),
        })
    }
}

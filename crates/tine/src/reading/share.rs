//! The part of a feed that a reader gets: all of it, or what an identity owns.

use tine_feed::{FeedId, tree::Digest};
use tine_identity::agreement;
use tine_store::{Membership, Reader, Record, StoredFeed};

use crate::{Error, lookup::Lookup};

pub(crate) struct Share {
    /// The record that has the entries.
    pub(crate) stored: StoredFeed,
    /// How many entries the share has.
    pub(crate) length: u64,
    /// The entries below this index may be shown.
    pub(crate) readable: u64,
    pub(super) attribution: Option<Attribution>,
}

/// As whose an entry was read, and from which record.
#[derive(Clone, Copy)]
pub(super) struct Attribution {
    identity: FeedId,
    source: FeedId,
}

impl Share {
    pub(crate) fn of(store: &Reader, feed: FeedId, identity: Option<FeedId>) -> Result<Self, Error> {
        let own = store.require_feed(feed)?;
        let record = own.record().clone();
        let Some(identity) = identity else {
            return Ok(Self { stored: own, length: record.length(), readable: u64::MAX, attribution: None });
        };
        let Some(member) = record.membership(identity) else {
            return Ok(Self { stored: own, length: 0, readable: 0, attribution: None });
        };
        let source = member.source();
        Ok(Self {
            stored: if source == feed { own } else { store.feed(source).ok_or(Error::Overtaken(feed))? },
            length: member.length(record.length()),
            readable: member.readable(),
            attribution: Some(Attribution { identity, source }),
        })
    }
}

impl Attribution {
    /// Whether an entry that was read in this way still counts, by its feed's present record.
    pub(super) fn holds_for(self, index: u64, record: &Record) -> bool {
        let counts = |member: &Membership| member.source() == self.source && index < member.readable();
        record.membership(self.identity).is_some_and(counts)
    }
}

/// How many of the first `read` entries of a feed are still the identity's, and the digest of those.
/// `digest` is that of the entries that were read, if it is known.
pub(super) fn still_owned(
    store: &Reader,
    identity: FeedId,
    feed: FeedId,
    (read, digest): (u64, Option<Digest>),
) -> Result<(u64, Option<Digest>), Error> {
    let (own, source) = (store.require_feed(feed)?, Share::of(store, feed, Some(identity))?.stored);
    let Some(member) = own.record().membership(identity) else { return Ok((0, None)) };
    let limit = member.pinned_length().unwrap_or(u64::MAX);
    let was_read = |copy: &StoredFeed| Some(copy.checkpoint_at(read)?.digest == digest?);
    let length = match (was_read(&own), member.branch.as_ref().and_then(|_| was_read(&source))) {
        (_, Some(true)) => limit,
        (Some(true), Some(false)) => agreement(&own, &source, read.min(limit)).length,
        (Some(true), None) => member.disowned_from().unwrap_or(u64::MAX),
        // It was another copy, of which nothing is left to compare with.
        (_, Some(false)) => 0,
        (Some(false), None) if member.branch.is_none() || read > limit => 0,
        // Reading on compares the digests, once the labels have come.
        _ => limit,
    };
    if length >= read {
        return Ok((read, digest));
    }
    let shared = own.checkpoint_at(length).filter(|_| was_read(&own) == Some(true));
    Ok((length, shared.or_else(|| source.checkpoint_at(length)).map(|checkpoint| checkpoint.digest)))
}

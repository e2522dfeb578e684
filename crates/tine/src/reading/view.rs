//! The part of a feed that a reader gets: all of it, or what an identity owns.

use tine_feed::{FeedId, tree::Digest};
use tine_identity::agreement;
use tine_store::{KnownFile, Membership, Reader, Record, StoredFeed};

use crate::{Error, lookup::Lookup};

pub(crate) struct FeedView {
    /// The record that has the entries.
    pub(crate) stored: StoredFeed,
    /// How many entries the view has.
    pub(crate) length: u64,
    /// The entries below this index may be shown.
    pub(crate) readable: u64,
    pub(super) attribution: Option<Attribution>,
}

/// The identity through which an entry was read, and the record that it came from.
#[derive(Clone, Copy)]
pub(super) struct Attribution {
    identity: FeedId,
    source: FeedId,
}

impl FeedView {
    /// Whether a file of the feed with this `record` belongs to the view's branch. An entry that is not here cannot
    /// show that, so its file counts if it lies before the fork, or if the entry was cleared from this branch.
    pub(crate) fn has_file(&self, record: &Record, file: KnownFile) -> bool {
        record.fork().is_none_or(|fork| file.index < fork.proof.agreed().length)
            || self.stored.record().log.cleared.contains(&file.index)
            || self.stored.attaches(file)
    }

    /// The part of `feed` that `identity` owns, or the whole feed if no identity is given. The view is empty if the
    /// feed is not a member. If the member is pinned on another branch, the entries come from that branch's second
    /// record.
    pub(crate) fn of(store: &Reader, feed: FeedId, identity: Option<FeedId>) -> Result<Self, Error> {
        let whole_feed = store.require_feed(feed)?;
        let record = whole_feed.record().clone();
        let Some(identity) = identity else {
            return Ok(Self {
                stored: whole_feed,
                length: record.length(),
                readable: u64::MAX,
                attribution: None,
            });
        };
        let Some(member) = record.membership(identity) else {
            return Ok(Self { stored: whole_feed, length: 0, readable: 0, attribution: None });
        };
        let source = member.source();
        Ok(Self {
            stored: if source == feed {
                whole_feed
            } else {
                store.feed(source).ok_or(Error::Overtaken(feed))?
            },
            length: member.length(record.length()),
            readable: member.readable(),
            attribution: Some(Attribution { identity, source }),
        })
    }
}

impl Attribution {
    /// Whether the identity still owns the entry at `index`, according to the feed's present `record`.
    pub(super) fn holds_for(self, index: u64, record: &Record) -> bool {
        let counts = |member: &Membership| member.source() == self.source && index < member.readable();
        record.membership(self.identity).is_some_and(counts)
    }
}

/// How many of the first `read` entries of a feed are still the identity's, and the digest at that length.
/// `digest` is that of the entries that were read, if it is known.
pub(super) fn still_owned(
    store: &Reader,
    identity: FeedId,
    feed: FeedId,
    (read, digest): (u64, Option<Digest>),
) -> Result<(u64, Option<Digest>), Error> {
    let own = store.require_feed(feed)?;
    // The same record as `own`, unless the pin is on another branch, which has a second record.
    let source = FeedView::of(store, feed, Some(identity))?.stored;
    let Some(member) = own.record().membership(identity) else { return Ok((0, None)) };
    let pinned_length = member.pinned_length().unwrap_or(u64::MAX);
    // Whether a copy has the history that was read. `None` if either digest is unknown.
    let was_read = |copy: &StoredFeed| Some(copy.checkpoint_at(read)?.digest == digest?);
    let read_own_branch = was_read(&own);
    let read_pinned_branch = if member.branch.is_some() { was_read(&source) } else { None };
    let owned_length = match (read_own_branch, read_pinned_branch) {
        // The pinned branch is the one that was read, so all up to the pin stays.
        (_, Some(true)) => pinned_length,
        // Another branch than the pinned one was read, so only what the two share stays.
        (Some(true), Some(false)) => agreement(&own, &source, read.min(pinned_length)).length,
        // The feed's own record was read, and the store knows where that stops counting.
        (Some(true), None) => member.disowned_from().unwrap_or(u64::MAX),
        // The entries came from another copy, of which nothing is left to compare with.
        (_, Some(false)) => 0,
        (Some(false), None) if member.branch.is_none() || read > pinned_length => 0,
        // Not known yet. A later read compares the digests, once the labels have come.
        _ => pinned_length,
    };
    if owned_length >= read {
        return Ok((read, digest));
    }
    let shared = if read_own_branch == Some(true) { own.checkpoint_at(owned_length) } else { None };
    Ok((
        owned_length,
        shared.or_else(|| source.checkpoint_at(owned_length)).map(|checkpoint| checkpoint.digest),
    ))
}

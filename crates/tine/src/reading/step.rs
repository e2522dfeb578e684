//! What a reader is handed for a step, and what comes of one.

use std::ops::Range;

use tine_feed::{FeedId, tree::Digest};
use tine_store::{Reader, StoreError};
use tokio::sync::oneshot;

use super::share::Attribution;
use crate::{Entry, Error, home::Keyring};

pub(crate) struct Context<'a> {
    pub(crate) store: &'a Reader,
    pub(crate) keyring: &'a Keyring,
    /// The driver passes these on to the engine.
    pub(crate) demands: Vec<Demand>,
}

/// Entries of one record, to be fetched until the sender of `wanted` is dropped.
pub(crate) struct Demand {
    pub(crate) record: FeedId,
    pub(crate) range: Range<u64>,
    pub(crate) wanted: oneshot::Receiver<()>,
    /// The reader's last demand, which stands until this one does.
    pub(crate) replaces: Option<oneshot::Sender<()>>,
}

pub(crate) enum Step {
    Entries(Vec<Found>),
    Retraction(Retraction),
    Failed(Error),
    /// Nothing can be given until these entries come, or are given up.
    Needs(Vec<Missing>),
    /// The subject's length must be learned from peers first.
    NeedsHeads,
    /// Nothing can be given until the store changes.
    Nothing,
    End,
}

/// An entry on its way to the app.
pub(crate) struct Found {
    pub(crate) entry: Entry,
    /// For a live reader, the feed's digest with this entry.
    pub(crate) digest: Option<Digest>,
    /// Set if it was read as an identity's.
    pub(super) attribution: Option<Attribution>,
    pub(crate) place: Place,
}

/// How an entry relates to the one that its feed gave before.
pub(crate) enum Place {
    /// It comes later. In a group, these messages in between were missing.
    After(Vec<Range<u64>>),
    /// It is a message that was missing at its turn.
    Late,
}

/// Entries that were given, and that their identity no longer owns.
pub(crate) struct Retraction {
    pub(crate) identity: FeedId,
    pub(crate) feed: FeedId,
    pub(crate) entries: Range<u64>,
    /// That of the entries before them.
    pub(crate) digest: Option<Digest>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Missing {
    pub(crate) feed: FeedId,
    /// The record that would hold it: the feed's own, or that of its pinned branch.
    pub(crate) record: FeedId,
    pub(crate) index: u64,
}

/// The driver's word that an entry is not worth waiting for any longer.
pub(crate) struct GiveUp {
    pub(crate) missing: Missing,
    /// The next entry after it that some peer offers.
    pub(crate) next_offered: Option<u64>,
    pub(crate) error: Error,
}

impl Found {
    /// The entry, unless it no longer counts as its identity's. A fork or a pin may have come while it waited in a buffer.
    pub(crate) fn hand_over(self, store: &Reader) -> Option<Entry> {
        let Self { entry, attribution, .. } = self;
        let Some(record) = store.record_if_unusual(entry.feed) else { return Some(entry) };
        let disputed = record.disputed_from().is_some_and(|from| entry.index >= from);
        attribution.is_none_or(|it| it.holds_for(entry.index, &record)).then_some(Entry { disputed, ..entry })
    }
}

impl Step {
    /// Whether it has failed only since the store is closed for a moment, as after a write to a full disk.
    /// The reader is then where it was, and the step can be tried again.
    pub(crate) fn is_worth_retrying(&self) -> bool {
        matches!(self, Self::Failed(error) if may_pass(error))
    }
}

pub(super) fn may_pass(error: &Error) -> bool {
    matches!(error, Error::Store(StoreError::Io(_)))
}

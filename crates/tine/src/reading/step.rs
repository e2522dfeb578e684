//! The input and the result of one step of a reader.

use std::{ops::Range, time::Duration};

use tine_feed::{FeedId, tree::Digest};
use tine_store::{Reader, StoreError};
use tokio::sync::oneshot;

pub(crate) use super::missing::Missing;
use super::{loans::Loans, view::Attribution};
use crate::{Entry, Error, home::Keyring};

pub(crate) struct Context<'a> {
    pub(crate) store: &'a Reader,
    pub(crate) keyring: &'a Keyring,
    /// The entries that the step wants fetched. The driver passes them on to the engine.
    pub(crate) demands: Vec<Demand>,
    pub(crate) supply: Supply,
    /// If set, the read gives only the entries that were stored within these times since the Unix epoch.
    pub(crate) period: Option<Range<Duration>>,
}

/// How a reader gets the entries that are not held.
#[derive(Default)]
pub(crate) enum Supply {
    /// They are fetched and stored.
    #[default]
    Store,
    /// Those that were cleared are only borrowed, and the others are stored.
    Borrow(Loans),
    /// The reader does without them.
    Nothing,
}

impl<'a> Context<'a> {
    pub(crate) fn new(store: &'a Reader, keyring: &'a Keyring, supply: Supply) -> Self {
        Self { store, keyring, demands: Vec::new(), supply, period: None }
    }
}

/// Entries of one record, to be fetched until the sender of `wanted` is dropped.
pub(crate) struct Demand {
    pub(crate) record: FeedId,
    pub(crate) range: Range<u64>,
    pub(crate) wanted: oneshot::Receiver<()>,
    /// The reader's previous demand. It is dropped only after this one has been sent, so that fetching goes on.
    pub(crate) replaces: Option<oneshot::Sender<()>>,
}

pub(crate) enum Step {
    Entries(Vec<Found>),
    Retraction(Retraction),
    Failed(Error),
    /// Nothing can be given until these entries come, or are given up.
    Needs(Vec<Missing>),
    /// The length of the feed or identity must be learned from peers first.
    NeedsHeads,
    /// Nothing can be given until the store changes.
    Nothing,
    End,
}

/// An entry on its way to the app.
pub(crate) struct Found {
    pub(crate) entry: Entry,
    /// For a live reader, the feed's digest up to and including this entry.
    pub(crate) digest: Option<Digest>,
    /// Set if the entry was read through an identity.
    pub(super) attribution: Option<Attribution>,
    pub(crate) place: Place,
}

/// How an entry relates to the previous entry that was given from its feed.
pub(crate) enum Place {
    /// The entry has a higher index. In a group, the ranges are the messages in between that were missing.
    After(Vec<Range<u64>>),
    /// The entry is a message that was skipped as missing, and has arrived since.
    Late,
}

/// Entries that were given, and that their identity no longer owns.
pub(crate) struct Retraction {
    pub(crate) identity: FeedId,
    pub(crate) feed: FeedId,
    pub(crate) entries: Range<u64>,
    /// The digest of the entries before the retracted ones.
    pub(crate) digest: Option<Digest>,
}

/// The driver's decision that an entry is not worth waiting for any longer.
pub(crate) struct GiveUp {
    pub(crate) missing: Missing,
    /// The first entry after the missing one that some peer offers.
    pub(crate) next_offered: Option<u64>,
    pub(crate) error: Error,
}

impl Found {
    /// The entry, unless it no longer counts as its identity's. A fork or a pin may have come while it waited in a buffer.
    pub(crate) fn hand_over(self, store: &Reader) -> Option<Entry> {
        let Self { entry, attribution, .. } = self;
        let Some(record) = store.record_if_unusual(entry.feed) else { return Some(entry) };
        let disputed = record.disputed_from().is_some_and(|from| entry.index >= from);
        let still_counts = attribution.is_none_or(|attribution| attribution.holds_for(entry.index, &record));
        if still_counts { Some(Entry { disputed, ..entry }) } else { None }
    }
}

impl Step {
    /// Whether the step failed only because the store is closed for a moment, as after a write to a full disk.
    /// The reader has not moved, so the step can be tried again.
    pub(crate) fn is_worth_retrying(&self) -> bool {
        matches!(self, Self::Failed(error) if is_transient(error))
    }
}

pub(super) fn is_transient(error: &Error) -> bool {
    matches!(error, Error::Store(StoreError::Io(_)))
}

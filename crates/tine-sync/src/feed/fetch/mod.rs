//! Getting entries: which ones we want, whom to ask, and whether the quotas have room for what comes.

mod eviction;
mod parts;
mod pinned;
mod receive;
mod requests;
mod room;
mod runs;
mod share;
mod wants;

use std::{collections::BTreeMap, ops::Range};

use tine_proto::Indices;
use tine_store::{FileOp, LogOp, Mode, Record};

use self::eviction::Oversized;
pub(crate) use self::share::can_evict_before;
use super::history::History;
use crate::{DemandId, Time, context::Context, purpose::AskedEntries};

#[derive(Default, PartialEq)]
pub(super) struct Fetcher {
    demands: BTreeMap<DemandId, Demand>,
    /// Entries that some peer is expected to send.
    requested: Indices,
    /// Entries that some peer is sending in parts, as of the last round of requests.
    in_parts: Indices,
    /// Entries that are verified and on their way to disk.
    arriving: Indices,
    /// Entries that are about to be dropped to make room.
    evicting: Indices,
    oversized: Oversized,
    yielded: Option<Yielded>,
    yielded_to_file: Option<YieldedToFile>,
    /// The mean size of the entries last received.
    pub(super) entry_size: Option<u64>,
}

/// The entries that one reader wants.
#[derive(PartialEq)]
struct Demand {
    /// The first entry that was demanded. The reader may not yet have read the entries from here to `left`.
    first: u64,
    /// The rest of the demand, from the first entry that is still missing.
    left: Range<u64>,
}

/// The start of a tail, dropped to make room for another tail. It is not fetched again before `until`.
#[derive(Clone, Copy, PartialEq)]
struct Yielded {
    below: u64,
    until: Time,
}

/// The start of a tail, dropped to make room for one of its files.
#[derive(Clone, Copy, PartialEq)]
struct YieldedToFile {
    below: u64,
    /// The size of the newest entry that was dropped, which is the first to come back.
    last_size: u64,
    largest_size: u64,
}

impl Fetcher {
    /// A fetcher that knows which of the wanted entries did not fit before.
    pub(super) fn new(history: &History) -> Self {
        let oversized = Oversized::stored(history.record().log.oversized.clone());
        let mut fetcher = Self { oversized, ..Self::default() };
        fetcher.forget_met_demands(history);
        fetcher
    }

    /// The operation that stores the sizes of the entries that did not fit, if any is new.
    pub(super) fn take_unsaved_sizes(&mut self) -> Option<LogOp> {
        self.oversized.take_unsaved().map(LogOp::Oversized)
    }

    /// An idle fetcher that expects entries of this size.
    pub(super) fn expecting(entry_size: Option<u64>) -> Self {
        Self { entry_size, ..Self::default() }
    }

    /// Stops counting on a request, because it was answered or is overdue.
    pub(super) fn stop_awaiting(&mut self, asked: &AskedEntries) {
        if !asked.is_for_later_part() {
            self.requested.remove(asked.range.clone());
        }
    }

    /// Clears a file once more if it has been cleared while chunks that no reader wants were on their way to disk.
    pub(super) fn undo_late_chunks(&self, cx: &mut Context, old: &Record, new: &Record) {
        let is_cleared = new.attachment().is_some_and(|attachment| attachment.is_cleared);
        if is_cleared && old.mode == Mode::Full && !self.arriving.is_empty() && !self.has_waiting_reader() {
            cx.writes.push(new.id, FileOp::ClearFile);
        }
    }

    /// Nothing more is on its way to disk.
    pub(super) fn note_written(&mut self) {
        self.arriving = Indices::new();
        self.evicting = Indices::new();
    }
}

//! Asking a host whether it holds something, and its answer.

use std::ops::Range;

use tine_feed::FeedId;
use tine_proto::{HeldPart, HostHolding, Indices, MAX_PART_RUNS};
use tine_store::{Reader, Record, StoredFeed};

use crate::{Error, lookup::Lookup, reading::FeedView};

/// Some of what a client holds, which its hosts must hold too.
#[derive(Clone)]
pub(crate) struct Part {
    /// The client's record that has it.
    pub(crate) source: FeedId,
    pub(crate) held: HeldPart,
}

/// What this node holds of a feed. Of an identity, that is the last entries of its root and its roster, and the entries
/// of its members that count.
pub(crate) fn parts_of(store: &Reader, id: FeedId) -> Result<Vec<Part>, Error> {
    let record = store.require_record(id)?;
    let Some(identity) = record.identity() else { return Ok(held_parts(store, &record, 0..u64::MAX)) };
    let mut parts = Vec::new();
    for directory in
        identity.roster.and_then(|roster| store.record(roster)).into_iter().chain([record.clone()])
    {
        parts.extend(held_parts(store, &directory, directory.length().saturating_sub(1)..u64::MAX));
    }
    for &member in &identity.members {
        let FeedView { stored, length, readable, .. } = FeedView::of(store, member, Some(id))?;
        let mut of_member = held_parts(store, stored.record(), 0..length.min(readable));
        // A host takes no head past a pin, so the branch is named by the entries that count.
        if let Some(pinned) = stored.checkpoint_at(length) {
            of_member.iter_mut().for_each(|part| part.held.branch = pinned);
        }
        parts.extend(of_member);
    }
    Ok(parts)
}

/// The entries in `range` that `record` holds, and its whole files among them, in parts that each fit a query.
fn held_parts(store: &Reader, record: &Record, range: Range<u64>) -> Vec<Part> {
    let (feed, clip) =
        (record.author(), |run: &Range<u64>| run.start.max(range.start)..run.end.min(range.end));
    let entries: Vec<Range<u64>> = record.log.held.iter().map(clip).filter(|run| !run.is_empty()).collect();
    let mut files = store.files(feed, range.clone());
    files.retain(|file| {
        record.log.held.contains(&file.index) && store.record(file.id).is_some_and(|it| it.is_whole_file())
    });
    // Neighbouring files share a run, even if entries without a file lie between them.
    let mut with_files: Indices = entries.iter().cloned().collect();
    for file in store.files(feed, range.clone()).into_iter().filter(|file| files.binary_search(file).is_err())
    {
        with_files.remove(file.index..file.index + 1);
    }
    let with_files: Vec<Range<u64>> =
        if files.is_empty() { Vec::new() } else { with_files.into_iter().collect() };
    let part = |entries: &[Range<u64>], files: &[Range<u64>]| {
        let [entries, files] = [entries, files].map(|runs| runs.iter().cloned().collect());
        Part { source: record.id, held: HeldPart { feed, branch: record.checkpoint(), entries, files } }
    };
    let of_entries = entries.chunks(MAX_PART_RUNS).map(|runs| part(runs, &[]));
    of_entries.chain(with_files.chunks(MAX_PART_RUNS).map(|runs| part(runs, runs))).collect()
}

/// Whether this host holds `part`, and the record that it is waiting for if it does not. That is for the caller to find
/// out whether a quota is in the way.
pub(crate) fn holding(store: &Reader, part: &HeldPart) -> (HostHolding, Option<FeedId>) {
    let Some(own) = store.record(part.feed) else { return (HostHolding::NotYet, None) };
    let is_on_branch = |stored: &StoredFeed| match stored.checkpoint_at(part.branch.length) {
        Some(checkpoint) => checkpoint == part.branch,
        // The labels may have gone with old entries. Without a fork, there is only one branch.
        None => own.fork().is_none() && stored.record().length() >= part.branch.length,
    };
    let Some(stored) = own.sources().filter_map(|source| store.feed(source)).find(is_on_branch) else {
        let may_get_branch = own.fork().is_none() || !own.claims().is_empty();
        return if may_get_branch {
            (HostHolding::NotYet, Some(own.id))
        } else {
            (HostHolding::Forked, None)
        };
    };
    let record = stored.record();
    let mut missing = part.entries.iter().flat_map(|run| record.log.held.gaps(run));
    // What was dropped for its age counts as held only while there is a limit on age.
    let first_owed =
        |gap: &Range<u64>| if record.keep.is_some() { record.expired_until(gap.start) } else { gap.start };
    if let Some(gap) = missing.find(|gap| first_owed(gap) < gap.end) {
        let is_cleared = record.log.cleared.contains(&first_owed(&gap));
        return if is_cleared {
            (HostHolding::Cleared, None)
        } else {
            (HostHolding::NotYet, Some(record.id))
        };
    }
    if !part.files.is_empty() && record.unsearched().is_some() {
        return (HostHolding::NotYet, None);
    }
    let files = part.files.iter().flat_map(|run| store.files(part.feed, run.clone()));
    let of_branch = files.filter(|&file| own.fork().is_none() || stored.attaches(file));
    match of_branch.filter_map(|file| store.record(file.id)).find(|file| !file.is_whole_file()) {
        Some(file) if file.is_cleared_file() => (HostHolding::Cleared, None),
        Some(file) => (HostHolding::NotYet, Some(file.id)),
        None => (HostHolding::All, None),
    }
}

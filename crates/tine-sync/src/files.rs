//! Asking peers about files, and finding room for them.
//!
//! A file is replicated as a feed is, but it is offered only while we look for it, and only to the peers that
//! share its feed. So files that are at rest cost no traffic.

use std::sync::Arc;

use tine_feed::{CHUNK_SIZE, FeedId};
use tine_store::{Budget, FileOp, KnownFile, Record};

use crate::{
    Pause, SessionId,
    context::Context,
    feed::can_evict_before,
    feeds::{Feeds, Slot},
    session::Outgoing,
};

/// Offers a file to the peers that share its feed but not yet the file. Does nothing if `id` is not a file.
pub(crate) fn offer(cx: &mut Context, feeds: &Feeds, id: FeedId) {
    let Some(file) = feeds.get(id).filter(|slot| slot.is_file()) else { return };
    let feed = file.record().as_file().and_then(|file| feeds.get(file.feed));
    for session in feed.map(Slot::sessions).unwrap_or_default() {
        if !file.is_shared_with(session) {
            cx.enqueue(session, Outgoing::Offer(id));
        }
    }
}

/// Offers the wanted files of `feed` to a peer that has just begun to share that feed.
pub(crate) fn offer_wanted(cx: &mut Context, feeds: &Feeds, feed: FeedId, session: SessionId) {
    for (id, file) in feeds.wanted_files(feed) {
        if !file.is_shared_with(session) {
            cx.enqueue(session, Outgoing::Offer(id));
        }
    }
}

/// Whether some file of `feed` is wanted, and no connected peer has what comes next of it.
pub(crate) fn lack_useful_peer(feeds: &Feeds, feed: FeedId) -> bool {
    feeds.wanted_files(feed).any(|(_, file)| file.summary().lacks_entries && !file.summary().has_useful_peer)
}

/// The quota that keeps out some file of `feed`, if any does. Files of entries before a tail do not count.
pub(crate) fn paused_by(cx: &Context, feeds: &Feeds, feed: FeedId) -> Option<Pause> {
    let tail = cx.store.record(feed).filter(|record| record.keeps_tail());
    let tail_start = tail.map_or(0, |record| record.wanted(record.length()).start);
    let under_quota =
        feeds.wanted_files(feed).take_while(|(_, file)| cx.ledger.room(&file.record()).is_some());
    let mut from_tail_on =
        under_quota.filter(|(_, slot)| slot.record().as_file().is_some_and(|file| file.index >= tail_start));
    from_tail_on.find_map(|(_, file)| file.report(cx).paused)
}

/// The next thing that a tail drops to make room for a file.
enum Oldest {
    /// The feed's entries below this index, which lie before the tail, with their files.
    Entries(FeedId, u64),
    /// The chunks of a file whose entry is in the tail.
    File(FeedId),
}

/// Drops the oldest part of a tail to make room for the file `blocked`, which is tried again after that commit. Only
/// one file is dropped at a time. If no room can be made, `blocked` is marked as paused.
pub(crate) fn make_room_in_tail(cx: &mut Context, feeds: &mut Feeds, blocked: FeedId) {
    if !cx.ledger.is_making_room_for_files() {
        match cx.store.record(blocked).and_then(|file| oldest_to_drop_for(cx, &file)) {
            Some(Oldest::Entries(id, end)) => {
                if let Some(feed) = feeds.wake(id) {
                    feed.evict_before(cx, end);
                    cx.ledger.note_yielding_to_file(id);
                }
            }
            Some(Oldest::File(file)) => {
                cx.writes.push(file, FileOp::ClearFile);
                cx.ledger.note_yielding_to_file(file);
            }
            None => {}
        }
    }
    // Wake readers only when the pause begins. A woken reader asks again, so waking it each time would loop.
    let is_paused = !cx.ledger.is_making_room_for_files();
    if cx.ledger.set_paused(blocked, is_paused) && is_paused {
        cx.wake_waiters(blocked);
    }
}

/// Whether a file that is blocked now is about to get room.
pub(crate) fn may_get_room(cx: &Context, file: &Record) -> bool {
    file.is_file() && (cx.ledger.is_making_room_for_files() || oldest_to_drop_for(cx, file).is_some())
}

/// What is dropped next for `file`, if its feed keeps a tail and dropping could make enough room. What lies before a
/// tail goes first: before its own, and then before those of the members that share its quota. The older files in its
/// own tail go last.
fn oldest_to_drop_for(cx: &Context, file: &Record) -> Option<Oldest> {
    let KnownFile { feed, index, .. } = file.as_file()?;
    let tail = cx.store.record(feed).filter(|record| record.keeps_tail())?;
    let older = files_with_room(cx, feed, index);
    let mut room =
        older.iter().fold(cx.ledger.room_for_whole_file(file)?.bytes, |sum, it| sum.saturating_add(it.1));
    let mut oldest = None;
    let others = members_beside(cx, &tail).into_iter().map(|member| (member, u64::MAX));
    for (record, limit) in [(tail, index)].into_iter().chain(others) {
        let before_tail = record.wanted(record.length()).start.min(limit);
        let files = files_with_room(cx, record.id, before_tail);
        let end = files.first().map_or(before_tail, |(first, _)| first.index + 1);
        if can_evict_before(cx, &record, end) {
            oldest.get_or_insert(Oldest::Entries(record.id, end));
            // The feed's own older files are counted already.
            let of_files: u64 = files.iter().filter(|(it, _)| it.feed != feed).map(|(_, taken)| taken).sum();
            room = room.saturating_add(record.log.bytes).saturating_add(of_files);
        }
    }
    // The last chunk may be tiny, so it is not counted.
    let whole_chunks = (file.log.head?.length() - file.held_count()).saturating_sub(1);
    if room <= whole_chunks.saturating_mul(CHUNK_SIZE as u64) {
        return None;
    }
    oldest.or_else(|| older.first().map(|(first, _)| Oldest::File(first.id)))
}

/// The files of the entries below `end` that take up room, each with how much.
fn files_with_room(cx: &Context, feed: FeedId, end: u64) -> Vec<(KnownFile, u64)> {
    let files = cx.store.files(feed, 0..end).into_iter();
    files.map(|file| (file, cx.ledger.taken_by_file(file.id))).filter(|(_, taken)| *taken > 0).collect()
}

/// The other tails that share an identity's quota with `tail`.
fn members_beside(cx: &Context, tail: &Record) -> Vec<Arc<Record>> {
    let Budget::Identity(identity) = tail.budget() else { return Vec::new() };
    let Some(identity) = cx.store.record(identity).and_then(|root| root.identity().cloned()) else {
        return Vec::new();
    };
    let others = identity.members.iter().filter(|&&member| member != tail.id);
    let records = others.filter_map(|&member| cx.store.record(member));
    records
        .filter(|record| record.followed && record.keeps_tail() && record.budget() == tail.budget())
        .collect()
}

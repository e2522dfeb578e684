//! Asking peers about files, and finding room for them.
//!
//! A file is replicated as a feed is, but it is offered only while we look for it, and only to the peers that
//! share its feed. So files that are at rest cost no traffic.

use std::sync::Arc;

use tine_feed::{CHUNK_SIZE, FeedId};
use tine_store::{Budget, FileOp, KnownFile, Mode, Record};

use crate::{
    Pause, Quota, SessionId,
    context::Context,
    feed::can_evict_before,
    feeds::{Feeds, Slot},
    session::Outgoing,
};

/// How many bytes of a tail's entries are read, at most, to learn whether dropping them makes room for a file.
const MOST_TO_COUNT: u64 = 64 << 20;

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
    /// About so many bytes of the oldest entries within the tail, all before the entry of this file.
    StartOfTail(KnownFile, u64),
}

/// Drops the oldest part of a tail to make room for the file `blocked`, which is tried again after that commit. Only
/// one file is dropped at a time. If no room can be made, `blocked` is marked as paused. `last_chunk` is the size of
/// its last chunk, if that is known.
pub(crate) fn make_room_in_tail(
    cx: &mut Context,
    feeds: &mut Feeds,
    blocked: FeedId,
    last_chunk: Option<u64>,
) {
    if !cx.ledger.is_making_room_for_files() {
        match cx.store.record(blocked).and_then(|file| oldest_to_drop_for(cx, &file, last_chunk)) {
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
            Some(Oldest::StartOfTail(file, bytes)) => {
                let feed = feeds.wake(file.feed);
                if feed.is_some_and(|feed| feed.yield_to_file(cx, file.index, bytes)) {
                    cx.ledger.note_yielding_to_file(file.feed);
                }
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

/// Whether a file that is blocked now is about to get room. One that has been marked as paused is not, whatever could
/// be dropped by now, since it is tried again only when a quota gains room.
pub(crate) fn may_get_room(cx: &Context, file: &Record, last_chunk: Option<u64>) -> bool {
    let will_try = || !cx.ledger.is_paused(file.id) && oldest_to_drop_for(cx, file, last_chunk).is_some();
    file.is_file() && (cx.ledger.is_making_room_for_files() || will_try())
}

/// What is dropped next for `file`, if its feed keeps a tail and dropping could make enough room. What lies before a
/// tail goes first: before its own, and then before the others that share its quota. The older files in its own tail go
/// next. Last go the older entries in that tail, and those only for its newest file.
fn oldest_to_drop_for(cx: &Context, file: &Record, last_chunk: Option<u64>) -> Option<Oldest> {
    let known @ KnownFile { feed, index, .. } = file.as_file()?;
    let tail = cx.store.record(feed).filter(|record| record.keeps_tail())?;
    let room = cx.ledger.room_for_whole_file(file)?;
    let size = least_size(file.log.head?.length() - file.held_count(), last_chunk);
    let lacking =
        size.saturating_add(cx.ledger.used_beyond_room_for_files(&tail)).saturating_sub(room.bytes).max(1);

    let older = files_with_room(cx, feed, index);
    let of_older = older.iter().fold(0, |sum: u64, (_, taken)| sum.saturating_add(*taken));
    let is_newest = file.mode == Mode::Full && cx.store.files(feed, index + 1..u64::MAX).is_empty();
    // The most that could be freed. Entries within the tails count too, since leaving them out takes reading them.
    let (mut can_free, mut before_a_tail) = (of_older.saturating_add(tail.log.bytes), None);
    let others = tails_beside(cx, &tail, room.quota).map(|other| (other, u64::MAX));
    for (record, limit) in [(tail.clone(), index)].into_iter().chain(others) {
        let before_tail = record.wanted(record.length()).start.min(limit);
        let files = files_with_room(cx, record.id, before_tail);
        let end = files.first().map_or(before_tail, |(first, _)| first.index + 1);
        if can_evict_before(cx, &record, end, 1) {
            before_a_tail.get_or_insert(Oldest::Entries(record.id, end));
            if record.id != feed {
                let of_files: u64 = files.iter().map(|(_, taken)| taken).sum();
                can_free = can_free.saturating_add(record.log.bytes).saturating_add(of_files);
            }
        }
        if before_a_tail.is_some() && can_free >= lacking {
            return before_a_tail;
        }
    }
    // What lies within the tail goes only if that is sure to be enough.
    let to_count = lacking.min(of_older.saturating_add(MOST_TO_COUNT));
    let is_enough = of_older >= lacking
        || is_newest && can_free >= lacking && can_evict_before(cx, &tail, index, to_count);
    let oldest =
        older.first().map_or(Oldest::StartOfTail(known, lacking), |(first, _)| Oldest::File(first.id));
    is_enough.then_some(oldest)
}

/// The least that the `missing` chunks of a file take. The last may be tiny, so it counts only once it has been seen.
pub(crate) fn least_size(missing: u64, last_chunk: Option<u64>) -> u64 {
    let Some(whole_chunks) = missing.checked_sub(1) else { return 0 };
    whole_chunks.saturating_mul(CHUNK_SIZE as u64).saturating_add(last_chunk.unwrap_or(1))
}

/// The files of the entries below `end` that take up room, each with how much.
fn files_with_room(cx: &Context, feed: FeedId, end: u64) -> Vec<(KnownFile, u64)> {
    let files = cx.store.files(feed, 0..end).into_iter();
    files.map(|file| (file, cx.ledger.taken_by_file(file.id))).filter(|(_, taken)| *taken > 0).collect()
}

/// The other tails that share `quota` with `tail`.
fn tails_beside<'a>(
    cx: &'a Context,
    tail: &Record,
    quota: Quota,
) -> impl Iterator<Item = Arc<Record>> + use<'a> {
    let (id, budget, is_of_store) = (tail.id, tail.budget(), matches!(quota, Quota::Store(_)));
    let sharers: Vec<FeedId> = match budget {
        _ if is_of_store => cx.ledger.tails().collect(),
        Budget::Identity(identity) => {
            let members = |root: Arc<Record>| Some(root.identity()?.members.clone());
            cx.store.record(identity).and_then(members).unwrap_or_default()
        }
        Budget::Feed | Budget::Directory => Vec::new(),
    };
    let others =
        sharers.into_iter().filter(move |&other| other != id).filter_map(|other| cx.store.record(other));
    others.filter(move |other| {
        other.followed && other.keeps_tail() && (is_of_store || other.budget() == budget)
    })
}

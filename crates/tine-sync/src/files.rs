//! Asking peers about files, and finding room for them.
//!
//! A file is replicated as a feed is, but it is offered only while we look for it, and only to the peers that
//! share its feed. So files that are at rest cost no traffic.

use tine_feed::{CHUNK_SIZE, FeedId};
use tine_store::{FileOp, KnownFile, Record};

use crate::{
    Pause, SessionId,
    context::Context,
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
    for (id, file) in wanted(cx, feeds, feed) {
        if !file.is_shared_with(session) {
            cx.enqueue(session, Outgoing::Offer(id));
        }
    }
}

/// Whether some file of `feed` is wanted, and no connected peer has what comes next of it.
pub(crate) fn lack_useful_peer(cx: &Context, feeds: &Feeds, feed: FeedId) -> bool {
    wanted(cx, feeds, feed).any(|(_, file)| file.summary().lacks_entries && !file.summary().has_useful_peer)
}

/// The quota that keeps out some file of `feed`, if any does. Files of entries before a tail do not count.
pub(crate) fn paused_by(cx: &Context, feeds: &Feeds, feed: FeedId) -> Option<Pause> {
    let tail = cx.store.record(feed).filter(|record| record.keeps_tail());
    let tail_start = tail.map_or(0, |record| record.wanted(record.length()).start);
    let under_quota =
        wanted(cx, feeds, feed).take_while(|(_, file)| cx.ledger.room(&file.record()).is_some());
    let mut from_tail_on =
        under_quota.filter(|(_, slot)| slot.record().as_file().is_some_and(|file| file.index >= tail_start));
    from_tail_on.find_map(|(_, file)| file.report(cx).paused)
}

/// Clears the oldest file of a tail to make room for the file `blocked`, which is tried again after that commit. Only
/// one file is cleared at a time. If no room can be made, `blocked` is marked as paused.
pub(crate) fn make_room_in_tail(cx: &mut Context, blocked: FeedId) {
    if !cx.ledger.is_making_room_for_files()
        && let Some(oldest) = cx.store.record(blocked).and_then(|file| file_to_clear_for(cx, &file))
    {
        cx.ledger.note_yielding_file(oldest);
        cx.writes.push(oldest, FileOp::ClearFile);
    }
    // Wake readers only when the pause begins. A woken reader asks again, so waking it each time would loop.
    let is_paused = !cx.ledger.is_making_room_for_files();
    if cx.ledger.set_paused(blocked, is_paused) && is_paused {
        cx.wake_waiters(blocked);
    }
}

/// Whether a file that is blocked now is about to get room.
pub(crate) fn may_get_room(cx: &Context, file: &Record) -> bool {
    file.is_file() && (cx.ledger.is_making_room_for_files() || file_to_clear_for(cx, file).is_some())
}

/// The oldest file of the tail that `file` belongs to, if clearing all older files would make enough room for
/// `file`.
fn file_to_clear_for(cx: &Context, file: &Record) -> Option<FeedId> {
    let KnownFile { feed, index, .. } = file.as_file()?;
    if !cx.store.record(feed)?.keeps_tail() {
        return None;
    }
    let older: Vec<(FeedId, u64)> = cx
        .store
        .files(feed, 0..index)
        .into_iter()
        .map(|older| (older.id, cx.ledger.taken_by_file(older.id)))
        .filter(|(_, taken)| *taken > 0)
        .collect();
    let free = cx.ledger.room_for_whole_file(file)?.bytes;
    let room = older.iter().fold(free, |sum, (_, taken)| sum.saturating_add(*taken));
    // The last chunk may be tiny, so it is not counted.
    let whole_chunks = (file.log.head?.length() - file.held_count()).saturating_sub(1);
    let &(oldest, _) = older.first()?;
    (room > whole_chunks.saturating_mul(CHUNK_SIZE as u64)).then_some(oldest)
}

/// The followed files of `feed` that lack their head or some wanted chunks.
fn wanted<'a>(
    cx: &Context,
    feeds: &'a Feeds,
    feed: FeedId,
) -> impl Iterator<Item = (FeedId, &'a Slot)> + use<'a> {
    let files = cx.store.files(feed, 0..u64::MAX).into_iter();
    let followed = files.filter_map(|file| Some((file.id, feeds.get(file.id)?)));
    followed.filter(|(_, file)| file.summary().lacks_entries || !file.summary().has_head)
}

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

/// Offers a file to the peers that share its feed, and have not said that they know the file. For a feed it does nothing.
pub(crate) fn offer(cx: &mut Context, feeds: &Feeds, id: FeedId) {
    let Some(file) = feeds.get(id).filter(|slot| slot.is_file()) else { return };
    let feed = file.record().as_file().and_then(|file| feeds.get(file.feed));
    for session in feed.map(Slot::sessions).unwrap_or_default() {
        if !file.is_shared_with(session) {
            cx.say(session, Outgoing::Offer(id));
        }
    }
}

/// A peer has begun to share `feed`, and may have the files that we look for.
pub(crate) fn offer_wanted(cx: &mut Context, feeds: &Feeds, feed: FeedId, session: SessionId) {
    for (id, file) in wanted(cx, feeds, feed) {
        if !file.is_shared_with(session) {
            cx.say(session, Outgoing::Offer(id));
        }
    }
}

/// Whether some file of `feed` is wanted, and no connected peer has what comes next of it.
pub(crate) fn lack_help(cx: &Context, feeds: &Feeds, feed: FeedId) -> bool {
    wanted(cx, feeds, feed).any(|(_, file)| file.summary().lacks_entries && !file.summary().has_help)
}

/// The quota that keeps out some file of `feed`, if any does.
pub(crate) fn paused_by(cx: &Context, feeds: &Feeds, feed: FeedId) -> Option<Pause> {
    let first =
        cx.store.record(feed).filter(|it| it.keeps_tail()).map_or(0, |it| it.wanted(it.length()).start);
    let limited = wanted(cx, feeds, feed).take_while(|(_, file)| cx.ledger.room(&file.record()).is_some());
    let mut current = limited.filter(|(_, file)| file.record().as_file().is_some_and(|it| it.index >= first));
    current.find_map(|(_, file)| file.report(cx).paused)
}

/// A tail keeps moving: it clears its oldest file for one that is blocked. Once that is on disk, the blocked one is
/// looked at again.
pub(crate) fn make_room_in_tail(cx: &mut Context, blocked: FeedId) {
    if !cx.ledger.is_making_room_for_files()
        && let Some(oldest) = cx.store.record(blocked).and_then(|file| file_to_clear_for(cx, &file))
    {
        cx.ledger.note_yielding_file(oldest);
        cx.writes.push(oldest, FileOp::ClearFile);
    }
    // A reader that is woken asks again, so waking it each time would never end.
    let is_paused = !cx.ledger.is_making_room_for_files();
    if cx.ledger.set_paused(blocked, is_paused) && is_paused {
        cx.wake_waiters(blocked);
    }
}

/// Whether a file that is blocked now is about to get room.
pub(crate) fn may_get_room(cx: &Context, file: &Record) -> bool {
    file.is_file() && (cx.ledger.is_making_room_for_files() || file_to_clear_for(cx, file).is_some())
}

/// The oldest file of a tail, if those before `file` can make enough room for it.
fn file_to_clear_for(cx: &Context, file: &Record) -> Option<FeedId> {
    let is_of_tail = |it: &KnownFile| cx.store.record(it.feed).is_some_and(|feed| feed.keeps_tail());
    let KnownFile { feed, index, .. } = file.as_file().filter(is_of_tail)?;
    let older = cx.store.files(feed, 0..index).into_iter().map(|it| (it.id, cx.ledger.taken_by_file(it.id)));
    let older: Vec<(FeedId, u64)> = older.filter(|(_, taken)| *taken > 0).collect();
    let room =
        older.iter().fold(cx.ledger.room_for_whole_file(file)?.bytes, |sum, it| sum.saturating_add(it.1));
    // The last chunk may be next to nothing.
    let whole_chunks = (file.log.head?.length() - file.held_count()).saturating_sub(1);
    older.first().map(|it| it.0).filter(|_| room > whole_chunks.saturating_mul(CHUNK_SIZE as u64))
}

fn wanted<'a>(
    cx: &Context,
    feeds: &'a Feeds,
    feed: FeedId,
) -> impl Iterator<Item = (FeedId, &'a Slot)> + use<'a> {
    let files = cx.store.files(feed, 0..u64::MAX).into_iter();
    let followed = files.filter_map(|file| Some((file.id, feeds.get(file.id)?)));
    followed.filter(|(_, file)| file.summary().lacks_entries || !file.summary().has_head)
}

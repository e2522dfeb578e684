//! Asking peers about files.
//!
//! A file is replicated as a feed is, but it is offered only while we look for it, and only to the peers that
//! share its feed. So files that are at rest cost no traffic.

use tine_feed::FeedId;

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
    let mut limited =
        wanted(cx, feeds, feed).take_while(|(_, file)| cx.ledger.room(&file.record()).is_some());
    limited.find_map(|(_, file)| file.report(cx).paused)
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

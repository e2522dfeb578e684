//! Getting each new entry from one peer, however many peers have it.
//!
//! At first every peer pushes what is new. The peer that brings it first becomes the feed's *source*, and those that
//! bring it later are asked for less. A few are *spares*, which tell only their heads, so that a source that fails
//! costs one round trip. The others are *muted*, and tell nothing until they are polled. This is the idea of Plumtree
//! (Leitão, Pereira and Rodrigues, 2007), with gossip as the last resort.
//!
//! An author heeds none of this, since nobody can have its entries sooner. And it asks it of nobody, since it needs
//! every confirmation.

use tine_feed::FeedId;
use tine_proto::{Interest, Message, Shard};
use tine_store::Record;

use super::{remote::Remote, remotes::Remotes};
use crate::{SessionId, context::Context};

const SPARES: usize = 2;

pub(super) fn has_source(remotes: &Remotes) -> bool {
    remotes.values().any(|remote| remote.interests.is_source)
}

/// Makes the peer that has brought a new entry first the source.
pub(super) fn note_first(cx: &mut Context, feed: FeedId, remotes: &mut Remotes, first: SessionId) {
    for (session, remote) in remotes.iter_mut() {
        remote.interests.is_source = session == first;
        if session == first {
            ask_for(cx, feed, (session, remote), Interest::Entries);
        }
    }
}

/// Asks less of a peer that has brought what the source had brought already. The earliest such peers are the spares.
pub(super) fn note_late(cx: &mut Context, feed: FeedId, remotes: &mut Remotes, late: SessionId) {
    let Some(length) = remotes.get(late).filter(|remote| !remote.interests.is_source).map(Remote::length)
    else {
        return;
    };
    if !has_source(remotes) {
        return;
    }
    let is_earlier_spare = |&(session, remote): &(SessionId, &Remote)| {
        session != late && remote.interests.ours == Interest::Heads && remote.length() >= length
    };
    let has_enough_spares = remotes.iter().filter(is_earlier_spare).count() >= SPARES;
    if let Some(remote) = remotes.get_mut(late).filter(|remote| remote.interests.ours != Interest::Nothing) {
        ask_for(
            cx,
            feed,
            (late, remote),
            if has_enough_spares { Interest::Nothing } else { Interest::Heads },
        );
    }
}

/// In a group, the roster names the node of each feed's author. If that node is connected, it is the source from the
/// start, so that not even the first message comes from everybody. Call this when a peer begins to share the feed.
pub(super) fn prefer_author(cx: &mut Context, record: &Record, remotes: &mut Remotes) {
    let node =
        record.claims().iter().find_map(|claim| claim.membership().filter(|it| it.is_reader())?.row.node());
    let Some((author, _)) = remotes.iter().rfind(|&(session, _)| node.is_some() && cx.peer(session) == node)
    else {
        return;
    };
    note_first(cx, record.id, remotes, author);
    let mut spares = 0;
    for (session, remote) in remotes.iter_mut().filter(|(session, _)| *session != author) {
        if remote.interests.ours != Interest::Nothing {
            ask_for(
                cx,
                record.id,
                (session, remote),
                if spares < SPARES { Interest::Heads } else { Interest::Nothing },
            );
            spares += 1;
        }
    }
}

/// Gives up the source, and asks more of every other peer, until the next entry shows which of them is first.
pub(super) fn ask_everybody(cx: &mut Context, feed: FeedId, remotes: &mut Remotes) {
    for (session, remote) in remotes.iter_mut() {
        remote.interests.is_source = false;
        let more =
            if remote.interests.ours == Interest::Nothing { Interest::Heads } else { Interest::Entries };
        ask_for(cx, feed, (session, remote), more);
    }
}

/// A peer that offers the feed again has forgotten what both of us wanted.
pub(super) fn start_over(cx: &mut Context, feed: FeedId, session: SessionId, remote: &mut Remote) {
    remote.interests.theirs = Interest::Entries;
    if remote.interests.ours != Interest::Entries {
        cx.send(session, Message::Interest(feed, remote.interests.ours));
    }
}

/// Whether a peer need not be told that we have grown to `record`. A peer that has muted us is told all the same if it
/// is our source, if it has shown us this head and may be waiting for us to have it, or if gossip does not reach it.
/// Gossip is what shows a fork between two peers that say nothing to each other.
pub(super) fn may_withhold(cx: &Context, record: &Record, session: SessionId, remote: &Remote) -> bool {
    let shares_gossip =
        cx.is_in_shards && cx.sessions.get(&session).is_some_and(|it| it.relays(Shard::of(record.id)));
    remote.interests.theirs == Interest::Nothing
        && !record.is_own()
        && !remote.interests.is_source
        && remote.length() < record.length()
        && shares_gossip
}

fn ask_for(cx: &mut Context, feed: FeedId, (session, remote): (SessionId, &mut Remote), interest: Interest) {
    if std::mem::replace(&mut remote.interests.ours, interest) != interest {
        cx.send(session, Message::Interest(feed, interest));
    }
}

//! Reconnecting without naming every feed again.
//!
//! The dialler sends a hash of the `Have`s that it expects the peer to share, for each shard. The peer
//! hashes its own. Where the two agree, each knows what the other would have said. Memory only guides
//! the guess: both hash what they hold now, so a peer that lost its data is simply offered every feed.
//!
//! These hashes are the *fingerprints*. A *barrier* in the send queue holds back all that follows it until an answer
//! has come.

mod guess;

use rand::RngExt;
use tine_feed::FeedId;
use tine_proto::{Fingerprints, Message, Reply, Request, Shard, Shards, WatchRequest};

use self::guess::{Guess, MIN_FEEDS};
use crate::{
    Offence, SessionId,
    context::Context,
    feed::have_of,
    feeds::Feeds,
    session::{Asker, Outgoing},
};

/// Queues the first messages of a session that we dialled: an offer of each feed, except that fingerprints stand for
/// the feeds that the peer is guessed to share, if there are enough of those.
///
/// If the peer was our watcher, `watch` asks it to continue. Such a peer knows our feeds, and its answer says which
/// of the others to offer.
pub(crate) fn greet(cx: &mut Context, feeds: &Feeds, id: SessionId, watch: Option<WatchRequest>) {
    let Some(session) = cx.sessions.get_mut(&id) else { return };
    let guess = guess::of_dialler(feeds, session.peer, watch.is_some());
    let is_guessed = |feed: &FeedId| guess.binary_search_by_key(feed, |it| it.0).is_ok();
    let sends_fingerprints = guess.len() >= MIN_FEEDS;
    if sends_fingerprints {
        let fingerprints = fingerprint(cx.rng.random(), &guess);
        session.ask(Request::Resume(fingerprints), Asker::Resumption(guess.clone()), cx.now);
    }
    let followed = feeds.iter().map(|(feed, _)| feed);
    if let Some(watch) = watch {
        for feed in followed.filter(|feed| !sends_fingerprints && is_guessed(feed)) {
            session.enqueue(Outgoing::Offer(feed));
        }
        session.ask(Request::Watch(watch), Asker::Watch { is_greeting: true }, cx.now);
        // One barrier for each answer that the queue must wait for.
        session.enqueue(Outgoing::AwaitResumption);
        if sends_fingerprints {
            session.enqueue(Outgoing::AwaitResumption);
        }
        return;
    }
    if sends_fingerprints {
        session.enqueue(Outgoing::AwaitResumption);
    }
    for feed in followed.filter(|feed| !sends_fingerprints || !is_guessed(feed)) {
        session.enqueue(Outgoing::Offer(feed));
    }
}

/// Answers the dialler's fingerprints with the shards in which one of our guesses matches them. The feeds of
/// those shards are then shared, without any `Have`.
pub(crate) fn answer(
    cx: &mut Context,
    feeds: &mut Feeds,
    id: SessionId,
    number: u64,
    theirs: &Fingerprints,
) -> Result<(), Offence> {
    let Some(session) = cx.sessions.get_mut(&id) else { return Ok(()) };
    // Answering takes a pass over every feed, so a peer may ask only once.
    if std::mem::replace(&mut session.has_resumed, true) {
        return Err(Offence::Flood);
    }
    let mut agreed = Guess::new();
    let mut shards = Shards::default();
    for guess in guess::of_listener(feeds, session.peer) {
        let matching_shards = fingerprint(theirs.salt, &guess).same_as(theirs);
        let is_newly_matched = |shard: Shard| matching_shards.contains(shard) && !shards.contains(shard);
        agreed.extend(guess.into_iter().filter(|(feed, _)| is_newly_matched(Shard::of(*feed))));
        shards = agreed.iter().map(|(feed, _)| Shard::of(*feed)).collect();
    }
    session.send(Message::Reply(number, Reply::Resumed(shards)));
    assume_haves(cx, feeds, id, agreed)
}

/// Takes the peer's answer to our fingerprints. Guessed feeds in the shards that did not match are offered after all,
/// and those that we have unfollowed meanwhile are left. A peer that does not know the request has agreed to nothing.
pub(crate) fn finish(
    cx: &mut Context,
    feeds: &mut Feeds,
    id: SessionId,
    guess: Guess,
    reply: Reply,
) -> Result<(), Offence> {
    let Some(session) = cx.sessions.get_mut(&id) else { return Ok(()) };
    let same = if let Reply::Resumed(shards) = reply { shards } else { Shards::default() };
    let (agreed, others): (Guess, Guess) =
        guess.into_iter().partition(|(feed, _)| same.contains(Shard::of(*feed)));
    let unfollowed = agreed.iter().filter(|(feed, _)| feeds.get(*feed).is_none());
    let leaves = unfollowed.map(|(feed, _)| Message::Leave(*feed).into());
    session.resume_with(leaves.chain(others.iter().map(|(feed, _)| Outgoing::Offer(*feed))));
    assume_haves(cx, feeds, id, agreed)
}

fn fingerprint(salt: [u8; 32], guess: &Guess) -> Fingerprints {
    let haves =
        guess.iter().map(|(feed, record)| (*feed, Message::Have(Box::new(have_of(&record.unpack())))));
    Fingerprints::of(salt, haves)
}

/// Acts as if the peer had sent a `Have` equal to ours for each of the `agreed` feeds.
fn assume_haves(cx: &mut Context, feeds: &mut Feeds, id: SessionId, agreed: Guess) -> Result<(), Offence> {
    for (feed, record) in agreed {
        if let Some(feed) = feeds.wake(feed) {
            feed.receive_have(cx, id, have_of(&record.unpack()))?;
            feed.advance(cx);
        }
    }
    Ok(())
}

//! Reconnecting without naming every feed again.
//!
//! The dialler sends a hash of the `Have`s that it expects the peer to share, for each shard. The peer
//! hashes its own. Where the two agree, each knows what the other would have said. Memory only guides
//! the guess: both hash what they hold now, so a peer that lost its data is simply offered every feed.

use std::collections::BTreeMap;

use rand::RngExt;
use tine_feed::{FeedId, PeerId};
use tine_proto::{Fingerprints, Have, Message, Reply, Request, Shard, Shards};

use crate::{
    Offence, SessionId,
    context::Context,
    feed::Feed,
    session::{Asker, Outgoing},
};

/// Fewer feeds are not worth a round trip.
const MIN_FEEDS: usize = 16;

type Feeds = BTreeMap<FeedId, Feed>;

/// Opens a session that we dialled.
pub(crate) fn greet(cx: &mut Context, feeds: &Feeds, id: SessionId) {
    let Some(session) = cx.sessions.get_mut(&id) else { return };
    let [remembered, all] = guesses(feeds, session.peer);
    let mut guess = if remembered.is_empty() { all } else { remembered };
    if guess.len() < MIN_FEEDS {
        guess.clear();
    } else {
        let fingerprints = fingerprint(cx.rng.random(), &guess);
        session.ask(Request::Resume(fingerprints), Asker::Resumption(guess.clone()), cx.now);
        session.say(Outgoing::AwaitResumption);
    }
    let others = feeds.keys().filter(|feed| guess.binary_search_by_key(feed, |have| &have.feed).is_err());
    for &feed in others {
        session.say(Outgoing::Offer(feed));
    }
}

/// Answers the dialler's fingerprints.
pub(crate) fn answer(
    cx: &mut Context,
    feeds: &mut Feeds,
    id: SessionId,
    number: u64,
    theirs: &Fingerprints,
) -> Result<(), Offence> {
    let Some(session) = cx.sessions.get_mut(&id) else { return Ok(()) };
    // It costs us a pass over every feed.
    if std::mem::replace(&mut session.has_resumed, true) {
        return Err(Offence::Flood);
    }
    let mut agreed: BTreeMap<FeedId, Have> = BTreeMap::new();
    for guess in guesses(feeds, session.peer) {
        let same = fingerprint(theirs.salt, &guess).same_as(theirs);
        agreed
            .extend(guess.into_iter().filter(|it| same.contains(Shard::of(it.feed))).map(|it| (it.feed, it)));
    }
    session.send(Message::Reply(number, Reply::Resumed(agreed.keys().copied().map(Shard::of).collect())));
    take_as_said(cx, feeds, id, agreed.into_values())
}

/// Takes the peer's answer. A peer that does not know the request has agreed to nothing.
pub(crate) fn finish(
    cx: &mut Context,
    feeds: &mut Feeds,
    id: SessionId,
    guess: Vec<Have>,
    reply: Reply,
) -> Result<(), Offence> {
    let Some(session) = cx.sessions.get_mut(&id) else { return Ok(()) };
    let same = if let Reply::Resumed(shards) = reply { shards } else { Shards::default() };
    let (agreed, others): (Vec<Have>, Vec<Have>) =
        guess.into_iter().partition(|it| same.contains(Shard::of(it.feed)));
    let left = agreed.iter().filter(|have| !feeds.contains_key(&have.feed));
    let leaves = left.map(|have| Outgoing::Message(Message::Leave(have.feed)));
    session.resume_with(leaves.chain(others.iter().map(|have| Outgoing::Offer(have.feed))));
    take_as_said(cx, feeds, id, agreed)
}

/// Our state for the feeds that `peer` held when it left, and for all that have a head.
fn guesses(feeds: &Feeds, peer: PeerId) -> [Vec<Have>; 2] {
    let remembered = feeds.values().filter(|feed| feed.was_held_by(peer)).map(Feed::state).collect();
    [remembered, feeds.values().map(Feed::state).filter(|have| have.head.is_some()).collect()]
}

/// The salt keeps an author from preparing two histories with one fingerprint.
fn fingerprint(salt: [u8; 32], haves: &[Have]) -> Fingerprints {
    let (mut hashers, mut frame) = (BTreeMap::new(), Vec::new());
    for have in haves {
        frame.clear();
        Message::Have(Box::new(have.clone())).write_frame(&mut frame);
        hashers
            .entry(Shard::of(have.feed))
            .or_insert_with(|| blake3::Hasher::new_keyed(&salt))
            .update(&frame);
    }
    let shorten = |hash: blake3::Hash| std::array::from_fn(|position| hash.as_bytes()[position]);
    let by_shard = hashers.into_iter().map(|(shard, hasher)| (shard, shorten(hasher.finalize()))).collect();
    Fingerprints { salt, by_shard }
}

fn take_as_said(
    cx: &mut Context,
    feeds: &mut Feeds,
    id: SessionId,
    haves: impl IntoIterator<Item = Have>,
) -> Result<(), Offence> {
    for have in haves {
        if let Some(feed) = feeds.get_mut(&have.feed) {
            feed.receive_have(cx, id, have)?;
            feed.advance(cx);
        }
    }
    Ok(())
}

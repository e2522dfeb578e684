//! What a watcher does for light nodes under load, and what it refuses.

use std::time::Duration;

use tine_feed::{FeedId, PeerId};
use tine_proto::{Announcement, Fingerprints, Lane, Message, Request, WatchRequest, WatchedFeed};
use tine_sync::{
    Action, Input, Offence, Replicator, SessionId, Verdict,
    limits::{PUBLISHING_FOR_ONE, WATCHED_FOR_ALL, WATCHED_FOR_ONE, WATCHED_GOSSIP},
};

use crate::{
    history::Story,
    scenarios::junk_fork,
    watchers::{SECOND, dial, light_holder, relays, watchers_of},
    world::World,
};

const NEIGHBOUR: PeerId = PeerId([200; 32]);

fn session_of(client: u8) -> SessionId {
    SessionId(1 << 32 | u64::from(client))
}

fn request(claimed: usize) -> Message {
    let fingerprints = Fingerprints::of([0; 32], []);
    Message::Request(0, Request::Watch(WatchRequest { feeds: claimed as u32, fingerprints }))
}

/// A made-up client lists `feeds`, having said that they are `claimed`. Says whether it is still served.
fn enlist(
    world: &mut World,
    relay: usize,
    client: u8,
    claimed: usize,
    feeds: impl Iterator<Item = WatchedFeed>,
) -> bool {
    let (session, peer) = (session_of(client), PeerId([client; 32]));
    let (now, replicator) = (world.now, &mut world.nodes[relay].replicator);
    replicator.handle(now, Input::Opened { session, peer, dialled: false });
    for message in [request(claimed)].into_iter().chain(feeds.map(|it| Message::Watch(it.into()))) {
        replicator.handle(now, Input::Message(session, message));
    }
    told(replicator, client);
    replicator.watch_report().clients.contains(&peer)
}

fn is_served(world: &mut World, relay: usize, client: u8, claimed: usize, listed: usize) -> bool {
    let made_up = |index: usize| FeedId(*blake3::hash(&index.to_be_bytes()).as_bytes());
    let listing = (0..listed).map(|index| WatchedFeed { feed: made_up(index), known: None, publish: false });
    enlist(world, relay, client, claimed, listing)
}

/// How many announcements wait to be sent to a client.
fn told(replicator: &mut Replicator, client: u8) -> usize {
    let messages = std::iter::from_fn(|| replicator.next_message(session_of(client), Lane::Control));
    messages.filter(|message| matches!(message, Message::Tell(_))).count()
}

fn head_of(story: &Story, length: usize) -> Announcement {
    Announcement::Head(story.feed(), story.head(length))
}

#[test]
fn a_watcher_serves_only_so_much_and_its_refusal_sends_a_node_elsewhere() {
    let mut world = World::new(0);
    let relays = relays(&mut world, 4);
    assert!(!is_served(&mut world, relays[0], 100, WATCHED_FOR_ONE + 1, 0));
    assert!(!is_served(&mut world, relays[0], 101, 1, WATCHED_FOR_ONE + 1));
    let size = WATCHED_FOR_ONE - 16;
    let served = (0..20).filter(|&number| is_served(&mut world, relays[0], number, size, size)).count();
    assert_eq!(served, WATCHED_FOR_ALL / WATCHED_FOR_ONE);

    let phone = light_holder(&mut world, &Story::honest(1, 5), &relays[..1]);
    world.run_for(SECOND);
    dial(&mut world, phone, &relays[1..]);
    world.run_for(SECOND);
    assert_eq!(watchers_of(&world, phone), relays[1..].iter().copied().collect());

    // One that has left makes room.
    world.input(relays[0], Input::Closed(session_of(0)));
    assert!(is_served(&mut world, relays[0], 102, size, size));
    assert_eq!(world.nodes[relays[0]].replicator.watch_report().clients.len(), served);
}

#[test]
fn a_flood_about_strangers_does_not_keep_a_proof_from_a_light_node() {
    let (mut world, story) = (World::new(0), Story::new(1, 1, 1, 0));
    let relays = relays(&mut world, 1);
    let phone = light_holder(&mut world, &story, &relays);
    world.stories.push(Story::new(1, 1, 2, 0));
    world.run_for(SECOND);
    let now = world.now;
    let mut is_taken =
        |author| world.nodes[relays[0]].replicator.hear(now, NEIGHBOUR, junk_fork(author)) == Verdict::Accept;
    assert!((100..600).any(|author| !is_taken(author)));
    assert_eq!((0..1000).take_while(|_| is_taken(1)).count(), WATCHED_GOSSIP.burst as usize);
    world.drain(relays[0]);
    assert!(world.run_until(SECOND, |world| world.record(phone, story.feed()).fork().is_some()));
}

#[test]
fn replayed_heads_reach_a_light_node_only_a_few_at_a_time() {
    let (mut world, story) = (World::new(0), Story::honest(1, 100));
    let relay = relays(&mut world, 1)[0];
    let feed = WatchedFeed { feed: story.feed(), known: None, publish: false };
    assert!(enlist(&mut world, relay, 0, 1, [feed].into_iter()));
    let (now, replicator) = (world.now, &mut world.nodes[relay].replicator);
    for at in [now, now + 2 * SECOND] {
        let passed_on = (1..=100).map(|length| {
            replicator.hear(at, NEIGHBOUR, head_of(&story, length));
            told(replicator, 0)
        });
        assert_eq!(passed_on.sum::<usize>(), 4);
    }
}

#[test]
fn what_a_light_node_publishes_too_fast_waits_and_is_not_lost() {
    let mut world = World::new(0);
    let (relay, count) = (relays(&mut world, 2)[0], 2 * PUBLISHING_FOR_ONE.burst as usize);
    let stories = (0..count as u64).map(|author| Story::honest(author, 1));
    let feeds =
        stories.map(|it| WatchedFeed { feed: it.feed(), known: Some(head_of(&it, 1)), publish: true });
    assert!(enlist(&mut world, relay, 0, count, feeds));
    world.drain(relay);
    assert_eq!(world.traffic.published.len(), count / 2);
    world.run_for(SECOND);
    assert!(world.traffic.published.len() <= count / 2 + PUBLISHING_FOR_ONE.per_second as usize);
    world.run_for(Duration::from_secs(30));
    assert_eq!(world.traffic.published.len(), count);
}

#[test]
fn a_client_that_asks_again_at_once_is_dropped() {
    let mut world = World::new(0);
    let relay = relays(&mut world, 1)[0];
    assert!(is_served(&mut world, relay, 0, 1, 1));
    let (now, replicator) = (world.now, &mut world.nodes[relay].replicator);
    let mut is_dropped_at = |at| {
        replicator.handle(at, Input::Message(session_of(0), request(1)));
        told(replicator, 0);
        std::iter::from_fn(|| replicator.next_action())
            .any(|it| matches!(it, Action::Drop(_, Offence::Flood)))
    };
    assert_eq!([2, 3].map(|seconds| is_dropped_at(now + seconds * SECOND)), [false, true]);
}

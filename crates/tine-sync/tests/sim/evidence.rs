//! Every validly signed head is evidence, however it came.

use tine_feed::{FeedId, Quorum};
use tine_proto::{Announcement, Lane, Message, Shard};
use tine_store::{FeedOp, FollowUpdate, Mode};

use crate::{
    history::Story,
    liar::Conduct,
    scenarios::{MINUTE, follower, holder},
    world::World,
};

const MODES: [Mode; 4] = [Mode::Full, Mode::Sparse { tail: 0 }, Mode::Sparse { tail: 3 }, Mode::Witness];

/// Two histories of these lengths that part at entry 10.
fn branches(lengths: [u64; 2]) -> [Story; 2] {
    [0, 1].map(|side| Story::new(1, lengths[side], side as u64 + 1, 10))
}

fn is_proven(world: &mut World, node: usize, feed: FeedId) -> bool {
    world.run_until(MINUTE, |world| world.record(node, feed).fork().is_some())
}

/// A follower that accepts no head, since its one witness is never there.
fn waiting_follower(world: &mut World, story: &Story, mode: Mode) -> usize {
    let (node, absent) = (follower(world, story, mode, &[]), world.add(Conduct::Honest));
    let quorum = Some(Quorum::new([world.id(absent)], 1).ok());
    world.change(node, story.feed(), FeedOp::Follow(FollowUpdate { quorum, ..Default::default() }));
    node
}

#[test]
fn a_follower_that_waits_for_its_quorum_proves_a_fork_in_every_mode() {
    for (lengths, mode) in [[20, 20], [20, 33]].into_iter().flat_map(|it| MODES.map(|mode| (it, mode))) {
        let (mut world, stories) = (World::new(0), branches(lengths));
        let holders = stories.each_ref().map(|story| holder(&mut world, story, Mode::Full));
        let node = waiting_follower(&mut world, &stories[0], mode);
        // Otherwise the holders would find the fork themselves.
        world.gossip_loss = 1.0;
        for holder in holders {
            world.connect(node, holder);
        }
        assert!(is_proven(&mut world, node, stories[0].feed()), "{lengths:?} in {mode:?}");
    }
}

#[test]
fn a_head_that_was_never_accepted_still_counts_after_its_peer_has_gone_and_the_node_was_killed() {
    for lengths in [[20, 20], [20, 33]] {
        let (mut world, stories) = (World::new(0), branches(lengths));
        let [first, second] = stories.each_ref().map(|story| holder(&mut world, story, Mode::Full));
        let node = waiting_follower(&mut world, &stories[0], Mode::Full);
        world.gossip_loss = 1.0;
        world.connect(node, first);
        world.run_for(MINUTE);
        world.restart(node);
        world.connect(node, second);
        assert!(is_proven(&mut world, node, stories[0].feed()), "{lengths:?}");
    }
}

#[test]
fn two_heads_of_one_length_are_a_proof_in_every_pairing_of_modes() {
    for modes in MODES.into_iter().flat_map(|left| MODES.map(|right| [left, right])) {
        let (mut world, stories) = (World::new(0), branches([20, 20]));
        let [left, right] = [0, 1].map(|side| holder(&mut world, &stories[side], modes[side]));
        world.connect(left, right);
        for node in [left, right] {
            assert!(is_proven(&mut world, node, stories[0].feed()), "{modes:?}");
        }
    }
}

#[test]
fn the_heads_of_two_bundles_are_a_proof_although_neither_has_its_quorum() {
    let (mut world, stories) = (World::new(0), branches([20, 20]));
    let (node, feed) = (waiting_follower(&mut world, &stories[0], Mode::Full), stories[0].feed());
    for story in &stories {
        let source = holder(&mut world, story, Mode::Full);
        let bundle = world.export(source, feed, 15..18);
        world.import(node, &bundle);
    }
    assert!(is_proven(&mut world, node, feed));
}

#[test]
fn a_node_that_is_handed_two_heads_outside_its_shards_keeps_the_proof() {
    let (mut world, stories) = (World::new(0), branches([20, 20]));
    let (phone, feed) = (world.add(Conduct::Honest), stories[0].feed());
    let own = Story::honest(2, 1);
    assert_ne!(Shard::of(own.feed()), Shard::of(feed));
    world.nodes[phone].config.role = tine_sync::Role::Follower;
    world.restart(phone);
    world.follow(phone, own.feed(), Mode::Full);

    for story in &stories {
        let (source, messenger) = (holder(&mut world, story, Mode::Full), world.add(Conduct::Honest));
        let head = Announcement::Head(feed, world.record(source, feed).log.head.unwrap().signed());
        world.connect(messenger, phone);
        let session = *world.nodes[messenger].links.keys().next().unwrap();
        world.send(messenger, phone, session, Lane::Control, Message::Tell(head));
        world.run_for(MINUTE);
        world.isolate(phone);
    }
    world.follow(phone, feed, Mode::Full);
    assert!(is_proven(&mut world, phone, feed));
}

#[test]
fn a_head_that_is_known_to_lag_costs_nothing_when_it_is_heard_again() {
    let (mut world, story) = (World::new(0), Story::honest(1, 100));
    let (mirror, feed) = (holder(&mut world, &story, Mode::Full), story.feed());
    // A witness lacks the labels to compare an old head, and so has to ask the mirror.
    let witness = crate::scenarios::follower(&mut world, &story, Mode::Witness, &[mirror]);
    world.run_for(MINUTE);
    let hear_old_head = |world: &mut World| {
        world.traffic = Default::default();
        let (now, peer) = (world.now, world.id(mirror));
        world.nodes[witness].replicator.hear(now, peer, tine_proto::Announcement::Head(feed, story.head(37)));
        world.drain(witness);
        world.run_for(MINUTE);
        (world.traffic.requests, world.traffic.commits)
    };
    assert_eq!(hear_old_head(&mut world).0, 1);
    assert_eq!(hear_old_head(&mut world), (0, 0));
    assert_eq!(world.record(witness, feed).unlinked(), []);
}

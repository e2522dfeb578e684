//! Nodes that hold little or nothing of a feed.

use tine_feed::tree::PositionalCertificate;
use tine_store::{LogOp, Mode};
use tine_sync::{DemandId, Input, Standing};

use crate::{
    history::Story,
    liar::Conduct,
    scenarios::{MINUTE, follower, holder},
    world::World,
};

/// Two witnesses that last saw one feed at these lengths, and then meet.
fn witnesses_meet(lengths: [u64; 2]) -> (World, [usize; 2], Story) {
    let mut world = World::new(0);
    let [shorter, longer] =
        lengths.map(|length| holder(&mut world, &Story::honest(1, length), Mode::Witness));
    world.connect(shorter, longer);
    world.run_for(MINUTE);
    (world, [shorter, longer], Story::honest(1, lengths[1]))
}

#[test]
fn two_nodes_without_a_tree_derive_the_certificate_between_their_positions() {
    let (world, [shorter, longer], story) = witnesses_meet([63, 64]);
    assert_eq!(world.record(shorter, story.feed()).log.head, world.record(longer, story.feed()).log.head);

    let (world, [shorter, _], story) = witnesses_meet([64, 1000]);
    let stored = world.nodes[shorter].store.reader().feed(story.feed()).unwrap();
    assert_eq!((stored.record().length(), stored.record().keeps_tree()), (1000, false));
    assert!(PositionalCertificate::gather(&stored, 64, 1000).is_some_and(|it| it.is_complete()));
    assert!(PositionalCertificate::gather(&stored, 1000, 1000).is_some());
}

#[test]
fn a_position_that_is_too_old_is_unproven_until_a_peer_with_the_labels_comes() {
    let (mut world, [shorter, _], story) = witnesses_meet([5, 8]);
    assert_eq!(
        world.nodes[shorter]
            .replicator
            .report(story.feed())
            .peers
            .iter()
            .find(|it| it.connected)
            .unwrap()
            .standing,
        Standing::Unproven
    );
    let full = holder(&mut world, &story, Mode::Full);
    world.connect(shorter, full);
    assert!(world.run_until(MINUTE, |world| world.record(shorter, story.feed()).length() == 8));
}

#[test]
fn two_witnesses_prove_a_fork_from_their_positions_after_a_restart() {
    let mut world = World::new(0);
    let stories = [(100, 1), (777, 2)].map(|(length, variant)| Story::new(1, length, variant, 40));
    let witnesses = stories.each_ref().map(|story| holder(&mut world, story, Mode::Witness));
    witnesses.into_iter().for_each(|node| world.restart(node));
    world.connect(witnesses[0], witnesses[1]);
    world.run_for(MINUTE);
    for node in witnesses {
        let rank = world.record(node, stories[0].feed()).fork().unwrap().proof.rank();
        assert_eq!((rank.agreed, rank.differ), (32, 64));
    }
}

#[test]
fn a_sparse_node_fetches_only_what_is_wanted_serves_it_and_downloads_nothing_twice() {
    let (mut world, story) = (World::new(0), Story::honest(1, 2000));
    let (full, feed) = (holder(&mut world, &story, Mode::Full), story.feed());
    let sparse = follower(&mut world, &story, Mode::Sparse { tail: 1000 }, &[full]);
    world.input(sparse, Input::Demand(feed, DemandId(0), 500..503));
    world.run_for(MINUTE);
    world.input(sparse, Input::Withdraw(feed, DemandId(0)));
    world.change(sparse, feed, LogOp::Clear(1000..1010));
    let second = follower(&mut world, &story, Mode::Full, &[sparse]);
    world.run_for(MINUTE);
    for node in [sparse, second] {
        assert_eq!(world.record(node, feed).log.held, [500..503, 1010..2000].into());
    }

    world.nodes[full].bytes_sent = 0;
    let before = world.record(sparse, feed).log.bytes;
    [Mode::Witness, Mode::Full].into_iter().for_each(|mode| world.follow(sparse, feed, mode));
    world.run_for(MINUTE);
    assert_eq!(world.record(sparse, feed).log.held, [0..1000, 1010..2000].into());
    assert!(
        (world.nodes[full].bytes_sent as u64) < (world.record(sparse, feed).log.bytes - before) * 102 / 100
    );
}

#[test]
fn a_chain_of_witnesses_keeps_up_with_a_live_feed() {
    let (mut world, story) = (World::new(0), Story::honest(1, 200));
    let author = world.author(Conduct::Honest, &story, 3);
    let near = follower(&mut world, &story, Mode::Witness, &[author]);
    let far = follower(&mut world, &story, Mode::Witness, &[near]);
    for _ in 0..40 {
        world.write(author, &story, 5);
        world.run_for(MINUTE / 60);
    }
    assert_eq!(world.record(far, story.feed()).length(), 200);
}

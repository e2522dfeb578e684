//! A copy counts only if it is known to exist now, and a delivery stays delivered.

use tine_feed::FeedId;
use tine_store::{FeedOp, LogOp, Mode};

use crate::{
    history::Story,
    home::Backup,
    liar::Conduct,
    scenarios::{MINUTE, follower},
    world::World,
};

/// How many peers hold all 30 entries when asked, and how many were ever delivered the last.
fn copies_and_deliveries(world: &mut World, author: usize, feed: FeedId) -> (usize, usize) {
    let poll = world.nodes[author].replicator.poll_peers(world.now);
    world.drain(author);
    world.run_for(MINUTE);
    let report = world.nodes[author].replicator.report(feed);
    (report.copies(30, poll), report.deliveries(30))
}

#[test]
fn a_mirror_that_lost_its_entries_in_any_way_while_the_author_was_off_is_no_copy() {
    let losses: [fn(&mut World, usize, FeedId); 4] = [
        |world, mirror, feed| world.change(mirror, feed, FeedOp::Unfollow { purge: true }),
        |world, mirror, feed| world.change(mirror, feed, LogOp::Clear(0..30)),
        |world, mirror, feed| {
            world.change(mirror, feed, FeedOp::Unfollow { purge: true });
            world.follow(mirror, feed, Mode::Witness);
        },
        |world, mirror, _| {
            world.kill(mirror);
            world.restore(mirror, &Backup::default());
            world.start(mirror, false);
        },
    ];
    for (which, lose) in losses.into_iter().enumerate() {
        let (mut world, story) = (World::new(0), Story::honest(1, 30));
        let (author, feed) = (world.author(Conduct::Honest, &story, 30), story.feed());
        let mirror = follower(&mut world, &story, Mode::Full, &[author]);
        world.run_for(MINUTE);
        assert_eq!(copies_and_deliveries(&mut world, author, feed), (1, 1));

        world.stop(author);
        lose(&mut world, mirror, feed);
        world.start(author, false);
        assert_eq!(copies_and_deliveries(&mut world, author, feed), (0, 1), "loss {which}, unheard");
        world.connect(author, mirror);
        assert_eq!(copies_and_deliveries(&mut world, author, feed), (0, 1), "loss {which}");
    }
}

#[test]
fn a_head_that_a_peer_showed_before_the_question_does_not_end_a_sync() {
    let (mut world, story) = (World::new(0), Story::honest(1, 30));
    let (author, feed) = (world.author(Conduct::Honest, &story, 20), story.feed());
    let mirror = follower(&mut world, &story, Mode::Full, &[author]);
    world.run_for(MINUTE);
    world.write(author, &story, 10);

    let poll = world.nodes[mirror].replicator.poll_peers(world.now);
    world.drain(mirror);
    let longest_offer = |world: &World| world.nodes[mirror].replicator.report(feed).longest_offer(poll);
    assert_eq!(longest_offer(&world), None);
    world.run_for(MINUTE);
    assert_eq!(longest_offer(&world), Some(30));
}

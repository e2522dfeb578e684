//! Under a quota, a tail keeps moving and no request holds up another.

use tine_feed::FeedId;
use tine_store::{FeedOp, FollowUpdate, Mode};
use tine_sync::{DemandId, Input};

use crate::{
    history::Story,
    liar::Conduct,
    scenarios::{MINUTE, follower, holder},
    world::World,
};

/// Room for 30 small entries, and for none of the large ones at 16, 33, 50 and so on.
const QUOTA: u64 = 30 * 40;

fn limit(world: &mut World, node: usize, feed: FeedId) {
    world.change(node, feed, FeedOp::Follow(FollowUpdate { quota: Some(Some(QUOTA)), ..Default::default() }));
}

fn holds(world: &World, node: usize, feed: FeedId, mut indices: impl Iterator<Item = u64>) -> bool {
    let record = world.record(node, feed);
    indices.all(|index| record.log.held.contains(&index))
}

/// The newest `count` of `length` entries, less those that exceed the quota by themselves.
fn newest_small(count: u64, length: u64) -> impl Iterator<Item = u64> {
    (length.saturating_sub(count)..length).filter(|index| index % 17 != 16)
}

#[test]
fn a_tail_keeps_its_newest_entries_whether_or_not_all_of_it_fits() {
    for (tail, fitting) in [(10, 10), (100, 28)] {
        let (mut world, story) = (World::new(0), Story::honest(1, 120));
        let (author, feed) = (world.author(Conduct::Honest, &story, 0), story.feed());
        let node = follower(&mut world, &story, Mode::Sparse { tail }, &[author]);
        limit(&mut world, node, feed);
        for length in (10..=120).step_by(10) {
            world.write(author, &story, 10);
            world.run_for(MINUTE);
            assert!(holds(&world, node, feed, newest_small(fitting, length)), "tail {tail} at {length}");
            assert!(world.record(node, feed).log.bytes <= QUOTA);
        }
    }
}

#[test]
fn a_tail_under_the_quota_of_the_store_drops_nothing_of_an_own_feed() {
    let (mut world, story, own) = (World::new(0), Story::honest(1, 100), Story::honest(2, 15));
    let (author, node) = (world.author(Conduct::Honest, &story, 0), world.author(Conduct::Honest, &own, 15));
    world.nodes[node].config.quotas.store = Some(QUOTA);
    world.restart(node);
    world.follow(node, story.feed(), Mode::Sparse { tail: 10 });
    world.connect(node, author);
    for _ in 0..10 {
        world.write(author, &story, 10);
        world.run_for(MINUTE);
    }
    assert!(holds(&world, node, story.feed(), newest_small(10, 100)));
    assert!(holds(&world, node, own.feed(), 0..15));
}

#[test]
fn a_read_that_can_never_fit_holds_up_no_other() {
    let (mut world, story) = (World::new(0), Story::honest(1, 30));
    let (source, feed) = (holder(&mut world, &story, Mode::Full), story.feed());
    let node = follower(&mut world, &story, Mode::Sparse { tail: 0 }, &[source]);
    limit(&mut world, node, feed);
    world.input(node, Input::Demand(feed, DemandId(0), 16..17));
    world.run_for(MINUTE);
    world.input(node, Input::Demand(feed, DemandId(1), 20..22));
    assert!(world.run_until(MINUTE, |world| holds(world, node, feed, 20..22)));
    assert_eq!(world.record(node, feed).held_count(), 2);
}

#[test]
fn two_tails_share_the_quota_of_the_store_whichever_came_first() {
    let (mut world, stories) = (World::new(0), [1, 2].map(|key| Story::honest(key, 100)));
    let authors = stories.each_ref().map(|story| world.author(Conduct::Honest, story, 0));
    let node = follower(&mut world, &stories[0], Mode::Sparse { tail: 100 }, &authors);
    world.nodes[node].config.quotas.store = Some(QUOTA);
    world.restart(node);
    world.follow(node, stories[1].feed(), Mode::Sparse { tail: 100 });
    for (author, story) in authors.into_iter().zip(&stories) {
        world.connect(node, author);
        world.write(author, story, 100);
        world.run_for(MINUTE);
    }
    for story in &stories {
        assert!(holds(&world, node, story.feed(), newest_small(12, 100)));
    }
    world.traffic = Default::default();
    world.run_for(10 * MINUTE);
    assert_eq!(world.traffic.commits, 0, "the tails take turns");
}

#[test]
fn a_tail_at_its_quota_fetches_each_entry_once() {
    // Entries that are pushed, and entries that are too large for that.
    for size in [2000, 20_000] {
        let (mut world, story) = (World::new(0), Story::even(1, 100, size));
        let (author, feed) = (world.author(Conduct::Honest, &story, 60), story.feed());
        let node = follower(&mut world, &story, Mode::Sparse { tail: 1024 }, &[]);
        let quota = Some(Some(30 * size as u64));
        world.change(node, feed, FeedOp::Follow(FollowUpdate { quota, ..Default::default() }));
        world.connect(node, author);
        world.run_for(MINUTE);
        assert!(world.traffic.message_bytes < 45 * size, "{} B at first", world.traffic.message_bytes);

        world.traffic = Default::default();
        for _ in 0..40 {
            world.write(author, &story, 1);
            world.run_for(MINUTE);
        }
        assert!(holds(&world, node, feed, 70..100));
        assert!(world.traffic.message_bytes < 60 * size, "{} B", world.traffic.message_bytes);
    }
}

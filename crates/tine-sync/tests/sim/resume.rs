//! Reconnecting with many feeds in common.

use tine_store::{AuthorOp, FeedOp, LogOp, Mode};

use crate::{history::Story, liar::Conduct, scenarios::MINUTE, world::World};

const FEEDS: usize = 200;

/// An author and a follower that have shared every feed, and are now apart.
fn parted() -> (World, Vec<Story>, usize, usize) {
    let mut world = World::new(0);
    let stories: Vec<Story> = (1..=FEEDS).map(|seed| Story::honest(seed as _, 5)).collect();
    let (author, follower) = (world.add(Conduct::Honest), world.add(Conduct::Honest));
    world.stories = stories.clone();
    for story in &stories {
        world.change(author, story.feed(), AuthorOp::Own(Default::default()));
        world.write(author, story, 3);
        world.follow(follower, story.feed(), Mode::Full);
    }
    world.connect(follower, author);
    world.run_for(MINUTE);
    world.isolate(follower);
    world.run_for(MINUTE);
    world.traffic = Default::default();
    (world, stories, author, follower)
}

fn shared(world: &World, node: usize) -> usize {
    world.nodes[node].replicator.survey().shared_feeds.into_values().sum()
}

#[test]
fn unchanged_feeds_are_not_named_again_and_stay_live() {
    for restarted in [false, true] {
        let (mut world, stories, author, follower) = parted();
        if restarted {
            [author, follower].into_iter().for_each(|node| world.restart(node));
        }
        world.connect(follower, author);
        world.run_for(MINUTE);
        assert_eq!(
            (world.traffic.messages, shared(&world, author), shared(&world, follower)),
            (4, FEEDS, FEEDS)
        );
        world.write(author, &stories[7], 1);
        assert!(world.run_until(MINUTE, |world| world.record(follower, stories[7].feed()).held_count() == 4));
    }
}

#[test]
fn what_changed_apart_or_in_mid_greeting_is_noticed() {
    let (mut world, stories, author, follower) = parted();
    world.write(author, &stories[0], 2);
    world.change(follower, stories[1].feed(), LogOp::Discard(0..3));
    world.connect(author, follower);
    world.write(author, &stories[2], 1);
    world.change(follower, stories[3].feed(), FeedOp::Unfollow { purge: false });
    world.run_for(MINUTE);
    assert_eq!([0, 1, 2].map(|story| world.record(follower, stories[story].feed()).held_count()), [5, 3, 4]);
    assert_eq!([author, follower].map(|node| shared(&world, node)), [FEEDS - 1; 2]);
    assert!(world.traffic.messages < FEEDS / 3, "{}", world.traffic.messages);
}

#[test]
fn a_peer_that_lost_everything_gets_everything_again() {
    let (mut world, stories, author, follower) = parted();
    for story in &stories {
        world.change(follower, story.feed(), FeedOp::Unfollow { purge: true });
        world.follow(follower, story.feed(), Mode::Full);
    }
    world.run_for(MINUTE);
    world.connect(author, follower);
    let has_all =
        |world: &World| stories.iter().all(|it| world.record(follower, it.feed()).held_count() == 3);
    assert!(world.run_until(MINUTE, has_all));
}

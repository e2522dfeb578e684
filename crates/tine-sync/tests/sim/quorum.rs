//! Followers that wait for witnesses.

use std::time::Duration;

use rand::RngExt;
use tine_feed::Quorum;
use tine_store::{AuthorOp, FeedOp, FollowUpdate, Mode, OwnFeedSettings, RecoveryCause};

use crate::{
    history::Story,
    liar::Conduct,
    scenarios::{MINUTE, follower},
    world::World,
};

fn witnesses(world: &mut World, story: &Story) -> [usize; 3] {
    [Mode::Witness, Mode::Witness, Mode::Full].map(|mode| {
        let node = follower(world, story, mode, &[]);
        world.start_cosigning(node);
        node
    })
}

fn cautious(world: &mut World, story: &Story, witnesses: [usize; 3]) -> usize {
    let node = follower(world, story, Mode::Full, &[]);
    let quorum = Quorum::new(witnesses.map(|witness| world.id(witness)), 2).unwrap();
    world.change(
        node,
        story.feed(),
        FeedOp::Follow(FollowUpdate { quorum: Some(Some(quorum)), ..Default::default() }),
    );
    node
}

#[test]
fn with_two_of_three_honest_witnesses_no_two_followers_accept_conflicting_heads() {
    let mut advanced = 0;
    for seed in 0..60 {
        let mut world = World::new(seed);
        let stories = [1, 2].map(|variant| Story::new(1, 100, variant, 3));
        let authors = stories.each_ref().map(|story| world.author(Conduct::HidesForks, story, 3));
        let (witnesses, feed) = (witnesses(&mut world, &stories[0]), stories[0].feed());
        let followers = [(); 4].map(|()| cautious(&mut world, &stories[0], witnesses));
        // Short meetings, one at a time, give the author its best chance to keep the branches apart.
        for _ in 0..60 {
            let side = world.dice.random_range(0..2);
            let guest = [&witnesses[..], &followers].concat()[world.dice.random_range(0..7)];
            let (count, stay) = (world.dice.random_range(0..3), world.dice.random_range(50..400));
            world.write(authors[side], &stories[side], count);
            if witnesses.contains(&guest) && world.dice.random_bool(0.3) {
                world.change(guest, feed, FeedOp::Unfollow { purge: true });
                world.follow(guest, feed, Mode::Witness);
            }
            // A cheat keeps away from those who have taken its other branch.
            if stories[side].has(world.record(guest, feed).checkpoint()) {
                world.connect(guest, authors[side]);
            }
            world.run_for(Duration::from_millis(stay));
            world.restart(guest);
        }
        let heads = followers.map(|node| world.record(node, feed).checkpoint());
        assert!(
            stories.iter().any(|story| heads.iter().all(|&head| story.has(head))),
            "seed {seed}: {heads:?}"
        );
        advanced += usize::from(heads.iter().any(|head| head.length > 3));
    }
    assert!(advanced > 40, "followers got past the fork in only {advanced} runs");
}

#[test]
fn followers_keep_up_with_an_author_that_never_pauses_without_reaching_a_witness() {
    let (mut world, story) = (World::new(0), Story::honest(1, 2000));
    let (author, feed) = (world.author(Conduct::Honest, &story, 0), story.feed());
    let witnesses = witnesses(&mut world, &story);
    let (near, far) = (cautious(&mut world, &story, witnesses), cautious(&mut world, &story, witnesses));
    [(witnesses[0], author), (near, author), (far, near)]
        .into_iter()
        .for_each(|(from, to)| world.connect(from, to));
    world.write(author, &story, 10);
    world.run_for(MINUTE);
    assert_eq!(world.record(near, feed).length(), 0);

    world.connect(witnesses[1], author);
    for written in 11..=2000 {
        world.write(author, &story, 1);
        world.run_for(Duration::from_millis(5));
        assert!(world.record(far, feed).length() + 300 > written, "stalled at {written}");
    }
    assert!(world.run_until(MINUTE, |world| world.record(far, feed).held_count() == 2000));
}

#[test]
fn cosignatures_are_pooled_from_peers_when_the_author_passes_none_on() {
    let (mut world, story) = (World::new(0), Story::honest(1, 30));
    let witnesses = witnesses(&mut world, &story);
    for (witness, length) in [(witnesses[0], 21), (witnesses[2], 30)] {
        let author = world.author(Conduct::Honest, &story, length);
        world.connect(witness, author);
        world.run_for(MINUTE);
        world.isolate(author);
    }
    let node = cautious(&mut world, &story, witnesses);
    [witnesses[0], witnesses[2]].into_iter().for_each(|witness| world.connect(node, witness));
    world.run_for(MINUTE);
    assert_eq!(world.record(node, story.feed()).held_count(), 21);
}

#[test]
fn a_head_that_still_lacks_its_quorum_keeps_a_restored_author_from_appending() {
    let (mut world, story) = (World::new(0), Story::honest(1, 5));
    let (author, witnesses) = (world.author(Conduct::Honest, &story, 3), witnesses(&mut world, &story));
    let (waiting, feed) = (cautious(&mut world, &story, witnesses), story.feed());
    witnesses.into_iter().chain([waiting]).for_each(|node| world.connect(node, author));
    world.run_for(MINUTE);
    witnesses.into_iter().for_each(|witness| world.isolate(witness));
    world.write(author, &story, 2);
    world.run_for(MINUTE);
    world.isolate(author);

    let restored = world.add(Conduct::Honest);
    let recovery = Some(RecoveryCause::Imported.into());
    world.change(restored, feed, AuthorOp::Own(OwnFeedSettings { recovery, ..Default::default() }));
    world.connect(restored, waiting);
    world.run_for(MINUTE);
    let record = world.record(restored, feed);
    assert_eq!((record.length(), record.recovery().map(|it| it.longest_seen)), (3, Some(5)));
}

#[test]
fn a_peer_that_keeps_offering_cosignatures_and_never_links_them_holds_up_no_follower() {
    let (mut world, story) = (World::new(0), Story::honest(1, 100));
    let (author, witnesses) = (world.author(Conduct::Honest, &story, 100), witnesses(&mut world, &story));
    witnesses.into_iter().for_each(|witness| world.connect(witness, author));
    let teaser = follower(&mut world, &story, Mode::Full, &witnesses);
    world.run_for(MINUTE);
    world.nodes[teaser].conduct = Conduct::Teases;
    let node = cautious(&mut world, &story, witnesses);
    world.connect(node, teaser);
    world.run_for(Duration::from_secs(1));
    assert_eq!(world.record(node, story.feed()).length(), 0);
    world.connect(node, witnesses[2]);
    assert!(
        world.run_until(Duration::from_secs(2), |world| world.record(node, story.feed()).length() == 100)
    );
}

#[test]
fn a_witness_that_is_handed_its_own_cosignature_after_a_purge_comes_to_rest() {
    let (mut world, story) = (World::new(0), Story::honest(1, 5));
    let (author, feed) = (world.author(Conduct::Honest, &story, 5), story.feed());
    let [witness, ..] = witnesses(&mut world, &story);
    world.connect(witness, author);
    world.run_for(MINUTE);
    world.change(witness, feed, FeedOp::Unfollow { purge: true });
    world.follow(witness, feed, Mode::Full);
    world.run_for(MINUTE);
    world.traffic = Default::default();
    world.run_for(MINUTE);
    assert_eq!((world.traffic.commits, world.traffic.messages), (0, 0));
    assert_eq!(world.record(witness, feed).held_count(), 5);
}

#[test]
fn a_witness_that_has_purged_a_feed_cosigns_no_other_branch_of_it() {
    let mut world = World::new(0);
    let [first, second] = [0, 1].map(|variant| Story::new(1, 5, variant, 3));
    let ([witness, ..], feed) = (witnesses(&mut world, &first), first.feed());
    let author = world.author(Conduct::HidesForks, &first, 5);
    world.connect(witness, author);
    world.run_for(MINUTE);
    world.isolate(author);
    world.change(witness, feed, FeedOp::Unfollow { purge: true });
    world.restart(witness);

    world.follow(witness, feed, Mode::Witness);
    let cheat = world.author(Conduct::HidesForks, &second, 5);
    world.connect(witness, cheat);
    world.run_for(MINUTE);
    let record = world.record(witness, feed);
    assert!(record.fork().is_some());
    assert!(record.cosignatures().iter().all(|it| first.has(it.head().checkpoint())));
}

//! Particular situations, each with the behaviour that it protects.

use std::time::Duration;

use tine_feed::{Relation, relate, tree::*};
use tine_proto::Announcement;
use tine_store::{AuthorOp, FeedOp, Mode, RecoveryCause};
use tine_sync::{DemandId, Input, Offence, Standing, Verdict, limits};

use crate::{history::Story, liar::Conduct, world::World};

pub const MINUTE: Duration = Duration::from_secs(60);

pub fn follower(world: &mut World, story: &Story, mode: Mode, peers: &[usize]) -> usize {
    let node = world.add(Conduct::Honest);
    world.follow(node, story.feed(), mode);
    peers.iter().for_each(|&peer| world.connect(node, peer));
    node
}

/// A follower that has taken all of `story` from an author who has since gone.
pub fn holder(world: &mut World, story: &Story, mode: Mode) -> usize {
    let author = world.author(Conduct::HidesForks, story, story.entries.len() as u64);
    let node = follower(world, story, mode, &[author]);
    world.run_for(MINUTE);
    world.isolate(author);
    node
}

#[test]
fn a_clone_draws_on_all_of_its_peers_and_fetches_nothing_twice() {
    let (mut world, story) = (World::new(0), Story::honest(1, 20_000));
    let sources = [(); 3].map(|()| holder(&mut world, &story, Mode::Full));
    world.nodes.iter_mut().for_each(|node| node.bytes_sent = 0);
    let clone = follower(&mut world, &story, Mode::Full, &sources);
    assert!(world.run_until(MINUTE, |world| world.record(clone, story.feed()).held_count() == 20_000));
    let (payload, sent) =
        (world.record(clone, story.feed()).log.bytes as usize, sources.map(|it| world.nodes[it].bytes_sent));
    assert!(sent.iter().all(|&bytes| bytes > payload / 10), "{sent:?}");
    assert!(sent.iter().sum::<usize>() < payload + payload / 100, "{sent:?} for {payload}");
}

#[test]
fn a_peer_that_gives_one_entry_at_a_time_holds_up_no_clone() {
    let (mut world, story) = (World::new(0), Story::honest(1, 5000));
    let sources = [(); 2].map(|()| holder(&mut world, &story, Mode::Full));
    world.nodes[sources[0]].conduct = Conduct::Teases;
    let clone = follower(&mut world, &story, Mode::Full, &sources);
    let is_whole = |world: &World| world.record(clone, story.feed()).held_count() == 5000;
    assert!(world.run_until(Duration::from_secs(2), is_whole));
}

#[test]
fn a_small_append_arrives_without_a_request() {
    let (mut world, story) = (World::new(0), Story::honest(1, 10));
    let author = world.author(Conduct::Honest, &story, 3);
    let near = follower(&mut world, &story, Mode::Full, &[author]);
    let far = follower(&mut world, &story, Mode::Full, &[near]);
    world.run_for(MINUTE);
    world.traffic = Default::default();
    (3..10).for_each(|_| world.write(author, &story, 1));
    assert!(world.run_until(MINUTE, |world| world.record(far, story.feed()).held_count() == 10));
    assert_eq!(world.traffic.requests, 0);
}

#[test]
fn a_head_that_nobody_certifies_is_shown_as_unproven_and_stalls_nothing() {
    for conduct in [Conduct::Declines, Conduct::Stalls] {
        let (mut world, story) = (World::new(0), Story::honest(1, 100));
        let (boaster, author) = (world.author(conduct, &story, 100), world.add(Conduct::Honest));
        world.change(author, story.feed(), AuthorOp::Own(Default::default()));
        world.write(author, &story, 40);
        let node = follower(&mut world, &story, Mode::Full, &[boaster, author]);
        world.run_for(2 * limits::OVERDUE);

        let record = world.record(node, story.feed());
        assert_eq!((record.held_count(), record.fork().is_some()), (40, false));
        let report = world.nodes[node].replicator.report(story.feed());
        let boast = report.peers.iter().find(|peer| peer.peer == world.id(boaster)).unwrap();
        assert_eq!((boast.length, boast.standing), (100, Standing::Unproven));
        world.run_for(MINUTE);
        let expected = if conduct == Conduct::Stalls { &[(boaster, Offence::Silent)][..] } else { &[] };
        assert_eq!(world.traffic.drops, expected);
    }
}

#[test]
fn a_fork_is_located_in_logarithmically_many_requests() {
    let mut world = World::new(0);
    let stories = [(4096, 1), (3000, 2)].map(|(length, variant)| Story::new(1, length, variant, 1234));
    let [left, right] = stories.each_ref().map(|story| holder(&mut world, story, Mode::Full));
    world.traffic = Default::default();
    world.connect(left, right);
    world.run_for(MINUTE);
    for node in [left, right] {
        let fork = world.record(node, stories[0].feed()).fork().cloned().unwrap();
        assert_eq!(
            (fork.proof.agreed().length, fork.proof.is_located(), fork.entries),
            (1234, true, [true; 2])
        );
    }
    assert!(world.traffic.requests <= 2 * (12 + 3), "{}", world.traffic.requests);
}

#[test]
fn a_busy_feed_is_gossiped_about_once_a_second_however_many_follow_it() {
    let (mut world, story) = (World::new(0), Story::honest(1, 1200));
    let (author, relay) = (world.author(Conduct::Honest, &story, 0), world.add(Conduct::Honest));
    (0..12).for_each(|_| _ = follower(&mut world, &story, Mode::Full, &[author, relay]));
    for _ in 0..1200 {
        world.write(author, &story, 1);
        world.run_for(Duration::from_millis(50));
    }
    let published = world.traffic.published[&story.feed()];
    assert!((20..=180).contains(&published), "{published} in a minute");
}

#[test]
fn a_node_with_one_peer_does_not_gossip_back_what_that_peer_told_it() {
    let (mut world, story) = (World::new(0), Story::honest(1, 10));
    let (author, leaf) = (world.author(Conduct::Honest, &story, 10), world.add(Conduct::Honest));
    world.run_for(60 * MINUTE);
    world.connect(leaf, author);
    world.run_for(Duration::from_secs(1));
    assert!(world.traffic.messages > 0 && world.traffic.published.is_empty());
}

pub fn junk_fork(author: u64) -> Announcement {
    let [first, second] = [1, 2].map(|variant| {
        let (story, mut pool) = (Story::new(author, 1, variant, 0), DigestPool::default());
        pool.push(Label::leaf(&story.entries[0]), drop);
        story.key().sign(&pool).unwrap()
    });
    let Ok(Relation::Fork(proof)) = relate(Some(&first), &second, &PrefixCertificate::default()) else {
        panic!()
    };
    Announcement::Fork(Box::new(proof.claim().clone()))
}

#[test]
fn forks_of_strangers_reach_no_disk_and_crowd_out_nothing() {
    let (mut world, story) = (World::new(0), Story::new(1, 1, 1, 0));
    let node = holder(&mut world, &story, Mode::Full);
    let (flooder, now) = (world.id(0), world.now);
    let mut hear = |announcement| world.nodes[node].replicator.hear(now, flooder, announcement);
    let forwarded = (100..600).filter(|&author| hear(junk_fork(author)) == Verdict::Accept).count();
    assert_eq!(forwarded, limits::STRANGERS_FORKS.burst as usize);

    let Announcement::Fork(claim) = junk_fork(700) else { panic!() };
    assert_eq!(hear(Announcement::Head(claim.feed, claim.heads[0])), Verdict::Accept);
    assert_eq!(hear(Announcement::Head(story.feed(), claim.heads[0])), Verdict::Reject);
    assert_eq!(hear(junk_fork(1)), Verdict::Accept);
    let changes = world.nodes[node].replicator.take_changes().unwrap();
    assert!(
        matches!(changes[..], [tine_store::Change::Record(feed, tine_store::Op::Feed(FeedOp::Fork { .. }))] if feed == story.feed())
    );
}

#[test]
fn a_peer_that_gossips_too_fast_is_ignored_until_its_budget_refills() {
    let (mut world, story) = (World::new(0), Story::new(1, 1, 1, 0));
    let node = holder(&mut world, &story, Mode::Full);
    let (flooder, now) = (world.id(0), world.now);
    for (author, rate) in [(1, limits::FOLLOWED_GOSSIP), (700, limits::STRANGERS_HEADS)] {
        let Announcement::Fork(claim) = junk_fork(author) else { panic!() };
        let mut accepted = |at| {
            let head = || Announcement::Head(claim.feed, claim.heads[0]);
            (0..5000)
                .map(|_| world.nodes[node].replicator.hear(at, flooder, head()))
                .filter(|verdict| *verdict == Verdict::Accept)
                .count()
        };
        assert_eq!(
            [now, now + Duration::from_secs(1)].map(&mut accepted),
            [rate.burst, rate.per_second].map(|it| it as usize)
        );
    }
}

#[test]
fn a_feed_that_is_unfollowed_while_its_offer_is_on_the_way_is_not_left_shared() {
    let (mut world, story) = (World::new(0), Story::honest(1, 3));
    let author = world.author(Conduct::Honest, &story, 3);
    let fickle = follower(&mut world, &story, Mode::Full, &[author]);
    world.change(fickle, story.feed(), FeedOp::Unfollow { purge: true });
    world.run_for(MINUTE);
    assert_eq!(world.nodes[author].replicator.report(story.feed()).peers, []);
}

#[test]
fn a_head_that_comes_while_its_peer_is_late_is_checked_once_that_peer_has_caught_up() {
    let mut world = World::new(0);
    let (slow, node) = (world.add(Conduct::Honest), world.add(Conduct::Honest));
    world.stories = (0..=limits::OPEN_REQUESTS as u64).map(|author| Story::honest(author, 3)).collect();
    let feeds: Vec<_> = world.stories.iter().map(Story::feed).collect();
    for story in world.stories.clone() {
        world.change(slow, story.feed(), AuthorOp::Own(Default::default()));
        world.write(slow, &story, 3);
        world.follow(node, story.feed(), Mode::Full);
    }
    // All certificates but one are asked for after 9 s. They are overdue after 13, and come after 15.
    world.delay_ms = 3000..3001;
    world.connect(slow, node);
    world.run_for(Duration::from_secs(14));
    for &feed in &feeds {
        world.input(node, Input::Demand(feed, DemandId(0), 0..1));
        assert_eq!(world.nodes[node].replicator.report(feed).peers[0].standing, Standing::Unproven);
    }
    assert!(
        world.run_until(MINUTE, |world| feeds.iter().all(|&it| world.record(node, it).held_count() == 3))
    );
}

#[test]
fn a_node_that_holds_nothing_gets_the_proof_through_a_node_that_does_not_follow() {
    let mut world = World::new(0);
    let stories = [1, 2].map(|variant| Story::new(1, 20, variant, 10));
    let [left, right] = stories.each_ref().map(|story| holder(&mut world, story, Mode::Full));
    let (relay, latecomer) = (world.add(Conduct::Honest), world.add(Conduct::Honest));
    [left, right, latecomer].into_iter().for_each(|node| world.connect(node, relay));
    world.run_for(MINUTE);
    world.follow(latecomer, stories[0].feed(), Mode::Full);
    assert!(world.run_until(MINUTE, |world| world.record(latecomer, stories[0].feed()).fork().is_some()));
}

#[test]
fn a_restored_author_is_not_reassured_by_peers_that_know_no_more_than_it_does() {
    let (mut world, story) = (World::new(0), Story::honest(1, 9));
    let (informed, stale) =
        (holder(&mut world, &story, Mode::Full), holder(&mut world, &Story::honest(1, 2), Mode::Full));
    let (author, feed) = (world.author(Conduct::Honest, &story, 5), story.feed());
    world.change(author, feed, AuthorOp::Recover(RecoveryCause::Restored.into()));
    let empty = follower(&mut world, &story, Mode::Full, &[]);
    for _ in 0..2 {
        [empty, stale].into_iter().for_each(|peer| world.connect(peer, author));
        world.run_for(MINUTE);
        assert_eq!(world.record(empty, feed).held_count(), 5);
        assert!(world.record(author, feed).recovery().is_some());
        world.restart(author);
    }
    world.connect(author, informed);
    assert!(world.run_until(MINUTE, |world| world.record(author, feed).recovery().is_none()));
    assert_eq!(world.record(author, feed).held_count(), 9);
}

#[test]
fn a_fork_is_found_across_followers_that_lack_the_labels_to_see_it() {
    let mut world = World::new(0);
    let [left, middle, right] = [(23, 1, Mode::Full), (64, 2, Mode::Sparse { tail: 0 }), (16, 3, Mode::Full)]
        .map(|(length, variant, mode)| holder(&mut world, &Story::new(1, length, variant, 5), mode));
    [left, right].into_iter().for_each(|node| world.connect(node, middle));
    let feed = world.stories[0].feed();
    assert!(world.run_until(MINUTE, |world| world.record(middle, feed).fork().is_some()));
}

//! An author whose copy may be old appends again only on real evidence.

use tine_feed::FeedId;
use tine_store::{AuthorOp, FeedOp, Mode, Recovery, RecoveryCause};

use crate::{
    history::Story,
    home::Backup,
    liar::Conduct,
    scenarios::{MINUTE, follower, holder},
    world::World,
};

fn recovery_after_a_while(world: &mut World, node: usize, feed: FeedId) -> Option<Recovery> {
    world.run_for(MINUTE);
    world.record(node, feed).recovery().cloned()
}

/// A node with 10 entries, which agree with a mirror's. A witness, now gone, has shown it a head of 50.
fn behind_a_witness(world: &mut World) -> (usize, usize, FeedId) {
    let [heir, mirror] = [(); 2].map(|()| holder(world, &Story::honest(1, 10), Mode::Full));
    let (story, feed) = (Story::honest(1, 50), Story::honest(1, 0).feed());
    let witness = holder(world, &story, Mode::Witness);
    world.connect(heir, witness);
    world.run_for(MINUTE);
    world.isolate(witness);
    (heir, mirror, feed)
}

#[test]
fn an_imported_key_waits_for_a_longer_head_that_was_seen_before_a_restart() {
    let mut world = World::new(0);
    let (heir, mirror, feed) = behind_a_witness(&mut world);
    world.restart(heir);
    world.own(heir, feed, Some(RecoveryCause::Imported));
    world.connect(heir, mirror);
    assert_eq!(recovery_after_a_while(&mut world, heir, feed).unwrap().longest_seen, 50);

    let informed = holder(&mut world, &Story::honest(1, 50), Mode::Full);
    world.connect(heir, informed);
    assert_eq!(recovery_after_a_while(&mut world, heir, feed), None);
    assert_eq!(world.record(heir, feed).held_count(), 50);
}

#[test]
fn a_head_that_the_user_has_overridden_does_not_stop_appends_again() {
    let mut world = World::new(0);
    let (heir, _, feed) = behind_a_witness(&mut world);
    world.own(heir, feed, Some(RecoveryCause::Imported));
    world.change(heir, feed, AuthorOp::Unlock { force: true });
    world.restart(heir);
    let witness = holder(&mut world, &Story::honest(1, 50), Mode::Witness);
    world.connect(heir, witness);
    assert_eq!(recovery_after_a_while(&mut world, heir, feed), None);
}

#[test]
fn a_longer_head_in_a_bundle_stops_appends_although_it_cannot_be_linked() {
    let (mut world, story) = (World::new(0), Story::honest(1, 50));
    let (source, feed) = (holder(&mut world, &story, Mode::Full), story.feed());
    let (author, bundle) = (world.author(Conduct::Honest, &story, 11), world.export(source, feed, 40..50));
    world.import(author, &bundle);
    world.restart(author);
    assert_eq!(recovery_after_a_while(&mut world, author, feed).unwrap().longest_seen, 50);
    assert_eq!(world.record(author, feed).length(), 11);
}

fn restore(world: &mut World, node: usize, backup: &Backup) {
    world.kill(node);
    world.restore(node, backup);
    world.start(node, false);
}

#[test]
fn its_own_head_is_no_evidence_when_it_comes_back_at_second_hand() {
    let (mut world, story) = (World::new(0), Story::honest(1, 9));
    let (author, feed) = (world.author(Conduct::Honest, &story, 5), story.feed());
    let backup = world.nodes[author].home.backup();
    world.write(author, &story, 4);
    restore(&mut world, author, &backup);

    let pupil = follower(&mut world, &story, Mode::Full, &[author]);
    let second_hand = follower(&mut world, &story, Mode::Full, &[pupil]);
    world.run_for(MINUTE);
    assert_eq!(world.record(second_hand, feed).held_count(), 5);
    world.restart(author);
    world.connect(author, second_hand);
    assert!(recovery_after_a_while(&mut world, author, feed).is_some());
}

#[test]
fn a_known_holder_is_waited_for_however_many_others_agree() {
    let (mut world, story) = (World::new(0), Story::honest(1, 9));
    let (author, feed) = (world.author(Conduct::Honest, &story, 5), story.feed());
    let [stale, informed] = [(); 2].map(|()| follower(&mut world, &story, Mode::Full, &[author]));
    world.run_for(MINUTE);
    let backup = world.nodes[author].home.backup();
    world.isolate(stale);
    world.write(author, &story, 4);
    world.run_for(MINUTE);
    restore(&mut world, author, &backup);

    world.connect(author, stale);
    let awaited = recovery_after_a_while(&mut world, author, feed).unwrap().awaited;
    assert_eq!(awaited.iter().map(|it| it.peer).collect::<Vec<_>>(), [world.id(informed)]);
    // The two need not be there together.
    world.restart(author);
    world.connect(author, informed);
    assert_eq!(recovery_after_a_while(&mut world, author, feed), None);
    assert_eq!(world.record(author, feed).held_count(), 9);
}

#[test]
fn a_known_holder_that_has_purged_the_feed_is_not_waited_for_once_it_has_said_so() {
    let (mut world, story) = (World::new(0), Story::honest(1, 5));
    let (author, feed) = (world.author(Conduct::Honest, &story, 5), story.feed());
    let [faithful, fickle] = [(); 2].map(|()| follower(&mut world, &story, Mode::Full, &[author]));
    world.run_for(MINUTE);
    world.isolate(author);
    world.change(fickle, feed, FeedOp::Unfollow { purge: true });
    world.change(author, feed, AuthorOp::Recover(RecoveryCause::Restored.into()));
    world.connect(author, faithful);
    assert!(recovery_after_a_while(&mut world, author, feed).is_some());
    world.connect(fickle, author);
    assert_eq!(recovery_after_a_while(&mut world, author, feed), None);
}

#[test]
fn a_copy_made_just_after_a_new_holder_confirmed_waits_for_that_holder() {
    let (mut world, story) = (World::new(0), Story::honest(1, 6));
    let (author, feed) = (world.author(Conduct::Honest, &story, 5), story.feed());
    let holder = follower(&mut world, &story, Mode::Full, &[author]);
    let has_confirmed = |world: &World| {
        let report = world.nodes[author].replicator.report(feed);
        report.deliveries(5) == 1 && !report.is_storing_holder
    };
    assert!(world.run_until(std::time::Duration::from_secs(2), has_confirmed));
    let backup = world.nodes[author].home.backup();
    world.write(author, &story, 1);
    world.run_for(MINUTE);
    restore(&mut world, author, &backup);
    let awaited = recovery_after_a_while(&mut world, author, feed).unwrap().awaited;
    assert_eq!(awaited.iter().map(|it| it.peer).collect::<Vec<_>>(), [world.id(holder)]);
}

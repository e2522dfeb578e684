//! What is undisputed stays reachable, whichever peer is met first, and after a fork too.

use tine_store::Mode;

use crate::{
    history::Story,
    liar::Conduct,
    scenarios::{MINUTE, follower, holder},
    world::World,
};

#[test]
fn followers_that_learn_of_a_fork_while_far_behind_still_get_all_that_is_agreed() {
    let mut world = World::new(0);
    let stories = [1, 2].map(|variant| Story::new(1, 1010, variant, 1000));
    let (feed, behind) = (stories[0].feed(), holder(&mut world, &Story::honest(1, 5), Mode::Full));
    let [left, right] = stories.each_ref().map(|story| holder(&mut world, story, Mode::Full));
    let witness = follower(&mut world, &stories[0], Mode::Witness, &[left]);
    world.connect(left, right);
    world.run_for(MINUTE);
    world.isolate(witness);

    world.connect(behind, witness);
    let newcomer = follower(&mut world, &stories[0], Mode::Full, &[behind]);
    world.run_for(MINUTE);
    for (node, source) in [(behind, left), (newcomer, right)] {
        let record = world.record(node, feed);
        assert_eq!((record.held_count(), record.disputed_from()), (5, Some(1000)));
        world.isolate(node);
        world.connect(node, source);
        assert!(world.run_until(MINUTE, |world| world.record(node, feed).held_until(0) >= 1000));
    }
}

#[test]
fn a_newcomer_that_meets_a_witness_first_gets_the_entries_of_a_shorter_mirror() {
    // At 100, the witness has the labels that link the two heads. At 77, nobody has.
    for mirrored in [100, 77] {
        let (mut world, story) = (World::new(0), Story::honest(1, 128));
        let mirror = holder(&mut world, &Story::honest(1, mirrored), Mode::Full);
        let author = world.author(Conduct::Honest, &story, 100);
        let witness = follower(&mut world, &story, Mode::Witness, &[author]);
        world.run_for(MINUTE);
        world.write(author, &story, 28);
        world.run_for(MINUTE);
        world.isolate(author);

        let newcomer = follower(&mut world, &story, Mode::Full, &[witness]);
        world.run_for(MINUTE);
        world.connect(newcomer, mirror);
        let has_them = |world: &World| world.record(newcomer, story.feed()).held_count() == mirrored;
        assert!(world.run_until(MINUTE, has_them), "{mirrored}");
    }
}

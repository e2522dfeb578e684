//! Many followers that are all connected to each other get each entry about once, and lose nothing by that.

use std::time::Duration;

use rand::RngExt;
use tine_store::Mode;

use crate::{
    chaos::for_each_seed,
    history::Story,
    liar::Conduct,
    scenarios::{MINUTE, follower},
    world::World,
};

const SIZE: usize = 2000;
/// Two hops and a round trip, at 50 ms each way, and their commits. Gossip takes at least a second.
const PROMPTLY: Duration = Duration::from_millis(400);

/// `count` followers that are connected to each other, and to `others`.
fn crowd(world: &mut World, story: &Story, count: usize, others: &[usize]) -> Vec<usize> {
    let mut nodes = Vec::new();
    for _ in 0..count {
        nodes.push(follower(world, story, Mode::Full, &[others, &nodes].concat()));
    }
    nodes
}

/// Appends one entry, and says whether all `nodes` have it within that time.
fn spreads(world: &mut World, author: usize, story: &Story, nodes: &[usize], within: Duration) -> bool {
    let length = world.record(author, story.feed()).length() + 1;
    world.write(author, story, 1);
    let has_spread = world.run_until(within, |world| {
        nodes.iter().all(|&node| world.record(node, story.feed()).held_until(0) == length)
    });
    world.run_for(Duration::from_secs(1));
    has_spread
}

/// An author and its crowd, after enough entries for each follower to have chosen its source.
fn settled(seed: u64, count: usize) -> (World, Story, usize, Vec<usize>) {
    let (mut world, story) = (World::new(seed), Story::even(1, 60, SIZE));
    let author = world.author(Conduct::Honest, &story, 0);
    let nodes = crowd(&mut world, &story, count, &[author]);
    world.run_for(MINUTE);
    (0..3).for_each(|_| assert!(spreads(&mut world, author, &story, &nodes, PROMPTLY)));
    (world, story, author, nodes)
}

#[test]
fn an_entry_costs_each_of_24_followers_about_what_it_costs_each_of_2() {
    let [few, many] = [2, 24].map(|count| {
        let (mut world, story, author, nodes) = settled(0, count);
        world.traffic = Default::default();
        (0..10).for_each(|_| assert!(spreads(&mut world, author, &story, &nodes, PROMPTLY)));
        world.traffic.message_bytes / 10 / count
    });
    assert!(few < 3 * SIZE / 2 && many < 2 * few, "{few} B among few, and {many} B among many");
}

#[test]
fn entries_still_come_promptly_when_the_author_comes_back_to_only_one_follower() {
    let (mut world, story, author, nodes) = settled(0, 12);
    for &entrance in &nodes {
        world.isolate(author);
        world.run_for(Duration::from_secs(1));
        world.connect(author, entrance);
        world.run_for(Duration::from_secs(1));
        assert!(spreads(&mut world, author, &story, &nodes, PROMPTLY), "through node {entrance}");
    }
}

#[test]
fn a_poll_learns_what_muted_peers_hold() {
    let (mut world, story, author, nodes) = settled(0, 12);
    assert!(spreads(&mut world, author, &story, &nodes, PROMPTLY));
    let peers = |world: &World| world.nodes[nodes[0]].replicator.report(story.feed()).peers;
    assert!(peers(&world).iter().all(|peer| peer.is_outdated == (peer.confirmed < 4)));
    assert!(peers(&world).iter().any(|peer| peer.is_outdated));
    assert!(world.nodes[author].replicator.report(story.feed()).peers.iter().all(|peer| peer.confirmed == 4));

    let now = world.now;
    world.nodes[nodes[0]].replicator.poll_peers(now);
    world.drain(nodes[0]);
    world.run_for(PROMPTLY);
    assert!(peers(&world).iter().all(|peer| peer.confirmed == 4 && !peer.is_outdated));
}

/// Each crowd has its own author, sources and spares. One link joins them, and is too slow to be any of those.
#[test]
fn a_fork_is_proven_across_a_link_that_both_ends_have_muted() {
    let (mut world, stories) = (World::new(0), [1, 2].map(|variant| Story::new(1, 8, variant, 5)));
    let feed = stories[0].feed();
    let authors = stories.each_ref().map(|story| world.author(Conduct::HidesForks, story, 0));
    let crowds = [0, 1].map(|side| crowd(&mut world, &stories[side], 5, &[authors[side]]));
    let ends = [crowds[0][0], crowds[1][0]];
    let write_both = |world: &mut World| {
        [0, 1].into_iter().for_each(|side| world.write(authors[side], &stories[side], 1));
        world.run_for(Duration::from_secs(10));
    };
    write_both(&mut world);
    world.connect(ends[0], ends[1]);
    let has_muted = |world: &World, side: usize| {
        let peers = world.nodes[ends[side]].replicator.report(feed).peers;
        peers.iter().any(|peer| peer.peer == world.id(ends[1 - side]) && peer.is_outdated)
    };
    world.run_for(MINUTE);
    let session = *world.nodes[ends[0]].links.iter().find(|(_, to)| **to == ends[1]).unwrap().0;
    for _ in 0..4 {
        world.stall(session, Duration::from_millis(600));
        write_both(&mut world);
    }
    assert!(has_muted(&world, 0) && has_muted(&world, 1));

    write_both(&mut world);
    assert!(crowds.concat().iter().all(|&node| world.record(node, feed).fork().is_some()));
}

#[test]
fn a_crowd_catches_up_however_its_links_come_and_go() {
    for_each_seed(|seed| {
        let (mut world, story, author, nodes) = settled(seed, 7);
        let everybody = [&nodes[..], &[author]].concat();
        for _ in 0..12 {
            for _ in 0..world.dice.random_range(0..6) {
                let [node, other] = [(); 2].map(|()| everybody[world.dice.random_range(0..everybody.len())]);
                let session = world.nodes[node].links.iter().find(|(_, to)| **to == other).map(|(id, _)| *id);
                match session {
                    Some(session) => world.cut(node, session),
                    None => world.connect(node, other),
                }
                let pause = Duration::from_millis(world.dice.random_range(0..200));
                world.run_for(pause);
            }
            let mut reached = vec![author];
            for at in 0..everybody.len() {
                let Some(&node) = reached.get(at) else { break };
                let is_mutual =
                    |(session, other): &(&_, &usize)| world.nodes[**other].links.contains_key(session);
                let linked: Vec<usize> =
                    world.nodes[node].links.iter().filter(is_mutual).map(|it| *it.1).collect();
                reached
                    .extend(linked.into_iter().filter(|other| !reached.contains(other)).collect::<Vec<_>>());
            }
            assert!(spreads(&mut world, author, &story, &reached, Duration::from_secs(5)), "seed {seed}");
        }
    });
}

//! How long a healed network takes to spread a proof, and what that costs each node.

use std::time::Duration;

use rand::RngExt;
use tine_store::Mode;

use crate::{history::Story, liar::Conduct, scenarios::MINUTE, world::World};

/// Two halves, each with one branch and a follower in every five nodes, joined by one link between
/// nodes that do not follow. Returns the time until all followers hold a proof, and the mean bytes
/// that a node sends in the minute after the join.
fn heal(nodes: usize, seed: u64) -> (Duration, usize) {
    let mut world = World::new(seed);
    let (mut followers, mut ends) = (Vec::new(), Vec::new());
    for story in [Story::new(1, 13, 1, 10), Story::new(1, 21, 2, 10)] {
        let author = world.author(Conduct::HidesForks, &story, 99);
        let half: Vec<usize> = (0..nodes / 2).map(|_| world.add(Conduct::Honest)).collect();
        for (position, &node) in half.iter().enumerate() {
            for other in
                [position + 1, world.dice.random_range(0..half.len()), world.dice.random_range(0..half.len())]
            {
                world.connect(node, half[other % half.len()]);
            }
        }
        for &node in half.iter().step_by(5) {
            world.follow(node, story.feed(), Mode::Full);
            world.connect(node, author);
            followers.push(node);
        }
        world.run_for(Duration::from_secs(5));
        world.isolate(author);
        ends.push(half[1]);
    }
    world.run_for(10 * MINUTE);
    world.nodes.iter_mut().for_each(|node| node.bytes_sent = 0);

    let (start, feed) = (world.now, world.stories[0].feed());
    world.connect(ends[0], ends[1]);
    assert!(
        world.run_until(MINUTE, |world| followers
            .iter()
            .all(|&node| world.record(node, feed).fork().is_some()))
    );
    let time = world.now - start;
    world.run_for(MINUTE - time);
    (time, world.nodes.iter().map(|node| node.bytes_sent).sum::<usize>() / nodes)
}

#[test]
fn a_hundred_nodes_spread_a_proof_within_two_virtual_seconds() {
    let (time, bytes) = heal(100, 0);
    assert!(time < Duration::from_secs(2) && bytes < 100_000, "{time:?}, {bytes} B");
}

#[test]
#[ignore = "a measurement: `just measure-gossip`"]
fn measure() {
    for nodes in [10, 100, 1000] {
        let (mut times, mut bytes): (Vec<_>, Vec<_>) = (0..9).map(|seed| heal(nodes, seed)).unzip();
        times.sort();
        bytes.sort();
        println!(
            "{nodes} nodes: median {:?}, worst {:?}; median {} B sent per node",
            times[4], times[8], bytes[4]
        );
    }
}

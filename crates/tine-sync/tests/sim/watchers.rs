//! Light nodes and their watchers.

use std::{collections::BTreeSet, time::Duration};

use rand::{RngExt, seq::IndexedRandom};
use tine_store::{FeedOp, FollowUpdate, Mode};
use tine_sync::Input;

use crate::{
    history::Story,
    liar::Conduct,
    scenarios::{MINUTE, holder},
    world::World,
};

pub const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

fn branches() -> [Story; 2] {
    [Story::new(1, 13, 1, 10), Story::new(1, 21, 2, 10)]
}

/// Honest relays, each connected to all others.
pub fn relays(world: &mut World, count: usize) -> Vec<usize> {
    let relays: Vec<usize> = (0..count).map(|_| world.add(Conduct::Honest)).collect();
    for (&a, &b) in relays.iter().flat_map(|a| relays.iter().map(move |b| (a, b))) {
        world.connect(a, b);
    }
    world.run_for(SECOND);
    relays
}

pub fn light_holder(world: &mut World, story: &Story, peers: &[usize]) -> usize {
    let node = holder(world, story, Mode::Full);
    world.make_light(node);
    dial(world, node, peers);
    node
}

pub fn dial(world: &mut World, node: usize, peers: &[usize]) {
    for &peer in peers {
        world.connect(node, peer);
    }
}

pub fn watchers_of(world: &World, node: usize) -> BTreeSet<usize> {
    let report = world.nodes[node].replicator.watch_report();
    let is_watcher = |&other: &usize| report.watchers.iter().any(|it| it.peer == world.id(other));
    (0..world.nodes.len()).filter(is_watcher).collect()
}

fn has_proof(world: &World, node: usize) -> bool {
    world.record(node, branches()[0].feed()).fork().is_some()
}

fn traffic(world: &World, node: usize) -> usize {
    world.nodes[node].bytes_sent + world.nodes[node].bytes_received
}

/// Two halves with a branch each. One node in ten relays, and all others are light followers, which have three
/// watchers and no other peer. The first of those is honest, and the others behave as `others` says. The halves
/// are joined by one link between relays. Returns the time until all followers hold a proof.
fn heal(nodes: usize, seed: u64, others: [Conduct; 2]) -> Duration {
    let mut world = World::new(seed);
    let (mut followers, mut ends) = (Vec::new(), Vec::new());
    for story in branches() {
        let author = world.author(Conduct::HidesForks, &story, 99);
        let kinds = [Conduct::Honest, others[0], others[1]];
        let relays = kinds.map(|kind| (0..nodes / 60 + 1).map(|_| world.add(kind)).collect::<Vec<_>>());
        for (position, &relay) in relays.iter().flat_map(|kind| kind.iter().enumerate()) {
            let (honest, all) = (&relays[0], relays.concat());
            let [any, another] = [(); 2].map(|()| *all.choose(&mut world.dice).unwrap());
            let jump = world.dice.random_range(0..honest.len());
            dial(&mut world, relay, &[honest[(position + 1) % honest.len()], honest[jump], any, another]);
        }
        for _ in relays.concat().len()..nodes / 2 {
            let node = world.add(Conduct::Honest);
            world.make_light(node);
            world.follow(node, story.feed(), Mode::Full);
            let watchers = relays.each_ref().map(|kind| *kind.choose(&mut world.dice).unwrap());
            dial(&mut world, node, &[&watchers[..], &[author]].concat());
            followers.push(node);
        }
        world.run_for(10 * SECOND);
        world.isolate(author);
        ends.push(relays[0][0]);
    }
    world.run_for(10 * MINUTE);
    assert!(followers.iter().all(|&node| !has_proof(&world, node) && world.nodes[node].links.len() <= 3));
    assert!(followers.iter().all(|&node| !world.nodes[node].replicator.watch_report().falls_back));

    let start = world.now;
    world.connect(ends[0], ends[1]);
    let all_know = world.run_until(MINUTE, |world| {
        followers.retain(|&node| !has_proof(world, node));
        followers.is_empty()
    });
    assert!(all_know, "one honest watcher is enough: {followers:?} lack the proof");
    world.now - start
}

const CASES: [[Conduct; 2]; 4] = [
    [Conduct::Honest; 2],
    [Conduct::Mute; 2],
    [Conduct::HidesForks, Conduct::Mute],
    [Conduct::Tampers, Conduct::Stalls],
];

#[test]
fn one_honest_watcher_of_three_brings_the_proof_within_two_virtual_seconds() {
    for others in CASES {
        let time = heal(120, 0, others);
        assert!(time < 2 * SECOND, "{others:?}: {time:?}");
    }
}

#[test]
#[ignore = "a measurement: `just measure-gossip`"]
fn measure() {
    for others in CASES {
        let mut times: Vec<_> = (0..3).map(|seed| heal(1000, seed, others)).collect();
        times.sort();
        println!("1000 nodes, 9 in 10 light, beside {others:?}: median {:?}, worst {:?}", times[1], times[2]);
    }
}

#[test]
fn a_split_is_exposed_although_no_relay_remembers_either_head() {
    let mut world = World::new(0);
    let [left, right] = [(); 2].map(|()| relays(&mut world, 2));
    let [short, long] = branches();
    let nodes = [light_holder(&mut world, &short, &left[..1]), light_holder(&mut world, &long, &right[..1])];
    world.run_for(24 * HOUR);
    for relay in [left[1], right[1]] {
        world.isolate(relay);
        world.restart(relay);
    }
    // The first link stands before there is anything to catch up on.
    world.connect(left[1], right[1]);
    world.run_for(SECOND);
    world.gossip_loss = 1.0;
    dial(&mut world, left[1], &left[..1]);
    dial(&mut world, right[1], &right[..1]);
    world.run_for(MINUTE);
    assert!(nodes.iter().all(|&node| !has_proof(&world, node)));

    world.gossip_loss = 0.0;
    let all_know = world.run_until(4 * HOUR, |world| nodes.iter().all(|&node| has_proof(world, node)));
    assert!(all_know, "a watcher repeats its client's head");
}

#[test]
fn two_light_nodes_that_are_never_online_together_expose_a_split() {
    let mut world = World::new(0);
    let relays = relays(&mut world, 2);
    let [short, long] = branches();
    let first = light_holder(&mut world, &long, &relays[..1]);
    world.run_for(MINUTE);
    world.isolate(first);
    let second = light_holder(&mut world, &short, &relays[1..]);
    for (leaving, (coming, relay)) in [(second, (first, relays[0])), (first, (second, relays[1]))] {
        world.run_for(MINUTE);
        world.isolate(leaving);
        world.run_for(5 * HOUR);
        world.connect(coming, relay);
        assert!(
            world.run_until(SECOND, |world| has_proof(world, coming)),
            "a watcher keeps news for a sleeper"
        );
    }
}

#[test]
fn waking_and_idling_cost_next_to_nothing_whatever_others_announce() {
    let mut world = World::new(0);
    let (relays, [mirror, phone]) = (relays(&mut world, 3), [(); 2].map(|()| world.add(Conduct::Honest)));
    world.make_light(phone);
    let stories: Vec<Story> = (0..250).map(|key| Story::honest(key, 3)).collect();
    for (count, story) in stories.iter().enumerate() {
        world.stories.push(story.clone());
        world.own(mirror, story.feed(), None);
        world.write(mirror, story, 1);
        if count < 200 {
            world.follow(phone, story.feed(), Mode::Full);
        }
    }
    let peers = [&[mirror], &relays[..]].concat();
    dial(&mut world, mirror, &relays);
    dial(&mut world, phone, &peers);
    world.run_for(MINUTE);
    assert_eq!(watchers_of(&world, phone), relays.iter().copied().collect());

    let before = traffic(&world, phone);
    for story in &stories[200..] {
        world.write(mirror, story, 1);
    }
    world.run_for(5 * HOUR);
    assert_eq!(traffic(&world, phone), before, "an idle light node is silent");

    world.isolate(phone);
    world.run_for(10 * MINUTE);
    dial(&mut world, phone, &peers);
    world.run_for(MINUTE);
    assert_eq!(watchers_of(&world, phone), relays.iter().copied().collect());
    assert!(traffic(&world, phone) - before < 5000, "waking is cheap: {} B", traffic(&world, phone) - before);

    // A watcher that has begun to follow a feed meanwhile is still offered it.
    world.isolate(phone);
    world.isolate(mirror);
    world.follow(relays[0], stories[0].feed(), Mode::Full);
    dial(&mut world, phone, &relays);
    assert!(world.run_until(SECOND, |world| world.record(relays[0], stories[0].feed()).held_count() == 1));
}

#[test]
fn watchers_are_chosen_apart_from_the_author_and_replaced_when_they_fail_and_in_turn() {
    let mut world = World::new(0);
    let (all, story) = (relays(&mut world, 9), Story::honest(1, 5));
    let &[linked, found, sharing, caller, ref free @ ..] = &all[..] else { unreachable!() };
    let phone = light_holder(&mut world, &story, &[]);
    let link = FollowUpdate { link_peers: vec![world.id(linked)], ..FollowUpdate::default() };
    world.change(phone, story.feed(), FeedOp::Follow(link));
    world.input(phone, Input::FoundForFeed(world.id(found)));
    world.follow(sharing, story.feed(), Mode::Full);
    world.connect(caller, phone);
    dial(&mut world, phone, &[linked, found, sharing]);
    world.run_for(MINUTE);
    let report = world.nodes[phone].replicator.watch_report();
    assert!(report.watchers.len() == 3 && report.watchers.iter().all(|it| !it.is_independent), "{report:?}");

    dial(&mut world, phone, free);
    world.run_for(MINUTE);
    let first = watchers_of(&world, phone);
    assert!(first.len() == 3 && first.iter().all(|watcher| free.contains(watcher)), "{first:?}");
    assert!(!world.nodes[phone].replicator.watch_report().falls_back);
    let serving = all.iter().filter(|&&it| !world.nodes[it].replicator.watch_report().clients.is_empty());
    assert_eq!(serving.count(), 3);

    let failed = *first.first().unwrap();
    world.isolate(failed);
    world.run_for(10 * SECOND);
    let mut stayed = watchers_of(&world, phone);
    assert!(stayed.len() == 3 && !stayed.contains(&failed));
    for _ in 0..32 {
        world.run_for(HOUR);
        world.nodes[phone].replicator.poll_peers(world.now);
        world.drain(phone);
        let now = watchers_of(&world, phone);
        assert_eq!(now.len(), 3);
        stayed.retain(|watcher| now.contains(watcher));
    }
    assert_eq!(stayed, BTreeSet::new());

    // One that was dismissed is better than none.
    for watcher in watchers_of(&world, phone) {
        world.isolate(watcher);
    }
    world.run_for(MINUTE);
    let report = world.nodes[phone].replicator.watch_report();
    assert!(report.watchers.len() == 3 && report.watchers.iter().any(|it| it.is_independent), "{report:?}");
}

#[test]
fn among_old_peers_a_light_node_falls_back_to_shards_until_a_watcher_comes() {
    let mut world = World::new(0);
    let (relays, [short, long]) = (relays(&mut world, 2), branches());
    world.nodes[relays[0]].is_old = true;
    let phone = light_holder(&mut world, &short, &relays[..1]);
    world.run_for(MINUTE);
    assert!(world.nodes[phone].replicator.watch_report().falls_back);
    let other = holder(&mut world, &long, Mode::Full);
    world.connect(other, relays[1]);
    assert!(world.run_until(MINUTE, |world| has_proof(world, phone)));

    world.connect(phone, relays[1]);
    world.run_for(SECOND);
    assert!(!world.nodes[phone].replicator.watch_report().falls_back);
}

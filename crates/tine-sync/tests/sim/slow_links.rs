//! Links that are slow, long or keep breaking, and peers that drip.

use std::time::Duration;

use tine_store::Mode;
use tine_sync::{DemandId, Input, Offence, limits};

use crate::{
    history::Story,
    liar::Conduct,
    scenarios::{MINUTE, follower, holder},
    world::World,
};

/// 32 kbit/s, in bytes.
const SLOWEST: u64 = 4000;
const HALF_A_MINUTE: Duration = Duration::from_secs(30);

fn size(story: &Story) -> u64 {
    story.entries.iter().map(|entry| entry.len() as u64).sum()
}

fn is_whole(world: &World, node: usize, story: &Story) -> bool {
    world.record(node, story.feed()).held_count() == story.entries.len() as u64
}

/// How long `story` takes at `share` of `rate`.
fn time_at(story: &Story, rate: u64, share: f64) -> Duration {
    Duration::from_secs_f64(size(story) as f64 / rate as f64 / share)
}

fn slow_follower(world: &mut World, story: &Story, rate: u64, peers: &[usize]) -> usize {
    let node = follower(world, story, Mode::Full, &[]);
    world.nodes[node].rate = Some(rate);
    for &peer in peers {
        world.connect(node, peer);
    }
    node
}

#[test]
fn a_clone_fills_a_link_of_any_rate_and_length_with_entries_of_any_size() {
    for (rate, count, size) in
        [(SLOWEST, 4000, 100), (SLOWEST, 20, 20_000), (SLOWEST, 1, 500_000), (125_000, 3, 3 << 20)]
    {
        for (delay_ms, is_old) in [(10, false), (300, false), (300, true)] {
            let (mut world, story) = (World::new(0), Story::even(1, count, size));
            let source = holder(&mut world, &story, Mode::Full);
            (world.delay_ms, world.nodes[source].is_old) = (delay_ms..delay_ms + 1, is_old);
            let node = slow_follower(&mut world, &story, rate, &[source]);
            let is_in_time =
                world.run_until(time_at(&story, rate, 0.85), |world| is_whole(world, node, &story));
            assert!(is_in_time, "{count} × {size} B at {rate} B/s and {delay_ms} ms; old: {is_old}");
        }
    }
}

#[test]
fn a_link_that_is_cut_every_half_minute_still_brings_entries_of_any_size() {
    for (count, size) in [(4000, 100), (6, 150_000), (1, tine_feed::MAX_ENTRY_SIZE)] {
        let (mut world, story) = (World::new(0), Story::even(1, count, size));
        let source = holder(&mut world, &story, Mode::Full);
        let node = slow_follower(&mut world, &story, SLOWEST, &[]);
        let end = world.now + time_at(&story, SLOWEST, 0.7);
        while !is_whole(&world, node, &story) {
            assert!(world.now < end, "{count} × {size} B");
            world.connect(node, source);
            world.run_until(HALF_A_MINUTE, |world| is_whole(world, node, &story));
            world.isolate(node);
        }
    }
}

#[test]
fn more_large_entries_than_fit_in_memory_all_get_through() {
    let mut world = World::new(0);
    let stories: Vec<Story> =
        (0..6).map(|author| Story::even(author, 1, tine_feed::MAX_ENTRY_SIZE)).collect();
    let node = world.add(Conduct::Honest);
    world.nodes[node].rate = Some(100_000);
    for story in &stories {
        let source = world.author(Conduct::Honest, story, 1);
        world.follow(node, story.feed(), Mode::Full);
        world.connect(node, source);
    }
    for _ in 0..40 {
        world.run_for(Duration::from_secs(5));
        let held =
            stories.iter().map(|story| world.nodes[node].replicator.report(story.feed()).partial_bytes);
        assert!(held.sum::<usize>() <= limits::PARTIAL_BYTES);
    }
    assert!(stories.iter().all(|story| is_whole(&world, node, story)));
}

#[test]
fn peers_that_drip_hold_up_no_entry_that_a_quick_peer_has() {
    for (count, size) in [(5000, 100), (2, 4 << 20)] {
        let (mut world, story) = (World::new(0), Story::even(1, count, size));
        let [quick, first, second] = [(); 3].map(|()| holder(&mut world, &story, Mode::Full));
        (world.nodes[first].rate, world.nodes[second].rate) = (Some(SLOWEST), Some(SLOWEST / 4));
        world.nodes[quick].rate = Some(1_000_000);
        let node = follower(&mut world, &story, Mode::Full, &[first, second]);
        world.run_for(MINUTE);
        assert!(!is_whole(&world, node, &story));
        world.connect(node, quick);
        assert!(world.run_until(Duration::from_secs(45), |world| is_whole(world, node, &story)), "{size}");
    }
}

#[test]
fn a_peer_whose_parts_are_false_is_blamed_and_spoils_nothing() {
    let (mut world, story) = (World::new(0), Story::even(1, 1, 1 << 20));
    let [liar, honest] = [(); 2].map(|()| holder(&mut world, &story, Mode::Full));
    let node = slow_follower(&mut world, &story, 20_000, &[liar]);
    world.run_for(Duration::from_secs(10));
    world.nodes[liar].conduct = Conduct::Tampers;
    world.run_for(MINUTE);
    assert_eq!(world.traffic.drops, [(liar, Offence::Entries)]);
    world.connect(node, honest);
    assert!(world.run_until(2 * MINUTE, |world| is_whole(world, node, &story)));
}

#[test]
fn a_large_entry_on_a_slow_link_holds_up_neither_another_feed_nor_a_poll() {
    let (mut world, large, small) = (World::new(0), Story::even(1, 1, 4 << 20), Story::honest(2, 10));
    let source = world.author(Conduct::Honest, &large, 1);
    world.stories.push(small.clone());
    world.own(source, small.feed(), None);
    world.write(source, &small, 10);
    let node = slow_follower(&mut world, &large, SLOWEST, &[source]);
    world.follow(node, small.feed(), Mode::Sparse { tail: 0 });
    world.run_for(MINUTE);

    world.input(node, Input::Demand(small.feed(), DemandId(0), 3..4));
    let poll = world.nodes[node].replicator.poll_peers(world.now);
    world.drain(node);
    world.run_for(Duration::from_secs(9));
    assert_eq!(world.record(node, small.feed()).held_count(), 1);
    assert_eq!(world.nodes[node].replicator.report(small.feed()).longest_offer(poll), Some(10));
}

#[test]
fn nothing_is_claimed_of_a_peer_whose_link_has_gone_silent() {
    let (mut world, story) = (World::new(0), Story::honest(1, 10));
    let author = world.author(Conduct::Honest, &story, 5);
    let node = follower(&mut world, &story, Mode::Full, &[author]);
    world.run_for(MINUTE);
    world.delay_ms = 10_000..10_001;
    world.write(author, &story, 5);
    let poll = world.nodes[node].replicator.poll_peers(world.now);
    world.drain(node);
    world.run_for(2 * limits::OVERDUE);
    let report = world.nodes[node].replicator.report(story.feed());
    assert_eq!((report.longest_offer(poll), report.peers[0].is_late), (None, true));
    world.run_for(Duration::from_secs(15));
    assert_eq!(world.nodes[node].replicator.report(story.feed()).longest_offer(poll), Some(10));
}

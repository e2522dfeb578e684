//! Random networks in which every feature meets every mishap, and which are then healed.
//!
//! The world checks the [promises](crate::promises) after every step. This module adds what must have
//! come about once the network is whole again.

mod disturb;
mod forks;
mod identity;
mod progress;

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use rand::RngExt;
use tine_feed::FeedId;
use tine_store::{AuthorOp, FeedOp, Record};

use self::identity::Owner;
use crate::{
    bundles::Bundle, history::Story, home::Backup, liar::Conduct, promises::Author, scenarios::MINUTE,
    world::World,
};

const LENGTH: u64 = 150;
/// This node is never light.
const RELAY: usize = 1;

#[test]
fn chaos() {
    for_each_seed(|seed| Run::new(seed, seed as usize % 3).play());
}

/// In these runs, a pin moves a tail below entries that fill its quota.
#[test]
fn a_tail_drops_disowned_entries_to_reach_its_pin() {
    for seed in [8473, 9735] {
        Run::new(seed, seed as usize % 3).play();
    }
}

/// In this run, a recovery sets a new pin on the other branch than the one whose disowned entries were cleared.
#[test]
fn entries_that_a_new_pin_disowns_too_stay_cleared() {
    Run::new(1747, 1747 % 3).play();
}

/// Plays the seeds on all cores, and names each promise that was broken.
pub fn for_each_seed(run: fn(u64)) {
    let seeds = std::env::var("TINE_SEEDS").unwrap_or_else(|_| "0..60".into());
    let (first, end) = seeds.split_once("..").expect("TINE_SEEDS is a range, such as 7..8");
    let seeds = Mutex::new(first.parse::<u64>().unwrap()..end.parse().unwrap());
    let broken: Mutex<BTreeMap<String, Vec<u64>>> = Mutex::default();
    let next_seed = || seeds.lock().unwrap().next();
    let play = || {
        while let Some(seed) = next_seed() {
            if let Err(panic) = std::panic::catch_unwind(|| run(seed)) {
                let message =
                    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
                let promise = message.and_then(|it| it.split(':').next()).unwrap_or_default();
                broken.lock().unwrap().entry(promise.into()).or_default().push(seed);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(play);
        }
    });

    let mut broken = broken.into_inner().unwrap();
    for (promise, seeds) in &mut broken {
        seeds.sort();
        println!("broken: {promise}: first by seed {}, of {:?}", seeds[0], &seeds[..seeds.len().min(20)]);
    }
    assert!(
        broken.is_empty(),
        "replay seed 7 with: TINE_SEEDS=7..8 cargo test -p tine-sync --test sim chaos"
    );
}

#[test]
fn a_feed_that_sleeps_does_exactly_what_it_would_awake() {
    let seeds = std::env::var("TINE_SLEEP_SEEDS").map_or(6, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let [asleep, awake] = [0, usize::MAX].map(|awake_feeds| {
            let mut run = Run::new(seed, awake_feeds);
            run.play();
            // Each message and commit draws a delay, so any difference changes the dice.
            let sent: Vec<_> = run.world.nodes.iter().map(|node| node.bytes_sent).collect();
            (sent, run.world.traffic.commits, run.world.dice.random::<u64>())
        });
        assert_eq!(asleep, awake, "seed {seed}");
    }
}

struct Run {
    world: World,
    /// The nodes that remain once the network has healed. The others lie or cheat.
    honest: Range<usize>,
    cosigners: Vec<usize>,
    /// The history of the feed whose author is honest.
    sound: Story,
    /// The feed whose author is not, with each of its devices and what that one writes.
    forked: FeedId,
    cheats: Vec<(usize, Story)>,
    backups: BTreeMap<usize, Backup>,
    bundles: Vec<Bundle>,
    demands: u64,
    /// Set in the runs in which both feeds belong to an identity.
    owner: Option<Owner>,
}

impl Run {
    fn new(seed: u64, awake_feeds: usize) -> Self {
        let (mut world, sound) = (World::new(seed), Story::honest(1, LENGTH));
        world.awake_feeds = awake_feeds;
        let author = world.author(Conduct::Honest, &sound, 0);
        world.promises.author = Some(Author::new(author, sound.feed()));
        let honest = 0..world.dice.random_range(4..10);
        for _ in 1..honest.end {
            world.add(Conduct::Honest);
        }
        let cosigners: Vec<usize> = (1..honest.end).take(world.dice.random_range(0..4)).collect();
        for &node in &cosigners {
            world.start_cosigning(node);
        }
        for conduct in [Conduct::Tampers, Conduct::Declines, Conduct::Stalls] {
            world.add(conduct);
        }
        let bystanders = 1..world.nodes.len();
        let mut cheats = Vec::new();
        for variant in 1..=world.dice.random_range(2..=3) {
            let story = Story::new(2, LENGTH, variant, world.dice.random_range(0..60));
            let length = world.dice.random_range(0..50);
            cheats.push((world.author(Conduct::HidesForks, &story, length), story));
        }
        for node in &mut world.nodes {
            node.rate = [4000, 50_000].get(world.dice.random_range(0..8)).copied();
            node.is_old = world.dice.random_bool(0.2);
        }
        if matches!(seed % 5, 1 | 2) {
            for node in honest.clone().filter(|&node| node != RELAY) {
                if world.dice.random_bool(0.5) {
                    world.make_light(node);
                }
            }
        }
        let forked = cheats[0].1.feed();
        let (backups, bundles) = Default::default();
        let mut run = Self {
            world,
            honest,
            cosigners,
            sound,
            forked,
            cheats,
            backups,
            bundles,
            demands: 0,
            owner: None,
        };
        for node in bystanders {
            for feed in [run.sound.feed(), forked] {
                if run.world.dice.random_bool(0.7) {
                    let following = run.any_following();
                    run.world.change(node, feed, FeedOp::Follow(following));
                }
            }
        }
        if seed % 2 == 1 {
            run.found_identity();
        }
        run
    }

    fn play(&mut self) {
        (self.world.gossip_loss, self.world.delay_ms) = (0.2, 1..400);
        for _ in 0..self.world.dice.random_range(10..200) {
            self.disturb();
            let longest_pause = [1, 30, 700, 700, 3000][self.world.dice.random_range(0..5)];
            let pause = self.world.dice.random_range(0..longest_pause);
            self.world.run_for(Duration::from_millis(pause));
        }
        (self.world.gossip_loss, self.world.delay_ms) = (0.0, 10..50);
        for node in self.honest.end..self.world.nodes.len() {
            self.world.isolate(node);
        }
        for node in &mut self.world.nodes {
            node.rate = None;
        }
        self.world.run_for(Duration::from_secs(1));

        // First a mere chain, in which followers may be linked only through others. Light nodes hang on it.
        let (light, chain): (Vec<usize>, Vec<usize>) =
            self.honest.clone().partition(|&it| self.world.is_light(it));
        for pair in chain.windows(2) {
            self.world.connect(pair[1], pair[0]);
        }
        for node in light {
            let relay = chain[self.below(chain.len())];
            self.world.connect(node, relay);
        }
        self.await_one_proof(false);
        for (a, b) in self.honest.clone().flat_map(|a| (0..a).map(move |b| (a, b))) {
            self.world.connect(a, b);
        }
        self.world.run_for(MINUTE);
        self.await_one_proof(true);
        self.check_location();
        self.check_recovery_has_ended();

        self.world.change(self.author(), self.sound.feed(), AuthorOp::Unlock { force: true });
        self.world.write(self.author(), &self.sound, 3);
        self.world.run_for(MINUTE);
        self.check_followers_have_caught_up();
        self.check_reads_are_served();
        self.check_identity_converges();
        self.check_quiet();
    }

    /// The device that now writes the sound feed.
    fn author(&self) -> usize {
        self.world.promises.author.as_ref().unwrap().node
    }

    /// The honest nodes that follow `feed`, each with its record.
    fn followers(&self, feed: FeedId) -> Vec<(usize, Arc<Record>)> {
        let record = |node: usize| Some((node, self.world.nodes[node].store.reader().record(feed)?));
        self.honest.clone().filter_map(record).filter(|(_, record)| record.followed).collect()
    }
}

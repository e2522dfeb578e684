//! Random networks under faults, then healed.
//!
//! Throughout, the world asserts that no honest author is accused, no honest peer is blamed, and
//! no accepted prefix changes.

use std::{ops::Range, time::Duration};

use rand::RngExt;
use tine_feed::FeedId;
use tine_store::{Following, Mode, Op};

use crate::{history::Story, liar::Conduct, world::World};

const LENGTH: u64 = 150;
/// Long enough for announcements that were lost to be repeated.
const HOURS: Duration = Duration::from_secs(3 * 3600);

#[test]
fn chaos() {
    let seeds = std::env::var("TINE_SEEDS").unwrap_or_else(|_| "0..40".into());
    let (first, end) = seeds.split_once("..").expect("TINE_SEEDS is a range, such as 7..8");
    for seed in first.parse().unwrap()..end.parse::<u64>().unwrap() {
        if let Err(panic) = std::panic::catch_unwind(|| Run::new(seed).play()) {
            eprintln!(
                "replay with: TINE_SEEDS={seed}..{} cargo test -p tine-sync --test sim chaos",
                seed + 1
            );
            std::panic::resume_unwind(panic);
        }
    }
}

struct Run {
    world: World,
    /// Node 0 writes the honest feed.
    honest: Range<usize>,
    authors: Vec<(usize, Story)>,
    sound: FeedId,
    forked: FeedId,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut world = World::new(seed);
        let story = Story::honest(1, LENGTH);
        let mut authors = vec![(world.author(Conduct::Honest, &story, 0), story)];
        let honest = 0..world.dice.random_range(4..12);
        honest.clone().skip(1).for_each(|_| _ = world.add(Conduct::Honest));
        for conduct in [Conduct::Tampers, Conduct::Declines, Conduct::Stalls] {
            world.add(conduct);
        }
        let bystanders = 1..world.nodes.len();
        for variant in 1..=world.dice.random_range(2..=4) {
            let story = Story::new(2, LENGTH, variant, world.dice.random_range(0..40));
            let length = world.dice.random_range(0..60);
            authors.push((world.author(Conduct::HidesForks, &story, length), story));
        }
        let (sound, forked) = (authors[0].1.feed(), authors[1].1.feed());
        for (node, feed) in bystanders.flat_map(|node| [(node, sound), (node, forked)]) {
            if world.dice.random_bool(0.7) {
                let mode = any_mode(&mut world);
                world.follow(node, feed, mode);
            }
        }
        Self { world, honest, authors, sound, forked }
    }

    fn play(mut self) {
        (self.world.gossip_loss, self.world.delay_ms) = (0.2, 1..400);
        for _ in 0..self.world.dice.random_range(10..150) {
            self.disturb();
            let pause = self.world.dice.random_range(0..700);
            self.world.run_for(Duration::from_millis(pause));
        }
        (self.world.gossip_loss, self.world.delay_ms) = (0.0, 10..50);
        (self.honest.end..self.world.nodes.len()).for_each(|node| self.world.isolate(node));
        self.world.run_for(Duration::from_secs(1));

        // First a mere chain, in which followers may be linked only through others.
        self.honest.clone().skip(1).for_each(|node| self.world.connect(node, node - 1));
        self.await_one_proof();
        for (a, b) in self.honest.clone().flat_map(|a| (0..a).map(move |b| (a, b))) {
            self.world.connect(a, b);
        }
        self.world.run_for(Duration::from_secs(60));
        self.await_one_proof();
        self.check_location();
        self.check_entries();
        self.check_quiet();
    }

    fn disturb(&mut self) {
        let world = &mut self.world;
        let [node, other] = [(); 2].map(|()| world.dice.random_range(0..world.nodes.len()));
        match world.dice.random_range(0..20) {
            0..7 => world.connect(node, other),
            7..9 => world.nodes[node]
                .links
                .keys()
                .next()
                .copied()
                .into_iter()
                .for_each(|link| world.cut(node, link)),
            9 => world.restart(node),
            10 => {
                for node in 0..other {
                    let across =
                        world.nodes[node].links.clone().into_iter().filter(|&(_, peer)| peer >= other);
                    across.for_each(|(link, _)| world.cut(node, link));
                }
            }
            11 => {
                let (feed, mode) = (if other % 2 == 0 { self.sound } else { self.forked }, any_mode(world));
                let op = [
                    Op::Unfollow { purge: false },
                    Op::Clear(other as u64..40),
                    Op::Follow(Following { mode: Some(mode), ..Default::default() }),
                ];
                if node > 0 && !self.authors.iter().any(|(author, _)| *author == node) {
                    let op = op[world.dice.random_range(0..3)].clone();
                    world.change(node, feed, op);
                }
            }
            _ => {
                let ((node, story), count) =
                    (&self.authors[other % self.authors.len()], world.dice.random_range(1..12));
                if *node > 0 {
                    world.change(*node, story.feed(), Op::Unlock { force: true });
                }
                world.write(*node, story, count);
            }
        }
    }

    fn followers(&self, feed: FeedId) -> Vec<usize> {
        let follows =
            |&node: &usize| self.world.nodes[node].store.reader().record(feed).is_some_and(|it| it.followed);
        self.honest.clone().filter(follows).collect()
    }

    /// Whether `node` has the labels to show that the head of `other` is not a prefix of its own.
    fn can_refute(&self, node: usize, other: usize) -> bool {
        let theirs = self.world.record(other, self.forked).checkpoint();
        let ours =
            self.world.nodes[node].store.reader().feed(self.forked).unwrap().checkpoint_at(theirs.length);
        ours.is_some_and(|ours| ours != theirs)
    }

    fn await_one_proof(&mut self) {
        let (followers, feed) = (self.followers(self.forked), self.forked);
        let is_provable = followers.iter().any(|&node| {
            self.world.record(node, feed).fork.is_some()
                || followers.iter().any(|&other| self.can_refute(node, other))
        });
        if is_provable {
            let agreed = self.world.run_until(HOURS, |world| {
                let proofs: Vec<_> =
                    followers.iter().map(|&node| world.record(node, feed).fork.clone()).collect();
                proofs
                    .iter()
                    .all(|it| it.as_ref().zip(proofs[0].as_ref()).is_some_and(|(a, b)| a.proof == b.proof))
            });
            let describe = |&node: &usize| {
                let record = self.world.record(node, feed);
                let proof =
                    record.fork.as_ref().map(|fork| (fork.proof.rank().differ, fork.proof.rank().agreed));
                format!(
                    "node {node}: {:?} at {} holds {:?}, proof {proof:?}\n",
                    record.mode,
                    record.length(),
                    record.held
                )
            };
            assert!(agreed, "no one proof:\n{}", followers.iter().map(describe).collect::<String>());
        }
    }

    /// Holders of whole branches that can talk find the first entry at which any two differ.
    fn check_location(&self) {
        let records =
            self.followers(self.forked).into_iter().map(|node| self.world.record(node, self.forked));
        let whole: Vec<_> = records.filter(|record| record.held_until(0) == record.length()).collect();
        let branch = |record: &tine_store::FeedRecord| {
            let story =
                self.world.stories.iter().find(|it| it.feed() == self.forked && it.has(record.checkpoint()));
            &story.unwrap().entries[..record.length() as usize]
        };
        let pairs = whole.iter().flat_map(|a| whole.iter().map(move |b| (a, b)));
        let differences =
            pairs.filter_map(|(a, b)| branch(a).iter().zip(branch(b)).position(|(a, b)| a != b));
        if let Some(first) = differences.min() {
            let proof = &whole[0].fork.as_ref().unwrap().proof;
            assert!(proof.rank().differ <= first as u64 + 1, "{proof:?} is not located at {first}");
            assert!(proof.is_located() || proof.rank().differ <= first as u64);
        }
    }

    fn check_entries(&self) {
        let written = self.world.record(0, self.sound).checkpoint();
        for node in self.followers(self.sound) {
            let record = self.world.record(node, self.sound);
            assert_eq!(
                (record.checkpoint(), record.first_missing()),
                (written, None),
                "node {node} is behind"
            );
        }
        for node in &self.world.nodes {
            for record in node.store.reader().records(..) {
                let story = self
                    .world
                    .stories
                    .iter()
                    .find(|it| it.feed() == record.id && it.has(record.checkpoint()));
                let stored = node.store.reader().feed(record.id).unwrap();
                for run in record.held.iter() {
                    let expected = &story.unwrap().entries[run.start as usize..run.end as usize];
                    assert!(stored.entries(run.clone(), usize::MAX).unwrap().iter().eq(expected));
                }
            }
        }
    }

    fn check_quiet(&mut self) {
        self.world.run_for(Duration::from_secs(60));
        self.world.traffic = Default::default();
        self.world.run_for(Duration::from_secs(600));
        assert_eq!(self.world.traffic.messages, 0);
        let followers = self.followers(self.forked);
        if followers.iter().any(|&node| self.world.record(node, self.forked).fork.is_some()) {
            assert!(
                self.world.traffic.published.get(&self.forked).is_none_or(|&count| count <= followers.len())
            );
        }
    }
}

fn any_mode(world: &mut World) -> Mode {
    [Mode::Sparse { tail: 0 }, Mode::Sparse { tail: 10 }, Mode::Witness, Mode::Full]
        [world.dice.random_range(0..7).min(3)]
}

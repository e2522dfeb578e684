//! Random operations on a follower's store, compared with two plain sets.

use std::collections::BTreeSet;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::tree::*;
use tine_store::*;

use crate::fixture::*;

const LENGTH: u64 = 300;

#[test]
fn a_store_held_in_part_matches_its_model() {
    for seed in 0..24 {
        println!("seed {seed}");
        run(&mut Xoshiro256PlusPlus::seed_from_u64(seed));
    }
}

fn run(rng: &mut Xoshiro256PlusPlus) {
    // Half of the feeds have no entry large enough to get a label of its own.
    let sizes = &[0, 100, 100, 300, 3_000, 5_000, 40_000][..if rng.random() { 5 } else { 7 }];
    let entries = (0..LENGTH).map(|index| {
        let largest = sizes[rng.random_range(0..sizes.len())];
        vec![index as u8; rng.random_range(0..=largest)]
    });
    let history = History::new(1, entries);
    let neighbour = History::numbered(2, 10);
    let mut store = Store::in_memory().unwrap();
    commit(&mut store, [history.follow(Mode::Sparse { tail: 0 }), neighbour.own(), neighbour.append(0..10)]);
    let (mut length, mut held, mut cleared) = (0, BTreeSet::new(), BTreeSet::new());

    for _ in 0..40 {
        let start = rng.random_range(0..=length);
        let range = start..(start + rng.random_range(1..90)).min(length);
        match rng.random_range(0..5) {
            0 if length < LENGTH => {
                let longer = (length + rng.random_range(1..120)).min(LENGTH);
                commit(&mut store, [history.extend(length, longer)]);
                length = longer;
            }
            1 => {
                commit(&mut store, [history.change(LogOp::Clear(range.clone()))]);
                cleared.extend(range.filter(|index| held.remove(index)));
            }
            _ => {
                commit(&mut store, history.fill(range.clone(), length));
                cleared.retain(|index| !range.contains(index));
                held.extend(range);
            }
        }
        compare(&store.reader().feed(history.id()).unwrap(), &history, &held, &cleared);
    }

    let feed = store.reader().feed(history.id()).unwrap();
    for index in held.union(&cleared) {
        let certificate = feed.certify(*index, feed.record().checkpoint());
        assert_eq!(certificate, PrefixCertificate::gather(&history.tree, *index, length));
    }
    assert_eq!(read(&store.reader().feed(neighbour.id()).unwrap(), 0..10), neighbour.entries);
}

fn compare(feed: &StoredFeed, history: &History, held: &BTreeSet<u64>, cleared: &BTreeSet<u64>) {
    let record = feed.record();
    assert_eq!(&record.log.held.iter().cloned().flatten().collect::<BTreeSet<_>>(), held);
    assert_eq!(&record.log.cleared.iter().cloned().flatten().collect::<BTreeSet<_>>(), cleared);
    assert_eq!(
        record.log.bytes,
        held.iter().map(|&index| history.entries[index as usize].len() as u64).sum::<u64>()
    );
    assert_eq!(damage(feed), []);
    for run in record.log.held.iter() {
        assert!(read(feed, run.clone()) == history.entries[run.start as usize..run.end as usize]);
        for index in run.clone().step_by(7) {
            let anchor = cover(0..record.length()).find(|root| root.range().contains(&index)).unwrap();
            let expected = RangeProof::gather(&history.tree, anchor, index..index + 1).unwrap();
            assert_eq!(feed.range_proof(anchor, index..index + 1), Some(expected));
        }
    }
}

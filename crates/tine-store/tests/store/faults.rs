//! Every kind of fault, at every write and sync of a node's life, in turn.

use std::{sync::Arc, time::Duration};

use tine_feed::{NodeKey, Relation};
use tine_store::*;

use crate::{
    disk::{Disk, *},
    fixture::*,
};

/// The changes of each commit. A bundle's import is the same changes as replication's.
fn life() -> Vec<Vec<Change>> {
    let (own, followed, imported) =
        (History::numbered(1, 400), History::numbered(2, 500), History::numbered(3, 70));
    let large = History::new(4, [vec![7; 70_000], vec![8; 530_000]]);
    let sparse = History::numbered(5, 200);
    let cosign = |length| {
        let cosignature = Box::new(NodeKey::from_seed([9; 32]).cosign(followed.head(length).unwrap(), 1));
        followed.change(FeedOp::Cosignature { cosignature, is_own: true, evict: None })
    };
    let Relation::Fork(proof) = imported.relation(History::new(3, [vec![]]).head(1), 70) else { panic!() };
    vec![
        vec![own.own(), large.own(), own.append(0..3)],
        vec![own.append(3..389), large.append(0..1)],
        vec![own.append(389..390)],
        vec![sparse.follow(Mode::Sparse { tail: 0 }), sparse.extend(0, 200)],
        sparse.fill(150..151, 200),
        sparse.fill(149..150, 200),
        sparse.fill(70..72, 200),
        sparse.fill(100..101, 200),
        vec![own.append(390..391)],
        sparse.fill(20..21, 200),
        vec![followed.follow(Mode::Full), followed.extend(0, 300)],
        vec![cosign(300)],
        followed.fill(100..300, 300),
        [vec![followed.extend(300, 500), own.append(391..400)], followed.fill(0..100, 500)].concat(),
        vec![cosign(500)],
        // Too large for the journal.
        vec![large.append(1..2)],
        // So many runs that they get rows of their own.
        (0..70).flat_map(|step| sparse.fill(2 * step + 1..2 * step + 2, 200)).collect(),
        vec![sparse.change(LogOp::Discard(0..60))],
        vec![imported.follow(Mode::Full)],
        [vec![imported.extend(0, 70)], imported.fill(0..70, 70)].concat(),
        vec![followed.change(LogOp::Clear(50..250)), own.change(LogOp::Clear(0..10))],
        vec![imported.change(FeedOp::Fork { proof, source: None, found_at: Duration::ZERO })],
        vec![followed.change(FeedOp::Unfollow { purge: true })],
    ]
}

type Records = Vec<Arc<Record>>;

struct Sweep {
    life: Vec<Vec<Change>>,
    blank: Image,
    /// The records after each number of commits, without faults.
    states: Vec<Records>,
    /// For each number of commits, how many of them are on disk.
    flushed: Vec<usize>,
    operations: usize,
}

impl Sweep {
    fn new() -> Self {
        let (life, disk) = (life(), Disk::default());
        disk.open().unwrap().close().unwrap();
        let blank = disk.image();
        let disk = Disk::holding(blank.clone());
        let (mut store, mut states, mut flushed) = (disk.open().unwrap(), vec![Vec::new()], vec![0]);
        for changes in &life {
            assert!(store.commit_lazily(changes.clone()).unwrap().outcomes.iter().all(Result::is_ok));
            states.push(store.reader().records(..).collect());
            flushed.push(if store.needs_flushing() { flushed[flushed.len() - 1] } else { flushed.len() });
        }
        store.close().unwrap();
        let lazy = (0..).zip(&flushed).filter(|(count, flushed)| count != *flushed).map(|it| it.0);
        assert!(lazy.eq([7, 8, 10]), "only what a sparse node has read, apart from its newest run, may wait");
        Self { life, blank, states, flushed, operations: disk.state().operations }
    }

    /// How many commits a store has had. Anything between two of them is a failure.
    fn progress(&self, store: &Store) -> usize {
        let records: Records = store.reader().records(..).collect();
        self.states.iter().position(|state| *state == records).expect("a commit was half made")
    }

    /// All that readers have seen, and so all that was acknowledged or announced, must survive, lazy commits apart.
    fn assert_survives(&self, disk: &Disk, fate: Unsynced, seen: usize) {
        let store = disk.after_power_loss(fate).open().unwrap();
        assert!(!store.has_lost_commits(), "{fate:?} was taken for damage");
        assert!((self.flushed[seen]..=seen + 1).contains(&self.progress(&store)), "{fate:?} lost a commit");
        for record in store.reader().records(..) {
            assert_eq!(damage(&store.reader().feed(record.id).unwrap()), []);
        }
    }

    /// Lives through a fault as a node does: it reloads, and goes on from what it finds.
    fn run(&self, at: usize, fault: Fault) {
        let disk = Disk::holding(self.blank.clone());
        disk.state().fault = Some((at, fault));
        let mut opened = disk.open();
        while let Ok(store) = &mut opened
            && let Some(changes) = self.life.get(self.progress(store))
            && store
                .commit_lazily(changes.clone())
                .inspect_err(|error| assert_eq!(*error == StoreError::Full, fault == Fault::Full))
                .is_ok()
        {}
        let seen = opened.as_ref().map_or(0, |store| self.progress(store));
        if fault == Fault::PowerLoss {
            _ = opened.map(Store::close);
            let fates = [Unsynced::Kept, Unsynced::Dropped]
                .into_iter()
                .chain((0..3).map(|it| Unsynced::Torn(at as u64 * 3 + it)));
            return fates.for_each(|fate| self.assert_survives(&disk, fate, seen));
        }

        if let Ok(store) = &mut opened
            && store.needs_reopening()
        {
            assert!(store.commit(self.life[seen].clone()).is_err(), "it went on without reloading");
            _ = store.reopen();
            self.assert_survives(&disk, Unsynced::Dropped, self.progress(store));
        }
        disk.state().fault = None;
        let mut store = opened.or_else(|_| disk.open()).unwrap();
        store.reopen().unwrap();
        self.life[self.progress(&store)..].iter().for_each(|changes| commit(&mut store, changes.clone()));
        self.assert_survives(&disk, Unsynced::Dropped, self.life.len());
    }
}

fn sweep(fault: Fault) {
    let sweep = Sweep::new();
    println!("{fault:?} at each of {} operations", sweep.operations);
    assert!(sweep.operations > 100);
    for at in 1..=sweep.operations {
        let run = std::panic::AssertUnwindSafe(|| sweep.run(at, fault));
        assert!(std::panic::catch_unwind(run).is_ok(), "{fault:?} at operation {at}");
    }
}

#[test]
fn losing_power_anywhere_loses_nothing_that_was_seen() {
    sweep(Fault::PowerLoss);
}

#[test]
fn one_failure_anywhere_loses_nothing_that_was_seen() {
    sweep(Fault::FailOnce);
}

#[test]
fn a_failure_that_landed_anywhere_loses_nothing_that_was_seen() {
    sweep(Fault::FailButLand);
}

#[test]
fn a_disk_that_fills_anywhere_loses_nothing_that_was_seen() {
    sweep(Fault::Full);
}

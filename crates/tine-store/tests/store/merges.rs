//! Merges that run beside commits: what may overtake them, and what a fault in their midst leaves.

use std::sync::Arc;

use tine_store::*;

use crate::{
    disk::{Disk, *},
    fixture::*,
};

/// Ten of these entries are too large for the journal.
fn large(seed: u8, count: u8) -> History {
    History::new(seed, (0..count).map(|index| vec![index; 60_000]))
}

fn held(store: &Store, history: &History) -> u64 {
    let feed = store.reader().feed(history.id()).unwrap();
    let count = feed.record().held_count();
    assert!(read(&feed, 0..count) == history.entries[..count as usize]);
    count
}

/// A store with an own feed, and a download of ten entries of another that is under way.
fn downloading(own: &History, followed: &History) -> (Disk, Store) {
    let disk = Disk::default();
    let mut store = disk.open().unwrap();
    commit(&mut store, [own.own(), followed.follow(Mode::Full), followed.extend(0, 10)]);
    commit(&mut store, [own.append(0..1)]);
    assert!(store.is_download(&followed.fill(0..10, 10)));
    store.begin_download(followed.fill(0..10, 10)).unwrap();
    (disk, store)
}

#[test]
fn an_append_overtakes_a_download_which_nobody_sees_until_it_is_on_disk() {
    let (own, followed) = (History::numbered(1, 2), large(2, 10));
    let (disk, mut store) = downloading(&own, &followed);
    commit(&mut store, [own.append(1..2)]);
    let killed = Disk::holding(disk.image()).open().unwrap();
    for store in [&store, &killed] {
        assert_eq!([held(store, &own), held(store, &followed)], [2, 0]);
    }
    assert!(store.take_download_outcome().is_none());

    store.take_merge().unwrap().run().unwrap();
    store.finish_merge().unwrap();
    assert_eq!(store.take_download_outcome().unwrap().unwrap().updates.len(), 1);
    let killed = Disk::holding(disk.image()).open().unwrap();
    for store in [&store, &killed] {
        assert_eq!([held(store, &own), held(store, &followed)], [2, 10]);
    }
}

#[test]
fn any_other_change_comes_after_the_download() {
    let (own, followed) = (History::numbered(1, 2), large(2, 10));
    let (_, mut store) = downloading(&own, &followed);
    commit(&mut store, [followed.change(LogOp::Clear(5..10))]);
    assert!(store.take_download_outcome().unwrap().is_ok());
    assert_eq!(held(&store, &followed), 5);
}

#[test]
fn an_append_comes_after_a_download_into_its_own_feed() {
    let (own, mut store) = (large(1, 11), Store::in_memory().unwrap());
    commit(&mut store, [own.own(), own.append(0..10)]);
    commit(&mut store, [own.change(LogOp::Clear(0..10))]);
    store.begin_download(own.fill(0..10, 10)).unwrap();
    commit(&mut store, [own.append(10..11)]);
    assert!(store.take_download_outcome().unwrap().is_ok());
    assert_eq!(held(&store, &own), 11);
    assert!(!store.is_download(&[own.fill(0..10, 10), vec![own.extend(10, 11)]].concat()));
}

#[test]
fn a_database_from_before_a_merge_takes_no_commit_that_rests_on_that_merge() {
    let (own, followed) = (History::numbered(1, 3), large(2, 10));
    let (disk, mut store) = downloading(&own, &followed);
    commit(&mut store, [own.append(1..2)]);
    let [older, _] = disk.image();
    commit(&mut store, [followed.change(LogOp::Clear(5..10))]);
    let [_, journal] = disk.image();
    let mixed = Disk::holding([older, journal]).open().unwrap();
    assert!(mixed.has_lost_commits());
    assert_eq!([held(&mixed, &own), held(&mixed, &followed)], [2, 0]);
}

#[test]
fn damage_to_the_last_frame_before_an_unfinished_merge_is_noticed() {
    let (own, followed) = (History::numbered(1, 2), large(2, 10));
    let (disk, mut store) = downloading(&own, &followed);
    commit(&mut store, [own.append(1..2)]);
    let mut image = disk.image();
    image[JOURNAL][100] ^= 1;
    let damaged = Disk::holding(image).open().unwrap();
    assert!(damaged.has_lost_commits());
    assert_eq!(held(&damaged, &own), 0);
}

#[test]
fn the_journal_goes_round_while_merges_lag_and_a_kill_loses_nothing() {
    // Small appends fill the journal long before they fill memory, and larger ones do the opposite.
    for (size, count, step) in [(100, 1600, 200), (250_000, 30, 1)] {
        let (own, disk) = (History::new(1, (0..count).map(|index| vec![index as u8; size])), Disk::default());
        let (mut store, mut merges) = (disk.open().unwrap(), 0);
        commit(&mut store, [own.own()]);
        for index in 0..count {
            commit(&mut store, [own.append(index..index + 1)]);
            merges += usize::from(store.take_merge().is_some());
            // The first merge ends at once. The second lags while the journal begins again at its start.
            if merges == 1 {
                store.finish_merge().unwrap();
            }
            if index % step == 0 {
                let killed = Disk::holding(disk.image()).open().unwrap();
                assert_eq!((held(&killed, &own), killed.has_lost_commits()), (index + 1, false));
            }
        }
        assert!(merges >= 3, "{merges}");
    }
}

#[derive(Clone)]
enum Step {
    Commit(Vec<Change>),
    Download(Vec<Change>),
    RunMerge,
    FinishMerge,
}

/// Appends before a merge lands and after, beside a download and beside a merge of the journal alone.
fn steps() -> Vec<Step> {
    let (own, followed) = (History::numbered(1, 12), History::numbered(2, 200));
    let append = |index| Step::Commit(vec![own.append(index..index + 1)]);
    let download = |range| Step::Download(followed.fill(range, 200));
    let start = vec![own.own(), followed.follow(Mode::Full), followed.extend(0, 200)];
    let mut steps = vec![Step::Commit(start), append(0)];
    steps.extend([download(0..100), append(1), Step::RunMerge, append(2), Step::FinishMerge]);
    // The sixth block of a generation makes its merge due.
    steps.extend((3..8).map(append));
    steps.extend([Step::RunMerge, append(8), download(100..200), append(9)]);
    steps.extend([Step::Commit(vec![followed.follow(Mode::Sparse { tail: 0 })]), append(10)]);
    steps
}

fn take(store: &mut Store, step: Step) -> Result<(), StoreError> {
    match step {
        Step::Commit(changes) => store.commit(changes).map(drop),
        Step::Download(changes) => store.begin_download(changes),
        Step::RunMerge => {
            // As in a node, the store learns of a failure only later.
            _ = store.take_merge().expect("no merge has begun").run();
            Ok(())
        }
        Step::FinishMerge => store.finish_merge(),
    }
}

fn records(store: &Store) -> Vec<Arc<Record>> {
    store.reader().records(..).collect()
}

fn assert_has_all(store: &Store, seen: &[Arc<Record>]) {
    assert!(!store.has_lost_commits());
    for record in seen {
        let feed = store.reader().feed(record.id).unwrap();
        assert!(
            feed.record().length() >= record.length() && feed.record().held_count() >= record.held_count()
        );
        assert_eq!(damage(&feed), []);
    }
}

/// Takes the steps until the fault strikes, and checks what is left. Returns how many operations there were.
fn run(blank: &Image, steps: &[Step], at: usize, fault: Fault) -> usize {
    let disk = Disk::holding(blank.clone());
    let mut store = disk.open_on(tine_store::Disk::default().merging_after(6 * 4096)).unwrap();
    disk.state().operations = 0;
    disk.state().fault = Some((at, fault));
    _ = steps.iter().try_for_each(|step| take(&mut store, step.clone()));
    let (seen, operations) = (records(&store), disk.state().operations);
    if fault == Fault::PowerLoss {
        for fate in [Unsynced::Kept, Unsynced::Dropped, Unsynced::Torn(at as u64)] {
            assert_has_all(&disk.after_power_loss(fate).open().unwrap(), &seen);
        }
        return operations;
    }
    disk.state().fault = None;
    store.reopen().unwrap();
    assert_has_all(&store, &seen);
    assert_has_all(&disk.after_power_loss(Unsynced::Dropped).open().unwrap(), &records(&store));
    commit(&mut store, [Change::Note("goes on", Vec::new())]);
    assert!(records(&disk.after_power_loss(Unsynced::Dropped).open().unwrap()) == records(&store));
    operations
}

#[test]
fn a_fault_anywhere_in_a_merge_or_beside_it_loses_nothing_that_was_seen() {
    let (disk, steps) = (Disk::default(), steps());
    disk.open().unwrap().close().unwrap();
    let blank = disk.image();
    let operations = run(&blank, &steps, usize::MAX, Fault::FailOnce);
    assert!(operations > 50);
    for fault in [Fault::PowerLoss, Fault::FailOnce, Fault::FailButLand, Fault::Full] {
        for at in 1..=operations {
            let run = std::panic::AssertUnwindSafe(|| run(&blank, &steps, at, fault));
            assert!(std::panic::catch_unwind(run).is_ok(), "{fault:?} at operation {at}");
        }
    }
}

//! The journal: what a commit costs, what a kill leaves, and a journal that is not as it was written.

use std::ops::ControlFlow;

use tine_store::*;

use crate::{
    disk::{Disk, *},
    fixture::*,
};

const BLOCK: usize = 4096;

/// An author whose appends, one to a block, are all in the journal.
fn author(history: &History, length: u64) -> (Disk, Store) {
    let disk = Disk::default();
    let mut store = disk.open().unwrap();
    commit(&mut store, [history.own()]);
    (0..length).for_each(|index| commit(&mut store, [history.append(index..index + 1)]));
    (disk, store)
}

/// The length of the feed in a store that is opened from `image`, and whether it misses commits.
fn found_in(image: Image, history: &History) -> (u64, bool) {
    let store = Disk::holding(image).open().unwrap();
    let feed = store.reader().feed(history.id()).unwrap();
    let length = feed.record().length();
    assert!(read(&feed, 0..length) == history.entries[..length as usize]);
    (length, store.has_lost_commits())
}

/// The syncs, bytes written and bytes read that `work` costs.
fn cost(disk: &Disk, work: impl FnOnce()) -> [usize; 3] {
    let counts = || {
        let state = disk.state();
        [state.syncs, state.bytes_written, state.bytes_read]
    };
    let before = counts();
    work();
    std::array::from_fn(|at| counts()[at] - before[at])
}

#[test]
fn an_append_costs_one_block_and_one_sync() {
    let history = History::numbered(1, 120);
    let (disk, mut store) = author(&history, 100);
    for index in 100..120 {
        assert_eq!(cost(&disk, || commit(&mut store, [history.append(index..index + 1)])), [1, BLOCK, 0]);
    }
}

#[test]
fn a_journal_that_has_filled_starts_over_and_a_kill_loses_nothing() {
    let history = History::numbered(1, 1100);
    let (disk, _store) = author(&history, 1100);
    assert_eq!(disk.image()[JOURNAL].len(), 4 << 20);
    assert_eq!(found_in(disk.image(), &history), (1100, false));
}

#[test]
fn a_store_that_was_closed_needs_no_journal() {
    let history = History::numbered(1, 5);
    let (disk, store) = author(&history, 5);
    store.close().unwrap();
    assert!(disk.image()[JOURNAL].is_empty());
    assert_eq!(found_in(disk.image(), &history), (5, false));
}

#[test]
fn a_journal_that_is_lost_cut_or_damaged_is_noticed() {
    let history = History::numbered(1, 5);
    let (disk, _store) = author(&history, 5);
    let harmed = |harm: fn(&mut Vec<u8>)| {
        let mut image = disk.image();
        harm(&mut image[JOURNAL]);
        found_in(image, &history)
    };
    assert_eq!(harmed(Vec::clear), (0, true));
    assert_eq!(harmed(|journal| journal.truncate(2 * BLOCK)), (2, true));
    assert_eq!(harmed(|journal| journal[3 * BLOCK + 100] ^= 1), (3, true));
    assert_eq!(harmed(|journal| journal[..BLOCK].fill(0)), (0, true));
    assert_eq!(harmed(|journal| journal.copy_within(..BLOCK, BLOCK)), (1, true));
    // As a loss of power leaves a commit that was never acknowledged.
    assert_eq!(harmed(|journal| journal[4 * BLOCK + 100] ^= 1), (4, false));
}

#[test]
fn a_journal_that_is_cut_where_it_once_ended_is_noticed() {
    let history = History::numbered(1, 40);
    let [database, mut journal] = author(&history, 40).0.image();
    journal.truncate(16 * BLOCK);
    assert_eq!(found_in([database, journal], &history), (16, true));
}

#[test]
fn reopening_never_goes_back_on_what_was_signed() {
    let history = History::numbered(1, 6);
    let (disk, mut store) = author(&history, 5);
    let [older, _] = disk.image();
    disk.state().files[JOURNAL].bytes[4 * BLOCK + 100] ^= 1;
    assert!(store.reopen().unwrap().is_empty());
    commit(&mut store, [history.append(5..6)]);
    assert_eq!(found_in(disk.image(), &history), (6, false));

    // The database is replaced while the store is closed after a failure.
    disk.state().fault = Some((0, Fault::PowerLoss));
    assert!(store.commit(vec![Change::Note("lost", Vec::new())]).is_err());
    *disk.state() = std::mem::take(&mut Disk::holding([older, Vec::new()]).state());
    assert!(matches!(store.reopen(), Err(StoreError::Damaged(_))));
    assert!(store.commit(vec![history.append(0..1)]).is_err());
}

#[test]
fn a_lost_journal_is_reported_until_the_next_commit_has_landed() {
    let history = History::numbered(1, 5);
    let [database, _] = author(&history, 5).0.image();
    for at in 1.. {
        let disk = Disk::holding([database.clone(), Vec::new()]);
        disk.state().fault = Some((at, Fault::PowerLoss));
        let outcome = disk.open().and_then(|mut store| store.commit(vec![Change::Note("reaction", vec![])]));
        let store = disk.after_power_loss(Unsynced::Kept).open().unwrap();
        assert_eq!(store.has_lost_commits(), store.reader().note("reaction").unwrap().is_none(), "at {at}");
        if outcome.is_ok() {
            return assert!(at > 3 && !store.has_lost_commits());
        }
    }
}

#[test]
fn a_journal_adds_nothing_to_another_copy_of_the_store() {
    let (ours, theirs) = (History::numbered(1, 3), History::new(1, [vec![1], vec![2]]));
    let [[database, _], [_, journal]] = [author(&ours, 3).0.image(), author(&theirs, 2).0.image()];
    assert_eq!(found_in([database, journal], &ours).0, 0);
}

#[test]
fn a_snapshot_has_what_is_in_the_journal_and_needs_none() {
    let (history, directory) = (History::numbered(1, 5), tempfile::tempdir().unwrap());
    let (path, (_, store)) = (directory.path().join("store.redb"), author(&history, 5));
    let snapshot = Snapshot::of(store.reader()).unwrap();
    let copy =
        |new: &mut Rebuilt, row: Row| new.insert(row).map_or(ControlFlow::Break(()), ControlFlow::Continue);
    rebuild(&path, |new| snapshot.rows(|row| copy(new, row))).unwrap();
    assert_eq!(found_in([std::fs::read(path).unwrap(), Vec::new()], &history), (5, false));
}

#[test]
fn a_start_after_a_kill_does_not_read_the_entries() {
    let history = History::new(1, (0..20).map(|index| vec![index; 1 << 20]));
    let (disk, _store) = author(&history, 20);
    let killed = Disk::holding(disk.image());
    let [_, _, read] = cost(&killed, || drop(killed.open().unwrap()));
    assert!(read < 1 << 20, "{read}");
}

#[test]
fn a_commit_writes_no_more_for_all_the_runs_that_are_held() {
    let (history, disk) = (History::numbered(1, 8000), Disk::default());
    let mut store = disk.open().unwrap();
    commit(&mut store, [history.follow(Mode::Sparse { tail: 0 }), history.extend(0, 8000)]);
    commit(&mut store, (0..4000).flat_map(|step| history.fill(2 * step..2 * step + 1, 8000)));
    let [_, written, _] = cost(&disk, || commit(&mut store, history.fill(4001..4002, 8000)));
    assert_eq!(written, BLOCK);

    // Back to so few runs that the record holds them, and to many again.
    let many_again = (0..100).flat_map(|step| history.fill(3 * step..3 * step + 1, 8000)).collect();
    for changes in [
        vec![history.change(LogOp::Clear(7..900))],
        vec![history.change(LogOp::Discard(0..7990))],
        many_again,
    ] {
        commit(&mut store, changes);
        assert!(
            Disk::holding(disk.image()).open().unwrap().reader().records(..).eq(store.reader().records(..))
        );
    }
}

//! When entries were stored, and dropping them for their age.

use std::{ops::Range, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_store::*;

use crate::fixture::*;

fn at(seconds: u64) -> Duration {
    Duration::from_secs(1_800_000_000 + seconds)
}

fn keep(history: &History) -> Change {
    history.change(FeedOp::Follow(FollowUpdate {
        keep: Some(Some(Duration::from_secs(5))),
        ..Default::default()
    }))
}

fn expire(history: &History, entries: Range<u64>, before: u64) -> Change {
    history.change(LogOp::Expire { entries, before: at(before) })
}

/// The size of the keys and values of the rows in some tables.
fn size_of(store: &Store, is_counted: impl Fn(&str) -> bool) -> usize {
    let mut size = 0;
    let count = |row: Row| {
        size += if is_counted(row.table) { row.key.len() + row.value.len() } else { 0 };
        std::ops::ControlFlow::Continue(())
    };
    Snapshot::of(store.reader()).unwrap().rows(count).unwrap();
    size
}

#[test]
fn times_match_a_model_in_any_order_of_fetching_and_dropping() {
    const LENGTH: u64 = 40_000;
    let history = History::new(1, (0..LENGTH).map(|_| Vec::new()));
    let (mut rng, mut store) = (Xoshiro256PlusPlus::seed_from_u64(0), Store::in_memory().unwrap());
    commit(&mut store, [history.follow(Mode::Full), history.extend(0, LENGTH)]);
    let mut model = vec![None; LENGTH as usize];
    for step in 0..300 {
        // Most steps lie around the edge of a block of times.
        let start =
            [16_384, 32_768, 0][step % 3] + rng.random_range(100..500) - 100 - 200 * u64::from(step % 3 < 2);
        let range = start..start + rng.random_range(1..8);
        let slots = &mut model[range.start as usize..range.end as usize];
        if rng.random_ratio(1, 4) {
            commit(&mut store, [history.change(LogOp::Discard(range))]);
            slots.fill(None);
        } else {
            let now = at(rng.random_range(0..20));
            store.set_time(now);
            commit(&mut store, history.fill(range, LENGTH));
            slots.iter_mut().for_each(|slot| _ = slot.get_or_insert(now));
        }
        if step % 30 > 0 {
            continue;
        }
        store.merge().unwrap();
        let (feed, mut stored) = (store.reader().feed(history.id()).unwrap(), vec![None; LENGTH as usize]);
        for Receipt { entries, at } in feed.receipts(0..LENGTH).unwrap() {
            stored[entries.start as usize..entries.end as usize].fill(Some(at));
        }
        assert!(stored == model, "step {step}");
        let first = rng.random_range(0..20);
        let (period, mut found) = (at(first)..at(first + 3), Vec::new());
        while let Some(run) =
            feed.first_run_within(found.last().map_or(0, |last| last + 1)..u64::MAX, &period, 4).unwrap()
        {
            found.extend(run);
        }
        let is_within = |&index: &u64| model[index as usize].is_some_and(|time| period.contains(&time));
        assert_eq!(found, Vec::from_iter((0..LENGTH).filter(is_within)));
    }
}

#[test]
fn a_time_takes_a_few_bytes_for_each_commit() {
    let (history, mut store) = (History::numbered(1, 320), Store::in_memory().unwrap());
    commit(&mut store, [history.own()]);
    for index in 0..320 {
        store.set_time(at(index));
        commit(&mut store, [history.append(index..index + 1)]);
    }
    assert!((3 * 320..5 * 320).contains(&size_of(&store, |table| table == "times")));
}

#[test]
fn only_entries_with_an_old_time_expire() {
    let (history, mut store) = (History::numbered(1, 3), Store::in_memory().unwrap());
    commit(&mut store, [history.own(), history.append(0..1)]);
    for index in 1..3 {
        store.set_time(at(index));
        commit(&mut store, [history.append(index..index + 1)]);
    }
    assert_eq!(outcome(&mut store, expire(&history, 1..2, 2)), Err(Refusal::Stale));
    commit(&mut store, [keep(&history)]);
    for entries in [0..2, 1..3] {
        assert_eq!(outcome(&mut store, expire(&history, entries, 2)), Err(Refusal::Stale));
    }
    commit(&mut store, [expire(&history, 1..3, 3)]);
    let record = store.reader().record(history.id()).unwrap();
    assert_eq!((record.held_count(), record.expired_until(1), record.first_missing()), (1, 3, None));
    assert_eq!(record.log.last_received, Some(at(2)));
}

#[test]
fn a_store_that_expires_as_it_grows_stays_level_and_still_links_its_holders() {
    let (history, mut store) = (History::numbered(1, 4000), Store::in_memory().unwrap());
    let peer = tine_feed::NodeKey::from_seed([2; 32]).id();
    let mut holder = Holder { peer, confirmed: Confirmed::default(), heard_at: at(0), has_left: false };
    holder.confirmed.length = 37;
    commit(&mut store, [history.own(), keep(&history), history.change(AuthorOp::Holders(vec![holder]))]);
    let mut sizes = Vec::new();
    for round in 0..40 {
        store.set_time(at(round));
        commit(&mut store, [history.append(100 * round..100 * (round + 1))]);
        if round > 0 {
            commit(&mut store, [expire(&history, 100 * (round - 1)..100 * round, round)]);
        }
        sizes.push(size_of(&store, |_| true));
    }
    assert!(sizes[39] < sizes[3] + 1000, "{sizes:?}");
    let feed = store.reader().feed(history.id()).unwrap();
    assert_eq!(damage(&feed), []);
    assert!(read(&feed, 3900..4000) == history.entries[3900..]);
    for from in [0, 37, 3900] {
        assert!(feed.certify(from, feed.record().checkpoint()).is_some(), "from {from}");
    }
}

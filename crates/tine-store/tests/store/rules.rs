//! What a store refuses, whoever asks.

use std::time::Duration;

use tine_feed::{tree::*, *};
use tine_store::*;

use crate::fixture::*;

fn branches() -> (History, History) {
    let ours = History::numbered(1, 20);
    let mut entries = ours.entries.clone();
    entries[9] = b"other".to_vec();
    (ours, History::new(1, entries))
}

fn fork(ours: &History, theirs: &History, length: u64) -> Change {
    let Relation::Fork(proof) = theirs.relation(ours.head(length), 20) else { panic!("no fork") };
    ours.change(FeedOp::Fork { proof, source: None, found_at: Duration::ZERO })
}

#[test]
fn appends_in_one_commit_get_their_own_lengths_and_one_head() {
    let (history, mut store) = (History::numbered(1, 200), Store::in_memory().unwrap());
    let changes = vec![history.own(), history.append(0..0), history.append(0..3), history.append(3..200)];
    assert_eq!(store.commit(changes).unwrap().outcomes, [Ok(0), Ok(0), Ok(3), Ok(200)]);
    let feed = store.reader().feed(history.id()).unwrap();
    assert_eq!(feed.record().log.head, history.head(200));
    for length in 1..=200 {
        assert_eq!(feed.checkpoint_at(length), Some(history.head(length).unwrap().checkpoint()));
    }
}

#[test]
fn what_was_verified_against_another_state_stays_out() {
    let ((ours, theirs), mut store) = (branches(), Store::in_memory().unwrap());
    assert_eq!(outcome(&mut store, ours.extend(0, 16)), Err(Refusal::UnknownFeed));
    commit(&mut store, [ours.follow(Mode::Full), ours.extend(0, 16)]);
    assert_eq!(outcome(&mut store, theirs.extend(16, 20)), Err(Refusal::Stale));
    assert_eq!(outcome(&mut store, theirs.fill(8..12, 16).remove(0)), Err(Refusal::Stale));
    assert_eq!(outcome(&mut store, ours.append(16..17)), Err(Refusal::NotWritable));
    assert_eq!(store.reader().record(ours.id()).unwrap().held_count(), 0);
}

#[test]
fn a_forked_feed_keeps_its_entries_and_its_best_proof_and_stops_growing() {
    let ((ours, theirs), mut store) = (branches(), Store::in_memory().unwrap());
    commit(&mut store, [ours.own(), ours.append(0..16), fork(&ours, &theirs, 16), fork(&ours, &theirs, 12)]);
    assert_eq!(outcome(&mut store, fork(&ours, &theirs, 14)), Err(Refusal::Stale));
    assert_eq!(outcome(&mut store, ours.append(16..17)), Err(Refusal::Forked));
    assert_eq!(outcome(&mut store, ours.extend(16, 20)), Err(Refusal::Forked));
    let feed = store.reader().feed(ours.id()).unwrap();
    assert_eq!(feed.record().fork().unwrap().proof.rank().differ, 12);
    assert_eq!(read(&feed, 0..16), ours.entries[..16]);
}

#[test]
fn an_author_that_takes_a_longer_head_must_recover() {
    let (history, mut store) = (History::numbered(1, 20), Store::in_memory().unwrap());
    let seen = |longest_seen| {
        history.change(AuthorOp::Recover(Recovery { longest_seen, ..RecoveryCause::LongerHead.into() }))
    };
    commit(&mut store, [history.own(), history.append(0..5)]);
    assert_eq!(outcome(&mut store, seen(5)), Err(Refusal::Stale));
    commit(&mut store, [history.extend(5, 8), seen(10)]);
    assert_eq!(outcome(&mut store, history.append(8..9)), Err(Refusal::Recovering));
    assert_eq!(
        outcome(&mut store, history.change(AuthorOp::Unlock { force: false })),
        Err(Refusal::Recovering)
    );
    let vouched = history.change(AuthorOp::Recovering(RecoveryStep::Vouched(10)));
    commit(&mut store, [history.extend(8, 10), vouched]);
    commit(&mut store, [history.change(AuthorOp::Unlock { force: false }), history.append(10..20)]);
    assert_eq!(store.reader().record(history.id()).unwrap().log.head, history.head(20));
}

#[test]
fn a_name_belongs_to_one_feed() {
    let mut store = Store::in_memory().unwrap();
    let [first, second] = [1, 2].map(|seed| History::numbered(seed, 0));
    let name = |history: &History| {
        history.change(FeedOp::Follow(FollowUpdate { name: Some("news".into()), ..Default::default() }))
    };
    let taken = Err(Refusal::NameTaken("news".into(), first.id()));
    assert_eq!(store.commit(vec![name(&first), name(&second)]).unwrap().outcomes, [Ok(0), taken.clone()]);
    assert_eq!(outcome(&mut store, name(&second)), taken);
    assert_eq!(store.reader().record(second.id()), None);
    commit(&mut store, [first.change(FeedOp::Unfollow { purge: true })]);
    commit(&mut store, [name(&second)]);
    assert_eq!(store.reader().named("news"), Some(second.id()));
}

#[test]
fn a_witness_tops_up_its_positions_and_can_become_a_full_copy() {
    let (history, mut store) = (History::numbered(1, 300), Store::in_memory().unwrap());
    commit(&mut store, [history.follow(Mode::Witness)]);
    for step in [0, 5, 77, 130, 131, 300].windows(2) {
        let position =
            Outline::gather(&history.tree, &PositionalCertificate::cuts(step[1]), step[1]).unwrap();
        commit(&mut store, [history.extend(step[0], step[1]), history.change(LogOp::Labels(position))]);
    }
    let feed = store.reader().feed(history.id()).unwrap();
    assert_eq!(feed.record().log.positions, [5, 131, 300]);
    for length in [5, 131, 300] {
        let expected = PositionalCertificate::gather(&history.tree, length, 300);
        assert_eq!(PositionalCertificate::gather(&feed, length, 300), expected);
    }
    assert_eq!(feed.checkpoint_at(77), None);

    commit(&mut store, [history.follow(Mode::Full)].into_iter().chain(history.fill(0..300, 300)));
    assert_eq!(read(&store.reader().feed(history.id()).unwrap(), 0..300), history.entries);
}

//! What a store makes of an identity: in every order of arrival, and under a hostile manager.

use std::sync::Arc;

use tine_feed::{AuthorKey, FeedId};
use tine_identity::{MAX_ROWS, Pin, Roster, Row, Secret, State};
use tine_store::*;

use crate::fixture::*;

fn secret() -> Secret {
    Secret::from_entropy([9; 32])
}

fn root_changes(last: u64) -> Vec<Change> {
    let log = secret().root_log(last).unwrap();
    let ops = [LogOp::Extend(Box::new(log.extension(None).unwrap()))]
        .into_iter()
        .chain(log.entries().map(LogOp::Fill));
    ops.map(|op| Change::new(secret().identity(), op)).collect()
}

fn roster_feed(entries: impl IntoIterator<Item = Vec<Row>>) -> History {
    let entries = entries.into_iter().map(|rows| {
        let mut roster = Roster::new(secret().identity());
        rows.into_iter().for_each(|row| roster.put(row).unwrap());
        roster.encode().unwrap()
    });
    History { key: Arc::new(secret().roster_key(0)), ..History::new(0, entries) }
}

fn follower() -> Store {
    let mut store = Store::in_memory().unwrap();
    let following = FollowUpdate { is_identity: true, ..FollowUpdate::default() };
    commit(&mut store, [Change::new(secret().identity(), FeedOp::Follow(following))]);
    store
}

fn whole(feed: &History, from: u64, to: u64) -> Vec<Change> {
    [vec![feed.extend(from, to)], feed.fill(from..to, to)].concat()
}

/// The entries of a member that a reader of the identity gets.
fn owned(store: &Store, feed: FeedId) -> Vec<Vec<u8>> {
    let record = store.reader().record(feed).unwrap();
    let member = record.membership(secret().identity()).unwrap();
    let source = store.reader().feed(member.source()).unwrap();
    read(&source, 0..source.record().held_until(0).min(member.readable()))
}

#[test]
fn the_root_the_roster_and_a_forked_member_can_come_in_any_order() {
    let honest = History::numbered(1, 12);
    let forged = History::new(1, honest.entries[..5].iter().cloned().chain((5..9).map(|at| vec![at])));
    let row = Row::consenting(&honest.key, secret().identity(), "phone");
    let pin = Pin::gather(&honest.tree, honest.head(12), 10, Some(5)).unwrap();
    let roster = roster_feed([vec![row.clone()], vec![row.pinned(pin)]]);
    let follow = |feed: &History| vec![feed.follow(Mode::Full)];
    let steps = [
        root_changes(0),
        [follow(&roster), whole(&roster, 0, 1)].concat(),
        [follow(&roster), whole(&roster, 0, 2), whole(&roster, 1, 2)].concat(),
        [follow(&forged), whole(&forged, 0, 9)].concat(),
    ];
    let orders = (0..4usize.pow(4)).map(|number| [0, 1, 2, 3].map(|place| number >> (2 * place) & 3));
    for order in orders.filter(|order| (0..4).all(|step| order.contains(&step))) {
        let mut store = follower();
        for step in order {
            // What has been overtaken is refused, as it would be from a peer.
            store.commit(steps[step].clone()).unwrap();
            if store.reader().record(honest.id()).is_some_and(|it| it.divergence_lengths().next().is_some()) {
                assert!(honest.entries[..10].starts_with(&owned(&store, honest.id())), "{order:?}");
            }
        }
        let source =
            store.reader().record(honest.id()).unwrap().membership(secret().identity()).unwrap().source();
        let fill = |change| if let Change::Record(_, op) = change { Change::new(source, op) } else { change };
        commit(&mut store, honest.fill(0..12, 12).into_iter().map(fill));
        assert_eq!(owned(&store, honest.id()), honest.entries[..10], "{order:?}");
    }
}

#[test]
fn a_manager_that_names_ever_new_feeds_leaves_a_bounded_number_of_records() {
    let row = |number: usize| {
        Row::consenting(
            &AuthorKey::from_seed(blake3::hash(&number.to_be_bytes()).into()),
            secret().identity(),
            "",
        )
    };
    let roster =
        roster_feed((0..4).map(|round| (round * MAX_ROWS..(round + 1) * MAX_ROWS).map(row).collect()));
    let mut store = follower();
    commit(&mut store, root_changes(0));
    for round in 0..4 {
        commit(&mut store, whole(&roster, round, round + 1));
    }
    let records = || store.reader().records(..);
    assert_eq!(
        (records().len(), records().filter(|it| it.followed).count()),
        (2 + 2 * MAX_ROWS, 2 + MAX_ROWS)
    );
    commit(&mut store, [Change::new(secret().identity(), FeedOp::Unfollow { purge: true })]);
    assert_eq!(store.reader().ids(), []);
}

#[test]
fn a_manager_that_pins_ever_new_branches_leaves_one_second_record() {
    let branches: Vec<History> = (0..6).map(|variant| History::new(1, [vec![0], vec![variant]])).collect();
    let row = Row::consenting(&branches[0].key, secret().identity(), "phone");
    let pinned = |it: &History| vec![row.clone().pinned(Pin::gather(&it.tree, it.head(2), 2, None).unwrap())];
    let roster = roster_feed(branches.iter().map(pinned).chain([vec![]]));
    let mut store = follower();
    commit(&mut store, root_changes(0));
    for (round, records) in (0..).zip([3, 4, 4, 4, 4, 4, 3]) {
        commit(&mut store, whole(&roster, round, round + 1));
        assert_eq!(store.reader().ids().len(), records, "round {round}");
    }
}

#[test]
fn a_member_that_is_itself_a_root_brings_no_further_feeds() {
    let inner = Secret::from_entropy([10; 32]);
    let root_key = AuthorKey::from_seed(blake3::derive_key("tine/1/root-key", &[10; 32]));
    let roster = roster_feed([vec![Row::consenting(&root_key, secret().identity(), "")]]);
    let (mut store, log) = (follower(), inner.root_log(0).unwrap());
    commit(&mut store, root_changes(0));
    commit(&mut store, whole(&roster, 0, 1));
    let ops = [Op::from(IdentityOp::Identify), LogOp::Extend(Box::new(log.extension(None).unwrap())).into()]
        .into_iter()
        .chain(log.entries().map(LogOp::Fill).map(Op::from));
    commit(&mut store, ops.map(|op| Change::new(inner.identity(), op)));
    assert_eq!(store.reader().identities(), [secret().identity()]);
    assert_eq!(store.reader().record(secret().identity()).unwrap().identity().unwrap().state, State::Ok);
}

#[test]
fn a_head_that_a_roster_has_published_is_no_evidence_for_a_recovery() {
    let own = History::numbered(1, 4);
    let pin = Pin::gather(&own.tree, own.head(4), 4, None).unwrap();
    let roster = roster_feed([vec![Row::consenting(&own.key, secret().identity(), "own").pinned(pin)]]);
    let mut store = follower();
    commit(&mut store, [vec![own.own(), own.append(0..4)], root_changes(0)].concat());
    commit(&mut store, whole(&roster, 0, 1));
    commit(&mut store, [own.change(AuthorOp::Recover(RecoveryCause::Restored.into()))]);
    assert_eq!(store.reader().record(own.id()).unwrap().recovery().unwrap().handed_out, 4);
}

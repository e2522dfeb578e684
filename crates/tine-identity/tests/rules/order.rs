//! The state is a function of the facts, whatever their order.

use std::collections::HashMap;

use bytes::Bytes;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_feed::FeedId;
use tine_identity::*;

use crate::fixture::*;

#[derive(Clone, Debug)]
enum Fact {
    Head(FeedId, u64),
    Entry(FeedId, u64, Bytes),
    Fork(FeedId),
}

fn learn<'a>(facts: impl IntoIterator<Item = &'a Fact>) -> HashMap<FeedId, Facts> {
    let mut known: HashMap<FeedId, Facts> = HashMap::new();
    for fact in facts {
        match fact {
            Fact::Head(feed, length) => known.entry(*feed).or_default().learn_head(*length),
            Fact::Entry(feed, index, entry) => {
                known.entry(*feed).or_default().learn_entry(*index, entry.clone())
            }
            Fact::Fork(feed) => known.entry(*feed).or_default().learn_fork(),
        }
    }
    known
}

fn resolved(identity: FeedId, facts: &[Fact]) -> Resolution {
    let known = learn(facts);
    let of = |feed| known.get(&feed).cloned().unwrap_or_default();
    resolve(identity, &of(identity), of, |_| true)
}

fn each_order(facts: &mut [Fact], from: usize, visit: &mut impl FnMut(&[Fact])) {
    if from == facts.len() {
        return visit(facts);
    }
    for at in from..facts.len() {
        facts.swap(from, at);
        each_order(facts, from + 1, visit);
        facts.swap(from, at);
    }
}

/// Two rosters with a revocation in each, and what can go wrong with them.
fn all_facts() -> Vec<Fact> {
    let (secret, id) = (secret(), secret().identity());
    let root = root_entries(&secret, 1);
    let mut facts = vec![Fact::Fork(id), Fact::Head(id, 2)];
    for index in 0..2 {
        let roster = secret.roster_key(index).id();
        facts.extend([
            Fact::Entry(id, index, root[index as usize].clone()),
            Fact::Entry(roster, 0, entry_of([row(1)])),
            Fact::Entry(roster, 1, entry_of([row(1).pinned(Pin::empty()), row(2 + index as u16)])),
            Fact::Entry(roster, 2, "junk".into()),
            Fact::Head(roster, 2),
            Fact::Fork(roster),
        ]);
    }
    facts
}

#[test]
fn the_same_facts_give_the_same_state_in_every_order() {
    let (id, all, mut dice) = (secret().identity(), all_facts(), Xoshiro256PlusPlus::seed_from_u64(1));
    let mut states = Vec::new();
    for _ in 0..150 {
        let mut facts: Vec<Fact> = (0..5).map(|_| all[dice.random_range(0..all.len())].clone()).collect();
        let expected = resolved(id, &facts);
        each_order(&mut facts, 0, &mut |order| assert_eq!(resolved(id, order), expected, "{order:?}"));
        states.push(expected.state);
    }
    for state in [
        State::Ok,
        State::AwaitingRoot,
        State::AwaitingRoster,
        State::InvalidRoster,
        State::Contested,
        State::Dead,
    ] {
        assert!(states.contains(&state), "no case was {state:?}");
    }
}

#[test]
fn only_the_last_entries_count_and_nothing_falls_back() {
    let (id, all) = (secret().identity(), all_facts());
    let outcome = |picked: &[usize]| {
        let resolution = resolved(id, &picked.iter().map(|&at| all[at].clone()).collect::<Vec<_>>());
        (resolution.state, resolution.roster.map(|roster| roster.rows().len()))
    };
    assert_eq!(outcome(&[2, 3]), (State::Ok, Some(1)));
    assert_eq!(outcome(&[2, 3, 4]), (State::Ok, Some(2)));
    assert_eq!(outcome(&[2, 3, 6]), (State::AwaitingRoster, None));
    assert_eq!(outcome(&[2, 3, 4, 5]), (State::InvalidRoster, None));
    assert_eq!(outcome(&[2, 3, 4, 7]), (State::Contested, None));
    assert_eq!(outcome(&[2, 3, 1]), (State::AwaitingRoot, None));
    assert_eq!(outcome(&[2, 3, 4, 7, 8]), (State::AwaitingRoster, None));
    assert_eq!(outcome(&[2, 3, 4, 7, 8, 9]), (State::Ok, Some(1)));
    assert_eq!(outcome(&[8, 9, 0]), (State::Dead, None));
    assert_eq!(resolved(id, &[Fact::Entry(id, 0, "junk".into())]).state, State::InvalidRoot);
}

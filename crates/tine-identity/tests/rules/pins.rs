//! What a pin shows a follower who holds another branch.

use tine_feed::tree::{Label, Tile, Tiles, Vertex};
use tine_identity::*;

use crate::fixture::*;

/// Thirteen entries, which differ from those of the other branch from index `fork` on.
fn branch(fork: u64, story: &str) -> Log {
    Log::signed(&device(1), (0..13).map(|index| if index < fork { index.to_string() } else { story.into() }))
}

#[test]
fn two_whole_trees_agree_up_to_their_fork() {
    for fork in 0..=13 {
        let (ours, theirs) = (branch(fork, "ours"), branch(fork, "theirs"));
        for length in 0..=13 {
            let expected = Agreement { length: fork.min(length), is_contradicted: fork < length };
            assert_eq!(agreement(&ours.tree, &theirs.tree, length), expected);
        }
    }
}

#[test]
fn a_pin_that_knows_of_the_fork_shows_exactly_which_entries_stand() {
    let (ours, theirs) = (branch(5, "ours"), branch(5, "theirs"));
    let seen_from_theirs = |trunk| {
        let pin = Pin::gather(&ours.tree, Some(ours.head), 8, trunk).unwrap();
        agreement(pin.outline(), &theirs.tree, 8)
    };
    assert_eq!(seen_from_theirs(Some(5)), Agreement { length: 5, is_contradicted: true });
    assert_eq!(seen_from_theirs(None), Agreement { length: 0, is_contradicted: true });
    assert_eq!(Pin::gather(&ours.tree, Some(ours.head), 4, Some(5)), Some(ours.pin(4)));
}

#[test]
fn labels_that_are_missing_contradict_nothing_and_any_that_differs_does() {
    let (ours, theirs) = (branch(2, "ours"), branch(2, "theirs"));
    let leaf = |log: &Log, index: u64| -> Tiles {
        let vertex = Vertex::above(index, 0).unwrap();
        let label = Label::leaf(&log.entries[index as usize]);
        [Tile { vertex, label }].into_iter().collect()
    };
    assert_eq!(agreement(&leaf(&ours, 0), &theirs.tree, 4), Agreement { length: 1, is_contradicted: false });
    let (first, second) = (branch(0, "ours"), branch(0, "theirs"));
    for index in [0, 1] {
        assert_eq!(
            agreement(&leaf(&first, index), &second.tree, 4),
            Agreement { length: 0, is_contradicted: true }
        );
    }
}

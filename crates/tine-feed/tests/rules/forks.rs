//! Relating heads, locating a fork, and choosing between its proofs.

use tine_feed::{tree::*, *};

use crate::history::History;

#[test]
fn two_heads_are_the_same_or_one_continues_the_other_or_they_fork() {
    let (ours, theirs) = (History::of(9), History::forked_at(3, 9));
    let (short, long) = (ours.head(5), ours.head(9));
    assert!(matches!(relate(Some(&long), &long, &ours.certificate(9, 9)), Ok(Relation::Same)));
    let Ok(Relation::Extends(step)) = relate(Some(&short), &long, &ours.certificate(5, 9)) else { panic!() };
    assert_eq!((step.base(), step.head()), (short.checkpoint(), long));
    assert_eq!(step.outline().pool().checkpoint(), long.checkpoint());

    let Ok(Relation::Fork(fork)) = relate(Some(&short), &theirs.head(9), &theirs.certificate(5, 9)) else {
        panic!()
    };
    assert_eq!(Branch::BOTH.map(|branch| fork.head(branch)), [short, theirs.head(9)]);
    assert_eq!(fork.claim().clone().verify().as_ref(), Ok(&fork));
    assert!(!fork.is_located() && fork.lets_grow(0) && !fork.lets_grow(1));

    // Neither a wrong certificate nor another author's head is evidence against the author.
    assert!(relate(Some(&short), &long, &theirs.certificate(5, 9)).is_err());
    let stranger = History::signed_by(2, theirs.entries.clone());
    assert!(relate(Some(&short), &stranger.head(9), &stranger.certificate(5, 9)).is_err());
}

/// The proof that a bisection gives, and how many comparisons it took.
fn bisect(ours: &History, theirs: &History, length: u64) -> (ForkProof, u32) {
    let (mut search, mut steps) = (Bisection::new(ours.head(length), theirs.head(length)), 0);
    let mut next = Some(length);
    while let Some(at) = next {
        search.compare(&ours.tree, at, theirs.certificate(at, length)).unwrap();
        steps += 1;
        assert!(steps < 20, "the search makes no progress");
        next = search.midpoint();
    }
    (search.into_proof().unwrap(), steps)
}

#[test]
fn both_sides_locate_a_fork_in_few_steps_and_build_the_same_proof() {
    let ours = History::of(16);
    for fork in 0..16 {
        let theirs = History::forked_at(fork, 16);
        let (proof, steps) = bisect(&ours, &theirs, 16);
        assert_eq!((proof.agreed().length, proof.is_located(), steps), (fork, true, 5));
        assert_eq!(bisect(&theirs, &ours, 16).0, proof);
        assert_eq!(proof.claim().clone().verify().as_ref(), Ok(&proof));
        assert!(proof.head(Branch::First).digest() < proof.head(Branch::Second).digest());
        assert!(proof.lets_grow(fork.saturating_sub(1)) && !proof.lets_grow(fork.max(1)));
        for history in [&ours, &theirs] {
            let branch = proof.branch_starting_with(history.entries[fork as usize].as_bytes()).unwrap();
            assert_eq!(proof.head(branch), history.head(16));
        }
        assert_eq!(proof.branch_starting_with(b"in neither"), None);
    }
}

#[test]
fn a_comparison_never_widens_what_is_known_of_a_fork() {
    let (ours, theirs) = (History::of(16), History::forked_at(6, 16));
    let mut search = Bisection::new(ours.head(16), theirs.head(16));
    search.compare_at(&ours.tree, &theirs.tree, [5]);
    assert!(search.midpoint().is_none() && search.clone().into_proof().is_none());
    search.compare_at(&ours.tree, &theirs.tree, [12, 2, 9, 14]);
    assert_eq!(search.compare(&ours.tree, 7, ours.certificate(7, 16)), None);
    let rank = search.into_proof().unwrap().rank();
    assert_eq!((rank.agreed, rank.differ), (5, 9));
}

#[test]
fn the_proof_that_says_more_wins_and_of_two_others_exactly_one_does() {
    let rank = |agreed, differ, tiebreak| ForkRank { differ, agreed, tiebreak: [tiebreak; 16] };
    let best_first = [rank(2, 3, 9), rank(0, 3, 0), rank(4, 5, 1), rank(4, 5, 2)];
    for (place, one) in best_first.iter().enumerate() {
        for (other_place, other) in best_first.iter().enumerate() {
            assert_eq!(one.beats(other), place < other_place);
        }
    }
    let (ours, theirs) = (History::of(8), History::forked_at(3, 8));
    let [one, other] = [7, 8].map(|length| bisect(&ours, &theirs, length).0.rank());
    assert_ne!(one.beats(&other), other.beats(&one));
}

#[test]
fn heads_of_two_authors_are_no_fork() {
    let heads = [History::of(1).head(1), History::signed_by(2, vec!["other".into()]).head(1)];
    let differ = Comparison { length: 1, certificates: [PrefixCertificate::default(), Default::default()] };
    let refusal = ForkProof::new(heads, differ, None).unwrap_err();
    assert_eq!(refusal.to_string(), "the second head was not signed by the feed's author");
}

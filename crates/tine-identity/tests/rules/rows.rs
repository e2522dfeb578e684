//! What a row keeps as it changes, and following a device from one row to the next.

use tine_feed::{NodeKey, PeerId};
use tine_identity::*;

use crate::fixture::*;

const SINCE: Revision = Revision { root_length: 1, roster_length: 3 };

fn node(number: u8) -> PeerId {
    NodeKey::from_seed([number; 32]).id()
}

#[test]
fn a_row_keeps_its_history_through_a_change_and_on_the_wire() {
    let old = row(1).continuing(device(0).id()).on_node(node(1)).active_since(Some(SINCE));
    let new = Row::consenting(&device(1), secret().identity(), &"n".repeat(200)).succeeding(&old);
    let new = Row::verified_earlier(new.encode()).unwrap();
    assert_eq!(
        (new.continues(), new.node(), new.since()),
        (Some(device(0).id()), Some(node(1)), Some(SINCE))
    );
    assert_eq!((new.label(), new.device_key()), (&*"n".repeat(128), DeviceSecret::of(&device(1)).public()));
    let mut too_long = new.encode();
    too_long.label.push('n');
    assert!(Row::verified_earlier(too_long).is_err());

    let removed = new.pinned_at_least(Pin::empty());
    assert!(removed.keeps_answered() && !removed.pinned(Pin::empty()).keeps_answered());
}

#[test]
fn a_joiner_presents_a_fresh_row_for_this_identity_or_none() {
    let presented = |row: Row| Row::of_joiner(secret().identity(), row.encode());
    assert_eq!(presented(row(1)), Some(row(1)));
    let elsewhere = Row::consenting(&device(1), device(9).id(), "");
    for row in [
        elsewhere,
        row(1).pinned(Pin::empty()),
        row(1).continuing(device(0).id()),
        row(1).active_since(Some(SINCE)),
    ] {
        assert_eq!(presented(row), None);
    }
}

#[test]
fn a_device_is_followed_through_its_own_changes_of_key_and_no_others() {
    let ended = |row: Row| row.pinned(Pin::empty());
    let after = |number: u16, earlier: u16| row(number).continuing(device(earlier).id());
    let roster = roster_of([
        ended(row(1)),
        ended(after(2, 1).on_node(node(1))),
        after(3, 2).on_node(node(1)),
        // Another device has taken the place of the fourth, and the sixth is still active.
        ended(row(4)),
        after(5, 4),
        row(6),
        after(7, 6).on_node(node(1)),
    ]);
    let current = |feed: u16, node| roster.row_of_device(device(feed).id(), node).unwrap().feed();
    assert_eq!(current(1, Some(node(1))), device(3).id());
    assert_eq!([current(1, Some(node(2))), current(4, None)], [device(1).id(), device(4).id()]);
    assert_eq!(current(6, Some(node(1))), device(6).id());
    assert!(roster_of([ended(row(1)), after(2, 1).on_node(node(1))]).has_device(device(1).id()));
    assert_eq!([1, 4, 6, 8].map(|feed| roster.has_device(device(feed).id())), [true, false, true, false]);
}

#[test]
fn a_device_without_a_row_counts_as_dropped_only_if_it_is_known_to_have_had_one() {
    let verdict = |since| {
        let owner =
            row(1).owned_by(device(9).id(), secret().identity(), &device(2), Some(since)).owner().unwrap();
        owner.verdict(None, &roster_of([]), SINCE, false)
    };
    assert_eq!([verdict(SINCE), verdict(Revision::default())], [Verdict::Dropped, Verdict::Unknown]);
}

#[test]
fn an_earlier_roster_is_looked_into_only_if_it_has_a_row_that_could_be_taken() {
    let ours = roster_of([row(1), row(2)]);
    assert!(!ours.may_have_missed(&roster_of([row(1)])));
    assert!(
        ours.may_have_missed(&roster_of([row(3)]))
            && ours.may_have_missed(&roster_of([row(2).pinned(Pin::empty())]))
    );
}

#[test]
fn a_roster_that_lists_its_own_feed_is_invalid_and_proves_nothing() {
    let (identity, key) = (secret().identity(), secret().roster_key(0));
    let (root, member) = (Log::root(&secret(), 0), Log::signed(&device(1), ["entry"]));
    for (rows, is_valid) in [(vec![row(1)], true), (vec![row(1), Row::consenting(&key, identity, "")], false)]
    {
        let roster = Log::signed(&key, [entry_of(rows)]);
        let facts = |log: &Log| {
            let mut facts = Facts::default();
            facts.learn_entry(0, log.entries[0].clone());
            facts
        };
        let resolution = resolve(identity, &facts(&root), |_| facts(&roster), |_| false);
        assert_eq!(resolution.state, if is_valid { State::Ok } else { State::InvalidRoster });
        assert!(is_mark_of(identity, &resolution.mark.unwrap()));
        let proof = IdentityProof::gather([&root, &roster, &member].map(|log| log.prove(0)), &member.tree);
        let parts = proof.into_iter().map(|proof| (proof.as_of(), proof.row().cloned())).next();
        assert_eq!(parts, is_valid.then_some(([0, 0], Some(row(1)))));
    }
}

#[test]
fn a_recovery_carries_no_row_that_its_feed_has_not_signed() {
    let forged = Row::consenting(&device(2), device(9).id(), "");
    let carried =
        Carried::over(secret().identity(), [entry_of([row(1)]), entry_of([row(1), forged])]).unwrap();
    assert_eq!(carried.roster.rows(), [row(1)]);
}

#[test]
fn a_roster_entry_of_over_2_mib_is_refused_before_it_is_read() {
    let padding = tine_feed::Batch::from_entries([vec![0; MAX_ROSTER_SIZE]]).unwrap();
    let entry = [&entry_of([row(1)])[..], padding.packed()].concat();
    assert_eq!(Roster::verify(secret().identity(), &entry.into(), |_| true), Err(RosterError::Full));
}

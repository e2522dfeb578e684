//! What a roster may hold, and what a recovery carries over.

use bytes::Bytes;
use tine_feed::Batch;
use tine_identity::*;

use crate::fixture::*;

fn verify(entry: &Bytes) -> Result<Roster, RosterError> {
    Roster::verify(secret().identity(), entry, |_| false)
}

/// An entry with more rows, which the manager's own code would refuse.
fn with_rows_of(entry: &Bytes, other: &Bytes) -> Bytes {
    let parts = Batch::from_packed(other.slice(b"tine/1/roster\n".len()..)).unwrap();
    [&entry[..], Batch::from_entries(parts.iter().skip(1)).unwrap().packed()].concat().into()
}

#[test]
fn nobody_is_claimed_without_consent() {
    let elsewhere = Row::consenting(&device(1), device(9).id(), "device");
    assert_eq!(verify(&entry_of([row(2), elsewhere.clone()])), Err(RosterError::Row(device(1).id())));
    assert!(Row::of_joiner(secret().identity(), elsewhere.encode()).is_none());
    assert!(Row::of_joiner(secret().identity(), row(1).pinned(Pin::empty()).encode()).is_none());
    assert_eq!(Roster::verify(device(9).id(), &entry_of([]), |_| true), Err(RosterError::Malformed));
}

#[test]
fn a_pin_must_be_of_the_rows_own_feed() {
    let pin = Log::signed(&device(2), ["a", "b", "c"]).pin(2);
    assert!(verify(&entry_of([row(2).pinned(pin.clone())])).is_ok());
    assert_eq!(verify(&entry_of([row(1).pinned(pin)])), Err(RosterError::Row(device(1).id())));
}

#[test]
fn no_changed_byte_changes_who_is_a_member_or_where_it_is_pinned() {
    let pin = Log::signed(&device(1), ["a", "b", "c"]).pin(2);
    let entry = entry_of([row(1).pinned(pin.clone())]);
    for at in 0..entry.len() {
        let mut changed = entry.to_vec();
        changed[at] ^= 1;
        for row in verify(&changed.into()).iter().flat_map(Roster::rows) {
            assert_eq!((row.feed(), row.device_key()), (device(1).id(), crate::fixture::row(1).device_key()));
            assert!(row.pin().is_none_or(|it| *it == pin), "byte {at}");
        }
    }
}

#[test]
fn a_roster_has_at_most_1024_rows_and_none_twice() {
    let mut roster = roster_of((0..1024).map(row));
    let full = Bytes::from(roster.encode().unwrap());
    assert_eq!(verify(&full).as_ref(), Ok(&roster));
    assert_eq!(verify(&with_rows_of(&full, &entry_of([row(2000)]))), Err(RosterError::Full));
    assert_eq!(
        verify(&with_rows_of(&entry_of([row(1)]), &entry_of([row(1)]))),
        Err(RosterError::Row(device(1).id()))
    );

    assert_eq!(roster.put(row(2000)), Err(RosterError::Full));
    roster.put(row(7).pinned(Pin::empty())).unwrap();
    roster.put(row(2000)).unwrap();
    assert!(roster.row(device(7).id()).is_none());
}

#[test]
fn a_root_entry_counts_only_for_its_identity_and_its_index() {
    let (secret, entries) = (secret(), root_entries(&secret(), 1));
    assert_eq!(named_roster(secret.identity(), 1, &entries[1]), Some(secret.roster_key(1).id()));
    assert_eq!(named_roster(secret.identity(), 0, &entries[1]), None);
    assert_eq!(named_roster(device(1).id(), 1, &entries[1]), None);
    for at in 0..entries[0].len() {
        let mut changed = entries[0].to_vec();
        changed[at] ^= 1;
        assert_eq!(named_roster(secret.identity(), 0, &changed), None, "byte {at}");
    }
    assert!(secret.root_log(MAX_ROSTERS).is_none());
}

#[test]
fn a_recovery_puts_back_what_a_thief_dropped_and_names_the_pins_that_moved() {
    let entries = [
        entry_of([row(1), row(2), row(3)]),
        entry_of([row(1), row(2).pinned(Pin::empty()), row(3)]),
        entry_of([row(2), row(3), row(4)]),
        "junk".into(),
    ];
    let carried = Carried::over(secret().identity(), entries).unwrap();
    assert_eq!(carried.roster.rows(), [1, 2, 3, 4].map(row));
    assert!(carried.roster.heeds_earlier);
    assert_eq!((carried.restored, carried.repinned), (vec![device(1).id()], vec![(device(2).id(), 0)]));
    assert!(Carried::over(secret().identity(), ["junk".into()]).is_none());
}

/// The row that a recovered roster ends with, if one feed has had `ours` in it and `theirs` in the earlier one. If that
/// `is_other_branch`, it has parted from ours after its first row.
fn taken_up(
    kind: Kind,
    ours: &[&Row],
    theirs: &[&Row],
    is_other_branch: bool,
    own: &[tine_feed::FeedId],
) -> Row {
    let entry = |row: &&Row| {
        let mut roster = Roster::of_kind(secret().identity(), kind);
        roster.put(Row::clone(row)).unwrap();
        roster
    };
    let [ours, theirs] = [ours, theirs].map(|rows| rows.iter().map(entry).collect::<Vec<_>>());
    let mut roster = ours.last().cloned().unwrap_or(Roster::of_kind(secret().identity(), kind));
    roster.take_up(&ours, &theirs, is_other_branch.then(|| &theirs[..1]), own);
    roster.rows()[0].clone()
}

#[test]
fn a_recovered_roster_takes_up_what_the_earlier_one_decided_later_and_undoes_nothing_of_its_own() {
    let log = Log::signed(&device(1), ["a", "b", "c"]);
    let (active, back) = (&row(1), &row(1).active_since(Some(Revision { root_length: 1, roster_length: 3 })));
    let (short, long) = (&row(1).pinned(log.pin(1)), &row(1).pinned(log.pin(3)));
    let answered = &row(1).pinned_at_least(log.pin(2));
    let group = Kind::Group { has_history: false };
    let cases = [
        ("a join", Kind::Person, &[][..], &[active][..], active),
        ("a revocation", Kind::Person, &[active], &[long], long),
        ("a pin moved down", Kind::Person, &[long], &[active, long, short], short),
        ("a pin moved up", group, &[short], &[active, short, long], long),
        ("a return", Kind::Person, &[active, long], &[active, long, back], back),
        ("a stale entry", Kind::Person, &[long], &[active], long),
        ("our own invite", Kind::Person, &[long, back], &[active, long], back),
        ("our own pin", group, &[long, short], &[active, long], short),
        ("a length against none", group, &[active, answered], &[active, short], short),
        ("none against a length", group, &[active, short], &[active, answered], short),
        ("our own pin, which they once had", group, &[long, short], &[active, long, short, long], short),
        (
            "a new pin after a repeated one",
            Kind::Person,
            &[long, short],
            &[long, short, long, answered],
            answered,
        ),
        ("the same, after a stale start", group, &[active, long, short], &[active, long, short, long], short),
        ("our first pin", group, &[active, short], &[active, long, short, long], short),
        ("the same revocation again", Kind::Person, &[long, back], &[active, long, back, long], long),
        ("a return to a group", group, &[long], &[active, long, active], long),
    ];
    for (case, kind, ours, theirs, expected) in cases {
        assert_eq!(&taken_up(kind, ours, theirs, false, &[]), expected, "{case}");
    }
    assert_eq!(&taken_up(group, &[long, short], &[active, short, long], false, &[]), short);

    let middle = &row(1).pinned(log.pin(2));
    let of_other_branch = [
        ("only their return", &[long][..], [long, back], back),
        ("only our return", &[back], [long, long], back),
        ("only their longer pin", &[short], [short, long], long),
        ("a revocation after a return", &[short, back], [short, long], long),
        ("a second, shorter pin", &[active, middle], [active, short], short),
        ("a stale, longer pin", &[active, short], [active, middle], short),
        ("our pin, moved and moved back", &[long, short, long], [long, back], long),
        ("a pin that we have moved since", &[active, short, long], [active, short], long),
    ];
    for (case, ours, theirs, expected) in of_other_branch {
        assert_eq!(&taken_up(Kind::Person, ours, &theirs, true, &[]), expected, "{case}");
    }
    assert_eq!(&taken_up(Kind::Person, &[active], &[active, long], false, &[active.feed()]), active);
}

#[test]
fn a_device_in_a_group_is_judged_only_by_rosters_from_its_joining_on() {
    let at = |roster_length| Revision { root_length: 1, roster_length };
    let recovered = Revision { root_length: 2, roster_length: 1 };
    let active = |since| Some(row(1).active_since(Some(at(since))));
    let pinned = active(1).map(|row| row.pinned(Log::signed(&device(1), ["a"]).pin(1)));
    let cases = [
        ("as it joined", Some(at(3)), active(3), at(3), false, Verdict::Active),
        ("the revocation before its return", Some(at(3)), pinned.clone(), at(2), false, Verdict::Unknown),
        ("a later revocation", Some(at(1)), pinned.clone(), at(2), false, Verdict::Revoked),
        ("one that was undone", Some(at(1)), active(3), at(3), false, Verdict::Revoked),
        ("one by a stale recovery", Some(at(3)), pinned, recovered, false, Verdict::Revoked),
        ("a row that may be taken up", Some(at(3)), None, recovered, true, Verdict::Unknown),
        ("a row that is lost", Some(at(3)), None, recovered, false, Verdict::Dropped),
        ("a joiner of the second release", None, active(3), at(3), false, Verdict::Active),
        ("one that was never listed", None, None, at(3), false, Verdict::Unknown),
    ];
    for (case, since, listed, revision, heeds_earlier, expected) in cases {
        let mut roster = Roster::new(secret().identity());
        roster.heeds_earlier = heeds_earlier;
        listed.into_iter().for_each(|row| roster.put(row).unwrap());
        let member = row(2).owned_by(device(9).id(), secret().identity(), &device(1), since);
        assert_eq!(member.owner().unwrap().verdict(None, &roster, revision, false), expected, "{case}");
    }
}

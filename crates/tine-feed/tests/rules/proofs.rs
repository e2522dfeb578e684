//! Proofs of entries, prefixes, order and positions, and their files.

use serde_json::Value;
use tine_feed::*;

use crate::history::History;

fn placed(history: &History, index: u64) -> PlacedEntry {
    PlacedEntry::gather(&history.tree, index, history.entries[index as usize].clone().into()).unwrap()
}

fn entry_proof(history: &History, index: u64) -> EntryProof {
    EntryProof::gather(&history.tree, index, placed(history, index).entry().clone(), history.head(13))
        .unwrap()
}

fn position(history: &History, length: u64, as_of: u64) -> PositionProof {
    PositionProof::gather(&history.tree, length, history.head(as_of)).unwrap()
}

/// Every copy of `value` in which one number or one string is changed.
fn altered(value: &Value) -> Vec<Value> {
    match value {
        Value::Number(number) => vec![(number.as_u64().unwrap() + 1).into()],
        Value::String(text) => {
            vec![format!("{}{}", if text.starts_with('a') { 'b' } else { 'a' }, &text[1..]).into()]
        }
        Value::Array(items) => (0..items.len()).flat_map(|index| altered_at(value, index)).collect(),
        Value::Object(fields) => fields.keys().flat_map(|key| altered_at(value, key.as_str())).collect(),
        Value::Null | Value::Bool(_) => Vec::new(),
    }
}

fn altered_at(whole: &Value, place: impl serde_json::value::Index + Copy) -> Vec<Value> {
    let put_back = |part| {
        let mut whole = whole.clone();
        whole[place] = part;
        whole
    };
    altered(&whole[place]).into_iter().map(put_back).collect()
}

#[test]
fn a_proof_file_verifies_as_written_and_with_no_value_changed() {
    let history = History::of(13);
    let (tree, head) = (&history.tree, history.head(13));
    for proof in [
        Proof::Entry(entry_proof(&history, 5)),
        Proof::Prefix(PrefixProof::gather(tree, 6, head).unwrap()),
        Proof::Before(BeforeProof::gather(tree, placed(&history, 2), entry_proof(&history, 9)).unwrap()),
        Proof::Position(position(&history, 3, 13)),
    ] {
        let file = proof.to_json();
        assert_eq!(Proof::from_json(&file).unwrap(), proof);
        let forgeries = altered(&serde_json::from_str(&file).unwrap());
        assert!(forgeries.len() > 8);
        for forgery in forgeries {
            assert!(Proof::from_json(&forgery.to_string()).is_err(), "{forgery:#}");
        }
    }
}

#[test]
fn only_the_right_entry_is_proven_and_only_in_the_right_order() {
    let (history, other) = (History::of(13), History::forked_at(1, 13));
    let proof = entry_proof(&history, 5);
    assert_eq!((proof.placed().index(), &proof.placed().entry()[..]), (5, &b"entry 5"[..]));
    assert_eq!(EntryProof::gather(&history.tree, 5, "entry 6".into(), history.head(13)), None);

    let precedes = |earlier| BeforeProof::gather(&history.tree, earlier, proof.clone()).is_some();
    assert_eq!([4, 5, 6].map(|index| precedes(placed(&history, index))), [true, false, false]);
    assert!(!precedes(placed(&other, 4)));
}

#[test]
fn two_positions_relate_unless_one_is_too_old_or_of_another_history() {
    let history = History::of(13);
    let (earlier, later) = (position(&history, 5, 8), position(&history, 11, 13));
    let in_order = Ok([5, 11].map(|length| history.head(length).checkpoint()));
    assert_eq!([earlier.relate(&later), later.relate(&earlier)], [in_order, in_order]);

    let too_old = position(&history, 5, 6).relate(&later);
    assert!(matches!(too_old, Err(PositionError::TooOld { length: 5, as_of: 6, needed: 8, .. })));
    assert_eq!(earlier.relate(&position(&History::forked_at(2, 13), 11, 13)), Err(PositionError::Conflict));
    let stranger = History::signed_by(2, history.entries.clone());
    assert_eq!(earlier.relate(&position(&stranger, 11, 13)), Err(PositionError::Feeds));
}

#[test]
fn the_limits_on_json_are_exact_and_closed_brackets_do_not_count() {
    let passes = |text: &str| json_guard::JsonGuard::new(4, 50).check(text.as_bytes()).is_ok();
    assert!(passes(r#""abcd""#) && !passes(r#""abcde""#));
    assert!(passes(&"[".repeat(32)) && passes(&"{}[]".repeat(40)));
    assert!(passes(&",".repeat(50)) && !passes(&",".repeat(51)));
}

//! Proofs that an identity owns an entry, or does not.

use serde_json::{Value, json};
use tine_identity::*;

use crate::fixture::*;

fn prove(rows: impl IntoIterator<Item = Row>, of: &Log, index: u64, pinned: &Log) -> IdentityProof {
    let (root, roster) = (Log::root(&secret(), 1), Log::signed(&secret().roster_key(1), [entry_of(rows)]));
    let proof =
        IdentityProof::gather([root.prove(1), roster.prove(0), of.prove(index)], &pinned.tree).unwrap();
    assert_eq!(IdentityProof::from_json(&proof.to_json()).unwrap(), proof);
    assert_eq!(proof.as_of(), [1, 0]);
    proof
}

fn branches() -> [Log; 2] {
    [["a", "b", "c", "d", "e"], ["a", "b", "X", "d", "e"]].map(|entries| Log::signed(&device(1), entries))
}

#[test]
fn an_entry_is_owned_only_below_the_pin_and_on_its_branch() {
    let [ours, other] = branches();
    let owned = |log: &Log| {
        [0, 1, 2, 3, 4].map(|index| prove([row(1).pinned(ours.pin(4))], log, index, &ours).is_owned())
    };
    assert_eq!(owned(&ours), [true, true, true, true, false]);
    assert_eq!(owned(&other), [true, true, false, false, false]);
    assert!(prove([row(1)], &other, 4, &ours).is_owned());
    assert!(!prove([row(2)], &ours, 0, &ours).is_owned());
}

#[test]
fn no_part_can_be_swapped_to_turn_the_verdict() {
    let [ours, other] = branches();
    let file = |proof: IdentityProof| serde_json::from_str::<Value>(&proof.to_json()).unwrap();
    let owned = file(prove([row(1).pinned(ours.pin(4))], &ours, 2, &ours));
    let on_the_other = file(prove([row(1).pinned(other.pin(4))], &other, 2, &other));
    let older_root =
        serde_json::to_value(tine_feed::proof_file::EntryFile::of(&Log::root(&secret(), 1).prove(0)))
            .unwrap();
    let swaps = [
        ("to_pin", json!([])),
        ("to_pin", on_the_other["to_pin"].clone()),
        ("identity", json!(device(1).id())),
        ("root", older_root),
        ("roster", owned["root"].clone()),
    ];
    for (field, value) in swaps {
        let mut changed = owned.clone();
        changed[field] = value;
        assert!(IdentityProof::from_json(&changed.to_string()).is_err(), "{field}");
    }
}

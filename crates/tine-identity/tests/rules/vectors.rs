//! The bytes of docs/internals/formats.md, as `identity.py` works them out.

use data_encoding::HEXLOWER;
use serde_json::Value;
use tine_feed::AuthorKey;
use tine_identity::*;

use crate::fixture::*;

#[test]
fn the_bytes_are_those_of_a_separate_implementation() {
    let expected: Value = serde_json::from_str(include_str!("../identity.json")).unwrap();
    let seed =
        |value: &Value| HEXLOWER.decode(value.as_str().unwrap().as_bytes()).unwrap().try_into().unwrap();
    let secret = Secret::from_entropy(seed(&expected["secret"]));
    assert_eq!(expected["words"], secret.words().as_str());
    assert_eq!(expected["identity"], secret.identity().to_string());
    let root: Vec<String> = root_entries(&secret, 2).iter().map(|entry| HEXLOWER.encode(entry)).collect();
    assert_eq!(expected["root_entries"], Value::from(root));

    let [old, new] = [0, 1].map(|at| AuthorKey::from_seed(seed(&expected["member_seeds"][at])));
    let entries = [0, 1].map(|at| expected["old_entries"][at].as_str().unwrap().to_owned());
    let entry = entry_of([
        Row::consenting(&old, secret.identity(), "old").pinned(Log::signed(&old, entries).pin(1)),
        Row::consenting(&new, secret.identity(), "new").continuing(old.id()),
    ]);
    assert_eq!(expected["roster_entry"], HEXLOWER.encode(&entry));
}

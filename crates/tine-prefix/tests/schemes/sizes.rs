//! The counts in `schemes.json`, which a separate implementation made, and the feeds' tuned tree.

use serde_json::Value;
use tine_prefix::{schemes::Hypercore, *};

use crate::{build, item};

#[test]
fn sizes_match_the_vectors() {
    let vectors: serde_json::Map<String, Value> = serde_json::from_str(include_str!("schemes.json")).unwrap();
    let mut checked = 0;
    for (names, expected) in vectors.iter().filter(|(names, _)| *names != "method") {
        for scheme in names.split(", ").map(|name| schemes::named(name).unwrap()) {
            let (engine, mut check) = (Engine::new(scheme, Blake3), |found: u64, expected: &Value| {
                assert_eq!(Some(found), expected.as_u64(), "{}", scheme.name());
                checked += 1;
            });
            for row in expected["worst_positional"].as_array().into_iter().flatten() {
                let lengths = row["from"].as_u64().unwrap()..=row["to"].as_u64().unwrap();
                check(
                    lengths.map(|n| engine.position_vertices(n).unwrap().len() as u64).max().unwrap(),
                    &row["labels"],
                );
            }
            for (n, jump) in (2..).zip(expected["jump_from_2"].as_array().into_iter().flatten()) {
                check(scheme.out_neighbours(scheme.digest_vertex(n))[0].last(), jump);
            }
            for (t, size) in expected["prefix_certificate_from_1"].as_object().into_iter().flatten() {
                check(engine.certificate_vertices(1, t.parse().unwrap()).unwrap().len() as u64, size);
            }
        }
    }
    assert_eq!(checked, 151);
}

#[test]
fn measurements_match_what_is_known() {
    let costs = |name, length| measure(schemes::named(name).unwrap(), length).unwrap();
    assert_eq!([64, 1024].map(|length| costs("hypercore", length).identifier.mean()), [4.0, 6.0]);
    assert_eq!(costs("threaded-tree", 1024).identifier.worst(), 11);
    assert_eq!(["linear", "full"].map(|name| costs(name, 300).positional_certificate), [300; 2]);
    assert_eq!(
        ["simple-antimonotone", "optimal-antimonotone"].map(|name| costs(name, 400).positional_certificate),
        [37, 38]
    );
    let chain = costs("linear", 100);
    assert_eq!((chain.vertices.mean(), chain.edges.mean(), chain.verification.worst()), (1.0, 1.99, 198));
    assert_eq!(measure(schemes::Full, 5000), Err(Error::TooLong(4096)));
}

#[test]
fn the_tuned_tree_and_the_engine_give_the_same_bytes() {
    let engine = Engine::new(Hypercore, FeedRules);
    let ((log, heads), mut pool, mut tiles) =
        (build(&engine, (1..=130).map(item)), tree::DigestPool::default(), tree::Tiles::default());
    for (t, head) in (1..).zip(heads) {
        pool.push(tree::Label::leaf(&item(t)), |tile| tiles.insert(tile));
        assert_eq!(head.digest.0, pool.checkpoint().digest.0);
        for s in 1..=t {
            assert_eq!(
                engine.certify(&log, s, t).unwrap(),
                tree::PrefixCertificate::gather(&tiles, s, t).unwrap().0
            );
            let (generic, tuned) = (
                engine.position(&log, s, t).unwrap(),
                tree::PositionalCertificate::gather(&tiles, s, t).unwrap(),
            );
            assert!(
                generic
                    .labels()
                    .iter()
                    .map(|(_, label)| label)
                    .eq(tuned.tiles().iter().map(|tile| &tile.label))
            );
        }
    }
}

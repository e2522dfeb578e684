//! Certificate transparency and hypercore, with their own hash rules, against their own test values.

use blake2::{Blake2b, digest::consts::U32};
use data_encoding::HEXLOWER;
use serde_json::Value;
use sha2::Sha256;
use tine_prefix::{schemes::*, *};

use crate::{build, item};

fn shared(name: &str) -> Value {
    let path = std::path::Path::new(&std::env::var_os("TINE_SHARED").unwrap()).join("vectors").join(name);
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn bytes(hex: &Value) -> Vec<u8> {
    HEXLOWER.decode(hex.as_str().unwrap().as_bytes()).unwrap()
}

fn list(values: &Value) -> &[Value] {
    values.as_array().unwrap()
}

struct Rfc6962;

impl HashRules for Rfc6962 {
    type Label = Vec<u8>;

    fn item(&self, item: &[u8]) -> Vec<u8> {
        <Sha256 as sha2::Digest>::digest([&[0], item].concat()).to_vec()
    }

    fn vertex(&self, _: Vertex, children: &[(Vertex, Vec<u8>)]) -> Vec<u8> {
        <Sha256 as sha2::Digest>::digest([&[1], &children[0].1[..], &children[1].1].concat()).to_vec()
    }
}

#[test]
#[ignore = "reads the folder that TINE_SHARED names"]
fn shared_rfc_6962_roots_and_proofs_match() {
    let (vectors, engine) = (shared("rfc6962.json"), Engine::new(TransparencyLog, Rfc6962));
    let (log, heads) = build(&engine, list(&vectors["leaves"]).iter().map(bytes));
    let head = |size: &Value| &heads[size.as_u64().unwrap() as usize - 1];
    let proof = |case: &Value| list(&case["proof"]).iter().map(bytes).collect::<Vec<_>>();
    assert!(
        heads
            .iter()
            .map(|head| head.digest.clone())
            .eq(list(&vectors["roots"]).iter().map(|it| bytes(&it["root"])))
    );

    for case in list(&vectors["consistency_proofs"]) {
        let (old, new) = (head(&case["old_size"]), head(&case["new_size"]));
        let certificate = engine.certify(&log, old.length, new.length).unwrap();
        assert_eq!(rfc6962::to_consistency_proof(old.length, new.length, &certificate), Ok(proof(case)));
        assert_eq!(
            engine.verify(old, new, &rfc6962::from_consistency_proof(old, new.length, &proof(case)).unwrap()),
            Ok(())
        );
    }
    for case in list(&vectors["inclusion_proofs"]) {
        let (index, head) = (case["index"].as_u64().unwrap(), head(&case["size"]));
        let (target, leaf) = ([Vertex::item(index + 1)], bytes(&vectors["leaf_hashes"][index as usize]));
        let subgraph = engine.prove_subgraph(&log, head.length, &target).unwrap();
        assert_eq!(rfc6962::to_inclusion_proof(index + 1, head.length, &subgraph), Ok(proof(case)));
        let imported = rfc6962::from_inclusion_proof(index + 1, head.length, &leaf, &proof(case)).unwrap();
        assert_eq!(engine.verify_subgraph(head, &target, &imported), Ok(vec![leaf]));
    }
}

#[test]
fn rfc_6962_proofs_convert_both_ways() {
    let engine = Engine::new(TransparencyLog, Rfc6962);
    let (log, heads) = build(&engine, (1..=40).map(item));
    for (s, t) in (1..=40).flat_map(|t| (1..=t).map(move |s| (s, t))) {
        let certificate = engine.certify(&log, s, t).unwrap();
        let consistency = rfc6962::to_consistency_proof(s, t, &certificate).unwrap();
        assert_eq!(rfc6962::from_consistency_proof(&heads[s as usize - 1], t, &consistency), Ok(certificate));
        let subgraph = engine.prove_subgraph(&log, t, &[Vertex::item(s)]).unwrap();
        let inclusion = rfc6962::to_inclusion_proof(s, t, &subgraph).unwrap();
        assert_eq!(rfc6962::from_inclusion_proof(s, t, &Rfc6962.item(&item(s)), &inclusion), Ok(subgraph));
    }
}

/// A label is a hash, and the number of bytes below it.
struct NpmHypercore;

fn blake2b(parts: &[&[u8]]) -> Vec<u8> {
    <Blake2b<U32> as blake2::Digest>::digest(parts.concat()).to_vec()
}

impl HashRules for NpmHypercore {
    type Label = (Vec<u8>, u64);

    fn item(&self, item: &[u8]) -> Self::Label {
        (blake2b(&[&[0], &(item.len() as u64).to_le_bytes(), item]), item.len() as u64)
    }

    fn vertex(&self, vertex: Vertex, children: &[(Vertex, Self::Label)]) -> Self::Label {
        let size: u64 = children.iter().map(|(_, (_, size))| size).sum();
        if !vertex.is_cap() {
            return (blake2b(&[&[1], &size.to_le_bytes(), &children[0].1.0, &children[1].1.0]), size);
        }
        let roots = children.iter().flat_map(|(root, (hash, size))| {
            let in_order_index = 2 * root.last() - (1 << root.level()) - 1;
            [hash, &in_order_index.to_le_bytes()[..], &size.to_le_bytes()].concat()
        });
        (blake2b(&[&[2], &roots.collect::<Vec<u8>>()]), size)
    }
}

#[test]
#[ignore = "reads the folder that TINE_SHARED names"]
fn shared_hypercore_tree_hashes_match() {
    let vectors = &shared("hypercore-tree.json")["vectors"];
    let (_, heads) =
        build(&Engine::new(Hypercore, NpmHypercore), list(vectors).iter().map(|case| bytes(&case["entry"])));
    assert_eq!(heads.len(), 33);
    for (head, case) in heads.into_iter().zip(list(vectors)) {
        assert_eq!(head.digest, (bytes(&case["tree_hash"]), case["byte_length"].as_u64().unwrap()));
    }
}

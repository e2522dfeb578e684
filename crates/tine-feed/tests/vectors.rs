//! Every value in `feed.json`, which a separate implementation computed.
#![cfg(test)]

use data_encoding::HEXLOWER;
use serde_json::{Value, json};
use tine_feed::{tree::*, *};

fn vectors() -> Value {
    serde_json::from_str(include_str!("feed.json")).unwrap()
}

fn key() -> AuthorKey {
    let seed = HEXLOWER.decode(vectors()["secret_seed"].as_str().unwrap().as_bytes()).unwrap();
    AuthorKey::from_seed(seed.try_into().unwrap())
}

/// The tree and heads of 33 entries, where entry i is the byte i, i times, unless replaced.
fn history(entry_10: Option<&[u8]>) -> (Tiles, Vec<Head>) {
    let (key, mut pool, mut tree) = (key(), DigestPool::default(), Tiles::default());
    let heads = (0..33u8).map(|index| {
        let usual = vec![index; index.into()];
        let entry = if index == 10 { entry_10.unwrap_or(&usual) } else { &usual };
        pool.push(Label::leaf(entry), |tile| tree.insert(tile));
        key.sign(&pool).unwrap()
    });
    let heads = heads.collect();
    (tree, heads)
}

fn cases(name: &str) -> Vec<Value> {
    let cases = vectors()[name].as_array().unwrap().clone();
    assert!(!cases.is_empty());
    cases
}

fn fork(file: &Value) -> Result<ForkProof, ProofFileError> {
    Proof::from_json(&file.to_string()).map(|proof| match proof {
        Proof::Fork(fork) => fork,
        other => panic!("{other:?} is no fork proof"),
    })
}

#[test]
fn heads_match() {
    assert_eq!(vectors()["feed"], key().id().to_string());
    assert_eq!(vectors()["empty_digest"], Checkpoint::empty().digest.to_string());
    let heads = history(None).1.into_iter().map(|head| {
        assert_eq!(head.signed().verify(head.feed()), Ok(head));
        let signature = HEXLOWER.encode(&head.signed().signature.0);
        json!({"length": head.length(), "digest": head.digest().to_string(), "signature": signature})
    });
    assert_eq!(heads.collect::<Vec<_>>(), cases("heads"));
}

#[test]
fn certificates_match() {
    let tree = history(None).0;
    let number = |case: &Value, name: &str| case[name].as_u64().unwrap();
    for case in cases("prefix_certificates") {
        let certificate =
            PrefixCertificate::gather(&tree, number(&case, "from"), number(&case, "to")).unwrap();
        assert_eq!(certificate.0.iter().map(Label::to_string).collect::<Value>(), case["labels"]);
    }
    for case in cases("positional_certificates") {
        let found =
            PositionalCertificate::gather(&tree, number(&case, "length"), number(&case, "as_of")).unwrap();
        let tiles = found.tiles().iter().map(|Tile { vertex, label }| {
            json!({"start": vertex.start(), "size": vertex.size(), "label": label.to_string()})
        });
        assert_eq!(tiles.collect::<Value>(), case["vertices"]);
    }
}

#[test]
fn valid_fork_proofs_verify_and_are_written_back_the_same() {
    let proofs = cases("valid_fork_proofs").into_iter().map(|file| {
        let proof = fork(&file).unwrap();
        assert_eq!(serde_json::from_str::<Value>(&Proof::Fork(proof.clone()).to_json()).unwrap(), file);
        proof
    });
    let [equal, unequal, located] = proofs.collect::<Vec<_>>().try_into().unwrap();
    assert!(located.rank().beats(&unequal.rank()) && unequal.rank().beats(&equal.rank()));
    assert!(located.is_located() && !unequal.is_located());
    assert_eq!((located.agreed().length, unequal.agreed().length), (10, 0));
    assert_eq!(located.branch_starting_with(&[10; 10]), Some(Branch::First));
    assert_eq!(located.branch_starting_with(b"other"), Some(Branch::Second));
    assert_eq!(located.branch_starting_with(b"neither"), None);

    let ((_, ours), (tree, theirs)) = (history(None), history(Some(b"other")));
    let certificate = PrefixCertificate::gather(&tree, 13, 21).unwrap();
    let relation = relate(Some(&ours[12]), &theirs[20], &certificate);
    assert!(matches!(relation, Ok(Relation::Fork(proof)) if proof == unequal));
    let relation = relate(Some(&theirs[12]), &theirs[20], &certificate);
    assert!(matches!(relation, Ok(Relation::Extends(_))));
}

#[test]
fn invalid_fork_proofs_fail_for_their_reason() {
    let invalid = &vectors()["invalid_fork_proofs"];
    let altered = ForkError::Certificate { length: 13, branch: Branch::Second, cause: ProofError::Mismatch };
    let reasons = [
        ("one history at two lengths", ForkError::NoDifference(13)),
        ("one history, with a certificate that a relay altered", altered),
        ("a real fork, but the named length is still shared", ForkError::NoDifference(10)),
    ];
    assert_eq!(invalid.as_object().unwrap().len(), reasons.len());
    for (name, reason) in reasons {
        assert!(
            matches!(fork(&invalid[name]), Err(ProofFileError::Fork(found)) if found == reason),
            "{name}"
        );
    }
}

#[test]
fn a_proof_cannot_overstate_what_is_agreed() {
    let mut claim = fork(&cases("valid_fork_proofs")[2]).unwrap().claim().clone();
    let (first, second) = (history(None).0, history(Some(b"other")).0);
    let at = |length| Comparison {
        length,
        certificates: [(&first, 13), (&second, 21)]
            .map(|(tree, to)| PrefixCertificate::gather(tree, length, to).unwrap()),
    };
    claim.differ = at(13);
    for (length, error) in
        [(11, ForkError::NoAgreement(11)), (0, ForkError::AgreedLength), (13, ForkError::AgreedLength)]
    {
        assert_eq!(ForkClaim { agree: Some(at(length)), ..claim.clone() }.verify(), Err(error));
    }
    claim.heads[1].signature.0[0] ^= 1;
    assert_eq!(claim.verify(), Err(ForkError::Signature(Branch::Second)));
}

#[test]
fn weak_keys_are_refused() {
    // Under the identity point, this signature passes lax verification for every message.
    let identity: [u8; 32] = std::array::from_fn(|position| u8::from(position == 0));
    let signature = Signature(std::array::from_fn(|position| u8::from(position == 0)));
    let head = SignedHead { checkpoint: history(None).1[0].checkpoint(), signature };
    assert_eq!(head.verify(FeedId(identity)), Err(BadSignature));
    assert_eq!(FeedId(identity).to_string().parse::<FeedId>(), Err(IdError::NotAKey));
}

#[test]
fn ids_ignore_case_and_spaces_and_secrets_never_print() {
    let id = key().id();
    assert_eq!(format!("  {}\r\n", id.to_string().to_uppercase()).parse(), Ok(id));
    assert_eq!(id.to_string()[1..].parse::<FeedId>(), Err(IdError::Length(63)));
    assert_eq!("g".repeat(64).parse::<FeedId>(), Err(IdError::NotHex));
    assert_eq!(PeerId(id.0).to_string().parse(), Ok(PeerId(id.0)));
    assert_eq!(format!("{:?}", key()), format!("AuthorKey(secret of {id})"));
}

#[test]
#[ignore = "reads the folder that TINE_SHARED names"]
fn shared_vectors_are_the_ones_copied_here() {
    let path = std::path::Path::new(&std::env::var_os("TINE_SHARED").unwrap()).join("vectors/feed.json");
    assert_eq!(std::fs::read_to_string(path).unwrap(), include_str!("feed.json"));
}

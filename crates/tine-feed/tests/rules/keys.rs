//! Ids, signed statements, and sealed entries.

use tine_feed::*;

#[test]
fn a_peer_id_is_written_as_libp2p_writes_it_and_read_back() {
    let peer = NodeKey::from_seed([1; 32]).id();
    let text = peer.to_string();
    assert!(text.starts_with("12D3KooW") && text.len() == 52);
    assert_eq!(format!(" {text}\n").parse(), Ok(peer));
    assert_eq!(text[..51].parse::<PeerId>(), Err(IdError::NotAPeer));
    assert_eq!(PeerId::from_multihash(&peer.to_multihash()), Some(peer));
}

#[test]
fn a_statement_verifies_only_as_it_was_signed_and_never_as_a_head() {
    let key = AuthorKey::from_seed([1; 32]);
    let signature = key.sign_statement(b"yes");
    assert!(key.id().verify_statement(b"yes", &signature).is_ok());
    assert!(key.id().verify_statement(b"no", &signature).is_err());

    let checkpoint = tree::Checkpoint { length: 1, digest: tree::Digest([7; 32]) };
    let head_bytes = [&b"tine/1/head"[..], &key.id().0, &1u64.to_be_bytes(), &[7; 32]].concat();
    assert!(SignedHead { checkpoint, signature: key.sign_statement(&head_bytes) }.verify(key.id()).is_err());
}

#[test]
fn a_files_tag_is_the_nonce_of_its_sealed_entry_and_is_found_without_the_key() {
    let (feed, key, tag) = (FeedId([1; 32]), ReadKey::generate().unwrap(), FileTag([9; 24]));
    assert_ne!(key, ReadKey::generate().unwrap());
    assert_eq!(format!("{key:?}"), "ReadKey(secret)");
    let (sealer, blind) = (Sealer::new(feed, Some(&key)), Sealer::new(feed, None));
    let sealed = sealer.seal_with_tag(3, Batch::from_entries(["name"]).unwrap(), tag).unwrap();
    let entry = sealed.iter().next().unwrap();
    assert_eq!(entry.len(), 4 + 80);
    assert!(entry.starts_with(&blind.mark()) && blind.after_header(entry).unwrap().starts_with(&tag.0));
    assert_eq!(sealer.open(3, entry), Ok(Some(b"name".to_vec())));
    assert_eq!((blind.after_header(&[0; 100]), blind.open(3, b"plain")), (None, Ok(None)));
}

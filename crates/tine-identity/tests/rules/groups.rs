//! The entries of groups: those that `group.py` has made, altered ones, and the limits.

use bytes::Bytes;
use data_encoding::HEXLOWER;
use prost::Message as _;
use serde_json::Value;
use tine_feed::{AuthorKey, Batch, BatchBuilder, FeedId, FileTag, NodeKey, ReadKey};
use tine_identity::{group::*, *};

fn key(number: u8) -> AuthorKey {
    AuthorKey::from_seed([number; 32])
}

fn vector(pointer: &str) -> Bytes {
    let vectors: Value = serde_json::from_str(include_str!("../group.json")).unwrap();
    HEXLOWER.decode(vectors.pointer(pointer).unwrap().as_str().unwrap().as_bytes()).unwrap().into()
}

fn entry(index: u64) -> Bytes {
    vector(&format!("/entries/{index}"))
}

fn as_grant(index: u64, entry: &Bytes) -> Option<Grant> {
    if let Entry::Grant(grant) = Parser::new(key(1).id()).parse(index, entry)? { Some(grant) } else { None }
}

fn as_message(index: u64, entry: &Bytes) -> Option<Message> {
    if let Entry::Message(it) = Parser::new(key(1).id()).parse(index, entry)? { Some(it) } else { None }
}

fn unwrapped(grant: &Grant, reader: u8) -> Option<ReadKey> {
    grant.open(key(7).id(), key(1).id(), &DeviceSecret::of(&key(reader)))
}

fn cipher(read_key: &ReadKey) -> Cipher {
    Cipher::new(key(1).id(), read_key)
}

#[test]
fn what_a_separate_implementation_has_encrypted_opens_for_its_readers() {
    let [first, second] = [0, 2].map(|index| as_grant(index, &entry(index)).unwrap());
    let [early, late] = [1, 3].map(|index| as_message(index, &entry(index)).unwrap());
    assert_eq!(early.open(&cipher(&unwrapped(&first, 2).unwrap())).unwrap(), b"for two");
    assert_eq!(*late.header(), Header { grant: 2, position: 401, named: vec![(key(2).id(), 300)] });
    assert_eq!(
        second.terms(),
        Terms { revision: [1, 2], rows: 3, readers: [0; 32], previous: Some(0), position: 400 }
    );

    let lost = DeviceSecret::of(&key(4)).public();
    assert!(second.shuts_out(&lost) && !first.shuts_out(&lost));
    assert!(unwrapped(&first, 3).is_none() && unwrapped(&second, 4).is_none());
    let newcomers = cipher(&unwrapped(&second, 3).unwrap());
    assert_eq!((late.open(&newcomers).unwrap(), early.open(&newcomers)), (b"for three".into(), None));
    assert_eq!(second.earlier_keys(&newcomers), [unwrapped(&first, 1).unwrap()]);
}

#[test]
fn a_groups_roster_has_the_bytes_of_a_separate_implementation() {
    let group = key(7).id();
    let mut roster = Roster::of_kind(group, Kind::Group { has_history: true });
    let row = Row::consenting(&key(1), group, "Ann").owned_by(group, key(8).id(), &key(2), None);
    roster.put(row.on_node(NodeKey::from_seed([9; 32]).id())).unwrap();
    assert_eq!(roster.encode().unwrap(), vector("/roster_entry"));
    assert_eq!(Roster::verify(group, &vector("/roster_entry"), |_| false), Ok(roster));
}

#[test]
fn an_entry_opens_only_unaltered_and_in_its_place() {
    let (grant, message) = (entry(0), entry(1));
    let read_key = unwrapped(&as_grant(0, &grant).unwrap(), 2).unwrap();
    let opens =
        |index, entry: &Bytes| as_message(index, entry).and_then(|it| it.open(&cipher(&read_key))).is_some();
    for at in 0..message.len() {
        let mut altered = message.to_vec();
        altered[at] ^= 1;
        assert!(!opens(1, &altered.into()) && !opens(1, &message.slice(..at)), "byte {at}");
    }
    for at in 0..grant.len() {
        let mut altered = grant.to_vec();
        altered[at] ^= 1;
        let other = as_grant(0, &altered.into()).and_then(|grant| unwrapped(&grant, 2));
        assert!(other.is_none_or(|other| other == read_key), "byte {at}");
    }
    assert!(opens(1, &message) && !opens(2, &message));
    assert!(unwrapped(&as_grant(1, &grant).unwrap(), 2).is_none());
    assert!(
        as_grant(0, &grant).unwrap().open(FeedId([1; 32]), key(1).id(), &DeviceSecret::of(&key(2))).is_none()
    );
}

#[test]
fn a_group_has_at_most_256_readers_and_a_key_of_low_order_is_none() {
    let group = key(7).id();
    let member = |number: usize| AuthorKey::from_seed(blake3::hash(&number.to_be_bytes()).into());
    let mut roster = Roster::of_kind(group, Kind::Group { has_history: false });
    let outcomes: Vec<_> =
        (0..=MAX_READERS).map(|it| roster.put(Row::consenting(&member(it), group, ""))).collect();
    assert_eq!(outcomes[MAX_READERS - 1..], [Ok(()), Err(RosterError::Full)]);
    assert_eq!(roster.put(Row::consenting(&member(0), group, "renamed")), Ok(()));
    let full = Bytes::from(roster.encode().unwrap());
    assert!(Roster::verify(group, &full, |_| true).is_ok());
    let extra = Row::consenting(&member(MAX_READERS), group, "").encode().encode_to_vec();
    let overfull = [&full[..], Batch::from_entries([extra]).unwrap().packed()].concat();
    assert_eq!(Roster::verify(group, &overfull.into(), |_| true), Err(RosterError::Full));

    let place = Place { group, feed: key(1).id(), index: 0 };
    let terms = Terms { revision: [1, 1], rows: 1, readers: [0; 32], previous: None, position: 0 };
    let granted = |devices: &[[u8; 32]]| {
        as_grant(
            0,
            &Grant::seal(
                place,
                &ReadKey::from_bytes([5; 32]),
                terms,
                &Audience { readers: devices.into(), shut_out: Vec::new() },
                &[],
            )
            .unwrap()
            .into(),
        )
    };
    let device = roster.rows()[0].device_key();
    assert!(granted(&[device; MAX_READERS]).is_some() && granted(&[device; MAX_READERS + 1]).is_none());
    assert!(!granted(&[[0; 32]]).unwrap().is_for(&[0; 32]));
}

#[test]
fn what_a_writer_seals_opens_in_order_with_a_fresh_nonce_for_each_message() {
    let (read_key, earlier, other) =
        (ReadKey::from_bytes([5; 32]), ReadKey::from_bytes([4; 32]), key(2).id());
    let reader = DeviceSecret::of(&key(2)).public();
    let place = Place { group: key(7).id(), feed: key(1).id(), index: 6 };
    let terms = Terms { revision: [1, 1], rows: 2, readers: [0; 32], previous: Some(2), position: 9 };
    let audience = Audience { readers: vec![reader], shut_out: Vec::new() };
    let grant =
        Bytes::from(Grant::seal(place, &read_key, terms, &audience, std::slice::from_ref(&earlier)).unwrap());
    assert!(as_grant(2, &grant).is_none(), "a grant comes after the one that it names");
    let grant = as_grant(6, &grant).unwrap();
    assert!(grant.is_for(&reader) && !grant.is_for(&DeviceSecret::of(&key(3)).public()));
    assert_eq!(grant.earlier_keys(&cipher(&read_key)), [earlier]);
    assert_eq!((Entry::Grant(grant.clone()).grant(), Entry::Grant(grant).position()), (6, 9));

    let header = Header { grant: 6, position: 10, named: vec![(other, 8), (key(3).id(), 5), (other, 3)] };
    let (texts, mut sealed) =
        (Batch::from_entries(["file", "same", "same"]).unwrap(), BatchBuilder::default());
    Message::seal(&cipher(&read_key), 7, header, &texts, Some(FileTag([1; 24])), &mut sealed)
        .unwrap()
        .unwrap();
    let entries: Vec<Bytes> = sealed.finish().into_entries().collect();
    assert!(as_message(6, &entries[0]).is_none(), "a message comes after its grant");
    let messages: Vec<Message> =
        (7..).zip(&entries).map(|(index, entry)| as_message(index, entry).unwrap()).collect();
    assert!(messages.iter().map(|message| message.open(&cipher(&read_key)).unwrap()).eq(texts.iter()));
    let had_of = |number| messages[0].header().had_of(key(number).id());
    assert_eq!([2, 3, 4].map(had_of), [Some(3..8), Some(0..5), None]);
    let last = Entry::Message(messages[2].clone());
    assert_eq!((last.grant(), last.position()), (6, 12));
    let [first, second, third] = [0, 1, 2].map(|index| &messages[index].after_header()[..24]);
    assert!(first == [1; 24] && second != third && second != [0; 24] && second != first);
}

#[test]
fn a_message_comes_after_all_that_it_names_but_a_huge_position_is_not_believed() {
    assert_eq!([next_position(7, 3, 0), next_position(3, 7, 0)], [8, 8]);
    assert_eq!(next_position(3, u64::MAX, 10), (1 << 32) + 11);
}

#[test]
fn a_grant_names_no_more_devices_and_passes_on_no_more_keys_than_a_roster_has_rows() {
    assert_eq!(MAX_MESSAGE_SIZE, 8_323_072);
    let read_key = ReadKey::from_bytes([5; 32]);
    let place = Place { group: key(7).id(), feed: key(1).id(), index: 0 };
    let terms = Terms { revision: [1, 1], rows: 1, readers: [0; 32], previous: None, position: 0 };
    let is_sound = |shut_out: usize, earlier: usize| {
        let audience = Audience { readers: Vec::new(), shut_out: vec![[9; 32]; shut_out] };
        let grant =
            Grant::seal(place, &read_key, terms, &audience, &vec![read_key.clone(); earlier]).unwrap();
        as_grant(0, &grant.into()).is_some()
    };
    assert!(is_sound(MAX_ROWS, MAX_ROWS) && !is_sound(MAX_ROWS + 1, 0) && !is_sound(0, MAX_ROWS + 1));
}

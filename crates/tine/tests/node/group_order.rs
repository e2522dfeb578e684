//! The order of a group's messages, and members who break the rules.

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;
use futures::{FutureExt, TryStreamExt};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine::*;
use tine_feed::{AuthorKey, ReadKey};
use tine_identity::{
    DeviceSecret,
    group::{Audience, Cipher, Grant, Header, Message, Place, Terms},
};

use crate::{
    fixture::*,
    group::{Person, text, texts},
};

/// Members that know of each other, and from now on hear only what is carried to them.
async fn apart<const COUNT: usize>() -> [Person; COUNT] {
    let mut people = vec![Person::founder().await];
    while people.len() < COUNT {
        people.push(people[0].admit(node().await).await);
    }
    for person in &people {
        person.node.go_offline().await.unwrap();
        carry(&people[0].node, &person.node, &[person.group]).await;
    }
    people.try_into().ok().unwrap()
}

/// Writes a member's feed by hand.
struct Rogue {
    node: Node,
    place: Place,
    key: ReadKey,
    grant: u64,
}

async fn key_file(node: &Node, feed: FeedId) -> serde_json::Value {
    serde_json::from_str(&node.export_key(feed).await.unwrap()).unwrap()
}

async fn device_of(person: &Person) -> [u8; 32] {
    let seed =
        HEXLOWER.decode(key_file(&person.node, person.feed).await["secret"].as_str().unwrap().as_bytes());
    DeviceSecret::of(&AuthorKey::from_seed(seed.unwrap().try_into().unwrap())).public()
}

impl Rogue {
    async fn of(person: &Person) -> Self {
        let (node, own) = (node().await, key_file(&person.node, person.feed).await);
        let mut plain = key_file(&node, node.create("plain").await.unwrap()).await;
        (plain["id"], plain["secret"]) = (own["id"].clone(), own["secret"].clone());
        let feed = node.import_key(&plain.to_string(), Some("rogue")).await.unwrap();
        node.force_unlock(feed).await.unwrap();
        Self {
            node,
            place: Place { group: person.group, feed, index: 0 },
            key: ReadKey::generate().unwrap(),
            grant: 0,
        }
    }

    async fn write(&mut self, entry: &[u8]) {
        self.place.index = self.node.append(self.place.feed, entry).await.unwrap();
    }

    async fn next_grant(&mut self, readers: &[&Person]) -> Vec<u8> {
        let terms = Terms { revision: [1, 1], rows: 3, readers: [0; 32], previous: None, position: 0 };
        let devices = futures::future::join_all(readers.iter().map(|&reader| device_of(reader))).await;
        (self.key, self.grant) = (ReadKey::generate().unwrap(), self.place.index);
        Grant::seal(self.place, &self.key, terms, &Audience { readers: devices, shut_out: Vec::new() }, &[])
            .unwrap()
    }

    async fn grant(&mut self, readers: &[&Person]) {
        let grant = self.next_grant(readers).await;
        self.write(&grant).await;
    }

    async fn say(&mut self, text: &str, position: u64, named: Vec<(FeedId, u64)>) {
        let (cipher, mut entries) = (Cipher::new(self.place.feed, &self.key), BatchBuilder::default());
        let (header, texts) =
            (Header { grant: self.grant, position, named }, Batch::from_entries([text]).unwrap());
        Message::seal(&cipher, self.place.index, header, &texts, None, &mut entries).unwrap().unwrap();
        self.write(entries.finish().iter().next().unwrap()).await;
    }

    async fn tell(&self, person: &Person) {
        carry(&self.node, &person.node, &[self.place.feed]).await;
    }
}

#[tokio::test]
async fn a_reply_waits_for_what_it_answers_also_across_a_saved_cursor() {
    let [ann, bob, cy] = apart().await;
    bob.say("hello").await;
    ann.say("question").await;
    carry(&ann.node, &bob.node, &[ann.feed]).await;
    bob.say("answer").await;
    carry(&bob.node, &cy.node, &[bob.feed]).await;
    let (read, error) = cy.reads_as_far_as_it_can().await;
    assert!(
        read == ["hello"] && matches!(error, Some(Error::HeldBack { index: 2, .. })),
        "{read:?} {error:?}"
    );

    let mut news = cy.node.subscribe(Cursor::default());
    assert_eq!(soon(news.next()).await.unwrap().unwrap().data, "hello");
    let mut news = cy.node.subscribe(news.cursor().clone());
    assert!(news.next().now_or_never().is_none());
    carry(&ann.node, &cy.node, &[ann.feed]).await;
    for expected in ["question", "answer"] {
        assert_eq!(soon(news.next()).await.unwrap().unwrap().data, expected);
    }
}

#[tokio::test]
async fn members_with_the_same_entries_have_the_same_order() {
    for seed in 0..6 {
        let (people, mut dice) = (apart::<4>().await, Xoshiro256PlusPlus::seed_from_u64(seed));
        let mut live = people[0].node.subscribe(Cursor::default());
        // What the writer of each message had been shown.
        let mut past: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for step in 0..120 {
            let [from, to, about] = [(); 3].map(|()| &people[dice.random_range(0..people.len())]);
            if dice.random_bool(0.4) {
                past.insert(step.to_string(), from.reads_as_far_as_it_can().await.0);
                from.say(&step.to_string()).await;
            } else {
                carry(&from.node, &to.node, &[about.feed]).await;
            }
        }
        for (from, to) in people.iter().flat_map(|from| people.iter().map(move |to| (from, to))) {
            carry(&from.node, &to.node, &[from.feed]).await;
        }
        let mut heard = Vec::new();
        while heard.len() < past.len() {
            heard.push(soon(live.next()).await.unwrap().unwrap());
        }
        let order = people[0].reads().await;
        for order in [&order, &heard.iter().map(text).collect()] {
            let follows_its_past = |(at, message)| past[message].iter().all(|it| order[..at].contains(it));
            assert!(order.iter().enumerate().all(follows_its_past), "seed {seed}: {order:?}");
        }
        heard.sort_by_key(|entry| (entry.position, entry.feed, entry.index));
        assert_eq!(heard.iter().map(text).collect::<Vec<_>>(), order, "seed {seed}");
        for person in &people {
            let count = dice.random_range(0..order.len());
            assert_eq!(person.reads().await, order, "seed {seed}");
            let tail = texts(person.node.read(person.group, ..).tail(count as u64)).await;
            assert_eq!(tail, order[order.len() - count..], "seed {seed}");
        }
    }
}

#[tokio::test]
async fn naming_entries_that_do_not_exist_holds_up_only_that_member() {
    for named in [|ann: FeedId| (ann, 1000), |_| (FeedId([7; 32]), 1)] {
        let [ann, bob, cy] = apart().await;
        let mut rogue = Rogue::of(&cy).await;
        rogue.grant(&[&ann, &bob]).await;
        rogue.say("sound", 1, Vec::new()).await;
        rogue.say("never due", u64::MAX, vec![named(ann.feed)]).await;
        rogue.tell(&bob).await;
        bob.say("one").await;
        bob.say("two").await;
        carry(&bob.node, &ann.node, &[bob.group]).await;
        ann.say("three").await;
        let (read, error) = ann.reads_as_far_as_it_can().await;
        assert_eq!(read, ["sound", "one", "two", "three"]);
        assert!(matches!(error, Some(Error::HeldBack { feed, index: 2, .. }) if feed == cy.feed));
    }
}

#[tokio::test]
async fn false_positions_put_no_answer_ahead_of_its_question() {
    let [ann, bob, cy] = apart().await;
    let mut rogue = Rogue::of(&cy).await;
    rogue.grant(&[&ann, &bob]).await;
    rogue.say("question", 500, Vec::new()).await;
    rogue.say("aside", 1, Vec::new()).await;
    rogue.tell(&bob).await;
    bob.say("answer").await;
    carry(&bob.node, &ann.node, &[bob.group]).await;
    assert_eq!(ann.reads().await, ["question", "aside", "answer"]);
}

#[tokio::test]
async fn what_cannot_be_opened_is_reported_once_and_the_group_goes_on() {
    let [ann, bob, cy] = apart().await;
    let mut rogue = Rogue::of(&cy).await;
    rogue.write(b"plain text").await;
    rogue.grant(&[&bob]).await;
    for position in 1..4 {
        rogue.say("for Bob alone", position, Vec::new()).await;
    }
    // Its commitment is to another key than the one that it wraps.
    let mut grant = rogue.next_grant(&[&ann, &bob]).await;
    grant[20] ^= 1;
    rogue.write(&grant).await;
    rogue.say("two-faced", 4, Vec::new()).await;
    rogue.grant(&[&ann, &bob]).await;
    rogue.say("sound", 5, Vec::new()).await;
    rogue.tell(&bob).await;
    bob.say("next").await;
    carry(&bob.node, &ann.node, &[bob.group]).await;

    let (mut news, mut heard) = (ann.node.subscribe(Cursor::default()), Vec::new());
    while heard.len() < 5 {
        heard.push(match soon(news.next()).await.unwrap() {
            Err(Error::Sealed { index, cause, .. }) => format!("{index} {cause:?}"),
            entry => text(&entry.unwrap()),
        });
    }
    assert_eq!(heard, ["0 Garbled", "2 LeftOut", "6 Garbled", "sound", "next"]);
}

#[tokio::test]
async fn a_forking_member_is_proven_and_the_others_go_on() {
    let [ann, bob, cy] = apart().await;
    let twin = double(&cy.node, cy.feed).await;
    carry(&ann.node, &twin, &[ann.group]).await;
    cy.say("to Ann").await;
    twin.append_batch(cy.group, numbered("to Bob", 0..3)).await.unwrap();
    carry(&cy.node, &ann.node, &[cy.feed]).await;
    carry(&twin, &bob.node, &[cy.feed]).await;
    bob.say("answer").await;

    carry(&bob.node, &ann.node, &[bob.feed]).await;
    let mut news = ann.node.subscribe(Cursor::default());
    assert_eq!(soon(news.next()).await.unwrap().unwrap().data, "to Ann");
    for node in [&ann.node, &bob.node] {
        node.go_online().await.unwrap();
    }
    join(&bob.node, &ann.node).await;
    assert_eq!(soon(news.next()).await.unwrap().unwrap().data, "answer");
    let entries: Vec<Entry> = soon(ann.node.read(ann.group, ..).try_collect()).await.unwrap();
    assert_eq!(entries.iter().map(|entry| entry.disputed).collect::<Vec<_>>(), [true, false]);
    assert_eq!(ann.node.forks().await.unwrap()[0].feed, cy.feed);

    // The removal pins the manager's branch, which Bob then reads in place of his own.
    let mut news = bob.node.subscribe(Cursor::default());
    for _ in 0..4 {
        soon(news.next()).await.unwrap().unwrap();
    }
    ann.node.revoke(ann.group, cy.feed, None).await.unwrap();
    assert!(matches!(soon(news.next()).await, Some(Err(Error::Disowned { .. }))));
    assert_eq!(soon(news.next()).await.unwrap().unwrap().data, "to Ann");
    assert_eq!(bob.reads().await, ann.reads().await);
}

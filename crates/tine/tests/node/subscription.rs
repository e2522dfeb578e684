//! Many feeds in one stream, delivery ticks, and going offline.

use std::{collections::BTreeMap, time::Duration};

use tine::*;

use crate::fixture::*;

#[tokio::test]
async fn a_subscription_has_no_gap_and_no_duplicate_across_restarts() {
    let (author, home) = (node().await, tempfile::tempdir().unwrap());
    let (mut feeds, mut saved, mut seen) =
        (Vec::new(), String::from("{}"), BTreeMap::<FeedId, Vec<u64>>::new());
    for round in 1..=4 {
        let reader = Node::builder(home.path()).start().await.unwrap();
        let mut subscription = reader.subscribe(serde_json::from_str(&saved).unwrap());
        feeds.push(author.create_private(&format!("feed {round}")).await.unwrap());
        reader.follow(author.link(feeds[round - 1]).await.unwrap()).await.unwrap();
        for &feed in &feeds {
            let length = author.feed(feed).await.unwrap().length;
            author.append_batch(feed, numbered("entry", length..length + 1000)).await.unwrap();
        }
        // All rounds but the last stop short, in the middle of some feed.
        for _ in 0..[777, 1777, 2777, 4669][round - 1] {
            let entry = soon(subscription.next()).await.unwrap().unwrap();
            assert_eq!(entry.data, format!("entry {}", entry.index));
            seen.entry(entry.feed).or_default().push(entry.index);
        }
        saved = serde_json::to_string(subscription.cursor()).unwrap();
        reader.shutdown().await;
    }
    for (feed, length) in feeds.iter().zip([4000, 3000, 2000, 1000]) {
        assert!(seen[feed].iter().copied().eq(0..length));
    }
}

#[tokio::test]
async fn a_reader_that_sleeps_through_more_events_than_are_kept_misses_nothing_and_holds_up_nothing() {
    let (author, follower) = (node().await, node().await);
    let (early, busy) = (author.create("early").await.unwrap(), author.create("busy").await.unwrap());
    follower.follow(author.link(busy).await.unwrap()).await.unwrap();
    let (mut subscription, mut events) = (author.subscribe(Cursor::default()), author.events());
    author.append(early, "lost?").await.unwrap();
    for _ in 0..4200 {
        author.append(busy, "noise").await.unwrap();
    }
    soon(follower.sync(busy).length(4200)).await.unwrap();
    assert!(matches!(events.next().await, Some(Event::Lagged { .. })));
    for _ in 0..4201 {
        soon(subscription.next()).await.unwrap().unwrap();
    }
    assert_eq!([early, busy].map(|feed| subscription.cursor().get(feed)), [1, 4200]);
}

#[tokio::test]
async fn a_feed_that_cannot_be_read_does_not_stop_the_others_and_resumes_with_its_key() {
    let (author, reader) = (node().await, node().await);
    let (secret, open) =
        (author.create_private("secret").await.unwrap(), author.create("open").await.unwrap());
    author.append(secret, "hidden").await.unwrap();
    let link = author.link(secret).await.unwrap();
    reader.follow(link.clone().blind()).await.unwrap();
    soon(reader.sync(secret)).await.unwrap();
    let mut subscription = reader.subscribe(Cursor::default());
    assert!(matches!(
        soon(subscription.next()).await,
        Some(Err(Error::Sealed { cause: SealError::NoKey, .. }))
    ));

    reader.follow(open).await.unwrap();
    author.append(open, "plain").await.unwrap();
    assert_eq!(soon(subscription.next()).await.unwrap().unwrap().data, "plain");
    reader.follow(link).await.unwrap();
    assert_eq!(soon(subscription.next()).await.unwrap().unwrap().data, "hidden");
}

#[tokio::test]
async fn what_is_written_offline_is_confirmed_once_the_node_is_online_again() {
    let (phone, friends) = (node().await, [node().await, node().await]);
    let feed = phone.create("me").await.unwrap();
    for friend in &friends {
        friend.follow(phone.link(feed).await.unwrap()).await.unwrap();
        soon(friend.sync(feed)).await.unwrap();
    }
    phone.go_offline().await.unwrap();
    eventually(async || phone.status().await.unwrap().peers.is_empty()).await;
    let (length, mut events) = (phone.append(feed, "from the tunnel").await.unwrap(), phone.events());
    assert!(friends[0].connect(phone.addresses().await.unwrap().remove(0)).await.is_err());
    let early = phone.sync(feed).length(length).replicas(2).timeout(Duration::from_secs(1)).await;
    assert_eq!(early.unwrap_err().to_string(), "timed out waiting for peers to store it: 0 of 2 so far");

    phone.go_online().await.unwrap();
    soon(phone.sync(feed).length(length).replicas(2)).await.unwrap();
    assert_eq!(friends[1].feed(feed).await.unwrap().held, 1);
    while !matches!(soon(events.next()).await, Some(Event::Confirmed { length: 1, .. })) {}
}

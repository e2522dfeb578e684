//! Many feeds in one stream, delivery ticks, and going offline.

use std::{collections::BTreeMap, time::Duration};

use futures::StreamExt;
use tine::*;

use crate::fixture::*;

#[tokio::test]
async fn a_subscription_has_no_gap_and_no_duplicate_across_restarts() {
    let (author, home) = (node().await, tempfile::tempdir().unwrap());
    let (mut feeds, mut saved, mut seen) =
        (Vec::new(), String::from(r#"{"next":{}}"#), BTreeMap::<FeedId, Vec<u64>>::new());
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
    assert!(phone.status().await.unwrap().offline);
    for node in [&phone, &friends[0]] {
        eventually(async || node.status().await.unwrap().peers.is_empty()).await;
    }
    let (length, mut events) = (phone.append(feed, "from the tunnel").await.unwrap(), phone.events());
    assert!(friends[0].connect(phone.addresses().await.unwrap().remove(0)).await.is_err());
    let early = phone.sync(feed).length(length).replicas(2).timeout(Duration::from_secs(1)).await;
    assert_eq!(early.unwrap_err().to_string(), "timed out waiting for peers to store it: 0 of 2 so far");

    phone.go_online().await.unwrap();
    soon(phone.sync(feed).length(length).replicas(2)).await.unwrap();
    assert_eq!(friends[1].feed(feed).await.unwrap().held, 1);
    while !matches!(soon(events.next()).await, Some(Event::Confirmed { entries, .. }) if entries == (0..1)) {}
}

#[tokio::test]
async fn a_friend_who_keeps_only_a_tail_gives_a_tick_and_is_no_copy_of_the_rest() {
    let (home, friend) = (tempfile::tempdir().unwrap(), node().await);
    let author = on_loopback(Node::builder(home.path())).start().await.unwrap();
    let (feed, mut events) = (author.create("me").await.unwrap(), author.events());
    author.append_batch(feed, numbered("old", 0..100)).await.unwrap();
    friend.follow(author.link(feed).await.unwrap()).tail(10).await.unwrap();
    soon(friend.sync(feed)).await.unwrap();
    // Too large to travel with its head.
    let length = author.append(feed, [0; 100_000]).await.unwrap();
    soon(author.sync(feed).last_of(length).replicas(1)).await.unwrap();
    while !matches!(soon(events.next()).await, Some(Event::Confirmed { entries, .. }) if entries == (90..101))
    {
    }
    assert!(matches!(author.clear(feed, ..50).await, Err(Error::Unconfirmed { .. })));

    // The run also grows at its start.
    soon(friend.read(feed, 89..90).next()).await.unwrap().unwrap();
    while !matches!(soon(events.next()).await, Some(Event::Confirmed { entries, .. }) if entries == (89..101))
    {
    }

    friend.shutdown().await;
    author.shutdown().await;
    let author = Node::builder(home.path()).start().await.unwrap();
    let peer = author.feed(feed).await.unwrap().peers.remove(0);
    assert_eq!([0, 88, 89, 100, 101].map(|index| peer.has_stored(index)), [false, false, true, true, false]);
}

#[tokio::test]
async fn entries_that_were_read_ahead_are_marked_once_a_fork_is_known() {
    let author = node().await;
    let feed = author.create("news").await.unwrap();
    let double = double(&author, feed).await;
    author.append_batch(feed, numbered("entry", 0..10)).await.unwrap();
    double.append_batch(feed, numbered("entry", 0..2)).await.unwrap();
    double.append(feed, "another story").await.unwrap();
    let mut streams = [author.subscribe(Cursor::default()).boxed(), author.read(feed, ..).boxed()];
    for stream in &mut streams {
        assert!(!soon(stream.next()).await.unwrap().unwrap().disputed);
    }
    join(&double, &author).await;
    eventually(async || author.fork(feed).await.is_ok_and(|fork| fork.located)).await;
    for stream in streams {
        let marks: Vec<bool> = stream.take(3).map(|entry| entry.unwrap().disputed).collect().await;
        assert_eq!(marks, [false, true, true]);
    }
}

/// A reader that follows 100 entries sparsely, and has taken the first from a subscription.
async fn sparse_reader() -> (Node, Node, FeedId, Subscription) {
    let (author, reader) = (node().await, node().await);
    let feed = author.create("news").await.unwrap();
    author.append_batch(feed, numbered("entry", 0..100)).await.unwrap();
    reader.follow(author.link(feed).await.unwrap()).mode(Mode::Sparse).await.unwrap();
    let mut subscription = reader.subscribe(Cursor::default());
    assert_eq!(soon(subscription.next()).await.unwrap().unwrap().index, 0);
    eventually(async || reader.feed(feed).await.unwrap().held == 100).await;
    (author, reader, feed, subscription)
}

async fn read_up_to(subscription: &mut Subscription, last: u64) {
    while soon(subscription.next()).await.unwrap().unwrap().index < last {}
}

#[tokio::test]
async fn what_a_subscriber_has_read_and_cleared_is_fetched_again_only_if_it_seeks_back() {
    let (author, reader, feed, mut subscription) = sparse_reader().await;
    read_up_to(&mut subscription, 99).await;
    assert_eq!(reader.clear(feed, ..).await.unwrap(), 100);
    author.append(feed, "one more").await.unwrap();
    read_up_to(&mut subscription, 100).await;
    assert_eq!(reader.feed(feed).await.unwrap().held, 1);

    subscription.seek(feed, 98);
    assert_eq!(soon(subscription.next()).await.unwrap().unwrap().data, "entry 98");
}

#[tokio::test]
async fn a_subscription_goes_on_when_its_sparse_feed_is_purged_or_witnessed_and_then_followed_again() {
    let (author, reader, feed, mut subscription) = sparse_reader().await;
    reader.purge(feed).await.unwrap();
    author.append(feed, "while purged").await.unwrap();
    reader.follow(feed).mode(Mode::Sparse).await.unwrap();
    read_up_to(&mut subscription, 100).await;

    reader.follow(feed).mode(Mode::Witness).await.unwrap();
    let (held, length) =
        (reader.feed(feed).await.unwrap().held, author.append(feed, "unseen").await.unwrap());
    soon(reader.sync(feed).length(length)).await.unwrap();
    assert_eq!(soon(reader.sync(feed)).await.unwrap().held, held);
    reader.follow(feed).mode(Mode::Sparse).await.unwrap();
    read_up_to(&mut subscription, 101).await;
}

/// Apps keep streams in state that tasks share.
const _: fn() = || {
    fn can_be_shared<T: Send + Sync + Unpin + std::fmt::Debug>() {}
    can_be_shared::<(Subscription, Entries, Events)>();
};

/// Programs written against a release may start a node inside `catch_unwind`.
const _: fn() = || {
    fn is_unwind_safe<T: std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    is_unwind_safe::<Builder>();
};

//! Feeds moving between nodes.

use std::{cell::Cell, future::poll_fn};

use futures::{FutureExt, TryStreamExt, future::try_join_all};
use tine::*;

use crate::fixture::*;

#[tokio::test]
async fn a_thousand_feeds_share_one_connection() {
    let (author, follower) = (node().await, node().await);
    let feeds = try_join_all((0..1000).map(async |number| {
        let feed = author.create(&format!("feed {number}")).await?;
        author.append_batch(feed, numbered(&number.to_string(), 0..20)).await?;
        follower.follow(feed).await
    }));
    let feeds = feeds.await.unwrap();
    join(&author, &follower).await;
    soon(try_join_all(feeds.iter().map(|&feed| follower.sync(feed).into_future()))).await.unwrap();
    for (number, feed) in feeds.into_iter().enumerate() {
        assert_eq!(read_all(follower.read(feed, ..)).await, numbered(&number.to_string(), 0..20));
    }
    assert_eq!(follower.status().await.unwrap().peers.len(), 1);
}

#[tokio::test]
async fn thousands_of_calls_in_one_task_are_each_polled_a_few_times() {
    const CALLS: usize = 20_000;
    let (node, polls) = (node().await, &Cell::new(0));
    let feed = node.create("news").await.unwrap();
    let calls = (0..CALLS).map(|_| {
        let mut call = node.sync(feed).length(1).into_future();
        poll_fn(move |cx| {
            polls.update(|count| count + 1);
            call.poll_unpin(cx)
        })
    });
    soon(async { tokio::try_join!(try_join_all(calls), node.append(feed, "hello")) }).await.unwrap();
    assert!(polls.get() <= 10 * CALLS, "{polls:?}");
}

#[tokio::test]
async fn nodes_that_dial_each_other_at_once_keep_one_working_connection() {
    for _ in 0..10 {
        let (a, b) = (node().await, node().await);
        let feed = a.create("news").await.unwrap();
        b.follow(feed).await.unwrap();
        tokio::join!(join(&a, &b), join(&b, &a));
        a.append(feed, "hello").await.unwrap();
        soon(b.sync(feed).length(1)).await.unwrap();
        eventually(async || a.status().await.unwrap().peers.len() == 1).await;
    }
}

#[tokio::test]
async fn a_connection_stays_up_while_idle_for_longer_than_any_time_out() {
    let author = on_loopback(Node::in_memory()).listen("/ip4/127.0.0.1/udp/0/quic-v1".parse().unwrap());
    let author = author.start().await.unwrap();
    let mut followers = Vec::new();
    for address in author.addresses().await.unwrap() {
        followers.push(node().await);
        followers.last().unwrap().connect(address).await.unwrap();
    }
    eventually(async || author.status().await.unwrap().peers.len() == 2).await;
    let event = tokio::time::timeout(std::time::Duration::from_secs(33), author.events().next()).await;
    assert!(event.is_err(), "{event:?}");
}

#[tokio::test]
async fn a_reader_that_learns_of_a_fork_while_behind_waits_for_all_that_is_agreed() {
    let (author, reader) = (node().await, node().await);
    let feed = author.create("news").await.unwrap();
    let double = double(&author, feed).await;
    author.append_batch(feed, numbered("shared", 0..5)).await.unwrap();
    let early = author.export(&[feed], ..).unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    author.append_batch(feed, numbered("shared", 5..100)).await.unwrap();
    double.append_batch(feed, numbered("shared", 0..100)).await.unwrap();
    author.append(feed, "left").await.unwrap();
    double.append(feed, "right").await.unwrap();
    join(&double, &author).await;
    eventually(async || author.fork(feed).await.is_ok_and(|fork| fork.located)).await;
    // It has the proof, and no entry that could link the longer head.
    let proof = author.export(&[feed], 0..0).unwrap().try_collect::<Vec<_>>().await.unwrap().concat();
    for bundle in [early, proof] {
        reader.import(&bundle[..]).await.unwrap();
    }
    let status = reader.feed(feed).await.unwrap();
    assert_eq!((status.state, status.length), (FeedState::Forked, 5));

    let reading = read_all(reader.read(feed, ..100).live());
    let (synced, read, ()) =
        tokio::join!(soon(reader.sync(feed).length(100)), reading, join(&reader, &author));
    assert!(synced.is_ok() && read == numbered("shared", 0..100));
}

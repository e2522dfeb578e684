//! Reading by time, and keeping entries for a limited time.

use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use tine::*;

use crate::fixture::*;

const SECOND: Duration = Duration::from_secs(1);

/// Appends `count` entries that each get another time, and gives those times.
async fn append_apart(node: &Node, feed: FeedId, count: u64) -> Vec<SystemTime> {
    let mut times = Vec::new();
    for number in 0..count {
        node.append(feed, format!("entry {number}")).await.unwrap();
        let last: Vec<Entry> = node.read(feed, ..).tail(1).try_collect().await.unwrap();
        let time = last[0].received.unwrap();
        eventually(async || SystemTime::now() > time + Duration::from_millis(1)).await;
        times.push(time);
    }
    times
}

async fn held(node: &Node, feed: FeedId) -> u64 {
    node.feed(feed).await.unwrap().held
}

#[tokio::test]
async fn a_read_gives_the_entries_of_a_period_in_a_feed_an_identity_and_a_group() {
    let node = node().await;
    let identity = node.create_identity("me").await.unwrap().id;
    node.create_in(identity, "device").await.unwrap();
    let (plain, group) = (node.create("plain").await.unwrap(), node.create_group("group").await.unwrap());
    for id in [plain, identity, group] {
        let times = append_apart(&node, id, 5).await;
        assert_eq!(
            read_all(node.read(id, ..).since(times[1]).until(times[3])).await,
            numbered("entry", 1..3)
        );
        assert_eq!(read_all(node.read(id, ..).until(times[1])).await, numbered("entry", 0..1));
        assert!(read_all(node.read(id, ..).since(SystemTime::now())).await.is_empty());
        assert_eq!(node.feed(id).await.unwrap().last_received, Some(times[4]));

        let mut live = node.read(id, ..).since(times[4]).live();
        assert_eq!(soon(live.next()).await.unwrap().unwrap().data, "entry 4");
        node.append(id, "later").await.unwrap();
        assert_eq!(soon(live.next()).await.unwrap().unwrap().data, "later");
    }
}

#[tokio::test]
async fn a_follower_drops_old_entries_and_files_and_no_read_brings_them_back_for_good() {
    let (author, follower) = (node().await, node().await);
    let feed = author.create("log").await.unwrap();
    author.append(feed, "old").await.unwrap();
    author.attach(feed, "file", &[7; 1000][..]).await.unwrap();
    follower.follow(author.link(feed).await.unwrap()).files(Files::All).await.unwrap();
    soon(follower.sync(feed)).await.unwrap();
    follower.follow(feed).keep(SECOND).await.unwrap();
    eventually(async || follower.status().await.unwrap().stored_bytes == 0).await;
    assert!(follower.feed(feed).await.unwrap().last_received.is_some());
    assert!(read_all(follower.read(feed, ..)).await.is_empty());

    assert_eq!(read_all(follower.read(feed, 0..1)).await, Batch::from_entries(["old"]).unwrap());
    eventually(async || held(&follower, feed).await == 0).await;

    follower.follow(feed).keep(None).await.unwrap();
    author.append(feed, "new").await.unwrap();
    assert_eq!(soon(follower.sync(feed)).await.unwrap().held, 1);
    assert_eq!(soon(follower.subscribe(Cursor::default()).next()).await.unwrap().unwrap().data, "new");
    assert!(follower.check().await.unwrap().problems.is_empty());
}

#[tokio::test]
async fn an_author_drops_only_what_a_peer_holds_with_its_file() {
    let (author, follower) = (node().await, node().await);
    let [alone, copied] = [author.create("alone").await.unwrap(), author.create("copied").await.unwrap()];
    author.append(alone, "the only copy").await.unwrap();
    author.attach(copied, "file", &[7; 1000][..]).await.unwrap();
    author.append(copied, "text").await.unwrap();
    follower.follow(author.link(copied).await.unwrap()).await.unwrap();
    soon(follower.sync(copied)).await.unwrap();
    for feed in [alone, copied] {
        author.follow(feed).keep(SECOND).await.unwrap();
    }
    eventually(async || held(&author, copied).await < 2).await;
    assert_eq!(author.ranges(copied).unwrap().held, Vec::from_iter(Some(0..1)));
    follower.follow(copied).files(Files::All).await.unwrap();
    eventually(async || held(&author, copied).await == 0).await;
    assert_eq!(held(&author, alone).await, 1);
}

#[tokio::test]
async fn a_group_stays_readable_when_its_old_messages_go() {
    let (ann, bob) = (node().await, node().await);
    let group = ann.create_group("group").await.unwrap();
    soon(bob.join(ann.invite(group, DEADLINE).await.unwrap(), "group")).await.unwrap();
    ann.append(group, "old").await.unwrap();
    bob.append(group, "own").await.unwrap();
    soon(bob.sync(group)).await.unwrap();
    bob.follow(group).keep(SECOND).await.unwrap();
    eventually(async || held(&bob, group).await == 0).await;
    bob.follow(group).keep(DEADLINE).await.unwrap();
    // This is under the key of the old message, and the peer is gone by the time that it is read.
    ann.append(group, "new").await.unwrap();
    soon(bob.sync(group)).await.unwrap();
    ann.shutdown().await;
    assert_eq!(read_all(bob.read(group, ..)).await, Batch::from_entries(["new"]).unwrap());
}

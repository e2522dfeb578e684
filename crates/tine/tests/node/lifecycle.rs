//! Starting, stopping and cancelling.

use futures::{FutureExt, future::try_join_all};
use tine::*;

use crate::fixture::*;

#[tokio::test]
async fn after_shutdown_the_home_and_its_ports_can_be_used_at_once() {
    let home = tempfile::tempdir().unwrap();
    let start = || {
        on_loopback(Node::builder(home.path()))
            .listen("/ip4/127.0.0.1/udp/0/quic-v1".parse().unwrap())
            .start()
    };
    let mut node = start().await.unwrap();
    assert!(matches!(start().await, Err(Error::HomeInUse(_))));
    let (feed, addresses) = (node.create("news").await.unwrap(), node.addresses().await.unwrap());
    for length in 1..=3 {
        assert_eq!(node.append(feed, "entry").await.unwrap(), length);
        let (mut entries, mut events) = (node.read(feed, length..).live(), node.events());
        node.shutdown().await;
        assert!(matches!(entries.next().await, Some(Err(Error::Stopped))));
        assert_eq!(events.next().await, None);
        assert!(matches!(node.append(feed, "late").await, Err(Error::Stopped)));
        node = start().await.unwrap();
        assert_eq!(node.addresses().await.unwrap(), addresses);
    }
}

#[tokio::test]
async fn concurrent_appends_each_get_their_own_place_and_share_commits() {
    let home = tempfile::tempdir().unwrap();
    let node = Node::builder(home.path()).start().await.unwrap();
    let (feed, mut events) = (node.create("news").await.unwrap(), node.events());
    let lengths =
        try_join_all((0..500).map(|writer| node.append(feed, format!("writer {writer}")))).await.unwrap();
    let entries = read_all(node.read(feed, ..)).await;
    let entries: Vec<&[u8]> = entries.iter().collect();
    for (writer, length) in lengths.into_iter().enumerate() {
        assert_eq!(entries[length as usize - 1], format!("writer {writer}").as_bytes());
    }
    let mut commits = 1;
    while !matches!(events.next().await, Some(Event::Progress { length: 500, .. })) {
        commits += 1;
    }
    assert!(commits < 250, "{commits} commits");
}

#[tokio::test]
async fn a_cancelled_append_goes_in_whole_or_not_at_all() {
    let node = node().await;
    let feed = node.create("news").await.unwrap();
    for _ in 0..50 {
        node.append_batch(feed, numbered("entry", 0..7)).now_or_never();
    }
    let length = node.append_batch(feed, numbered("entry", 0..7)).await.unwrap();
    let expected = (0..length).map(|index| format!("entry {}", index % 7));
    assert_eq!(read_all(node.read(feed, ..)).await, Batch::from_entries(expected).unwrap());
}

#[tokio::test]
async fn feeds_are_found_by_name_id_prefix_or_link() {
    let node = node().await;
    let mut feeds = Vec::new();
    for number in 0..17 {
        feeds.push(node.create(&format!("feed {number}")).await.unwrap());
    }
    let (feed, link) = (feeds[3], node.link(feeds[3]).await.unwrap());
    for text in [" feed 3 ".into(), format!("{feed:.11}").to_uppercase(), feed.to_string(), link.to_string()]
    {
        assert_eq!(node.find(&text).unwrap(), feed);
    }
    assert!(
        feeds.iter().any(|feed| matches!(node.find(&format!("{feed:.1}")), Err(Error::AmbiguousFeed { .. })))
    );
    assert!(matches!(node.find(""), Err(Error::UnknownFeed(_))));
    assert!(matches!(node.create(&link.to_string()).await, Err(Error::InvalidName { .. })));
}

#[tokio::test]
async fn a_cancelled_follow_or_block_is_not_left_half_done() {
    let (author, node) = (node().await, node().await);
    let feed = author.create("news").await.unwrap();
    author.append(feed, "entry").await.unwrap();
    node.follow(author.link(feed).await.unwrap()).into_future().now_or_never();
    eventually(async || node.feed(feed).await.is_ok_and(|feed| feed.held == 1)).await;
    node.block(author.peer_id()).now_or_never();
    eventually(async || node.status().await.unwrap().peers.is_empty()).await;
}

#[tokio::test]
async fn no_error_quotes_the_read_key_of_a_link() {
    let node = Node::in_memory().start().await.unwrap();
    let link = node.link(node.create_private("diary").await.unwrap()).await.unwrap().to_string();
    let errors = [
        link.parse::<Address>().unwrap_err().to_string(),
        link.parse::<Mode>().unwrap_err().to_string(),
        node.create(&link).await.unwrap_err().to_string(),
        node.find(&format!("‹{link}x›")).unwrap_err().to_string(),
    ];
    assert!(errors.iter().all(|error| !error.contains(&link[60..80])), "{errors:?}");
}

#[tokio::test]
async fn a_link_can_point_readers_to_a_blind_mirror() {
    let (author, mirror, reader) = (node().await, node().await, node().await);
    let feed = author.create_private("diary").await.unwrap();
    author.append(feed, "dear diary").await.unwrap();
    let link = author.link(feed).await.unwrap();
    mirror.follow(link.clone().blind()).await.unwrap();
    soon(mirror.sync(feed)).await.unwrap();
    author.shutdown().await;
    reader.follow(link.via(mirror.addresses().await.unwrap())).await.unwrap();
    assert_eq!(soon(reader.read(feed, ..).live().next()).await.unwrap().unwrap().data, "dear diary");
    assert!(!mirror.link(feed).await.unwrap().has_read_key());
}

#[tokio::test]
async fn the_new_home_of_a_move_that_was_cut_short_does_not_run_beside_the_old_one() {
    let (old, new) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    Node::builder(old.path()).start().await.unwrap().shutdown().await;
    Node::move_home(old.path(), new.path()).await.unwrap();
    // This is how the two homes are once all is copied, and before the old one gives the node up.
    std::fs::remove_file(old.path().join("moved")).unwrap();
    std::fs::write(new.path().join("arriving"), format!("0123\ncurrent\n{}", old.path().display())).unwrap();
    assert!(matches!(Node::builder(new.path()).start().await, Err(Error::UnfinishedMove { .. })));
    Node::builder(old.path()).start().await.unwrap();
}

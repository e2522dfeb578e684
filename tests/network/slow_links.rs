//! Network links that are slow, keep breaking, or go silent.

use crate::{harness::*, link::Link};

/// An author of `lines`, and a node that follows its feed through a link of this rate.
fn pair(listen: &str, lines: &str, kbit: u64, mode: &str) -> (Daemon, Link, Daemon, String) {
    let (author, follower) = (Daemon::with(&["--listen", listen, "--dht=false"]), Daemon::new());
    let (feed, _) = author.create("news");
    author.append("news", lines);
    let link = author.behind(kbit, 100);
    follower.ok(&["follow", &feed, "--name", "news", "--mode", mode]);
    follower.ok(&["connect", &link.address]);
    (author, link, follower, feed)
}

#[test]
fn the_slowest_link_brings_entries_one_batch_after_another_in_one_session() {
    let pairs = [TCP, QUIC].map(|listen| pair(listen, &lines_of(1000, 1000), 32, "full"));
    for (_, link, follower, feed) in &pairs {
        eventually("60 entries", || follower.feed(feed)["held"].as_u64() >= Some(60));
        assert!(link.downloaded() < 200_000, "they came in one lump");
        assert!(!follower.log().contains("disconnected"));
    }
}

#[test]
fn an_entry_gets_through_a_link_that_is_always_cut_before_it_could_be_whole() {
    let lines = lines_of(1_000_000, 1);
    let (_author, link, follower, feed) = pair(TCP, &lines, 2000, "full");
    let (mut cut_at, mut cuts) = (300_000, 0);
    eventually("the entry", || {
        if link.downloaded() > cut_at {
            link.cut();
            (cut_at, cuts) = (link.downloaded() + 300_000, cuts + 1);
        }
        follower.feed(&feed)["held"] == 1
    });
    assert!(cuts > 0 && follower.ok(&["read", "news"]) == lines);
}

#[test]
fn a_read_waits_longer_than_its_default_time_out_while_its_entry_keeps_coming() {
    let lines = lines_of(120_000, 1);
    let (_author, _link, follower, _) = pair(TCP, &lines, 64, "sparse");
    assert!(follower.ok(&["read", "news"]) == lines);
}

#[test]
fn a_peer_whose_questions_queue_behind_its_own_data_is_not_given_up() {
    // The offers of these feeds take the link 45 s, and the question of `sync` comes after them.
    let peer = Daemon::new();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (feed, _) = peer.create("news");
    let link = peer.behind(32, 100);
    runtime.block_on(async {
        let busy = tine::Node::in_memory().start().await.unwrap();
        busy.follow(feed.parse::<tine::Link>().unwrap()).await.unwrap();
        busy.connect(link.address.parse().unwrap()).await.unwrap();
        let names: Vec<String> = (0..3800).map(|number| number.to_string()).collect();
        futures::future::try_join_all(names.iter().map(|name| busy.create(name))).await.unwrap();
        busy.sync(feed.parse().unwrap()).timeout(2 * DEADLINE).await.unwrap();
    });
    assert_eq!(peer.log().matches(" connected").count(), 1);
    assert!(!peer.log().contains("taken over"));
}

#[test]
fn sync_claims_nothing_while_the_link_is_silent_and_catches_up_afterwards() {
    let (author, link, follower, feed) = pair(TCP, "old\n", 100_000, "full");
    follower.sync_to(&feed, 1);
    link.set_silent(true);
    author.append("news", "new");
    assert_has(&follower.fails(&["sync", "news", "--timeout", "6"]), "a peer to answer");
    assert_eq!(follower.feed(&feed)["peers"][0]["late"], true);
    assert_has(&follower.ok(&["status"]), "NOT ANSWERING");
    link.set_silent(false);
    assert_eq!(follower.json(&["sync", "news", "--timeout", "60"])["held"], 2);
}

//! Peers that move, are away, or are in two places at once.

use std::{fs, net::TcpListener};

use serde_json::json;

use crate::harness::*;

const FAST: u64 = 100_000;

#[test]
fn a_new_address_takes_over_from_a_dead_connection() {
    for by_link in [false, true] {
        let (author, follower) = (Daemon::new(), Daemon::new());
        let (feed, _) = author.create("news");
        author.append("news", "old");
        let (old, new) = (author.behind(FAST, 0), author.behind(FAST, 0));
        follower.ok(&["follow", &feed]);
        follower.ok(&["connect", &old.address]);
        follower.sync_to(&feed, 1);

        old.set_silent(true);
        author.append("news", "new");
        if by_link {
            let link = tine::Link::new(feed.parse().unwrap(), [new.address.parse().unwrap()]);
            follower.ok(&["follow", &link.to_string()]);
        } else {
            follower.ok(&["connect", &new.address]);
            assert_eq!(follower.json(&["status"])["peers"][0]["address"], new.address);
        }
        follower.sync_to(&feed, 2);
        assert!(!follower.log().contains("disconnected"), "the dead connection was waited out");
    }
}

#[test]
fn a_node_that_comes_back_at_another_address_calls_those_that_knew_the_old_one() {
    let (mut author, mut follower) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    follower.ok(&["follow", &link]);
    follower.ok(&["sync", &feed]);
    eventually("the follower's introduction", || author.log().contains("says where it listens"));
    author.stop();
    author.options = vec!["--listen".into(), "/ip4/127.0.0.2/tcp/0".into()];
    author.start();
    author.append("news", "from elsewhere");
    follower.sync_to(&feed, 1);

    // The follower now knows the way too.
    eventually("the author's introduction", || follower.log().contains("says where it listens"));
    author.restart();
    author.append("news", "again");
    follower.sync_to(&feed, 2);
    follower.stop();
}

#[test]
fn status_says_why_a_wanted_peer_cannot_be_dialled_until_it_can() {
    let (node, mut peer) = (Daemon::new(), Daemon::new());
    node.connect(&peer);
    peer.stop();
    eventually("the cause", || node.ok(&["status"]).contains("Connection refused"));
    assert_eq!(node.json(&["status"])["dial_failures"][0]["address"], peer.address);
    peer.start();
    eventually("no failure", || node.json(&["status"])["dial_failures"] == json!([]));
}

#[test]
fn dials_that_are_stuck_keep_no_other_peer_waiting() {
    let mute: Vec<TcpListener> = (0..20).map(|_| TcpListener::bind("127.0.0.1:0").unwrap()).collect();
    let stuck =
        mute.iter().map(|it| format!("--peer=/ip4/127.0.0.1/tcp/{}", it.local_addr().unwrap().port()));
    let (mut node, author) = (Daemon::unstarted(&["--listen", TCP]), Daemon::new());
    node.options.extend(stuck);
    node.start();
    let (feed, link) = author.create("news");
    node.ok(&["follow", &link]);
    node.ok(&["sync", &feed]);
    assert_eq!(node.json(&["status"])["dial_failures"], json!([]), "it waited for them to fail");
    eventually("their deadline", || node.ok(&["status"]).matches("no answer in time").count() == 20);
}

#[test]
fn one_node_key_in_two_places_is_named() {
    let (hub, original, mut clone) = (Daemon::new(), Daemon::new(), Daemon::new());
    clone.stop();
    fs::copy(original.home.join("node.key"), clone.home.join("node.key")).unwrap();
    clone.start();
    assert_has(
        &clone.fails(&["connect", original.address.split("/p2p/").next().unwrap()]),
        "copy of its node.key",
    );
    for node in [&original, &clone] {
        node.run(&["connect", &hub.address], "");
    }
    eventually("the warning", || hub.json(&["status"])["cloned_peers"] == json!([original.id]));
    assert_has(&hub.ok(&["status"]), "the same node key");
    assert_has(&hub.log(), "this same node key");
}

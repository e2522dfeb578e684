//! Sparse nodes, witnesses, and giving space back.

use std::fs;

use serde_json::json;

use crate::{forks::detection::split, harness::*};

#[test]
fn a_sparse_node_fetches_what_is_read_and_serves_it() {
    let (mut author, sparse, other) = (Daemon::new(), Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    author.append("news", numbered("entry", 0..5000));
    sparse.ok(&["follow", &link, "--name", "news", "--mode", "sparse"]);
    assert_eq!(sparse.ok(&["read", "news", "--from", "1234", "--count", "3"]), numbered("entry", 1234..1237));
    assert_eq!(sparse.feed(&feed)["held"], 3);
    sparse.ok(&["follow", "news", "--tail", "10"]);
    assert_eq!(sparse.json(&["sync", "news"])["held"], 13);

    author.stop();
    other.ok(&["follow", &sparse.link("news"), "--mode", "sparse"]);
    assert_eq!(other.ok(&["read", &feed, "--from", "4990"]), numbered("entry", 4990..5000));
    let cut_short = other.run(&["read", &feed, "--from", "1235", "--timeout", "2"], "");
    assert_eq!(text(&cut_short.stdout), numbered("entry", 1235..1237));
    assert_has(&failure(cut_short), "timed out: no peer has served entry 1237");

    author.start();
    sparse.ok(&["follow", "news", "--mode", "full"]);
    assert_eq!(sparse.json(&["sync", "news"])["held"], 5000);
}

#[test]
fn a_witness_holds_no_entries_and_proves_a_fork_after_a_restart() {
    let (feed, [mut witness, full]) = split([13, 21], ["witness", "full"]);
    witness.kill();
    witness.start();
    assert_has(&witness.fails(&["read", "news"]), "as a witness");
    witness.connect(&full);
    witness.await_state(&feed, "forked");
    assert_eq!(witness.feed(&feed)["held"], 0);
    assert_has(
        &success(witness.run(&["verify", "-"], witness.ok(&["forks", "export", "news"]))),
        "forked it",
    );
}

pub fn store_has(daemon: &Daemon, text: &str) -> bool {
    let files = fs::read_dir(&daemon.home).unwrap().filter_map(|entry| fs::read(entry.unwrap().path()).ok());
    files.into_iter().any(|file| memchr::memmem::find(&file, text.as_bytes()).is_some())
}

#[test]
fn cleared_and_purged_entries_leave_the_files_and_stay_away() {
    let (mut author, mut follower) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    author.append(
        "news",
        numbered("public", 0..100) + &numbered("regretted", 100..200) + &numbered("public", 200..300),
    );
    let clear = ["clear", &feed, "--from", "100", "--count", "100"];
    assert_has(&author.fails(&clear), "--force");
    follower.ok(&["follow", &link]);
    eventually("a confirmation", || author.feed(&feed)["peers"][0]["confirmed_length"] == 300);

    assert_eq!(author.json(&clear), json!({ "cleared": 100 }));
    author.ok(&["compact"]);
    author.kill();
    author.start();
    author.append("news", "public 300");
    follower.sync_to(&feed, 301);
    assert_eq!(author.json(&["sync", "news"])["held"], 201);
    assert!(store_has(&author, "public 99") && !store_has(&author, "regretted"));
    assert_has(
        &success(author.run(&["verify", "-"], author.ok(&["prove", "news", "--prefix", "151"]))),
        "length 151",
    );
    assert_eq!(author.ok(&["read", "news", "--from", "150", "--count", "1"]), "regretted 150\n");

    follower.ok(&["unfollow", &feed, "--purge"]);
    follower.ok(&["compact"]);
    follower.restart();
    assert!(!store_has(&follower, "public") && follower.feed(&feed).is_null());
}

#[test]
fn a_follower_waits_for_a_quorum_and_says_so() {
    let (author, follower) = (Daemon::new(), Daemon::new());
    let witnesses = [(); 3].map(|()| Daemon::with(&["--listen", TCP, "--cosign"]));
    let [a, b, c] = witnesses.each_ref().map(|witness| witness.id.as_str());
    let (feed, link) = author.create("news");
    author.append("news", numbered("entry", 0..5));
    assert_has(
        &follower.fails(&["follow", &link, "--witness", a, a, "--quorum", "2"]),
        "from 1 different witnesses",
    );
    follower.ok(&["follow", &link, "--name", "news", "--witness", a, b, c, "--quorum", "2"]);

    witnesses[0].ok(&["follow", &link, "--mode", "witness"]);
    eventually("one cosignature", || follower.ok(&["status"]).contains("waiting for 1 more of"));
    assert_has(&follower.fails(&["sync", "news", "--timeout", "0.5"]), b);
    assert_eq!(follower.feed(&feed)["length"], 0);

    witnesses[1].ok(&["follow", &link, "--mode", "witness"]);
    follower.sync_to("news", 5);
    author.append("news", numbered("entry", 5..9));
    follower.ok(&["sync", "news"]);
    assert_eq!(follower.ok(&["read", "news"]), numbered("entry", 0..9));
    assert_has(&follower.ok(&["status"]), "newest cosignature");
    assert_eq!(follower.json(&["status"])["peers"].as_array().unwrap().len(), 1);
    assert_has(
        &text(&follower.run(&["follow", "news", "--witness", a, b, "--quorum", "1"], "").stderr),
        "not a majority",
    );

    let offline = Daemon::new();
    offline.ok(&["follow", &feed, "--witness", a, b]);
    success(offline.run(&["import", "-"], follower.run(&["export"], "").stdout));
    assert_eq!(offline.feed(&feed)["held"], 9);
    offline.ok(&["follow", &feed, "--witness", a, c]);
    author.append("news", "entry 9");
    assert_has(
        &text(&offline.run(&["import", "-"], author.run(&["export"], "").stdout).stdout),
        "lacks a quorum",
    );
}

#[test]
fn a_peer_that_has_unfollowed_no_longer_counts_as_a_copy() {
    let (mut author, follower) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    author.append("news", numbered("entry", 0..10));
    follower.ok(&["follow", &link]);
    author.ok(&["sync", "news", "--replicas", "1"]);
    author.restart();
    author.ok(&["sync", "news"]);
    follower.ok(&["unfollow", &feed, "--purge"]);
    eventually("the news", || author.feed(&feed)["peers"] == serde_json::json!([]));
    author.restart();
    assert_has(&author.fails(&["clear", "news", "--count", "4"]), "--force");

    author.ok(&["clear", "news", "--count", "4", "--force"]);
    assert_has(&text(&author.run(&["export"], "").stderr), "news has 10 entries, and only the 6 held here");
}

#[test]
fn a_mirror_that_purged_while_the_author_was_off_is_no_copy() {
    let (mut author, mirror) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    author.append("news", numbered("entry", 0..10));
    mirror.ok(&["follow", &link]);
    author.ok(&["sync", "news", "--replicas", "1"]);
    author.stop();
    mirror.ok(&["unfollow", &feed, "--purge"]);
    author.start();
    author.connect(&mirror);
    assert_has(&author.fails(&["sync", "news", "--replicas", "1", "--timeout", "1"]), "0 of 1");
    assert_has(&author.fails(&["clear", "news", "--count", "10"]), "may be the only copy");
    assert_eq!(author.feed(&feed)["held"], 10);
}

#[test]
fn a_tail_that_outgrows_its_quota_syncs_with_its_newest_entries_and_says_so() {
    let (author, node) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    author.append("news", numbered("entry", 1000..1500));
    node.ok(&["follow", &link, "--tail", "400", "--quota", "1000"]);
    assert_eq!(node.json(&["sync", &feed])["held"], 100);
    assert_eq!(node.ok(&["read", &feed, "--from", "400"]), numbered("entry", 1400..1500));
    assert_has(&node.ok(&["status"]), "holds only the newest entries that fit");
}

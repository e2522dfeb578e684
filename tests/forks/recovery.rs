//! An honest author never forks by accident.

use std::{fs, process::Command};

use serde_json::json;

use crate::harness::*;

pub fn shell(daemon: &Daemon, script: &str) {
    success(finish(Command::new("sh").args(["-ec", script]).current_dir(&daemon.directory), b""));
}

/// An author with five entries, a follower that has them, and a backup from when there were three.
fn backed_up() -> (String, Daemon, Daemon) {
    let (mut author, follower) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    author.append("news", numbered("entry", 0..3));
    author.stop();
    shell(&author, "cp -a home backup");
    author.start();
    author.append("news", numbered("entry", 3..5));
    follower.ok(&["follow", &link]);
    follower.sync_to(&feed, 5);
    (feed, author, follower)
}

fn assert_recovers_and_goes_on(feed: &str, author: &Daemon, follower: &Daemon) {
    assert_eq!(author.json(&["sync", feed, "--timeout", "60"])["state"], "ok");
    author.append(feed, "entry 5");
    follower.sync_to(feed, 6);
    for node in [author, follower] {
        assert_eq!(node.ok(&["read", feed]), numbered("entry", 0..6));
        assert_eq!(node.json(&["forks"]), json!([]));
    }
}

#[test]
fn a_home_restored_in_any_way_waits_for_its_peers() {
    for restore in [
        "rm -r home; cp -a backup home",
        "cp -a backup/. home/",
        "cat backup/store.redb > home/store.redb",
        "rm home/store.redb",
    ] {
        let (feed, mut author, mut follower) = backed_up();
        follower.stop();
        author.stop();
        shell(&author, restore);
        author.start();
        assert_has(&author.fails(&["append", "news", "would fork"]), "restored from a backup");
        author.restart();
        assert_has(
            &author.fails(&["append", "news", "would fork"]),
            "It is waiting for a peer that holds the feed",
        );
        follower.start();
        author.connect(&follower);
        assert_recovers_and_goes_on(&feed, &author, &follower);
    }
}

#[test]
fn a_backup_of_a_running_node_is_noticed_even_if_the_node_was_killed_just_after_its_next_append() {
    for restore in [
        "cp -a backup/. home/",
        "for file in store.redb store.journal; do cat backup/$file > home/$file; done",
    ] {
        let (mut author, mut follower) = (Daemon::new(), Daemon::new());
        let (feed, link) = author.create("news");
        author.append("news", numbered("entry", 0..3));
        follower.ok(&["follow", &link]);
        author.ok(&["sync", "news", "--replicas", "1"]);
        // After a restart the home is at rest, and knows its follower.
        follower.stop();
        author.restart();
        shell(&author, "mkdir backup; cp -a home/store.* home/seal home/keys backup");
        follower.start();
        author.connect(&follower);
        author.append("news", numbered("entry", 3..5));
        follower.sync_to(&feed, 5);
        author.kill();
        follower.stop();

        shell(&author, restore);
        author.start();
        assert_has(&author.fails(&["append", "news", "would fork"]), &follower.id);
        assert_has(&author.ok(&["status"]), &format!("an answer from {}", follower.id));
        assert_eq!(author.feed(&feed)["recovery"]["awaited_peers"], json!([follower.id]));
        follower.start();
        author.connect(&follower);
        assert_recovers_and_goes_on(&feed, &author, &follower);
    }
}

#[test]
fn an_imported_key_gets_its_feed_back_from_a_peer_that_holds_it() {
    let (feed, author, follower) = backed_up();
    let key = author.ok(&["key", "export", "news"]);
    drop(author);
    let (mut device, stranger) = (Daemon::new(), Daemon::new());
    let as_utf_16: Vec<u8> = format!("\u{feff}{key}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_has(
        &failure(device.run(&["key", "import", "-"], key.replacen("\"secret\":\"", "\"secret\":\"0", 1))),
        "altered",
    );
    device.ok(&["key", "import", &device.file("key", as_utf_16), "--name", "mine"]);
    device.kill();
    device.start();

    stranger.ok(&["follow", &device.link("mine")]);
    device.ok(&["sync", "mine"]);
    let refusal = device.fails(&["append", "mine", "would fork"]);
    assert_has(&refusal, "its key was imported");
    assert_has(&refusal, "tine unlock mine --force");
    device.connect(&follower);
    assert_recovers_and_goes_on(&feed, &device, &follower);
}

#[test]
fn a_longer_head_of_our_own_feed_stops_appends_even_if_it_comes_by_gossip() {
    let (author, relay) = (Daemon::new(), Daemon::new());
    let (feed, _) = author.create("news");
    let double = author.double("news");
    author.append("news", numbered("entry", 0..3));
    double.append("news", numbered("entry", 0..5));
    author.connect(&relay);
    double.connect(&relay);
    author.await_state(&feed, "recovering");
    assert_has(&author.fails(&["append", "news", "would fork"]), "from length 3 to 5");
    author.connect(&double);
    assert_recovers_and_goes_on(&feed, &author, &double);
}

#[test]
fn a_restart_a_crash_or_a_rename_never_stops_appends() {
    let mut author = Daemon::new();
    author.create("news");
    author.append("news", "one");
    author.restart();
    author.append("news", "two");
    author.kill();
    author.start();
    author.append("news", "three");
    author.stop();
    let renamed = author.directory.path().join("renamed");
    fs::rename(std::mem::replace(&mut author.home, renamed.clone()), renamed).unwrap();
    author.start();
    assert_eq!(author.json(&["append", "news", "four"])["length"], 4);
}

#[test]
fn unlocking_takes_force_and_leaves_a_line_in_the_log() {
    let author = Daemon::new();
    author.create("news");
    assert_eq!(author.run(&["unlock", "news"], "").status.code(), Some(2));
    assert_has(&author.double("news").log(), "recovery was ended by force");
}

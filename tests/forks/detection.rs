//! An author shows two histories, and everyone ends up with the same proof.

use std::{fs, time::Duration};

use serde_json::{Value, json};

use crate::{api::curl::curl, harness::*};

/// Two followers of one feed that were given branches of these lengths, which part at entry 10,
/// by an author who has since gone.
pub fn split(lengths: [u64; 2], modes: [&str; 2]) -> (String, [Daemon; 2]) {
    let author = Daemon::new();
    let (feed, _) = author.create("news");
    let devices = [(author.double(&feed), "left", 0), (author, "right", 1)];
    let followers = devices.map(|(device, story, side)| {
        device.append(&feed, numbered("shared", 0..10) + &numbered(story, 10..lengths[side]));
        let follower = Daemon::new();
        follower.ok(&["follow", &device.link(&feed), "--name", "news", "--mode", modes[side]]);
        follower.sync_to(&feed, lengths[side]);
        follower
    });
    (feed, followers)
}

fn proof(daemon: &Daemon) -> String {
    text(&daemon.run(&["forks", "export", "news"], "").stdout)
}

fn await_located(feed: &str, followers: &[Daemon; 2]) {
    for follower in followers {
        eventually("both differing entries", || {
            let shown = text(&follower.run(&["forks", "show", "news"], "").stdout);
            shown.contains("entry 10: \"left 10\"") && shown.contains("entry 10: \"right 10\"")
        });
        let fork = &follower.json(&["forks"])[0];
        assert_eq!(
            [&fork["feed"], &fork["agreed_length"], &fork["located"]],
            [&json!(feed), &json!(10), &json!(true)]
        );
        assert_eq!(follower.feed(feed)["state"], "forked");
    }
    eventually("one proof", || proof(&followers[0]) == proof(&followers[1]));
}

#[test]
fn branches_of_equal_length_are_caught_and_located() {
    let (feed, followers) = split([16, 16], ["full"; 2]);
    followers[0].connect(&followers[1]);
    await_located(&feed, &followers);
}

#[test]
fn branches_of_unequal_length_are_caught_and_stay_readable() {
    let (feed, followers) = split([13, 21], ["full"; 2]);
    let [left, right] = &followers;
    let events = Running::start(&mut left.command(&["events", "--json"]));
    let (own, _) = left.create("own");
    eventually("the stream of events", || {
        left.append(&own, "tick");
        events.try_line(Duration::from_millis(50)).is_some()
    });
    left.connect(right);
    await_located(&feed, &followers);
    let located = json!({ "type": "fork", "feed": feed, "agreed_length": 10, "located": true });
    while serde_json::from_str::<Value>(&events.line()).unwrap() != located {}

    let read = left.run(&["read", "news", "--json"], "");
    assert_has(&text(&read.stderr), "entry 10 and all after it are disputed");
    let disputed: Vec<bool> = success(read).lines().map(|line| line.contains("\"disputed\":true")).collect();
    assert_eq!(disputed, [&[false; 10][..], &[true; 3]].concat());
    assert_has(&left.fails(&["sync", "news"]), "has forked");
    let shown = left.ok(&["forks", "show", "news"]);
    assert_has(&shown, &format!("peer {} has this head", right.id));
    assert_has(&shown, &format!("through peer\n{}", right.id));
    assert_eq!(
        left.feed(&feed)["peers"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["standing"] == "other_branch")
            .count(),
        1
    );

    right.ok(&["follow", &own]);
    left.append(&own, "other feeds carry on");
    assert_eq!(right.json(&["sync", &own])["digest"], left.feed(&own)["digest"]);
}

#[test]
fn groups_whose_only_link_does_not_follow_the_feed_find_out() {
    for lengths in [[16, 16], [13, 21]] {
        let (feed, followers) = split(lengths, ["full"; 2]);
        let relays = [Daemon::new(), Daemon::new()];
        followers.iter().zip(&relays).for_each(|(follower, relay)| follower.connect(relay));
        relays[0].connect(&relays[1]);
        followers.iter().for_each(|follower| follower.await_state(&feed, "forked"));
        eventually("one proof", || proof(&followers[0]) == proof(&followers[1]));
        assert_eq!(relays[0].json(&["forks"]), json!([]));
        assert_eq!(relays[0].json(&["feeds", "--all"]), json!([]));
    }
}

#[test]
fn a_latecomer_gets_the_proof_from_a_node_that_has_restarted() {
    let (feed, followers) = split([13, 21], ["full"; 2]);
    followers[0].connect(&followers[1]);
    await_located(&feed, &followers);
    let [mut left, right] = followers;
    drop(right);
    left.kill();
    left.start();

    let latecomer = Daemon::new();
    latecomer.ok(&["follow", &left.link("news"), "--name", "news"]);
    assert_has(&latecomer.fails(&["sync", "news"]), "has forked");
    eventually("the entries", || latecomer.feed(&feed)["held"] == 13);
    await_located(&feed, &[left, latecomer]);
}

#[test]
fn an_author_is_told_that_the_fork_is_its_own() {
    let author = Daemon::new();
    let (feed, _) = author.create("news");
    let double = author.double("news");
    author.append("news", "yes");
    double.append("news", "no");
    double.connect(&author);
    author.await_state(&feed, "forked");
    assert_has(&author.ok(&["forks", "show", "news"]), "YOUR OWN feed");
    assert_has(&author.fails(&["append", "news", "more"]), "has forked");
    let file = author.file("fork.json", proof(&author));
    assert_eq!(curl(&double, "/v1/verify", &["--data-binary", &format!("@{file}")]).1[0]["valid"], true);
}

#[test]
fn verify_needs_no_daemon_and_takes_a_proof_however_it_was_saved() {
    let vectors = fs::read_to_string(repository().join("crates/tine-feed/tests/feed.json")).unwrap();
    let (vectors, nobody): (Value, _) = (serde_json::from_str(&vectors).unwrap(), Daemon::unstarted(&[]));
    let claims =
        ["differ within their first 16 entries", "differ within their first 13", "first differ at entry 10"];
    for (proof, claim) in vectors["valid_fork_proofs"].as_array().unwrap().iter().zip(claims) {
        let windows = format!("\u{feff}{proof:#}\n").replace('\n', "\r\n");
        let utf_16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [proof.to_string().into_bytes(), windows.into_bytes(), utf_16] {
            assert_has(&nobody.ok(&["verify", &nobody.file("proof.json", saved)]), claim);
        }
    }
    for proof in vectors["invalid_fork_proofs"].as_object().unwrap().values() {
        let output = nobody.run(&["verify", "-", "--json"], proof.to_string());
        assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["valid"], false);
        assert_has(&failure(output), "proves nothing");
    }
    assert!(!nobody.home.exists());
}

//! Feeds moving between daemons.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn a_feed_outlives_its_author_and_goes_live_again_when_it_returns() {
    let (mut a, b, c) = (Daemon::new(), Daemon::new(), Daemon::new());
    let path = repository().join("LICENSE-APACHE");
    let licence = fs::read_to_string(&path).unwrap();
    let (feed, link) = a.create("licence");
    let appended = a.json(&["append", "licence", "--lines", path.to_str().unwrap()]);
    assert_eq!(appended, json!({ "length": licence.lines().count() }));

    b.ok(&["follow", &link, "--name", "theirs"]);
    b.ok(&["sync", "theirs"]);
    a.stop();
    c.ok(&["follow", &b.link("theirs")]);
    c.ok(&["sync", &feed[..8]]);
    assert_eq!(c.ok(&["read", &feed]), licence);
    assert_eq!(c.feed(&feed)["digest"], b.feed(&feed)["digest"]);

    let from = licence.lines().count();
    let live =
        Running::start(&mut c.command(&["read", &feed, "--live", "--json", "--from", &from.to_string()]));
    a.start();
    a.ok(&["append", "licence", "back again"]);
    let entry: Value = serde_json::from_str(&live.line()).unwrap();
    assert_eq!(untimed(entry), json!({ "index": from, "text": "back again", "disputed": false }));
}

#[test]
fn quic_carries_the_largest_entry_and_recovers_from_a_kill() {
    let (a, mut b) = (Daemon::with(&["--listen", QUIC]), Daemon::with(&["--listen", QUIC]));
    let (feed, link) = a.create("blobs");
    let largest: Vec<u8> = (0..8 << 20).map(|at: u32| (at % 251) as u8).collect();
    a.ok(&["append", "blobs", "--file", &a.file("largest", &largest)]);
    b.ok(&["follow", &link]);
    b.ok(&["sync", &feed]);
    assert!(b.run(&["read", &feed], "").stdout == [&largest[..], b"\n"].concat());
    assert_eq!(b.json(&["status"])["peers"][0]["transport"], "quic");

    b.kill();
    success(a.run(&["append", "blobs", "--file", "-"], b"\xff\0"));
    b.start();
    b.sync_to(&feed, 2);
    assert_eq!(
        untimed(b.json(&["read", &feed, "--from", "1"])),
        json!({ "index": 1, "base64": "/wA=", "disputed": false })
    );
}

#[test]
fn a_clone_that_is_killed_resumes() {
    let (a, mut b) = (Daemon::new(), Daemon::new());
    let (feed, link) = a.create("long");
    let lines = numbered(&"x".repeat(200), 0..100_000);
    a.append("long", &lines);
    b.ok(&["follow", &link]);
    let mut held = 0;
    eventually("the first entries", || {
        held = b.feed(&feed)["held"].as_u64().unwrap();
        held > 0
    });
    b.kill();
    b.start();
    assert!(b.feed(&feed)["held"].as_u64().unwrap() >= held);
    b.ok(&["sync", &feed]);
    assert!(b.ok(&["read", &feed]) == lines);

    let head = format!("set -o pipefail; '{TINE}' read {feed} | head -n 1");
    let output =
        finish(std::process::Command::new("bash").args(["-c", &head]).env("TINE_HOME", &b.home), b"");
    assert_eq!(text(&output.stderr), "");
    assert_eq!(success(output).lines().count(), 1);
}

#[test]
fn an_empty_feed_can_be_followed_by_an_id_typed_loosely() {
    let (a, b) = (Daemon::new(), Daemon::new());
    let (feed, _) = a.create("empty");
    b.ok(&["follow", &format!("  {} ", feed.to_uppercase())]);
    assert_has(&b.fails(&["sync", &feed, "--timeout", "0.2"]), "none is connected");
    b.connect(&a);
    assert_eq!(b.json(&["sync", &feed])["length"], 0);
    assert_eq!(b.ok(&["read", &feed]), "");

    a.ok(&["append", "empty", ""]);
    assert_eq!(b.json(&["sync", &feed])["length"], 1);
    assert_eq!(b.ok(&["read", &feed]), "\n");
}

#[test]
fn peers_and_feeds_are_remembered_until_they_are_let_go() {
    let (mut a, mut b) = (Daemon::new(), Daemon::new());
    let ((kept, _), (dropped, _)) = (a.create("kept"), a.create("dropped"));
    b.ok(&["connect", a.address.split("/p2p/").next().unwrap()]);
    for feed in [&kept, &dropped] {
        a.append(feed, "one");
        b.ok(&["follow", feed]);
        b.sync_to(feed, 1);
    }
    b.ok(&["unfollow", &dropped]);
    assert!(a.signal(Signal::INT).success());
    b.restart();
    a.start();
    a.append(&dropped, "two");
    a.append(&kept, "two");
    b.sync_to(&kept, 2);
    assert_eq!(b.ok(&["read", &dropped]), "one\n");
    assert_eq!(b.json(&["feeds"]).as_array().unwrap().len(), 1);

    b.ok(&["disconnect", &a.id]);
    b.restart();
    let status = b.json(&["status"]);
    assert_eq!((&status["peers"], &status["redialling"]), (&json!([]), &json!([])));
}

#[test]
fn status_says_who_has_the_latest_entry_even_after_they_and_we_have_gone() {
    let (mut a, mut b) = (Daemon::new(), Daemon::new());
    let (feed, link) = a.create("news");
    a.append("news", "one\ntwo\n");
    b.ok(&["follow", &link]);
    eventually("a confirmation", || a.feed(&feed)["peers"][0]["confirmed_length"] == 2);
    b.stop();
    a.append("news", "three\n");
    a.restart();
    let peer = &a.json(&["status"])["feeds"][0]["peers"][0];
    assert_eq!((&peer["peer_id"], &peer["connected"]), (&json!(b.id), &json!(false)));
    assert_has(&a.ok(&["status"]), "has 2 of 3");
}

//! What people do on the second day: names, links, tidying up, and scripts.

use std::time::Instant;

use rustix::process::{Signal, kill_process};
use serde_json::json;

use crate::harness::*;

fn said(output: std::process::Output) -> String {
    assert!(output.status.success(), "{}", text(&output.stderr));
    text(&output.stderr)
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs the `script` of util-linux")]
fn a_short_start_of_an_id_is_asked_about_on_a_terminal_and_named_elsewhere() {
    let node = Daemon::new();
    let (feed, _) = node.create("payroll");
    let short = &feed[..2];
    assert_has(&said(node.run(&["append", short, "one"], "")), "starts the id of feed payroll");
    assert_eq!(said(node.run(&["append", &feed[..8], "two"], "")), "");
    assert_eq!(said(node.run(&["append", "name:payroll", "three"], "")), "");
    assert_has(&node.fails(&["append", &format!("name:{short}"), "no"]), "no feed here");
    assert_has(&node.fails(&["delete", short, "--force"]), "at least 8 digits");
    for command in
        ["append @ no", "clear @ --count 1 --force", "key export @", "unlock @ --force", "unfollow @ --purge"]
    {
        let shown = text(&on_a_terminal(&node, &command.replace('@', short), "\n").stdout);
        assert_has(&shown, "nothing was done");
    }
    success(on_a_terminal(&node, &format!("append {short} four"), "y\n"));
    assert_eq!(node.ok(&["read", "payroll"]), "one\ntwo\nthree\nfour\n");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs the `script` of util-linux")]
fn a_feed_is_renamed_and_deleted_and_the_others_are_not_disturbed() {
    let (mut node, follower) = (Daemon::new(), Daemon::new());
    let (_, (feed, link)) = (node.create("kept"), node.create("draft"));
    node.append("draft", "one\n");
    follower.ok(&["follow", &link, "--name", "theirs"]);
    follower.sync_to(&feed, 1);
    follower.ok(&["unfollow", "theirs"]);
    assert_eq!(follower.json(&["rename", "theirs", "archive"])["followed"], false);
    assert_has(&follower.fails(&["delete", "archive", "--force"]), "tine unfollow archive --purge");

    assert_has(&node.fails(&["rename", "draft", "kept"]), "tine rename kept NAME");
    assert_eq!(node.ok(&["rename", "draft", "old"]), "renamed draft to old\n");
    assert_has(&node.fails(&["delete", "old"]), "add --force");
    assert_has(&text(&on_a_terminal(&node, "delete old", "y\n").stdout), "nothing was deleted");
    success(on_a_terminal(&node, "delete old", "old\n"));
    // The deleted feed was the last to be signed, which must not make the store look older than it is.
    node.kill();
    node.start();
    assert_eq!(node.ok(&["append", "kept", "still writable"]), "length 1\n");
    assert!(node.feed(&feed).is_null() && !node.home.join(format!("keys/{feed}.key")).exists());
    node.create("old");
}

#[test]
fn the_peer_of_a_purged_link_is_forgotten_unless_something_else_needs_it() {
    let (author, mut node) = (Daemon::new(), Daemon::new());
    let ((first, link), (second, _)) = (author.create("first"), author.create("second"));
    let knows_nobody = |node: &Daemon| {
        let status = node.json(&["status"]);
        status["peers"] == json!([]) && status["redialling"] == json!([])
    };
    node.ok(&["follow", &link]);
    node.ok(&["follow", &second]);
    node.ok(&["sync", &second, "--timeout", "60"]);
    node.ok(&["unfollow", &first, "--purge"]);
    node.restart();
    node.ok(&["sync", &second, "--timeout", "60"]);
    node.ok(&["unfollow", &second, "--purge"]);
    eventually("the peer to be let go", || knows_nobody(&node));
    node.restart();
    assert!(knows_nobody(&node));

    node.connect(&author);
    node.ok(&["follow", &link]);
    node.ok(&["unfollow", &first, "--purge"]);
    node.restart();
    assert!(!knows_nobody(&node));
}

#[test]
fn what_was_cleared_stays_cleared_through_every_mode_until_it_is_read() {
    let (author, mut node) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    author.append("news", numbered("entry", 0..100));
    node.ok(&["follow", &format!("> <{link}>.")]);
    node.sync_to(&feed, 100);
    node.ok(&["clear", &feed, "--count", "100"]);
    for mode in ["witness", "sparse", "full"] {
        node.ok(&["follow", &feed, "--mode", mode]);
    }
    node.restart();
    author.append("news", "new\n");
    assert_eq!(node.json(&["sync", &feed, "--length", "101", "--timeout", "60"])["held"], 1);
    assert_eq!(node.ok(&["read", &feed, "--from", "37", "--count", "1"]), "entry 37\n");
    assert_eq!((&node.feed(&feed)["held"], &node.feed(&feed)["cleared"]), (&json!(2), &json!(99)));
    assert_has(&node.ok(&["check"]), "all sound");
}

#[test]
fn secrets_and_locks_are_warned_of() {
    let (node, other) = (Daemon::new(), Daemon::new());
    assert_has(&said(node.run(&["create", "diary", "--private"], "")), "read key");
    assert_has(&said(node.run(&["link", "diary"], "")), "tine link diary --blind");
    assert_eq!(said(node.run(&["link", "diary", "--blind"], "")), "");
    let key = node.ok(&["key", "export", "diary"]);
    assert_has(&said(other.run(&["key", "import", "-"], key)), "tine unlock diary --force");
    assert_has(&other.fails(&["append", "diary", "x"]), "feed \"diary\" is recovering");
}

#[test]
fn a_read_before_any_answer_and_a_stale_link_say_what_is_wrong() {
    let (mut author, node) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    author.append("news", "one\n");
    node.ok(&["follow", &link]);
    assert_eq!(node.ok(&["read", &feed, "--timeout", "60"]), "one\n");

    let (other, link) = author.create("other");
    author.stop();
    std::fs::remove_file(author.home.join("node.key")).unwrap();
    author.start();
    node.ok(&["follow", &link]);
    assert_has(&said(node.run(&["read", &other, "--timeout", "0.2"], "")), "may not be empty");
    let cause = format!("another peer, {}, answers there", author.id);
    eventually("the cause", || node.fails(&["sync", &other, "--timeout", "0.5"]).contains(&cause));
}

#[test]
fn every_timeout_holds_against_a_frozen_daemon() {
    let node = Daemon::new();
    node.create("news");
    kill_process(node.pid(), Signal::STOP).unwrap();
    let commands: [&[&str]; 5] = [
        &["sync", "news"],
        &["sync", "--all"],
        &["read", "news"],
        &["check", "--repair"],
        &["append", "news", "x"],
    ];
    std::thread::scope(|scope| {
        for command in commands {
            let node = &node;
            scope.spawn(move || {
                let began = Instant::now();
                assert_has(&node.fails(&[command, &["--timeout", "2"]].concat()), "does not answer");
                assert!(began.elapsed().as_secs() >= 2);
            });
        }
    });
}

#[test]
fn tails_raw_bytes_one_feeds_status_and_all_feeds_sync() {
    let (author, node) = (Daemon::new(), Daemon::new());
    let ((_, link), (_, other)) = (author.create("news"), author.create("other"));
    author.append("news", numbered("entry", 0..10));
    node.create("mine");
    node.ok(&["follow", &link, "--name", "news", "--mode", "sparse"]);
    let live = Running::start(&mut node.command(&["read", "news", "--tail", "1", "--live"]));
    assert_eq!(live.line(), "entry 9");
    assert_eq!(node.ok(&["read", "news", "--tail", "2", "--raw"]), "entry 8entry 9");
    assert_eq!(node.json(&["status", "news"])["held"], 2);
    assert_eq!(author.ok(&["read", "news", "--tail", "99"]), numbered("entry", 0..10));

    author.append("other", "one\n");
    node.ok(&["follow", &other, "--name", "say \"hi\""]);
    assert_has(&node.ok(&["sync", "--all", "--timeout", "60"]), "say \"hi\" has 1 entry, 1 held here");
    author.ok(&["sync", "other", "--replicas", "1", "--timeout", "60"]);
    assert_eq!(metric(&node, r#"tine_feed_held{feed="say \"hi\""}"#), 1.0);
    assert_eq!(metric(&node, r#"tine_feed_length{feed="news"}"#), 10.0);
    assert_eq!(
        ["news", "other"].map(|it| metric(&author, &format!("tine_feed_replicas{{feed=\"{it}\"}}"))),
        [0.0, 1.0]
    );

    node.ok(&["follow", &Daemon::new().create("gone").0, "--name", "gone"]);
    assert_has(&node.fails(&["sync", "--all", "--timeout", "1"]), "gone: timed out");
}

#[test]
fn tables_fit_80_columns() {
    let (feed, [node, other]) = crate::forks::detection::split([13, 21], ["full"; 2]);
    node.connect(&other);
    node.await_state(&feed, "forked");
    node.ok(&["rename", &feed, &"長".repeat(40)]);
    node.ok(&["create", "diary", "--private"]);
    for command in [&["feeds"][..], &["forks"], &["schemes", "--length", "256"]] {
        for line in node.ok(command).lines() {
            assert!(unicode_width::UnicodeWidthStr::width(line) <= 80, "{line}");
        }
    }
}

#[test]
fn a_fork_that_is_not_located_is_never_said_to_start_at_0() {
    let (feed, [node, other]) = crate::forks::detection::split([13, 13], ["witness"; 2]);
    node.connect(&other);
    node.await_state(&feed, "forked");
    let fork = node.json(&["forks"])[0].take();
    assert_eq!((&fork["located"], &fork["agreed_length"]), (&json!(false), &json!(0)));
    for said in [node.ok(&["forks"]), node.ok(&["forks", "show", &feed]), node.fails(&["sync", &feed])] {
        assert_has(&said, " yet");
        let words: Vec<&str> = said.split(|c: char| !c.is_alphanumeric()).collect();
        assert!(words.windows(2).all(|pair| pair[0] != "0" || pair[1] == "s"), "{said}");
    }
}

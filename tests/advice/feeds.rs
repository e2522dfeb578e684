//! Advice on plain feeds.

use super::{Followed, commands_in, shell, shell_command};
use crate::harness::*;

pub const SCENES: &[fn(&Followed)] =
    &[first_steps, a_follower, quotas, cleared_entries, an_own_feed, an_imported_key];

/// An author of `news`, which has five entries, and a follower with these options.
pub fn pair(options: &[&str]) -> (Daemon, Daemon) {
    let (author, follower) = (Daemon::new(), Daemon::new());
    author.create("news");
    author.append("news", lines_of(1000, 5));
    follower.ok(&[&["follow", &author.link("news"), "--name", "news"], options].concat());
    (author, follower)
}

fn first_steps(advice: &Followed) {
    let (node, other) = (Daemon::new(), Daemon::new());
    let (_, link) = other.create("theirs");
    advice.after_success(&node, &["feeds"], &[("NAME", "mine"), ("LINK", &link)]);
    advice.after_failure(&node, &["read", "nothing"], &[("LINK", &link)]);
    advice.after_failure(&node, &["disconnect", &node.id], &[]);
    advice.after_failure(&node, &["create", "mine"], &[("NAME", "old")]);
    node.create("mine");
    advice.after_success(&node, &["create", "diary", "--private"], &[]);
    advice.after_failure(&node, &["append", "mine", "text", "--at", "7"], &[]);
    advice.after_failure(&node, &["get", "mine", "3"], &[]);
    advice.after_failure(&node, &["forks", "show", "mine"], &[]);

    node.append("mine", "entry");
    success(node.run(&["attach", "mine", "-"], "contents"));
    let listed = node.ok(&["read", "mine", "--from", "1"]);
    let get = listed.split_once(": ").unwrap().1.trim_end_matches([']', '\n']);
    assert_eq!(success(shell(&node, get, &[])), "contents");
    let proof = node.file("proof.json", node.ok(&["prove", "mine", "--entry", "0"]));
    advice.after_failure(&node, &["import", &proof], &[("FILE", &proof)]);
    let lines = node.file("lines", "a\nb\nc\n");
    let certificate = node
        .file("certificate", node.ok(&["prefix", "certify", &lines, "--from", "1", "--scheme", "linear"]));
    let verdict = node.run(&["verify", &certificate], "");
    advice.run(
        &node,
        &(text(&verdict.stdout) + &text(&verdict.stderr)),
        &[("FILE", &certificate), ("NAME", "linear")],
    );
    advice.run(&node, &text(&on_a_terminal(&node, "export", "").stdout), &[]);
}

fn a_follower(advice: &Followed) {
    let (mut author, follower) = pair(&["--mode", "witness"]);
    follower.sync_to("news", 5);
    advice.after_failure(&follower, &["read", "news"], &[]);
    assert_eq!(follower.ok(&["read", "news"]), lines_of(1000, 5));
    advice.run(&follower, &text(&on_a_terminal(&follower, "read news --from 5", "").stdout), &[]);
    follower.ok(&["unfollow", "news"]);
    advice.after_failure(&follower, &["sync", "news"], &[]);
    advice.after_failure(&follower, &["delete", "news"], &[]);

    let link = author.link("news");
    author.stop();
    follower.ok(&["follow", &link, "--name", "news"]);
    let warning = text(&follower.run(&["read", "news", "--timeout", "0.2"], "").stderr);
    author.start();
    follower.connect(&author);
    advice.run(&follower, &warning, &[]);
    let key = follower.file("key", author.ok(&["key", "export", "news"]));
    advice.after_failure(&follower, &["append", "news", "text"], &[("NAME", "mine"), ("KEY_FILE", &key)]);
}

fn quotas(advice: &Followed) {
    let (author, follower) = pair(&["--quota", "2500"]);
    advice.after_failure(&follower, &["sync", "news"], &[("SIZE", "1MB"), ("N", "1")]);
    follower.ok(&["sync", "news"]);

    let small = Daemon::with(&["--listen", TCP, "--store-quota", "2500"]);
    small.ok(&["follow", &author.link("news"), "--name", "news"]);
    let refusal = small.fails(&["sync", "news"]);
    assert_has(&refusal, "raise store-quota");
    advice.run(&small, &refusal, &[]);
}

fn cleared_entries(advice: &Followed) {
    let (mut author, follower) = pair(&[]);
    follower.sync_to("news", 5);
    advice.after_success(&follower, &["clear", "news", "--count", "2"], &[]);
    author.stop();
    advice.after_failure(&follower, &["read", "news"], &[]);

    let said = follower.file("said", "");
    let _reader = Running::start(
        follower.command(&["read", "news", "--live"]).stderr(std::fs::File::create(&said).unwrap()),
    );
    let warning = || std::fs::read_to_string(&said).unwrap();
    eventually("a warning", || warning().ends_with('\n'));
    let live = Running::start(&mut shell_command(&follower, commands_in(&warning())[0], &[]));
    assert!(live.line().starts_with("4x"));
    advice.record(&warning());
}

fn an_own_feed(advice: &Followed) {
    let (author, follower) = (Daemon::new(), Daemon::new());
    let (_, link) = author.create("news");
    author.append("news", numbered("entry", 0..3));
    assert_has(&author.fails(&["clear", "news", "--count", "1"]), "try again");
    follower.ok(&["follow", &link, "--name", "news"]);
    follower.sync_to("news", 3);
    advice.after_failure(&author, &["unfollow", "news"], &[("N", "1")]);
    author.create("draft");
    advice.after_success(&author, &["delete", "draft", "--force"], &[]);
}

fn an_imported_key(advice: &Followed) {
    let (author, follower) = pair(&[]);
    follower.sync_to("news", 5);
    let key = author.file("key", author.ok(&["key", "export", "news"]));
    advice.after_success(&Daemon::new(), &["key", "import", &key], &[]);

    let (device, stranger) = (Daemon::new(), Daemon::new());
    device.ok(&["key", "import", &key]);
    stranger.ok(&["follow", &device.link("news")]);
    advice.after_success(&device, &["sync", "news"], &[]);
    let refusal = device.fails(&["append", "news", "text"]);
    device.connect(&follower);
    advice.run(&device, &refusal, &[]);
    assert_eq!(device.ok(&["append", "news", "text"]), "length 6\n");
}

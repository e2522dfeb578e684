//! Advice on forks: that of `forks show`, for each part that a node can have in one, and the pointers to it.

use serde_json::Value;

use super::{
    Followed,
    identities::{invite, manager},
    shell,
};
use crate::harness::*;

pub const SCENES: &[fn(&Followed)] = &[a_plain_feed, an_own_member, another_device, a_group_member, a_roster];

fn await_fork(node: &Daemon, feed: &str) -> Value {
    eventually("the located fork", || {
        text(&node.run(&["forks", "show", feed, "--json"], "").stdout).contains("\"located\":true")
    });
    node.json(&["forks", "show", feed])
}

/// Runs the steps of the node's account of a fork, and gives the first three words of each.
#[track_caller]
fn take_steps(node: &Daemon, feed: &str, blanks: &[(&str, &str)]) -> Vec<String> {
    let fork = await_fork(node, feed);
    let shown = node.ok(&["forks", "show", feed]);
    let commands = fork["advice"].as_array().unwrap().iter().filter_map(|step| step["commands"].as_array());
    let take = |command: &Value| {
        let command = string(command);
        assert_has(&shown, &command);
        success(shell(node, &command, blanks));
        command.split(' ').skip(1).take_while(|word| word.len() < 12).take(2).collect::<Vec<_>>().join(" ")
    };
    commands.flatten().map(take).collect()
}

/// Forks `feed` at its next entry. `author` writes one branch, and meets a twin that has written the other.
fn fork(author: &Daemon, feed: &str, bundled: &str, write: impl Fn(&Daemon, &str)) -> Daemon {
    let twin = Daemon::new();
    success(twin.run(&["import", "-"], author.run(&["export", bundled], "").stdout));
    success(twin.run(&["key", "import", "-"], author.ok(&["key", "export", feed])));
    twin.ok(&["unlock", feed, "--force"]);
    write(author, "ours");
    write(&twin, "theirs");
    author.connect(&twin);
    await_fork(author, feed);
    twin
}

fn fork_by_appending(author: &Daemon, feed: &str, bundled: &str) -> Daemon {
    fork(author, feed, bundled, |node, text| node.append(feed, text))
}

fn a_plain_feed(advice: &Followed) {
    for options in [&[][..], &["--private"]] {
        let (author, follower) = (Daemon::new(), Daemon::new());
        let feed = string(&author.json(&[&["create", "news"], options].concat())["id"]);
        follower.ok(&["follow", &author.link("news"), "--name", "news"]);
        let _twin = fork(&author, &feed, &feed, |node, side| {
            success(node.run(&["attach", &feed, "-", "--text", &side.repeat(30)], side));
        });
        assert_eq!(take_steps(&follower, &feed, &[]), ["forks export", "verify fork.json"]);
        eventually("the entry", || author.ok(&["forks", "show", "news"]).contains("oursours"));
        advice.after_success(&author, &["forks", "show", "news"], &[]);
        advice.after_success(&author, &["status"], &[]);
        advice.after_success(&author, &["get", "news", "0"], &[]);
        advice.after_success(&author, &["prove", "news", "--entry", "0"], &[]);
        advice.after_failure(&author, &["append", "news", "text"], &[]);
        let stranger = Daemon::new();
        let imported = stranger.run(&["import", "-"], author.run(&["export", "news"], "").stdout);
        advice.run(&stranger, &failure(imported), &[]);

        assert_eq!(take_steps(&author, &feed, &[])[..3], ["identity create", "identity continue", "link me"]);
        author.ok(&["append", "me", "text"]);
        assert_eq!(take_steps(&author, &feed, &[])[0], "read me");
    }
}

fn an_own_member(_: &Followed) {
    for (create, append) in
        [(&["create", "laptop", "--identity", "me"][..], "me"), (&["group", "create", "club"], "club")]
    {
        let (node, _) = manager();
        node.ok(create);
        node.append(append, "first");
        let feed = string(&node.json(&["identity", "show", append])["feeds"][0]["id"]);
        let _twin = fork_by_appending(&node, &feed, append);
        assert_eq!(take_steps(&node, &feed, &[])[0], "identity continue");
        node.ok(&["append", append, "text"]);
    }
}

fn another_device(_: &Followed) {
    let ((laptop, _), phone) = (manager(), Daemon::new());
    phone.ok(&["join", &invite(&laptop, "identity", "me"), "--name", "phone"]);
    let feed = string(&phone.json(&["status", "phone"])["id"]);
    let _twin = fork_by_appending(&phone, &feed, &feed);
    assert_eq!(take_steps(&phone, &feed, &[]), ["forks export", "verify fork.json"]);
    assert_eq!(take_steps(&laptop, &feed, &[])[..2], ["identity revoke", "identity invite"]);
    eventually("the pin", || phone.json(&["forks", "show", &feed])["settled"] == true);
    let steps = take_steps(&phone, &feed, &[("INVITE", &invite(&laptop, "identity", "me"))]);
    assert_eq!(steps[1], "join INVITE");
}

fn a_group_member(_: &Followed) {
    let (ann, bob) = (Daemon::new(), Daemon::new());
    let group = string(&ann.json(&["group", "create", "club"])["id"]);
    bob.ok(&["join", &invite(&ann, "group", "club"), "--name", "club", "--label", "Bob"]);
    bob.append("club", "first");
    let feed = string(&bob.json(&["status", "club/Bob"])["id"]);
    let _twin = fork_by_appending(&bob, &feed, &group);
    assert_eq!(take_steps(&ann, &feed, &[])[..2], ["group remove", "group invite"]);
    eventually("the pin", || bob.json(&["forks", "show", &feed])["settled"] == true);
    assert_eq!(take_steps(&bob, &feed, &[("INVITE", &invite(&ann, "group", "club"))])[1], "join INVITE");
    bob.ok(&["append", "club/Bob", "text"]);
}

fn a_roster(advice: &Followed) {
    for (kind, name) in [("identity", "me"), ("group", "club")] {
        let (node, _) = manager();
        node.ok(&["group", "create", "club"]);
        let status = node.json(&[kind, "show", name]);
        let (id, roster) = (string(&status["id"]), string(&status["roster"]));
        let twin = fork(&node, &roster, &id, |manager, side| {
            Daemon::new().ok(&["join", &invite(manager, kind, &id), "--name", side]);
        });
        advice.after_failure(&node, &["sync", name], &[]);
        assert_eq!(node.json(&["forks", "show", name])["feed"], roster);
        assert_eq!(take_steps(&node, &roster, &[])[0], format!("{kind} recover"));
        assert_eq!(node.json(&["forks", "show", &roster])["settled"], true);
        drop(twin);
    }
}

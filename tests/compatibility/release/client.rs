//! A released command line against today's daemon, and the other way round.

use super::{Build::*, *};

fn driven_by_the_release(mut daemon: Daemon) -> Daemon {
    daemon.client = Released.binary();
    daemon
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn every_command_that_needs_a_daemon_works() {
    let [author, follower] = [(); 2].map(|()| driven_by_the_release(Today.daemon()));
    let (feed, link) = author.create("news");
    let events = Running::start(&mut follower.command(&["events", "--json"]));
    author.append("news", numbered("entry", 0..20));
    follower.ok(&["follow", &link, "--name", "news", "--quota", "1MiB"]);
    assert_eq!(follower.json(&["sync", "news"])["held"], 20);
    let live = Running::start(&mut follower.command(&["read", "news", "--from", "20", "--live"]));
    author.ok(&["append", "news", "entry 20"]);
    assert_eq!(live.line(), "entry 20");
    eventually("an event", || {
        author.ok(&["append", "news", "--file", &author.file("entry", "whole")]);
        events.try_line(std::time::Duration::from_millis(200)).is_some_and(|line| line.contains(&feed))
    });

    author.ok(&["sync", "news", "--replicas", "1"]);
    assert_has(&author.ok(&["status"]), &follower.id);
    assert_has(&author.ok(&["feeds"]), "news");
    assert_eq!(author.json(&["clear", "news", "--count", "5"])["cleared"], 5);
    success(author.run(&["verify", "-"], author.ok(&["prove", "news", "--entry", "7"])));
    success(author.run(&["import", "-"], follower.run(&["export"], "").stdout));
    assert_eq!(author.ok(&["read", "news", "--count", "21"]), numbered("entry", 0..21));
    for command in ["check", "compact"] {
        author.ok(&[command]);
    }
    for command in ["disconnect", "block", "unblock"] {
        follower.ok(&[command, &author.id]);
    }
    follower.connect(&author);
    follower.ok(&["unfollow", "news", "--purge"]);
    assert_has(&follower.fails(&["read", "news"]), "no feed here has the name");

    success(follower.run(&["key", "import", "-"], author.ok(&["key", "export", "news"])));
    follower.ok(&["unlock", "news", "--force"]);
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn it_shows_a_fork_and_a_recovery() {
    let (feed, followers) = Today.split_with(Today);
    let [left, right] = followers.map(driven_by_the_release);
    left.connect(&right);
    await_located(&left);
    eventually("both entries", || left.ok(&["forks", "show", &feed]).contains("entry 10: \"right 10\""));
    success(left.run(&["verify", "-"], left.ok(&["forks", "export", &feed])));

    let elsewhere = Today.daemon();
    elsewhere.create("mine");
    success(left.run(&["key", "import", "-"], elsewhere.ok(&["key", "export", "mine"])));
    assert_has(&left.ok(&["status"]), "its key was imported");
    assert_has(&left.fails(&["append", "mine", "too early"]), "tine unlock ");
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn todays_client_never_lets_a_released_daemon_ignore_a_condition() {
    let mut daemon = Released.daemon();
    daemon.client = Today.binary();
    daemon.create("news");
    daemon.append("news", "one\n");
    let log = daemon.file("log", "two\n");
    for command in
        [&["append", "news", "two", "--at", "0"][..], &["append", "news", "--follow", &log], &["backup", "-"]]
    {
        assert_has(&daemon.fails(command), "older release");
    }
    assert_eq!(daemon.ok(&["read", "news"]), "one\n");
}

//! Appending exactly once: at a length, from a pipe, and from a log that grows.

use std::{fs, io::Write};

use serde_json::json;

use crate::{api::curl::curl, harness::*};

fn await_length(daemon: &Daemon, feed: &str, length: u64) {
    eventually("the length", || daemon.feed(feed)["length"].as_u64().unwrap() >= length);
}

#[test]
fn of_racing_appends_at_one_length_exactly_one_wins() {
    let daemon = Daemon::new();
    daemon.create("ledger");
    let outputs: Vec<_> = std::thread::scope(|scope| {
        let race = || daemon.run(&["append", "ledger", "--lines", "-", "--at", "0"], "one\ntwo\n");
        let racers: Vec<_> = (0..8).map(|_| scope.spawn(race)).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    let (winners, losers): (Vec<_>, Vec<_>) = outputs.into_iter().partition(|output| output.status.success());
    assert_eq!(winners.len(), 1);
    for loser in losers {
        assert_has(&failure(loser), "feed \"ledger\" has length 2, not 0");
    }
    let (status, body) = curl(&daemon, "/v1/feeds/ledger/entries?at=3", &["-d", "three"]);
    let error = &body[0]["error"];
    assert_eq!((status, &error["code"], &error["length"]), (409, &json!("other_length"), &json!(2)));
    assert_eq!(daemon.ok(&["append", "ledger", "three", "--at", "2"]), "length 3\n");
}

#[test]
fn two_pipes_of_equal_lines_outlive_kills_and_each_line_goes_in_once() {
    const COUNT: u64 = 4000;
    let mut daemon = Daemon::new();
    let (feed, _) = daemon.create("log");
    let mut pipes = [(); 2].map(|()| Running::start(&mut daemon.command(&["append", "log", "--lines", "-"])));
    let mut write = |range: std::ops::Range<u64>| {
        for index in range {
            for pipe in &mut pipes {
                writeln!(pipe.child.stdin.as_ref().unwrap(), "line {index}").unwrap();
            }
        }
    };
    write(0..1);
    await_length(&daemon, &feed, 2);
    for round in 0..8 {
        let (start, end) = ((round * COUNT / 8).max(1), (round + 1) * COUNT / 8);
        write(start..end);
        // The first of these lines are being committed now, so the kill often hides an answer.
        if round % 4 == 3 {
            daemon.stop()
        } else {
            daemon.kill()
        }
        daemon.start();
        await_length(&daemon, &feed, 2 * end);
    }
    for pipe in &mut pipes {
        drop(pipe.child.stdin.take());
        assert!(pipe.child.wait().unwrap().success());
    }
    let mut next = [0, 0];
    for line in daemon.ok(&["read", "log"]).lines() {
        let which = next.iter().position(|index| line == format!("line {index}"));
        next[which.unwrap_or_else(|| panic!("{line} is out of turn, after {next:?}"))] += 1;
    }
    assert_eq!(next, [COUNT; 2]);
}

#[test]
fn an_append_whose_answer_was_lost_is_not_made_again() {
    let daemon = Daemon::new();
    daemon.create("log");
    let route = "/v1/feeds/log/entries?bookmark=writer&bookmark_to=1";
    assert_eq!(curl(&daemon, route, &["-d", "once"]).0, 200);
    daemon.ok(&["append", "log", "another writer's"]);
    assert_eq!(curl(&daemon, route, &["-d", "once"]).1[0]["error"]["code"], "bookmark_moved");
    let bookmarks = curl(&daemon, "/v1/feeds/log/bookmarks", &[]).1;
    assert_eq!(bookmarks[0]["bookmarks"], json!({ "writer": { "value": "1", "length": 1 } }));
}

#[test]
fn a_pipe_gives_up_on_a_daemon_that_stays_away_and_says_how_far_it_got() {
    let mut daemon = Daemon::new();
    let (feed, _) = daemon.create("log");
    let mut command = daemon.command(&["append", "log", "--lines", "-", "--timeout", "1"]);
    let mut pipe = Running::start(command.stderr(std::process::Stdio::piped()));
    writeln!(pipe.child.stdin.as_ref().unwrap(), "one").unwrap();
    await_length(&daemon, &feed, 1);
    daemon.stop();
    writeln!(pipe.child.stdin.as_ref().unwrap(), "two").unwrap();
    let said = std::io::read_to_string(pipe.child.stderr.take().unwrap()).unwrap();
    assert_has(&said, "1 line of stdin went in");
    assert_eq!(pipe.child.wait().unwrap().code(), Some(1));
}

#[test]
fn a_log_is_shipped_once_through_rotations_and_kills_of_both_ends() {
    let mut daemon = Daemon::new();
    let (feed, _) = daemon.create("log");
    let path = daemon.file("app.log", "");
    let follow = |daemon: &Daemon| Running::start(&mut daemon.command(&["append", "log", "--follow", &path]));
    // A second command on the same log must do no harm.
    let mut shippers = [follow(&daemon), follow(&daemon)];
    for round in 0..6 {
        let start = 300 * round;
        add_to(&path, numbered("line", start..start + 100));
        await_length(&daemon, &feed, start + 100);
        if round % 3 == 0 {
            for shipper in &mut shippers {
                shipper.child.kill().unwrap();
            }
        } else if round % 3 == 1 {
            daemon.kill();
        }
        add_to(&path, numbered("line", start + 100..start + 200));
        let rotated = format!("{path}-2026010{round}");
        if round % 2 == 0 {
            fs::rename(&path, rotated).unwrap();
        } else {
            fs::copy(&path, rotated).unwrap();
            fs::write(&path, "").unwrap();
        }
        add_to(&path, numbered("line", start + 200..start + 300));
        if round % 3 == 0 {
            shippers = [follow(&daemon), follow(&daemon)];
        } else if round % 3 == 1 {
            daemon.start();
        }
        await_length(&daemon, &feed, start + 300);
    }
    assert_eq!(daemon.ok(&["read", "log"]), numbered("line", 0..1800));
}

#[test]
fn a_shipper_waits_for_its_daemon_and_its_directory_and_says_what_it_could_not_read() {
    let mut daemon = Daemon::new();
    let (feed, _) = daemon.create("log");
    daemon.stop();
    let (path, said) = (daemon.directory.path().join("logs/app.log"), daemon.file("said", ""));
    let has_said = |text: &str| eventually(text, || fs::read_to_string(&said).unwrap().contains(text));
    let mut command = daemon.command(&["append", "log", "--follow", path.to_str().unwrap()]);
    let _shipper = Running::start(command.stderr(fs::File::create(&said).unwrap()));
    has_said("waiting: no daemon");
    daemon.start();
    has_said("to appear");
    fs::create_dir(path.parent().unwrap()).unwrap();
    fs::write(&path, "one\n").unwrap();
    await_length(&daemon, &feed, 1);

    fs::write(path.with_extension("log.1.gz"), "unreadable").unwrap();
    fs::write(&path, "two\n").unwrap();
    has_said("no copy of it can be read");
    has_said("app.log.1.gz was compressed");
    await_length(&daemon, &feed, 2);
}

#[test]
fn a_restored_node_ships_only_the_lines_that_its_peers_did_not_hand_back() {
    // The backup is from before the log was first followed, or after. The file that it knew may be gone.
    for (has_bookmark, is_file_gone) in [(true, false), (true, true), (false, false)] {
        let (mut server, mirror) = (Daemon::new(), Daemon::new());
        let (feed, link) = server.create("log");
        mirror.ok(&["follow", &link]);
        let (path, backup) = (server.file("app.log", "tick\n".repeat(3)), server.file("backup", ""));
        let follow = |node: &Daemon| Running::start(&mut node.command(&["append", "log", "--follow", &path]));
        server.ok(&["backup", &backup]);
        let shipper = follow(&server);
        mirror.sync_to(&feed, 3);
        if has_bookmark {
            server.ok(&["backup", &backup]);
        }
        if is_file_gone {
            fs::remove_file(&path).unwrap();
        }
        add_to(&path, "tock\ntick\n");
        mirror.sync_to(&feed, 5);
        drop(shipper);
        server.kill();
        fs::remove_dir_all(&server.home).unwrap();
        add_to(&path, "tick\nend\n");

        server.ok(&["restore", &backup]);
        server.start();
        let _shipper = follow(&server);
        server.connect(&mirror);
        eventually("the last line", || mirror.ok(&["read", &feed]).ends_with("end\n"));
        assert_eq!(mirror.ok(&["read", &feed]), "tick\ntick\ntick\ntock\ntick\ntick\nend\n");
    }
}

#[test]
fn a_log_that_comes_back_after_a_restore_and_in_pieces_is_not_shipped_again() {
    for has_bookmark in [true, false] {
        let (mut server, mirror) = (Daemon::new(), Daemon::new());
        let (feed, link) = server.create("log");
        mirror.ok(&["follow", &link]);
        let path = server.file("app.log", numbered("line", 0..10));
        let [backup, said] = ["backup", "said"].map(|name| server.file(name, ""));
        let follow = |node: &Daemon| {
            let mut command = node.command(&["append", "log", "--follow", &path]);
            Running::start(command.stderr(fs::File::create(&said).unwrap()))
        };
        let await_note = |note| eventually(note, || fs::read_to_string(&said).unwrap().contains(note));
        let put_back = |lines| fs::rename(mirror.file("copy", numbered("line", 0..lines)), &path).unwrap();
        server.ok(&["backup", &backup]);
        let mut shipper = follow(&server);
        mirror.sync_to(&feed, 10);
        if has_bookmark {
            server.ok(&["backup", &backup]);
        }
        add_to(&path, numbered("line", 10..20));
        mirror.sync_to(&feed, 20);
        drop(shipper);
        server.kill();
        fs::remove_dir_all(&server.home).unwrap();
        fs::remove_file(&path).unwrap();

        server.ok(&["restore", &backup]);
        server.start();
        server.connect(&mirror);
        server.sync_to(&feed, 20);
        shipper = follow(&server);
        await_note("to appear");
        if !has_bookmark {
            fs::write(format!("{path}.1"), "rotated before the log was first followed\n").unwrap();
        } else {
            put_back(13);
            await_note("skipping 3 lines");
            drop(shipper);
            shipper = follow(&server);
            await_note("skipping 3 lines");
        }
        put_back(22);
        eventually("the last line", || mirror.ok(&["read", &feed]).ends_with("line 21\n"));
        assert_eq!(mirror.ok(&["read", &feed]), numbered("line", 0..22));
        drop(shipper);
    }
}

#[test]
fn a_shipper_with_a_quiet_log_notices_a_restore_and_warns_if_its_place_is_lost() {
    let mut server = Daemon::new();
    let (feed, _) = server.create("log");
    let [backup, said] = ["backup", "said"].map(|name| server.file(name, ""));
    server.ok(&["backup", &backup]);
    let mut follow = server.command(&["append", "log", "--follow", &server.file("app.log", "one\ntwo\n")]);
    let _shipper = Running::start(follow.stderr(fs::File::create(&said).unwrap()));
    await_length(&server, &feed, 2);
    server.kill();
    fs::remove_dir_all(&server.home).unwrap();

    server.ok(&["restore", &backup]);
    server.start();
    server.ok(&["unlock", "log", "--force"]);
    await_length(&server, &feed, 2);
    assert_eq!(server.ok(&["read", "log"]), "one\ntwo\n");
    assert_has(&fs::read_to_string(&said).unwrap(), "lines in rotated files may be missing");
}

#[test]
fn a_restore_from_before_the_first_line_warns_if_the_log_has_been_rotated() {
    let (mut server, mirror) = (Daemon::new(), Daemon::new());
    let (feed, link) = server.create("log");
    mirror.ok(&["follow", &link]);
    let [backup, said] = ["backup", "said"].map(|name| server.file(name, ""));
    server.ok(&["backup", &backup]);
    server.append("log", "rotated\nshipped");
    mirror.sync_to(&feed, 2);
    server.kill();
    fs::remove_dir_all(&server.home).unwrap();

    server.ok(&["restore", &backup]);
    server.start();
    server.connect(&mirror);
    server.sync_to(&feed, 2);
    let mut follow =
        server.command(&["append", "log", "--follow", &server.file("app.log", "shipped\nnew\n")]);
    let _shipper = Running::start(follow.stderr(fs::File::create(&said).unwrap()));
    mirror.sync_to(&feed, 3);
    assert_eq!(mirror.ok(&["read", &feed]), "rotated\nshipped\nnew\n");
    assert_has(&fs::read_to_string(&said).unwrap(), "lines may be missing");
}

#[test]
fn a_change_of_key_after_a_restore_ships_no_line_again() {
    for (kind, has_bookmark) in [("identity", true), ("identity", false), ("group", true)] {
        let (mut server, mirror) = (Daemon::new(), Daemon::new());
        server.ok(&[kind, "create", "log", "--json"]);
        if kind == "identity" {
            server.ok(&["create", "first", "--identity", "log"]);
        }
        mirror.ok(&["follow", server.ok(&["link", "log"]).trim()]);
        let (path, backup) = (server.file("app.log", "one\n"), server.file("backup", ""));
        let follow = |node: &Daemon| Running::start(&mut node.command(&["append", "log", "--follow", &path]));
        let await_last = |node: &Daemon, line: &str| {
            eventually("the last line", || node.ok(&["read", "log"]).ends_with(line));
            node.ok(&["sync", "log", "--replicas", "1"]);
        };
        server.ok(&["backup", &backup]);
        let shipper = follow(&server);
        await_last(&server, "one\n");
        if has_bookmark {
            server.ok(&["backup", &backup]);
        }
        add_to(&path, "two\n");
        await_last(&server, "two\n");
        drop(shipper);
        server.kill();
        fs::remove_dir_all(&server.home).unwrap();

        server.ok(&["restore", &backup]);
        server.start();
        server.connect(&mirror);
        await_last(&server, "two\n");
        let feed = server.json(&[kind, "show", "log"])["feeds"][0]["id"].as_str().unwrap().to_owned();
        eventually("the recovery", || {
            server.run(&["identity", "continue", "log", &feed, "--name", "next"], "").status.success()
        });
        add_to(&path, "three\n");
        let _shipper = follow(&server);
        await_last(&server, "three\n");
        assert_eq!(server.ok(&["read", "log"]), "one\ntwo\nthree\n", "{kind}");
    }
}

#[test]
fn lines_in_a_feed_that_a_restore_has_lost_are_not_shipped_again() {
    let (mut server, mirror) = (Daemon::new(), Daemon::new());
    server.ok(&["identity", "create", "log"]);
    server.ok(&["create", "first", "--identity", "log"]);
    mirror.ok(&["follow", &server.link("log")]);
    let (path, backup) = (server.file("app.log", ""), server.file("backup", ""));
    let ship = |node: &Daemon, line: &str| {
        add_to(&path, line);
        let _shipper = Running::start(&mut node.command(&["append", "log", "--follow", &path]));
        eventually("the line", || node.ok(&["read", "log"]).ends_with(line));
        node.ok(&["sync", "log", "--replicas", "1"]);
    };
    ship(&server, "one\n");
    server.ok(&["backup", &backup]);
    server.ok(&["identity", "continue", "log", "first", "--name", "lost"]);
    ship(&server, "two\n");
    server.kill();
    fs::remove_dir_all(&server.home).unwrap();

    server.ok(&["restore", &backup]);
    server.start();
    server.connect(&mirror);
    eventually("the lost feed", || server.ok(&["read", "log"]).ends_with("two\n"));
    eventually("the recovery", || {
        server.run(&["identity", "continue", "log", "first", "--name", "next"], "").status.success()
    });
    ship(&server, "three\n");
    assert_eq!(server.ok(&["read", "log"]), "one\ntwo\nthree\n");
}

//! `backup`, `restore`, and `check` with no daemon.

use std::{fs, io::Write, os::unix::fs::PermissionsExt};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::{forks::detection::split, harness::*};

fn stored_state(daemon: &Daemon) -> Value {
    let mut feeds = daemon.json(&["feeds", "--all"]);
    for feed in feeds.as_array_mut().unwrap() {
        for changing in ["peers", "state", "recovery", "takes_appends"] {
            feed[changing].take();
        }
    }
    feeds
}

#[test]
fn a_restored_node_has_all_that_the_original_had_and_recovers_before_it_signs() {
    let (forked, [mut node, other]) = split([13, 21], ["full"; 2]);
    node.configure("cosign = true\nfeed-quota = \"1GiB\"");
    node.restart();
    node.connect(&other);
    eventually("the located fork", || node.json(&["forks"])[0]["located"] == true);
    let (own, link) = node.create("own");
    node.append("own", numbered("own", 0..50));
    other.ok(&["follow", &link]);
    node.ok(&["sync", "own", "--replicas", "1", "--timeout", "60"]);
    let private = string(&other.json(&["create", "diary", "--private"])["link"]);
    other.append("diary", numbered("secret", 0..20));
    node.ok(&["follow", &private, "--name", "diary", "--tail", "5", "--quota", "1MiB"]);
    node.sync_to("diary", 20);
    node.ok(&["follow", &forked, "--witness", &other.id]);
    let stranger = Daemon::new().id.clone();
    node.ok(&["block", &stranger]);
    eventually("its cosignature", || node.json(&["status", "diary"])["cosignatures"][0].is_object());

    let backup = node.file("backup", "");
    assert_has(&node.ok(&["backup", &backup]), "3 feeds");
    assert_eq!(fs::metadata(&backup).unwrap().permissions().mode() & 0o777, 0o600);
    let (before, proof) = (stored_state(&node), node.ok(&["forks", "export", &forked]));
    let pid = other.pid();
    kill_process(pid, Signal::STOP).unwrap();
    node.kill();

    let mut heir = Daemon::unstarted(&["--listen", TCP]);
    assert_eq!(heir.json(&["restore", &backup])["peer_id"], node.id);
    assert_has(&heir.ok(&["check"]), "all sound");
    heir.start();
    let (after, status) = (stored_state(&heir), heir.json(&["status"]));
    let refusal = heir.fails(&["append", "own", "too soon"]);
    kill_process(pid, Signal::CONT).unwrap();
    assert_eq!((&heir.id, after, heir.ok(&["forks", "export", &forked])), (&node.id, before, proof));
    assert_eq!(status["blocked"][0], stranger);
    assert_has(&string(&status["cosign_error"]), "new id");
    assert_has(&refusal, &other.id);
    assert_eq!(heir.ok(&["read", "diary", "--tail", "1"]), "secret 19\n");
    heir.await_state(&own, "ok");
    assert_eq!(heir.ok(&["append", "own", "again"]), "length 51\n");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "measures a process as only Linux can")]
fn a_backup_that_is_made_during_appends_is_consistent_and_takes_little_memory() {
    let node = Daemon::new();
    let (feed, _) = node.create("log");
    node.append("log", lines_of(60_000, 2500));
    let mut pipe = Running::start(&mut node.command(&["append", "log", "--lines", "-"]));
    let mut input = pipe.child.stdin.take().unwrap();
    let writer = std::thread::spawn(move || (0..300_000).try_for_each(|index| writeln!(input, "{index}")));
    eventually("appends", || node.feed(&feed)["length"] != 2500);
    let (backup, before) = (node.file("backup", ""), node.memory("VmHWM"));
    let made = node.json(&["backup", &backup]);
    assert!(node.memory("VmHWM") < before + 40);
    drop(pipe);
    _ = writer.join().unwrap();

    let heir = Daemon::unstarted(&[]);
    let (output, megabytes) = with_peak_memory(&heir, &["restore", &backup]);
    assert!(output.status.success() && megabytes < 80, "{megabytes} MB");
    assert_eq!(heir.json(&["check"])["entries"], made["entries"]);
}

#[test]
fn a_cut_or_altered_backup_is_refused_and_leaves_nothing() {
    let node = Daemon::new();
    node.create("log");
    node.append("log", lines_of(500, 200));
    let whole = node.run(&["backup", "-"], "").stdout;
    let mut heir = Daemon::unstarted(&[]);
    heir.home = heir.directory.path().join("new/home");
    for at in (0..whole.len()).step_by(whole.len() / 12).chain([whole.len() - 1]) {
        let mut altered = whole.clone();
        altered[at] ^= 4;
        for bad in [&whole[..at], &altered] {
            assert_has(&failure(heir.run(&["restore", "-"], bad)), "nothing was restored");
            assert_eq!(fs::read_dir(heir.directory.path()).unwrap().count(), 0, "at byte {at}");
        }
    }
    assert_has(&failure(heir.run(&["restore", "-"], [&whole[..], b"\n"].concat())), "damaged");
    assert_has(
        &failure(heir.run(&["restore", "-"], node.run(&["export"], "").stdout)),
        "a bundle, not a backup",
    );
    assert_has(&failure(node.run(&["import", "-"], &whole)), "a backup, not a bundle");
    success(heir.run(&["restore", "-"], &whole));
}

#[test]
fn nothing_is_overwritten_and_an_interrupted_restore_is_no_home() {
    let mut node = Daemon::new();
    node.create("log");
    let whole = node.run(&["backup", "-"], "").stdout;
    assert_has(&node.fails(&["backup", &node.file("notes", "mine")]), "only a backup is replaced");
    assert_has(&failure(node.run(&["restore", "-"], &whole)), "never overwrites");
    node.stop();
    assert_has(&failure(node.run(&["restore", "-"], &whole)), "never overwrites");

    let heir = Daemon::unstarted(&[]);
    assert_has(&heir.fails(&["check"]), "not a home");
    for signal in [Signal::INT, Signal::KILL] {
        assert!(!heir.home.exists());
        let mut restore = Running::start(&mut heir.command(&["restore", "-"]));
        let mut input = restore.child.stdin.take().unwrap();
        input.write_all(&whole[..whole.len() - 20]).unwrap();
        eventually("the draft", || heir.home.join("restoring/node.key").exists());
        kill_process(Pid::from_child(&restore.child), signal).unwrap();
        assert!(!restore.child.wait().unwrap().success());
    }
    assert_has(&heir.fails(&["run", "--listen", TCP]), "cut short");
    success(heir.run(&["restore", "-"], &whole));
}

#[test]
fn a_check_with_no_daemon_finds_damage_and_starts_no_recovery() {
    let mut node = Daemon::new();
    node.create("log");
    node.append("log", lines_of(5000, 20) + "a needle\n");
    node.stop();
    assert_eq!(node.ok(&["check"]), "checked 21 entries in 1 feed: all sound\n");
    node.start();
    assert_eq!(node.ok(&["append", "log", "more"]), "length 22\n");
    node.stop();

    let path = node.home.join("store.redb");
    let mut bytes = fs::read(&path).unwrap();
    for at in memchr::memmem::find_iter(&bytes, b"a needle").collect::<Vec<_>>() {
        bytes[at] ^= 1;
    }
    fs::write(&path, bytes).unwrap();
    assert_has(&node.fails(&["check"]), "damaged");
    assert_has(&node.fails(&["check", "--repair"]), "tine run");
    node.start();
    assert_has(&text(&node.run(&["backup", &node.file("backup", "")], "").stderr), "1 damaged row");
}

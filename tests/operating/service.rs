//! The daemon as a service: reading its options again, its limits, and moving its home.

use std::{fs, process::Command};

use rustix::process::{Signal, kill_process};

use crate::harness::*;

fn reload(daemon: &Daemon, config: &str, logged: &str) {
    let before = daemon.log().len();
    daemon.configure(config);
    kill_process(daemon.pid(), Signal::HUP).unwrap();
    eventually(logged, || daemon.log()[before..].contains(logged));
}

#[test]
fn a_hangup_applies_new_quotas_and_peers_and_names_what_needs_a_restart() {
    let (mut author, mirror) = (Daemon::new(), Daemon::new());
    let (feed, _) = author.create("news");
    author.append("news", lines_of(1000, 100));
    mirror.ok(&["follow", &feed]);
    let peer = format!("peer = [\"{}\"]\n", author.address);
    reload(&mirror, &format!("{peer}store-quota = \"20KiB\"\nmdns = false\n"), "these need a restart: mdns");
    eventually("the quota in the log", || {
        mirror.log().contains("the store has reached its quota of 20480 bytes")
    });
    assert!(mirror.feed(&feed)["held"].as_u64().unwrap() <= 20);

    reload(&mirror, "store-quota = = 1", "keeping the old options");
    assert!(mirror.feed(&feed)["paused"].is_string());
    reload(&mirror, &peer, "read the options again");
    eventually("all entries", || mirror.feed(&feed)["held"] == 100);
    assert_eq!(mirror.log().matches("reached its quota").count(), 1);

    // A peer that is kept can be disconnected from even while it is away.
    author.stop();
    eventually("the peer to go", || mirror.json(&["status"])["peers"] == serde_json::json!([]));
    reload(&mirror, "", "read the options again");
    mirror.fails(&["disconnect", &author.id]);
}

#[test]
fn a_hangup_runs_a_new_command_for_the_forks_that_were_not_reported() {
    let (author, daemon) = (Daemon::new(), Daemon::new());
    let (feed, _) = author.create("news");
    for (device, story) in [(author.double(&feed), "one"), (author, "other")] {
        device.append(&feed, story);
        daemon.run(&["import", "-"], device.run(&["export"], "").stdout);
    }
    let proof = daemon.file("proof", "");
    reload(&daemon, "on-fork = 'false'", "the command for forks failed");
    reload(&daemon, &format!("on-fork = 'cat > {proof}'"), "read the options again");
    eventually("the proof", || fs::read_to_string(&proof).unwrap().contains(&feed));
}

#[test]
fn the_daemon_takes_all_the_descriptors_that_it_may_and_says_when_they_run_out() {
    let mut daemon = Daemon::unstarted(&["--listen", TCP]);
    let limits = "ulimit -S -n 64 && ulimit -H -n 200 && exec \"$0\" \"$@\"";
    daemon.start_by(Command::new("sh").args(["-c", limits, TINE]));
    let connect = |_| std::os::unix::net::UnixStream::connect(daemon.home.join("admin.sock")).unwrap();
    let mut clients: Vec<_> = (0..100).map(connect).collect();
    daemon.ok(&["status"]);
    clients.extend((0..100).map(connect));
    eventually("the log", || daemon.log().contains("out of file descriptors: all 200 are in use"));
    drop(clients);
    daemon.ok(&["status"]);
}

#[test]
fn a_moved_node_appends_and_cosigns_at_once_and_its_old_home_never_runs() {
    let mut daemon = Daemon::with(&["--listen", TCP, "--cosign"]);
    let (feed, _) = daemon.create("news");
    daemon.append("news", numbered("entry", 0..3000));
    daemon.configure("max-peers = 7");
    fs::create_dir(daemon.home.join("hooks")).unwrap();
    let scripts = ["lock.sh", "hooks/seal"];
    scripts.iter().for_each(|name| fs::write(daemon.home.join(name), "").unwrap());
    let (old, id, new) = (daemon.home.clone(), daemon.id.clone(), daemon.directory.path().join("disk/new"));
    let to = |home: &std::path::Path| home.to_str().unwrap().to_owned();
    assert_has(&daemon.fails(&["move", &to(&new)]), "stop it first");
    daemon.kill();
    assert_has(&daemon.fails(&["move", &to(daemon.directory.path())]), "is not empty");
    assert_has(&daemon.fails(&["move", &to(&old.join("inner"))]), "it lies in the old home");
    for target in ["not mounted", "../disk"] {
        std::os::unix::fs::symlink(target, old.join("linked")).unwrap();
        assert_has(&daemon.fails(&["move", &to(&new)]), "linked");
        fs::remove_file(old.join("linked")).unwrap();
    }
    assert_eq!(daemon.json(&["move", &to(&new)])["home"], to(&new));
    daemon.ok(&["move", &to(&new)]);
    assert_has(&daemon.fails(&["run", "--listen", TCP]), &format!("has moved to {}", to(&new)));
    assert_has(&daemon.fails(&["move", &to(&new.with_file_name("third"))]), "has moved to");

    daemon.home = new;
    daemon.start();
    assert_eq!((&daemon.id, daemon.ok(&["append", "news", "next"]).as_str()), (&id, "length 3001\n"));
    assert!(daemon.json(&["status"])["cosign_error"].is_null());
    assert_eq!(fs::read_to_string(daemon.home.join("config.toml")).unwrap(), "max-peers = 7");
    assert!(scripts.iter().all(|name| daemon.home.join(name).exists()));
    daemon.ok(&["check"]);
    daemon.stop();

    // The way out that the refusal names.
    fs::remove_file(old.join("moved")).unwrap();
    daemon.home = old;
    daemon.start();
    assert_eq!(daemon.feed(&feed)["state"], "recovering");
}

#[test]
fn a_copy_of_a_home_is_still_a_copy_after_a_move() {
    let mut daemon = Daemon::new();
    let (feed, _) = daemon.create("news");
    daemon.stop();
    let [copy, new] = ["copy", "new"].map(|name| daemon.directory.path().join(name));
    success(finish(Command::new("cp").arg("-Rp").args([&daemon.home, &copy]), b""));
    daemon.home = copy;
    daemon.ok(&["move", new.to_str().unwrap()]);
    daemon.home = new;
    daemon.start();
    assert_eq!(daemon.feed(&feed)["state"], "recovering");
}

//! What a release stored.

use serde_json::Value;

use super::{Build::*, *};
use crate::compatibility::format_1::assert_includes;

/// The feeds as `feeds` lists them, less what depends on who is connected and when.
fn stored_feeds(daemon: &Daemon) -> Value {
    let mut feeds = daemon.json(&["feeds", "--all"]);
    for feed in feeds.as_array_mut().unwrap() {
        feed.as_object_mut().unwrap().retain(|field, _| field != "peers");
        if let Some(recovery) = feed["recovery"].as_object_mut() {
            recovery.remove("waiting_for");
        }
    }
    feeds
}

/// Gives a released, cosigning node a feed of every kind. Those that it follows come from `source`.
fn fill(daemon: &Daemon, source: &Daemon) {
    daemon.create("own");
    daemon.append("own", numbered("own", 0..3000));
    daemon.ok(&["clear", "own", "--from", "10", "--count", "10", "--force"]);
    daemon.ok(&["create", "private", "--private"]);
    daemon.append("private", numbered("secret", 0..3));
    let modes: [(&str, &[&str]); 4] = [
        ("full", &["--quota", "1MiB"]),
        ("tail", &["--tail", "5"]),
        ("witnessed", &["--mode", "witness"]),
        ("unfollowed", &[]),
    ];
    for (name, options) in modes {
        let (_, link) = source.create(name);
        source.append(name, numbered(name, 0..100));
        daemon.ok(&[&["follow", &link, "--name", name], options].concat());
        daemon.sync_to(name, 100);
        let id = string(&daemon.json(&["link", name])["id"]);
        eventually("a cosignature", || daemon.feed(&id)["cosignatures"][0]["length"] == 100);
    }
    daemon.ok(&["unfollow", "unfollowed"]);
    let elsewhere = Released.daemon();
    elsewhere.create("imported");
    success(daemon.run(&["key", "import", "-"], elsewhere.ok(&["key", "export", "imported"])));

    let (_, [left, right]) = Released.split_with(Released);
    left.connect(&right);
    await_located(&left);
    failure(daemon.run(&["import", "-"], left.run(&["export"], "").stdout));
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_home_opens_whole_after_a_stop_or_a_kill_and_its_author_and_witness_go_on() {
    for end in [Daemon::stop, Daemon::kill] {
        let (mut daemon, source) = (Released.daemon_with(&["--listen", TCP, "--cosign"]), Released.daemon());
        fill(&daemon, &source);
        let (id, address, feeds) = (daemon.id.clone(), daemon.address.clone(), stored_feeds(&daemon));
        end(&mut daemon);

        Today.take_over(&mut daemon);
        assert_eq!((&daemon.id, &daemon.address), (&id, &address));
        assert_includes(&stored_feeds(&daemon), &feeds);
        daemon.ok(&["check"]);
        assert_eq!(daemon.ok(&["read", "own", "--from", "20"]), numbered("own", 20..3000));
        assert_eq!(daemon.ok(&["read", "full"]), numbered("full", 0..100));
        await_located(&daemon);

        daemon.append("private", "secret 3");
        assert_eq!(daemon.ok(&["read", "private"]), numbered("secret", 0..4));
        assert_has(&daemon.fails(&["append", "imported", "too early"]), "its key was imported");
        source.append("witnessed", "one more");
        let witnessed = string(&source.json(&["link", "witnessed"])["id"]);
        eventually("a new cosignature", || source.feed(&witnessed)["cosignatures"][0]["length"] == 101);
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_release_refuses_a_home_of_today_and_leaves_it_whole() {
    let mut daemon = Today.daemon();
    daemon.create("news");
    daemon.append("news", "one");
    daemon.stop();
    daemon.client = Released.binary();
    assert_has(&daemon.fails(&["run", "--listen", TCP]), "format 3");
    Today.take_over(&mut daemon);
    assert_eq!(daemon.json(&["append", "news", "two"])["length"], 2);
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn bundles_proofs_and_key_files_pass_in_both_directions() {
    for [from, to] in BOTH_WAYS {
        let ((_, [writer, other]), reader) = (from.split_with(from), to.daemon());
        writer.connect(&other);
        await_located(&writer);
        writer.ok(&["create", "diary", "--private"]);
        writer.append("diary", numbered("secret", 0..50));

        let claims: [&[&str]; 4] =
            [&["--entry", "7"], &["--prefix", "13"], &["--before", "3", "7"], &["--position", "20"]];
        let proofs = claims.map(|claim| writer.ok(&[&["prove", "diary"], claim].concat()));
        for proof in proofs.into_iter().chain([writer.ok(&["forks", "export", "forked"])]) {
            success(reader.run(&["verify", "-"], proof));
        }
        success(reader.run(&["key", "import", "-"], writer.ok(&["key", "export", "diary"])));
        assert_has(&failure(reader.run(&["import", "-"], writer.run(&["export"], "").stdout)), "has forked");
        await_located(&reader);
        reader.ok(&["unlock", "diary", "--force"]);
        reader.append("diary", "secret 50");
        assert_eq!(reader.ok(&["read", "diary"]), numbered("secret", 0..51), "{from:?} to {to:?}");
    }
}

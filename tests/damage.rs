//! Kills, full disks and damaged files, under a real daemon.

use std::{
    fs,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    process::Command,
    sync::atomic::{AtomicU64, Ordering},
};

use rustix::process::{Resource, Rlimit, getrlimit, getuid, prlimit};
use serde_json::json;

use crate::{admin_api::curl, harness::*};

#[test]
fn a_daemon_killed_in_mid_append_loses_nothing_and_never_forks() {
    let kills: u64 = std::env::var("TINE_KILLS").map_or(12, |count| count.parse().unwrap());
    let (mut author, follower) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    follower.ok(&["follow", &link]);
    let mut acknowledged: Vec<(u64, String)> = Vec::new();
    for round in 0..kills {
        author.connect(&follower);
        let (count, socket) = (&AtomicU64::new(0), &author.home.join("admin.sock"));
        std::thread::scope(|scope| {
            // One curl makes many requests in a row, so a commit is nearly always under way.
            let write = move |writer: usize| {
                let entry = format!("{round} {writer} {}", "x".repeat(writer * 9000));
                let mut curl = Command::new("curl");
                curl.args(["-sfN", "--fail-early", "-w", "\n", "-d", &entry, "--unix-socket"]).arg(socket);
                let curl = Running::start(curl.arg("http://tine/v1/feeds/news/entries?n=[1-100000]"));
                let lengths = std::iter::from_fn(|| {
                    curl.try_line(DEADLINE)?.strip_prefix("{\"length\":")?.strip_suffix('}')?.parse().ok()
                });
                lengths
                    .inspect(|_| _ = count.fetch_add(1, Ordering::Relaxed))
                    .map(|length| (length, entry.clone()))
                    .collect::<Vec<_>>()
            };
            let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(writer)));
            eventually("appends", || count.load(Ordering::Relaxed) > round % 7 * 5);
            author.kill();
            acknowledged.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
        });
        author.start();
        assert_eq!(author.feed(&feed)["state"], "ok", "after kill {round}");
    }

    let entries = author.ok(&["read", "news"]);
    follower.sync_to(&feed, entries.lines().count() as u64);
    assert!(follower.ok(&["read", &feed]) == entries);
    let entries: Vec<&str> = entries.lines().collect();
    assert!(acknowledged.iter().all(|(length, entry)| entries[*length as usize - 1] == entry));
    for node in [&author, &follower] {
        assert_eq!(node.json(&["forks"]), json!([]));
        node.ok(&["check"]);
    }
    println!(
        "{kills} kills: {} entries acknowledged, {} more went in unacknowledged",
        acknowledged.len(),
        entries.len() - acknowledged.len()
    );
}

#[test]
fn on_a_full_disk_appends_fail_and_fetching_pauses_until_there_is_room() {
    let (author, node) = (Daemon::new(), Daemon::new());
    let ((feed, link), (own, _)) = (author.create("big"), node.create("own"));
    let limit = |bytes| {
        prlimit(Some(node.pid()), Resource::Fsize, Rlimit { current: bytes, ..getrlimit(Resource::Fsize) })
            .unwrap()
    };
    author.append("big", format!("{}\n", "x".repeat(1000)).repeat(20_000));
    node.append("own", "before");
    limit(Some(6 << 20));
    node.ok(&["follow", &link]);

    eventually("the pause", || node.ok(&["status"]).contains("FETCHING IS PAUSED: the disk is full"));
    assert_has(
        &node.fails(&["append", "own", "--file", &node.file("large", vec![b'x'; 7 << 20])]),
        "the disk is full",
    );
    assert_eq!((curl(&node, "/v1/health", &[]).0, node.ok(&["read", "own"]).as_str()), (503, "before\n"));
    assert_has(&node.fails(&["append", "own", "small"]), "the disk is full");
    let reader = Daemon::new();
    reader.ok(&["follow", &node.link("own")]);
    reader.sync_to(&own, 1);
    // Long enough for the node to have tried the disk again.
    assert_has(&node.fails(&["sync", &feed, "--timeout", "5"]), "timed out");

    limit(None);
    node.sync_to(&feed, 20_000);
    assert_eq!(node.json(&["append", "own", "after"])["length"], 2);
    assert!(node.json(&["status"])["storage_error"].is_null());
    assert!(metric(&node, "tine_received_bytes_total") < 40e6, "it fetched in a loop");
    node.ok(&["check"]);
}

#[test]
fn damaged_entries_are_named_withheld_and_fetched_again() {
    let (mut author, mut follower) = (Daemon::new(), Daemon::new());
    let ((feed, link), _) = (author.create("news"), author.create("other"));
    author.append("news", numbered("an entry of the news", 0..5000));
    author.append("other", "unharmed");
    follower.ok(&["follow", &link]);
    follower.sync_to(&feed, 5000);
    follower.stop();
    author.stop();
    let (path, needle) = (author.home.join("store.redb"), b"news 2501");
    let mut bytes = fs::read(&path).unwrap();
    memchr::memmem::find_iter(&bytes.clone(), needle).for_each(|at| bytes[at + 5] = b'9');
    fs::write(&path, bytes).unwrap();
    author.start();

    let read = author.run(&["read", "news"], "");
    assert!(numbered("an entry of the news", 0..2501).starts_with(&text(&read.stdout)));
    assert_has(&failure(read), "is damaged on disk");
    let check = author.run(&["check", "--json"], "");
    let range =
        &serde_json::from_slice::<serde_json::Value>(&check.stdout).unwrap()["problems"][0]["entries"][0];
    assert!((range["start"].as_u64()..range["end"].as_u64()).contains(&Some(2501)));
    assert_has(&failure(check), "--repair");
    assert_eq!(author.ok(&["read", "other"]), "unharmed\n");

    follower.start();
    assert_has(&author.ok(&["check", "--repair", "--timeout", "60"]), "are damaged (repaired)");
    assert_has(&author.ok(&["check"]), "checked 5001 entries in 2 feeds: all sound");
    assert!(author.ok(&["read", "news"]) == numbered("an entry of the news", 0..5000));
}

#[test]
fn a_damaged_store_or_key_is_reported_and_never_replaced() {
    let mut daemon = Daemon::new();
    let (feed, _) = daemon.create("news");
    daemon.stop();
    for name in ["store.redb", "node.key"] {
        let (path, original) = (daemon.home.join(name), fs::read(daemon.home.join(name)).unwrap());
        for damaged in [&original[..original.len() / 2], &original[1..], &[]] {
            fs::write(&path, damaged).unwrap();
            assert_has(&daemon.fails(&["run", "--listen", TCP]), name);
            assert!(fs::read(&path).unwrap() == damaged, "{name}");
        }
        fs::write(path, original).unwrap();
    }
    let key = daemon.home.join(format!("keys/{feed}.key"));
    fs::write(&key, "{}").unwrap();
    // What a full disk leaves of an import.
    fs::write(key.with_extension("new"), "").unwrap();
    daemon.start();
    assert_has(&daemon.fails(&["append", "news", "hello"]), "is missing or damaged; restore it");
    assert_has(&text(&daemon.run(&["check"], "").stdout), "is missing or damaged");
    assert_eq!(fs::read(key).unwrap(), b"{}");
}

#[test]
fn another_user_reaches_neither_the_socket_nor_the_keys_of_a_home_that_was_left_open() {
    let mut daemon = Daemon::new();
    daemon.create("news");
    daemon.stop();
    success(finish(Command::new("chmod").args(["-R", "a+rwX"]).arg(daemon.directory.path()), b""));
    daemon.start();
    let mode = |name: &str| fs::metadata(daemon.home.join(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        [".", "keys", "node.key", "store.redb", "admin.sock"].map(mode),
        [0o755, 0o700, 0o600, 0o600, 0o700]
    );

    if getuid().is_root() {
        let as_nobody = |script| {
            finish(
                Command::new("sh").args(["-c", script]).current_dir(&daemon.home).uid(65534).gid(65534),
                b"",
            )
            .status
        };
        assert!(as_nobody("ls && curl --version").success());
        for attempt in [
            "cat keys/*",
            "cat node.key",
            "rm -f lock",
            "curl --unix-socket admin.sock http://tine/v1/status",
        ] {
            assert!(!as_nobody(attempt).success(), "{attempt}");
        }
    }
}

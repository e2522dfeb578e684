//! Kills, full disks and damaged files, under a real daemon.

use std::{
    fs,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    process::Command,
    sync::atomic::{AtomicU64, Ordering},
};

use rustix::process::getuid;
use serde_json::json;

use crate::harness::*;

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
#[cfg(target_os = "linux")]
fn on_a_full_disk_appends_fail_and_fetching_pauses_until_there_is_room() {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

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
    assert_eq!(
        (crate::api::curl::curl(&node, "/v1/health", &[]).0, node.ok(&["read", "own"]).as_str()),
        (503, "before\n")
    );
    assert_has(&node.fails(&["append", "own", "small"]), "the disk is full");
    let reader = Daemon::new();
    reader.ok(&["follow", &node.link("own")]);
    reader.sync_to(&own, 1);
    // Long enough for the node to have tried the disk again.
    assert_has(&node.fails(&["sync", &feed, "--timeout", "5"]), "Nothing can be stored: the disk is full");
    assert_has(&node.fails(&["read", &feed, "--from", "19999", "--timeout", "1"]), "the disk is full");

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

/// Where the pages of a store begin that hold rows, and not other pages.
fn leaf_pages(store: &[u8]) -> Vec<usize> {
    (0..store.len()).step_by(4096).filter(|&page| store[page] == 1 && store[page + 3] == 0).collect()
}

/// Makes a page claim more rows than fit, so that redb reads past its end.
fn spoil(node: &Daemon, store: &[u8], page: usize) {
    let mut spoiled = store.to_vec();
    spoiled[page + 3] = 0xff;
    fs::write(node.home.join("store.redb"), spoiled).unwrap();
}

/// A running node whose feed `news` has 20,000 entries, and an unreadable page with entry 12,345.
pub fn node_with_a_spoiled_page() -> Daemon {
    let mut node = Daemon::new();
    node.create("news");
    node.append("news", numbered("an entry of the news", 0..20_000));
    node.stop();
    let store = fs::read(node.home.join("store.redb")).unwrap();
    let entry = memchr::memmem::find(&store, b"news 12345").unwrap();
    spoil(&node, &store, leaf_pages(&store).into_iter().rfind(|&page| page < entry).unwrap());
    node.start();
    node
}

#[test]
fn an_unreadable_page_of_entries_costs_only_those_entries() {
    let node = node_with_a_spoiled_page();
    let read = node.run(&["read", "news"], "");
    assert!(text(&read.stdout).starts_with(&numbered("an entry of the news", 0..5000)));
    assert_has(&failure(read), "is damaged on disk");
    assert_has(&text(&node.run(&["check"], "").stdout), "are damaged");
    assert!(!node.log().contains("panicked"));
    assert_has(&node.fails(&["compact"]), "move store.redb aside");
    assert_eq!(node.ok(&["append", "news", "more"]), "length 20001\n");
    let (bundle, other) = (node.run(&["export", "news", "--from", "17000"], ""), Daemon::new());
    assert_eq!(other.json(&["import", &other.file("bundle", bundle.stdout)])[0]["added"], 3001);
}

#[test]
fn damage_to_redbs_own_pages_stops_writes_and_not_reads_until_a_compaction() {
    let mut node = Daemon::new();
    let (feed, link) = node.create("news");
    node.append("news", "before");
    node.stop();
    // Which page only writes look at is redb's business, so each is tried on a copy.
    let store = fs::read(node.home.join("store.redb")).unwrap();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = format!("/ip4/127.0.0.1/tcp/{}", port.local_addr().unwrap().port());
    let stops_only_writes = |&page: &usize| {
        let copy = Daemon::unstarted(&[]);
        fs::create_dir_all(&copy.home).unwrap();
        spoil(&copy, &store, page);
        let is_readable = text(&copy.run(&["check"], "").stdout).contains("checked 1 entry");
        spoil(&copy, &store, page);
        // If it can write, it fails next on a port that is taken.
        is_readable && copy.fails(&["run", "--listen", &taken]).contains("Nothing more is written")
    };
    spoil(&node, &store, leaf_pages(&store).into_iter().find(stops_only_writes).unwrap());
    node.start();

    assert_has(&node.fails(&["append", "news", "refused"]), "Compacting the store mends it");
    assert_eq!(node.ok(&["read", "news"]), "before\n");
    let follower = Daemon::new();
    follower.ok(&["follow", &link]);
    follower.sync_to(&feed, 1);
    node.ok(&["compact"]);
    eventually("appends", || node.run(&["append", "news", "after"], "").status.success());
    node.stop();
    node.start();
    assert_eq!(node.ok(&["append", "news", "again"]), "length 3\n");
}

#[test]
fn an_author_whose_journal_is_lost_in_a_kill_recovers_before_it_appends() {
    let (mut author, follower) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("news");
    follower.ok(&["follow", &link]);
    author.append("news", "only in the journal");
    author.ok(&["sync", "news", "--replicas", "1"]);
    author.kill();
    assert_has(&author.ok(&["check"]), "checked 1 entry");

    fs::remove_file(author.home.join("store.journal")).unwrap();
    assert_has(&author.fails(&["check"]), "store.journal is missing or damaged");
    author.start();
    assert_has(&author.log(), "store.journal is missing or damaged");
    author.connect(&follower);
    eventually("the recovery", || author.run(&["append", "news", "next"], "").status.success());
    follower.sync_to(&feed, 2);
    assert_eq!(follower.ok(&["read", &feed]), "only in the journal\nnext\n");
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
        [".", "keys", "node.key", "store.redb", "store.journal", "admin.sock"].map(mode),
        [0o755, 0o700, 0o600, 0o600, 0o600, 0o700]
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

//! What an operator sets up and watches.

use std::{fs, process::Command};

use serde_json::Value;

use crate::{api::curl::curl, forks::detection::split, harness::*};

#[test]
fn the_config_file_is_read_however_it_was_saved_and_flags_win() {
    let mut daemon = Daemon::unstarted(&["--external-address", "/dns/flag.example/tcp/1"]);
    daemon.configure(format!("\u{feff}listen = ['{QUIC}']\r\nexternal-address = ['/dns/file.example/tcp/1']\r\nlog-format = 'json'\r\n"));
    daemon.start();
    let addresses = daemon.json(&["status"])["addresses"].to_string();
    assert!(
        addresses.contains("flag.example")
            && addresses.contains("quic-v1")
            && !addresses.contains("file.example")
    );
    assert!(
        daemon
            .log()
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .any(|it| it["fields"]["message"] == "ready")
    );
}

#[test]
fn a_mistake_in_the_config_file_is_reported_with_its_line() {
    let daemon = Daemon::unstarted(&[]);
    let mistakes: [(&[u8], &str); 5] = [
        (b"mdnss = true", "unknown field `mdnss`"),
        (b"peer = ['127.0.0.1:4001']", "write it as /ip4/127.0.0.1/tcp/4001"),
        (b"store-quota = 'lots'", "lots"),
        (b"max-peers = 0", "nonzero"),
        (b"on-fork = 'caf\xe9'", "not valid UTF-8"),
    ];
    for (line, cause) in mistakes {
        daemon.configure([b"# A comment\r\ncosign = false\r\n", line].concat());
        let error = daemon.fails(&["run", "--listen", TCP]);
        assert_has(&error, "config.toml, line 3: ");
        assert_has(&error, cause);
    }
}

#[test]
fn the_metrics_address_serves_metrics_and_health_and_nothing_else() {
    let (author, node) =
        (Daemon::new(), Daemon::with(&["--listen", TCP, "--metrics", "127.0.0.1:0", "--feed-quota", "1000"]));
    let (feed, link) = author.create("news");
    author.append("news", "ten bytes.\n".repeat(250));
    node.ok(&["follow", &link]);
    eventually("the quota", || node.feed(&feed)["paused"].is_string());

    let log = node.log();
    let address = log.lines().find_map(|line| line.split_once("serving metrics on ")).unwrap().1;
    let get = |path: &str| {
        success(finish(
            Command::new("curl").args([
                "-sS",
                "--noproxy",
                "*",
                "-w",
                "%{http_code}",
                &format!("http://{address}{path}"),
            ]),
            b"",
        ))
    };
    let page = get("/metrics");
    for line in [
        "tine_peers{transport=\"tcp\"} 1",
        "tine_lag_entries 150",
        "tine_stored_bytes 1000",
        "tine_forks 0",
        "tine_paused_feeds 1",
    ] {
        assert_has(&page, &format!("\n{line}\n"));
    }
    for counter in ["tine_received_bytes_total", "tine_sent_bytes_total", "tine_commit_seconds_count"] {
        assert!(
            page.lines().any(|line| line.strip_prefix(counter).is_some_and(|value| value != " 0")),
            "{counter}"
        );
    }
    assert_eq!(
        [get("/health"), get("/v1/status"), get("/v1/feeds/news/key")],
        ["{\"healthy\":true}200", "404", "404"]
    );
    assert_eq!(curl(&node, "/v1/health", &[]).0, 200);
}

#[test]
fn at_a_quota_fetching_pauses_and_heads_and_forks_are_still_tracked() {
    let (author, node) = (Daemon::new(), Daemon::with(&["--listen", TCP, "--store-quota", "1MB"]));
    let ((first, link), (second, _)) = (author.create("first"), author.create("second"));
    let lines = |count| format!("{}\n", "x".repeat(1000)).repeat(count);
    author.append("first", lines(700));
    author.append("second", lines(700));
    node.ok(&["follow", &link, "--quota", "100kB"]);
    assert_has(&node.fails(&["sync", &first]), "its quota of 100000 bytes");
    let kept = node.json(&["follow", &first, "--name", "first"]);
    assert!(kept["held"] == 100 && kept["quota"] == 100_000);
    assert!(node.json(&["follow", &first, "--quota", "none"])["quota"].is_null());
    node.sync_to(&first, 700);

    node.ok(&["follow", &second]);
    assert_has(&node.fails(&["sync", &second]), "the store has reached its quota");
    assert_has(&node.ok(&["status"]), "PAUSED");
    author.append("second", lines(1));
    eventually("the new head", || node.feed(&second)["length"] == 701);
    assert_eq!(node.feed(&second)["held"], 300);
    let double = author.double("second");
    double.append("second", lines(5) + &numbered("other", 5..701));
    node.connect(&double);
    node.await_state(&second, "forked");

    node.ok(&["unfollow", &first, "--purge"]);
    eventually("fetching to resume", || node.feed(&second)["held"] == 701);
}

#[test]
fn empty_entries_count_towards_a_quota() {
    let (author, node) = (Daemon::new(), Daemon::new());
    let (feed, link) = author.create("void");
    author.append("void", "\n".repeat(10_000));
    node.ok(&["follow", &link, "--quota", "1000"]);
    assert_has(&node.fails(&["sync", &feed]), "its quota of 1000 bytes");
    assert_eq!(node.feed(&feed)["held"], 250);
}

#[test]
fn the_command_for_forks_gets_each_proof_once_and_again_if_it_failed() {
    let (feed, [mut left, right]) = split([13, 21], ["full"; 2]);
    let [gate, proofs] = ["gate", "proofs"].map(|name| left.directory.path().join(name));
    left.configure(format!(
        "on-fork = 'test $# = 0 && test -e {} && cat >> {}'",
        gate.display(),
        proofs.display()
    ));
    left.restart();
    left.connect(&right);
    eventually("the failure", || left.log().contains("the command for forks failed"));
    fs::write(gate, "").unwrap();
    left.restart();
    eventually("the success", || left.home.join("reported-forks").join(&feed).exists());
    left.restart();
    left.stop();
    assert_has(&left.ok(&["verify", proofs.to_str().unwrap()]), "forked it");
}

#[test]
fn completions_are_valid_bash() {
    let script = Daemon::unstarted(&[]).ok(&["completions", "bash"]);
    assert_has(&script, "--relay-server");
    success(finish(Command::new("bash").arg("-n"), script.as_bytes()));
}

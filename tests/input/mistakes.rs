//! Mistakes get an error that names the cause, and lose nothing.

use std::{fs, io::Write, os::unix::fs::PermissionsExt, path::Path, process::Command};

use crate::harness::*;

#[test]
fn without_a_daemon_the_error_names_the_socket_and_the_command() {
    let daemon = Daemon::unstarted(&[]);
    let error = daemon.fails(&["status"]);
    assert_has(&error, daemon.home.join("admin.sock").to_str().unwrap());
    assert_has(&error, &format!("tine run --home {}", daemon.home.display()));
    assert!(!daemon.home.exists());
    assert_eq!(daemon.run(&["append", "news"], "").status.code(), Some(2));
}

#[test]
fn a_second_daemon_says_what_is_in_use_and_disturbs_nothing() {
    for listen in [TCP, QUIC] {
        let first = Daemon::with(&["--listen", listen]);
        assert_has(&first.fails(&["run", "--listen", TCP]), "another node is running in");
        assert_has(&Daemon::unstarted(&[]).fails(&["run", "--listen", &first.address]), "the port is in use");
        first.ok(&["status"]);
    }
}

#[test]
fn a_home_too_deep_for_a_socket_is_named_as_the_cause() {
    let mut daemon = Daemon::unstarted(&[]);
    daemon.home.push("deep".repeat(30));
    assert_has(&daemon.fails(&["run", "--listen", TCP]), "is too deep");
    assert_has(&daemon.fails(&["status"]), "is too deep");
    assert!(!daemon.home.exists());
}

#[test]
fn mistyped_ids_links_and_addresses_are_named_as_such() {
    let daemon = Daemon::new();
    let (feed, link) = daemon.create("news");
    let other = Daemon::new();
    assert_has(&other.fails(&["follow", &feed[1..]]), "64 hex digits, and this has 63");
    assert_has(&other.fails(&["follow", &link[..link.len() - 3]]), "link is mistyped");
    let swapped = format!("{}{}{}", &link[..20], if &link[20..21] == "0" { "1" } else { "0" }, &link[21..]);
    assert_has(&other.fails(&["follow", &swapped]), "link is mistyped");
    assert_has(&other.fails(&["read", "nwes"]), "no feed here has the name or id \"nwes\"");
    assert_has(
        &text(&other.run(&["connect", "127.0.0.1:4001"], "").stderr),
        "write it as /ip4/127.0.0.1/tcp/4001",
    );
    assert_has(&other.fails(&["connect", &daemon.address.replace(&daemon.id, &other.id)]), "answers there");
    assert_has(&other.fails(&["connect", &other.address]), "this node itself");
    assert_has(&other.fails(&["connect", "/ip4/127.0.0.1/tcp/0"]), "cannot connect");
    assert_has(&daemon.fails(&["create", "news"]), "has the name \"news\" already");
    assert_eq!(other.json(&["feeds"]), serde_json::json!([]));

    other.ok(&["follow", &format!("{}\n {}", &link[..40], link[40..].to_uppercase())]);
    assert_has(&other.fails(&["append", &feed, "mine"]), "only its author");
}

#[test]
fn a_file_with_a_bad_line_appends_nothing_and_a_pipe_says_how_far_it_got() {
    let daemon = Daemon::new();
    let (feed, _) = daemon.create("news");
    let lines = [numbered("line", 0..50_000).as_bytes(), b"caf\xe9\n"].concat();
    let path = daemon.file("latin.txt", &lines);
    let error = daemon.fails(&["append", "news", "--lines", &path]);
    assert_has(&error, "line 50001 is not valid UTF-8");
    assert_has(&error, "--encoding");
    assert_has(
        &daemon.fails(&["append", "news", "--file", &daemon.file("big", vec![0; (8 << 20) + 1])]),
        "8 MiB",
    );
    assert_eq!(daemon.feed(&feed)["length"], 0);

    assert_has(
        &failure(daemon.run(&["append", "news", "--lines", "-"], &lines)),
        "50000 lines of stdin went in",
    );
    assert_eq!(daemon.feed(&feed)["length"], 50_000);
    daemon.ok(&["append", "news", "--lines", &path, "--encoding", "windows-1252"]);
    assert_eq!(daemon.ok(&["read", "news", "--from", "100000"]), "café\n");
}

#[test]
fn lines_from_a_pipe_are_appended_as_they_come() {
    let daemon = Daemon::new();
    let (feed, _) = daemon.create("log");
    let mut appending = Running::start(&mut daemon.command(&["append", "log", "--lines", "-"]));
    let mut stdin = appending.child.stdin.take().unwrap();
    for length in 1..=2 {
        stdin.write_all(b"a\n").unwrap();
        eventually("the line", || daemon.feed(&feed)["length"] == length);
    }
    drop(stdin);
    assert_eq!(appending.line(), "length 2");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs the `script` of util-linux")]
fn control_characters_reach_a_pipe_and_never_a_terminal() {
    let daemon = Daemon::new();
    let (feed, _) = daemon.create("odd/\x1b[2Jname");
    daemon.ok(&["append", "odd/\x1b[2Jname", "\x1b]0;title\x07"]);
    assert_eq!(daemon.ok(&["read", &feed]), "\x1b]0;title\x07\n");
    for command in [format!("read {feed}"), "feeds".into(), "status".into()] {
        let mut on_terminal = Command::new("script");
        on_terminal
            .args(["-qec", &format!("'{TINE}' {command}"), "/dev/null"])
            .env("TINE_HOME", &daemon.home);
        let shown = success(finish(&mut on_terminal, b""));
        assert!(shown.contains(r"\u{1b}") && !shown.contains('\x1b'), "{shown:?}");
    }
}

fn modes(path: &Path) -> Vec<u32> {
    let inside = fs::read_dir(path).into_iter().flatten().flat_map(|entry| modes(&entry.unwrap().path()));
    inside.chain([fs::metadata(path).unwrap().permissions().mode()]).collect()
}

#[test]
fn the_home_is_its_owners_alone_whatever_the_umask_and_no_secret_is_logged() {
    let mut daemon = Daemon::unstarted(&["--listen", TCP]);
    daemon.start_by(
        Command::new("sh").args(["-c", "umask 000; exec \"$@\"", "sh", TINE]).env("RUST_LOG", "trace"),
    );
    daemon.create("news");
    let secret = string(&daemon.json(&["key", "export", "news"])["secret"]);
    let node_key: serde_json::Value =
        serde_json::from_slice(&fs::read(daemon.home.join("node.key")).unwrap()).unwrap();
    let modes = modes(&daemon.home);
    assert!(modes.len() >= 7 && modes.iter().all(|mode| mode & 0o077 == 0), "{modes:?}");
    daemon.stop();
    assert!(!daemon.log().contains(&secret) && !daemon.log().contains(&string(&node_key["secret"])));
    assert!(!daemon.home.join("admin.sock").exists());
}

//! Requests at their limits, and clients that stop reading.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
};

use serde_json::json;

use super::curl::curl;
use crate::harness::*;

/// Sends a request, and leaves its answer unread.
fn request(daemon: &Daemon, first_line: &str, body: &[u8]) -> UnixStream {
    let mut client = UnixStream::connect(daemon.home.join("admin.sock")).unwrap();
    write!(client, "{first_line} HTTP/1.1\r\nHost: tine\r\nContent-Length: {}\r\n\r\n", body.len()).unwrap();
    client.write_all(body).unwrap();
    client
}

fn status_of(mut client: UnixStream) -> String {
    let mut start = [0; 12];
    client.read_exact(&mut start).unwrap();
    text(&start[9..])
}

#[test]
fn a_request_has_no_more_entries_than_can_be_encrypted_in_bounded_memory() {
    let daemon = Daemon::new();
    daemon.ok(&["create", "private", "--private"]);
    daemon.ok(&["group", "create", "group"]);
    daemon.create("public");
    let blank_lines = format!("@{}", daemon.file("lines", "\n".repeat(1_200_001)));
    let append = |feed| {
        curl(&daemon, &format!("/v1/feeds/{feed}/entries?lines=true"), &["--data-binary", &blank_lines]).0
    };
    assert_eq!(["private", "group", "public"].map(append), [413, 413, 200]);
    assert_eq!(curl(&daemon, "/v1/prefix/digest?scheme=linear", &["--data-binary", &blank_lines]).0, 413);
}

#[test]
#[cfg(target_os = "linux")]
fn the_largest_request_to_a_private_feed_is_encrypted_piece_by_piece() {
    let daemon = Daemon::new();
    daemon.ok(&["create", "private", "--private"]);
    let before = daemon.memory("VmHWM");
    let lines = format!("@{}", daemon.file("lines", "x\n".repeat(1_200_000)));
    assert_eq!(curl(&daemon, "/v1/feeds/private/entries?lines=true", &["--data-binary", &lines]).0, 200);
    let taken = daemon.memory("VmHWM") - before;
    assert!(taken < 256, "it took {taken} MiB");
    assert_eq!(daemon.ok(&["read", "private", "--from", "16383", "--count", "2"]), "x\nx\n");
}

#[test]
fn a_subscriber_resumes_with_a_cursor_of_100_000_feeds_but_not_with_endless_values() {
    let daemon = Daemon::new();
    // Ids must be keys, which are slow to make and to check. So most of the cursor is white space.
    let id = daemon.create("news").0;
    let entry = format!("\"{id}\": 1000000,").repeat(1000) + &" ".repeat(30 << 20);
    let body = format!("{{\"cursor\": {{\"next\": {{{entry} \"{id}\": 0}}}}}}");
    assert!(body.len() > 100_000 * (3 * 67 + 67 + 21));
    assert_eq!(status_of(request(&daemon, "POST /v1/subscribe", body.as_bytes())), "200");
    let endless = json!({ "feeds": vec!["news"; 700_000] }).to_string();
    assert_eq!(status_of(request(&daemon, "POST /v1/subscribe", endless.as_bytes())), "400");
}

#[test]
#[cfg(target_os = "linux")]
fn clients_that_stop_reading_hold_little_and_only_256_of_them_are_kept() {
    let mut daemon = Daemon::new();
    daemon.create("feed");
    daemon.append("feed", lines_of(100, 50_000));
    daemon.restart();
    let before = daemon.memory("VmHWM");
    let read = |number| match number % 2 {
        0 => request(&daemon, "GET /v1/feeds/feed/entries", b""),
        _ => request(&daemon, "POST /v1/subscribe", b""),
    };
    let _clients: Vec<UnixStream> = (0..257).map(read).collect();
    eventually("a client to be dropped", || daemon.log().contains("dropped 1 clients of the admin socket"));
    let each = ((daemon.memory("VmHWM") - before) << 20) / 257;
    assert!(each < 600 << 10, "each holds {each} bytes");
}

#[test]
fn a_file_is_served_by_the_conditions_and_ranges_of_http() {
    let daemon = Daemon::new();
    daemon.create("feed");
    daemon.ok(&["attach", "feed", &daemon.file("file", "1234567890"), "--name", "é 100%.txt"]);
    daemon.ok(&["attach", "feed", &daemon.file("empty", "")]);
    let (headers, sink) = (daemon.file("headers", ""), daemon.file("body", ""));
    let get = |index: u64, options: &[&str]| {
        curl(
            &daemon,
            &format!("/v1/feeds/feed/files/{index}"),
            &[&["-o", &sink, "-D", &headers], options].concat(),
        )
        .0
    };
    assert_eq!(get(0, &[]), 200);
    let sent = std::fs::read_to_string(&headers).unwrap();
    assert_has(&sent, "attachment; filename=\"_ 100_.txt\"; filename*=UTF-8''%C3%A9%20100%5F%2Etxt");
    let tag = sent.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap();
    for (condition, status) in [
        (format!("If-Match: \"other\", {tag}"), 206),
        ("If-Match: *".into(), 206),
        (format!("If-Match: W/{tag}"), 412),
        (format!("If-None-Match: \"other\", W/{tag}"), 304),
        ("If-None-Match: *".into(), 304),
        ("If-None-Match: \"other\"".into(), 206),
        (format!("If-Range: W/{tag}"), 200),
    ] {
        assert_eq!(get(0, &["-r", "2-3", "-H", &condition]), status, "{condition}");
    }
    assert_eq!(get(0, &["-H", "If-Match: \"other\"", "-H", "If-None-Match: *"]), 412);
    assert_eq!([get(0, &["-I", "-r", "2-3"]), get(1, &["-r", "-5"]), get(1, &["-r", "0-"])], [200, 200, 416]);
}

#[test]
fn feeds_whose_names_look_alike_have_different_series() {
    let daemon = Daemon::new();
    for name in ["a\tb", "a\\tb"] {
        daemon.create(name);
    }
    daemon.append("a\tb", "entry");
    let length = |label: &str| metric(&daemon, &format!("tine_feed_length{{feed=\"{label}\"}}"));
    assert_eq!([length("a\\\\tb"), length("a\\\\tb'")], [0.0, 1.0]);
}

#[test]
fn a_few_clients_that_stop_reading_large_answers_are_dropped_too() {
    let daemon = Daemon::new();
    daemon.create("feed");
    // Each of these bytes takes six in JSON.
    success(daemon.run(&["append", "feed", "-"], vec![1; 8 << 20]));
    let _clients: Vec<UnixStream> =
        (0..6).map(|_| request(&daemon, "GET /v1/feeds/feed/entries", b"")).collect();
    eventually("a client to be dropped", || daemon.log().contains("dropped 1 clients of the admin socket"));
}

//! `attach`, `get` and the range route, with real daemons.

use std::{
    fs,
    io::Write,
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Command, Stdio},
};

use serde_json::json;

use crate::harness::*;

/// Bytes of which no two stretches are alike.
fn contents(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

/// An author whose feed `clips` has one file, and a follower that holds none of it.
fn with_file(bytes: &[u8], options: &[&str]) -> (Daemon, Daemon) {
    let (author, follower) = (Daemon::new(), Daemon::new());
    let (_, link) = author.create("clips");
    success(author.run(&[&["attach", "clips", "-"], options].concat(), bytes));
    follower.ok(&["follow", &link, "--name", "clips"]);
    follower.sync_to("clips", 1);
    (author, follower)
}

fn file_bytes(daemon: &Daemon) -> u64 {
    daemon.json(&["status", "clips"])["file_bytes"].as_u64().unwrap()
}

fn names_in(directory: &Path) -> Vec<String> {
    fs::read_dir(directory).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap()).collect()
}

/// The headers in lower case, and the body.
fn fetch(daemon: &Daemon, options: &[&str]) -> (String, Vec<u8>) {
    let mut curl = Command::new("curl");
    curl.args(["-sSi", "--unix-socket"]).arg(daemon.home.join("admin.sock")).args(options);
    let answer = finish(curl.arg("http://tine/v1/feeds/clips/files/0"), b"").stdout;
    let end = answer.windows(4).position(|it| it == b"\r\n\r\n").unwrap();
    (text(&answer[..end]).to_lowercase(), answer[end + 4..].to_vec())
}

#[test]
fn a_file_over_the_limit_of_an_entry_is_read_whole_and_by_range() {
    let bytes = contents(9_000_000);
    let (_author, follower) = with_file(&bytes, &["--name", "talk.mp4", "--text", "the talk"]);
    let file = json!({ "name": "talk.mp4", "size": 9_000_000, "type": "video/mp4", "blake3": blake3::hash(&bytes).to_string() });
    assert_eq!(
        untimed(follower.json(&["read", "clips"])),
        json!({ "index": 0, "text": "the talk", "disputed": false, "file": file })
    );
    assert_eq!(follower.ok(&["read", "clips"]), "the talk [file talk.mp4, 8.58 MiB: tine get clips 0]\n");

    let (headers, body) = fetch(&follower, &["-r", "4000000-4099999"]);
    assert!(body == bytes[4_000_000..4_100_000]);
    for header in ["206 partial", "content-range: bytes 4000000-4099999/9000000", "content-type: video/mp4"] {
        assert_has(&headers, header);
    }
    assert!(file_bytes(&follower) <= 3 << 16);
    assert_has(&fetch(&follower, &["-r", "9000000-"]).0, "content-range: bytes */9000000");
    assert_has(&fetch(&follower, &["-I"]).0, "content-length: 9000000");

    let get = |options: &[&str]| follower.run(&[&["get", "clips", "0"], options].concat(), "").stdout;
    assert_eq!(get(&["--range", "65535-65537"]), bytes[65_535..65_537]);
    assert_eq!(get(&["--range", "8999998-"]), bytes[8_999_998..]);
    assert!(get(&[]) == bytes);
    assert!(fetch(&follower, &["-r", "0-9", "-H", "If-Range: \"another\""]).1 == bytes);
    assert_has(&follower.fails(&["get", "clips", "0", "--range", "9000001-"]), "past the end");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs the `script` of util-linux")]
fn a_senders_name_and_type_choose_no_path_and_run_nowhere() {
    let options = ["--name", "../../.\x1b[2Jevil.html", "--type", "text/html", "--text", "\x1b[2J"];
    let (_author, follower) = with_file(b"<script>\x1b[2J", &options);
    let (headers, _) = fetch(&follower, &[]);
    for header in ["content-type: application/octet-stream", "disposition: attachment", "nosniff", "sandbox"]
    {
        assert_has(&headers, header);
    }
    for command in ["read clips", "read clips --json", "get clips 0"] {
        assert!(!text(&on_a_terminal(&follower, command, "").stdout).contains("\x1b[2J"), "{command}");
    }

    let directory = tempfile::tempdir().unwrap();
    let (output, saved) = (directory.path().to_str().unwrap(), directory.path().join("__2Jevil.html"));
    follower.ok(&["get", "clips", "0", "--output", output]);
    assert_eq!(names_in(directory.path()), ["__2Jevil.html"]);
    follower.ok(&["get", "clips", "0", "--output", output]);

    fs::write(&saved, "mine").unwrap();
    assert_has(&follower.fails(&["get", "clips", "0", "--output", output, "--force"]), "exists");
    assert_has(&follower.fails(&["get", "clips", "0", "--output", saved.to_str().unwrap()]), "add --force");
    assert_eq!(fs::read(&saved).unwrap(), b"mine");
    assert_has(&follower.fails(&["get", "clips", "0", "--output", output, "--range", "0-5"]), "a part");
    fs::set_permissions(&saved, fs::Permissions::from_mode(0o600)).unwrap();
    follower.ok(&["get", "clips", "0", "--output", saved.to_str().unwrap(), "--force"]);
    assert_eq!(saved.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read(&saved).unwrap(), b"<script>\x1b[2J");
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "measures a process as only Linux can")]
fn a_get_that_is_killed_or_lacks_a_part_leaves_no_file_and_goes_on_later() {
    let bytes = contents(3_000_000);
    let (mut author, mut follower) = with_file(&bytes, &[]);
    follower.run(&["get", "clips", "0", "--range", "0-1000000"], "");
    author.stop();
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out");
    let get = ["get", "clips", "0", "--output", path.to_str().unwrap()];
    let error = follower.fails(&[&get[..], &["--timeout", "0.3"]].concat());
    assert_has(
        &error,
        "no connected peer has served the file of entry 0 of feed \"clips\" from byte 1048576 on",
    );

    let mut waiting = follower.command(&get).spawn().unwrap();
    let written = || fs::read_to_string(format!("/proc/{}/io", waiting.id())).unwrap_or_default();
    let has_written =
        || written().lines().any(|line| line.strip_prefix("wchar: ").is_some_and(|it| it.len() > 6));
    eventually("the first megabyte", has_written);
    waiting.kill().and_then(|()| waiting.wait()).unwrap();
    follower.kill();
    assert_eq!(names_in(directory.path()), [""; 0]);

    author.start();
    follower.start();
    assert_eq!(file_bytes(&follower), 1 << 20);
    follower.ok(&get);
    assert!(fs::read(&path).unwrap() == bytes);
    assert!(metric(&follower, "tine_received_bytes_total") < 2_100_000.0);
}

#[test]
fn a_kill_in_the_middle_of_an_attach_leaves_no_entry_and_its_space_comes_back() {
    let (mut author, bytes) = (Daemon::new(), contents(20 << 20));
    author.create("clips");
    let compacted = |author: &Daemon| author.json(&["compact"])["bytes_after"].as_u64().unwrap();
    for kills_daemon in [true, false] {
        let mut attach = author
            .command(&["attach", "clips", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        attach.stdin.as_ref().unwrap().write_all(&bytes).unwrap();
        eventually("a draft", || compacted(&author) > 8 << 20);
        if kills_daemon {
            author.kill();
            author.start();
        }
        attach.kill().and_then(|()| attach.wait()).unwrap();
        eventually("its space", || compacted(&author) < 2 << 20);
        assert_eq!(author.json(&["status", "clips"])["length"], 0);
    }
}

#[test]
fn an_only_copy_is_guarded_and_a_cleared_file_gives_its_space_back() {
    let (author, follower) = with_file(&contents(9_000_000), &[]);
    assert_has(&author.fails(&["clear", "clips", "--files"]), "this may be the only copy");
    assert_has(&follower.ok(&["follow", "clips", "--files", "all"]), "with all files");
    author.ok(&["sync", "clips", "--replicas", "1", "--timeout", "60"]);
    assert_has(&author.ok(&["clear", "clips", "--files"]), "cleared 1 file");
    assert!(author.json(&["compact"])["bytes_after"].as_u64().unwrap() < 2 << 20);
    assert_eq!(author.run(&["get", "clips", "0"], "").stdout.len(), 9_000_000);
}

#[test]
fn a_damaged_chunk_is_never_given_and_is_fetched_again() {
    let bytes = contents(1_000_000);
    let (_author, mut follower) = with_file(&bytes, &[]);
    follower.run(&["get", "clips", "0"], "");
    follower.ok(&["compact"]);
    follower.stop();
    let path = follower.home.join("store.redb");
    let mut store = fs::read(&path).unwrap();
    let place = memchr::memmem::find(&store, &bytes[500_000..500_016]).unwrap();
    store[place] ^= 1;
    fs::OpenOptions::new().write(true).open(path).unwrap().write_all(&store).unwrap();
    follower.start();

    let output = follower.run(&["get", "clips", "0"], "");
    assert!(output.stdout.len() < 500_000 && bytes.starts_with(&output.stdout));
    assert_has(&failure(output), "is damaged on disk");
    assert_has(&text(&follower.run(&["check"], "").stdout), "clips: in the file of entry 0, chunks");
    follower.ok(&["check", "--repair"]);
    assert!(follower.run(&["get", "clips", "0"], "").stdout == bytes);
}

#[test]
fn a_refusal_reaches_a_sender_whose_pipe_never_ends() {
    let (author, follower) = with_file(b"", &[]);
    let endless = |daemon: &Daemon, options: &[&str]| {
        daemon.fails(&[&["attach", "clips", "/dev/zero"], options].concat())
    };
    assert_has(&endless(&follower, &[]), "is somebody else's");
    assert_has(&endless(&author, &["--type", "video"]), "must look like video/mp4");
    assert_has(&endless(&author, &["--name", &"n".repeat(256)]), "255 bytes");
    assert_eq!(follower.ok(&["get", "clips", "0"]), "");
    assert_has(&author.fails(&["get", "clips", "1"]), "has no entry 1");
}

#[test]
fn the_command_that_read_prints_gets_the_file_of_the_pinned_branch() {
    let (author, thief) = (Daemon::new(), Daemon::new());
    let (feed, _) = author.create("clips");
    success(thief.run(&["key", "import", "-"], author.ok(&["key", "export", "clips"])));
    thief.ok(&["unlock", &feed, "--force"]);
    success(thief.run(&["attach", &feed, "-", "--name", "forged"], "the thief's"));
    success(author.run(&["attach", "clips", "-", "--name", "real"], "the owner's own"));
    author.ok(&["identity", "create", "me"]);
    author.ok(&["identity", "continue", "me", "clips", "--name", "next"]);
    thief.ok(&["follow", &author.link("me"), "--name", "me"]);
    thief.ok(&["sync", "me"]);

    let line = thief.ok(&["read", "me"]);
    let command = line.split_once(": tine ").unwrap().1.trim_end().trim_end_matches(']');
    assert_eq!(thief.ok(&command.split(' ').collect::<Vec<_>>()), "the owner's own");
    assert_eq!(thief.ok(&["get", "me", "0", "--range", "4-9"]), "owner");
    assert_eq!(thief.ok(&["get", &feed, "0"]), "the thief's");
    eventually("both entries", || thief.ok(&["forks", "show", &feed]).contains("entry 0: file real, 15 B"));
}

#[test]
fn members_that_know_only_the_manager_find_each_others_files() {
    let [manager, writer, reader, mirror] = [(); 4].map(|()| Daemon::new());
    manager.ok(&["group", "create", "club"]);
    // An empty feed would be looked up, and so bring the members together by itself.
    manager.ok(&["append", "club", "hello"]);
    for member in [&writer, &reader] {
        let invite = string(&manager.json(&["group", "invite", "club"])["invite"]);
        member.ok(&["join", &invite, "--name", "club"]);
        member.ok(&["append", "club", "hello"]);
    }
    mirror.ok(&[
        "follow",
        &string(&manager.json(&["link", "club"])["link"]),
        "--name",
        "club",
        "--files",
        "all",
    ]);
    for daemon in [&manager, &writer, &reader, &mirror] {
        daemon.ok(&["sync", "club"]);
    }
    let bytes = contents(200_000);
    let attached = success(writer.run(&["--json", "attach", "club", "-"], &bytes));
    let length = serde_json::from_str::<serde_json::Value>(&attached).unwrap()["length"].as_u64().unwrap();
    eventually("the entry", || reader.ok(&["read", "club"]).contains("tine get"));
    let index = (length - 1).to_string();
    assert!(reader.run(&["get", "club", &index, "--timeout", "60"], b"").stdout == bytes);
    assert_eq!(mirror.json(&["sync", "club"])["file_bytes"], writer.json(&["status", "club"])["file_bytes"]);
}

#[test]
fn a_file_is_found_behind_a_follower_that_has_not_read_it() {
    let bytes = contents(200_000);
    let ((_author, follower), reader) = (with_file(&bytes, &[]), Daemon::new());
    reader.ok(&["follow", &string(&follower.json(&["link", "clips"])["link"]), "--name", "clips"]);
    reader.sync_to("clips", 1);
    assert!(reader.run(&["get", "clips", "0", "--timeout", "60"], b"").stdout == bytes);
}

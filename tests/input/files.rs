//! Files that change while they are read or are of the wrong kind, and texts at their limits.

use std::{io::Write, process::Stdio};

use crate::harness::*;

#[test]
fn a_file_that_changes_while_it_is_attached_makes_no_entry() {
    let daemon = Daemon::new();
    let (feed, _) = daemon.create("feed");
    let path = daemon.file("export", vec![b'A'; 16 << 20]);
    let file = std::fs::File::options().write(true).open(&path).unwrap();
    let written_at = file.metadata().unwrap().modified().unwrap();
    let refusal = std::thread::scope(|scope| {
        let attach = scope.spawn(|| daemon.fails(&["attach", "feed", &path]));
        // The size and the modification time stay as they were.
        while !attach.is_finished() {
            tine_os::file::write_all_at(&file, b"B", 0).and_then(|()| file.set_modified(written_at)).unwrap();
            std::thread::yield_now();
        }
        attach.join().unwrap()
    });
    assert_has(&refusal, "nothing was attached: it changed while it was read");
    assert_eq!(daemon.feed(&feed)["length"], 0);
}

#[test]
fn the_text_of_a_file_can_have_64_kib_in_any_language() {
    let daemon = Daemon::new();
    daemon.create("feed");
    let (file, longest) = (daemon.file("file", "data"), "ж".repeat(32 << 10));
    daemon.ok(&["attach", "feed", &file, "--text", &longest]);
    assert_eq!(daemon.json(&["read", "feed"])["text"], longest);
    assert_eq!(daemon.ok(&["get", "feed", "0"]), "data");
    assert_has(&daemon.fails(&["attach", "feed", &file, "--text", &(longest + "!")]), "64 KiB");
}

#[test]
fn each_command_refuses_a_file_of_the_wrong_kind_without_reading_to_its_end() {
    let daemon = Daemon::new();
    let start_of_a_video = [&b"\0\0\0\x20ftypisom\0\0\x02\0\xff"[..], &[0x9c; 2000]].concat();
    let new_home = daemon.directory.path().join("new");
    let commands: [&[&str]; 7] = [
        &["verify", "-"],
        &["import", "-"],
        &["restore", "-", "--home", new_home.to_str().unwrap()],
        &["key", "import", "-"],
        &["identity", "recover", "-", "--name", "me"],
        &["join", "-", "--name", "phone"],
        &["prefix", "verify", "-", "--scheme", "hypercore"],
    ];
    for command in commands {
        let mut running = Running::start(daemon.command(command).stderr(Stdio::piped()));
        // The pipe stays open.
        running.child.stdin.as_ref().unwrap().write_all(&start_of_a_video).unwrap();
        eventually(&format!("the end of {command:?}"), || running.child.try_wait().unwrap().is_some());
        let said = std::io::read_to_string(running.child.stderr.take().unwrap()).unwrap();
        assert_eq!(running.child.wait().unwrap().code(), Some(1), "{command:?}: {said}");
    }
}

#[test]
fn a_label_that_is_cut_gets_a_warning() {
    let (founder, member, long) = (Daemon::new(), Daemon::new(), "é".repeat(65));
    let warns = |daemon: &Daemon, args: &[&str]| {
        let output = daemon.run(args, "");
        assert!(output.status.success(), "{}", text(&output.stderr));
        assert_has(&text(&output.stderr), &format!("this one is cut to: {}\n", &long[..128]));
    };
    warns(&founder, &["group", "create", "club", "--label", &long]);
    warns(&member, &["join", &founder.ok(&["group", "invite", "club"]), "--name", "club", "--label", &long]);
    let own = string(&founder.json(&["group", "show", "club"])["feeds"][0]["id"]);
    warns(&founder, &["identity", "continue", "club", &own, "--name", &long]);
}

//! `append --follow` under the real logrotate, with each option that bears on it.

use std::{fs, process::Command};

use crate::harness::*;

const ROTATIONS: u64 = 3;

/// Options under which no line may be missing.
const LOSSLESS: &[&str] = &[
    "create",
    "nocreate",
    "create\nnotifempty",
    "copy",
    "copytruncate",
    "renamecopy",
    "compress",
    "compress\ndelaycompress",
    "copytruncate\ncompress",
    "copytruncate\ncompress\ndelaycompress",
    "copy\ncompress",
    "renamecopy\ncompress",
    "compress\ncompressext .zipped",
    "compress\nshred",
    "start 0",
    "start 5",
    "extension .log",
    "extension .log\ncompress",
    "addextension .old",
    "addextension .log\ncopytruncate",
    "dateext\ndateformat -%Y%m%d-%s",
    "dateext\ndateformat .%d-%m-%Y.%s\ncompress",
    "dateext\ndateyesterday\ndateformat _%Y-%m-%d_%s\nextension .log\ncopytruncate",
    "dateext\ndatehourago\ndateformat -%Y%m%d%H%s",
    "maxage 1",
];

/// Options that take rotated files out of reach. A line may then be missing, but only with a warning.
const LOSSY: &[&str] = &[
    "rotate 0",
    "rotate 1",
    "rotate 0\ncopytruncate",
    "olddir old\ncreateolddir",
    "olddir old\ncreateolddir\ncopytruncate",
    "compress\ncompresscmd /usr/bin/xz\ncompressext .xz",
    "compress\ndelaycompress\ncompresscmd /usr/bin/xz\ncompressext .xz",
];

/// Ships a log through some rotations. Gives what the feed then has, and what the command said.
fn ship(daemon: &Daemon, feed: &str, options: &str, is_stopped: bool) -> (String, String) {
    daemon.create(feed);
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name).to_str().unwrap().to_owned();
    let (log, said) = (path("app.log"), daemon.file(&format!("{feed}.said"), ""));
    fs::write(path("rule"), format!("{log} {{\nrotate 9\n{options}\n}}\n")).unwrap();
    let follow = || {
        let said = fs::File::options().append(true).open(&said).unwrap();
        Running::start(daemon.command(&["append", feed, "--follow", &log]).stderr(said))
    };
    let await_line = |number: u64| {
        let line = format!("line {number}\n");
        eventually(&format!("{line} under {options}"), || daemon.ok(&["read", feed]).ends_with(&line));
    };
    add_to(&log, numbered("line", 0..10));
    let mut shipper = Some(follow());
    await_line(9);
    if is_stopped {
        shipper = None;
    }
    for round in 1..=ROTATIONS {
        add_to(&log, numbered("line", round * 20 - 10..round * 20));
        let rotate =
            || Command::new("logrotate").args(["--force", "--state", &path("state"), &path("rule")]).output();
        // A name with the time in it can be used only once a second.
        eventually("a rotation", || rotate().unwrap().status.success());
        add_to(&log, numbered("line", round * 20..round * 20 + 10));
        if !is_stopped {
            await_line(round * 20 + 9);
        }
    }
    let _shipper = shipper.unwrap_or_else(follow);
    await_line(ROTATIONS * 20 + 9);
    (daemon.ok(&["read", feed]), fs::read_to_string(said).unwrap())
}

#[test]
#[ignore = "needs logrotate and xz"]
fn under_each_option_of_logrotate_a_line_goes_in_once_or_there_is_a_warning() {
    let (daemon, all) = (&Daemon::new(), &numbered("line", 0..ROTATIONS * 20 + 10));
    let check = |number: usize, options: &str, is_stopped: bool| {
        let (shipped, said) = ship(daemon, &format!("log-{number}-{is_stopped}"), options, is_stopped);
        let context =
            format!("under {options:?}, stopped: {is_stopped}, it said {said:?} and shipped {shipped:?}");
        let mut rest = all.lines();
        assert!(shipped.lines().all(|line| rest.any(|next| next == line)), "a line is doubled {context}");
        if LOSSLESS.contains(&options) {
            assert!(shipped == *all && !said.contains("warning"), "{context}");
        } else {
            assert!(shipped == *all || said.contains("may be missing"), "{context}");
        }
    };
    std::thread::scope(|scope| {
        for is_stopped in [false, true] {
            scope.spawn(move || {
                for (number, options) in LOSSLESS.iter().chain(LOSSY).enumerate() {
                    check(number, options, is_stopped);
                }
            });
        }
    });
}

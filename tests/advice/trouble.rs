//! Advice of a host, after damage, and after a daemon has gone in the middle of a request.

use std::{fs, io::Read, os::unix::net::UnixListener};

use super::{Followed, feeds::pair, shell_command};
use crate::{harness::*, operating::damage::node_with_a_spoiled_page};

pub const SCENES: &[fn(&Followed)] =
    &[a_damaged_entry, a_damaged_page, a_lost_store, a_daemon_that_has_gone, a_host];

fn a_host(advice: &Followed) {
    let (host, client) = (Daemon::new(), Daemon::new());
    let invited = host.run(&["host", "invite"], "");
    let blanks = [("INVITE", text(&invited.stdout)), ("NAME", "web".into())];
    advice.run(
        &client,
        &text(&invited.stderr),
        &blanks.each_ref().map(|(blank, value)| (*blank, value.trim())),
    );
    advice.after_failure(&host, &["host", "remove", "wbe"], &[]);
}

fn a_damaged_entry(advice: &Followed) {
    let (mut author, follower) = pair(&[]);
    follower.sync_to("news", 5);
    for command in [&["read", "news"][..], &["check"], &["backup", &author.file("backup", "")]] {
        author.stop();
        let path = author.home.join("store.redb");
        let mut bytes = fs::read(&path).unwrap();
        memchr::memmem::find_iter(&bytes.clone(), b"3xxxx").for_each(|at| bytes[at] = b'9');
        fs::write(&path, bytes).unwrap();
        author.start();
        author.connect(&follower);
        advice.run(&author, &text(&author.run(command, "").stderr), &[]);
        assert_eq!(author.ok(&["read", "news"]), lines_of(1000, 5));
    }
}

/// No command mends a page that cannot be read. The last resort in the hint works.
fn a_damaged_page(advice: &Followed) {
    let mut node = node_with_a_spoiled_page();
    advice.record(&node.fails(&["compact"]));
    node.stop();
    fs::rename(node.home.join("store.redb"), node.directory.path().join("aside")).unwrap();
    node.start();
    assert_eq!(node.json(&["status", "news"])["state"], "recovering");
}

fn a_lost_store(advice: &Followed) {
    let mut node = Daemon::new();
    node.create("news");
    let backup = node.file("backup", "");
    node.ok(&["backup", &backup]);
    node.stop();
    fs::write(node.home.join("store.redb"), "no store").unwrap();
    advice.after_failure(&node, &["run", "--listen", TCP], &[("NEW_HOME", "second"), ("BACKUP", &backup)]);

    node.home = node.directory.path().join("third");
    let note = text(&node.run(&["restore", &backup], "").stderr);
    node.start();
    advice.run(&node, &note, &[]);

    node.stop();
    node.configure(format!("listen = [{TCP:?}]"));
    let refusal = node.fails(&["status"]);
    let _daemon =
        Running::start(&mut shell_command(&node, refusal.split_once("with: ").unwrap().1.trim(), &[]));
    eventually("the daemon", || node.run(&["status"], "").status.success());
}

/// A stand-in passes requests on to the daemon, and hangs up on the one that would append.
fn a_daemon_that_has_gone(advice: &Followed) {
    let node = Daemon::new();
    node.create("news");
    let file = node.file("file", "contents");
    let home = node.directory.path().join("stand-in");
    fs::create_dir(&home).unwrap();
    let listener = UnixListener::bind(home.join("admin.sock")).unwrap();
    let socket = node.home.join("admin.sock");
    std::thread::spawn(move || {
        for mut client in listener.incoming().map_while(Result::ok) {
            let mut daemon = std::os::unix::net::UnixStream::connect(&socket).unwrap();
            let (mut answers, mut to_client) = (daemon.try_clone().unwrap(), client.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut answers, &mut to_client));
            std::thread::spawn(move || {
                let mut request = [0; 4096];
                while let Ok(size @ 1..) = client.read(&mut request)
                    && !request.starts_with(b"POST")
                {
                    std::io::Write::write_all(&mut daemon, &request[..size]).unwrap();
                }
                _ = client.shutdown(std::net::Shutdown::Both);
            });
        }
    });
    for command in [["append", "news", "text"], ["attach", "news", &file]] {
        let output = finish(node.command(&command).env("TINE_HOME", &home), b"");
        advice.run(&node, &failure(output), &[("FEED", "news")]);
    }
}

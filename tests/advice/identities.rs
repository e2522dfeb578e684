//! Advice on identities and groups.

use std::fs;

use super::{Followed, commands_in, shell};
use crate::harness::*;

pub const SCENES: &[fn(&Followed)] =
    &[a_manager, a_device, a_follower, a_pending_identity, a_group, a_recovery, a_revoked_founder];

/// The manager of the identity `me`, and the file of its words.
pub fn manager() -> (Daemon, String) {
    let laptop = Daemon::new();
    let words = laptop.file("words.txt", string(&laptop.json(&["identity", "create", "me"])["recovery"]));
    (laptop, words)
}

/// `kind` is `identity` or `group`.
pub fn invite(manager: &Daemon, kind: &str, name: &str) -> String {
    string(&manager.json(&[kind, "invite", name])["invite"])
}

fn a_manager(advice: &Followed) {
    let (laptop, phone) = (Daemon::new(), Daemon::new());
    advice.after_success(&laptop, &["identity", "create", "me"], &[("NAME", "laptop")]);
    advice.after_success(&laptop, &["status"], &[]);
    advice.after_failure(&laptop, &["identity", "revoke", "me", &laptop.create("plain").0], &[]);
    advice.after_failure(&laptop, &["identity", "show", "plain"], &[]);
    let warning = text(&laptop.run(&["identity", "revoke", "me", "laptop"], "").stderr);
    let invited = laptop.run(&["identity", "invite", "me"], "");
    advice.run(
        &phone,
        &text(&invited.stderr),
        &[("INVITE", text(&invited.stdout).trim()), ("NAME", "phone")],
    );
    advice.run(&laptop, &warning, &[]);
    advice.after_failure(&laptop, &["append", "me", "text"], &[("NAME", "again")]);
    laptop.ok(&["append", "me", "text"]);
    advice.after_failure(&laptop, &["unfollow", "me"], &[]);

    let mut unreachable = Daemon::unstarted(&[]);
    unreachable.configure("listen = []");
    unreachable.start();
    unreachable.ok(&["identity", "create", "me"]);
    let invited = unreachable.run(&["identity", "invite", "me"], "");
    let (notes, device) = (text(&invited.stderr), Daemon::new());
    let (secret, warning) = notes.split_once('\n').unwrap();
    advice.run(&unreachable, warning, &[("ADDRESS", &device.address)]);
    advice.run(&device, secret, &[("INVITE", text(&invited.stdout).trim()), ("NAME", "phone")]);
}

fn a_device(advice: &Followed) {
    let ((laptop, words), phone, ann) = (manager(), Daemon::new(), Daemon::new());
    let id = string(&laptop.json(&["status", "me"])["id"]);
    phone.ok(&["join", &invite(&laptop, "identity", "me"), "--name", "phone"]);
    laptop.ok(&["identity", "revoke", "me", "phone"]);
    phone.ok(&["sync", &id]);
    let blanks = [("INVITE", &*invite(&laptop, "identity", "me")), ("NAME", "again")];
    advice.after_failure(&phone, &["append", &id, "text"], &blanks);
    phone.ok(&["append", &id, "text"]);

    ann.ok(&["group", "create", "club"]);
    phone.ok(&["unfollow", &id, "--purge"]);
    let join = ["join", &invite(&ann, "group", "club"), "--name", "club"];
    advice.after_failure(&phone, &join, &[("LINK", &laptop.link("me"))]);
    phone.ok(&join);
    advice.after_failure(&phone, &["identity", "invite", &id], &[("WORDS_FILE", &words), ("NAME", "me")]);
    phone.ok(&["identity", "invite", &id]);
}

fn a_follower(advice: &Followed) {
    let ((mut laptop, _), follower) = (manager(), Daemon::new());
    laptop.ok(&["create", "laptop", "--identity", "me"]);
    laptop.append("me", lines_of(1000, 5));
    follower.ok(&["follow", &laptop.link("me"), "--name", "me", "--quota", "2500"]);
    advice.after_failure(&follower, &["sync", "me"], &[("SIZE", "1MB")]);
    follower.sync_to("me", 5);
    follower.ok(&["clear", "me", "--count", "1"]);
    laptop.ok(&["identity", "revoke", "me", "laptop", "--length", "3"]);
    follower.ok(&["sync", "me"]);
    assert_has(
        &text(&follower.run(&["read", "me/laptop"], "").stderr),
        "me has disowned this copy's entries from 3 on",
    );
    follower.ok(&["block", &laptop.id]);
    let refusal = follower.fails(&["read", "me"]);
    let rest = success(shell(&follower, commands_in(&refusal)[0], &[]));
    assert_eq!(rest.lines().map(|line| &line[..1]).collect::<String>(), "12");
    advice.record(&refusal);
    advice.after_failure(&follower, &["unfollow", "me/laptop"], &[]);

    let (late, words) = (Daemon::new(), laptop.directory.path().join("words.txt").display().to_string());
    let link = laptop.link("me");
    laptop.stop();
    let said = late.file("said", "");
    let mut recover = late.command(&["identity", "recover", &words, "--name", "me"]);
    let mut recovery = Running::start(recover.stderr(fs::File::create(&said).unwrap()));
    eventually("a note", || fs::read_to_string(&said).unwrap().contains("waiting for a peer"));
    let note = fs::read_to_string(&said).unwrap();
    laptop.start();
    advice.run(&late, &note, &[("ADDRESS", &laptop.address), ("LINK", &link)]);
    assert!(recovery.child.wait().unwrap().success());
}

/// The roster is held back until a witness has cosigned it.
fn a_pending_identity(advice: &Followed) {
    let ((laptop, _), follower) = (manager(), Daemon::new());
    let mut witness = Daemon::unstarted(&["--listen", TCP, "--cosign"]);
    witness.start();
    let feed = string(&laptop.json(&["create", "laptop", "--identity", "me"])["id"]);
    laptop.append("me", "text");
    follower.ok(&["follow", &laptop.link("me"), "--name", "me", "--witness", &witness.id]);
    eventually("its root", || follower.json(&["status", "me"])["identity"]["state"] == "pending");
    let prove = ["prove", &feed, "--entry", "0", "--identity", "me"];
    follower.ok(&["follow", &feed]);
    let refusal = follower.fails(&prove);
    witness.ok(&["follow", &laptop.link("me"), "--mode", "witness"]);
    advice.run(&follower, &refusal, &[]);
    follower.ok(&prove);
}

fn a_group(advice: &Followed) {
    let (ann, bob) = (Daemon::new(), Daemon::new());
    advice.after_success(&ann, &["group", "create", "club", "--label", "Ann"], &[]);
    advice.after_failure(&ann, &["create", "second", "--identity", "club"], &[]);
    advice.after_failure(&ann, &["group", "remove", "club", "Ann"], &[("MEMBER", "Ann"), ("LABEL", "Anna")]);
    bob.ok(&["join", &invite(&ann, "group", "club"), "--name", "club", "--label", "Bob"]);
    ann.ok(&["group", "remove", "club", "Bob"]);
    bob.ok(&["sync", "club"]);
    let blanks = [("INVITE", &*invite(&ann, "group", "club")), ("NAME", "club")];
    advice.after_failure(&bob, &["append", "club", "text"], &blanks);
    bob.ok(&["append", "club", "text"]);
}

fn a_recovery(advice: &Followed) {
    let ((laptop, words), machine) = (manager(), Daemon::new());
    laptop.ok(&["create", "laptop", "--identity", "me"]);
    machine.connect(&laptop);
    advice.after_success(&machine, &["identity", "recover", &words, "--name", "me"], &[("MEMBER", "laptop")]);
}

fn a_revoked_founder(advice: &Followed) {
    let ((laptop, _), phone) = (manager(), Daemon::new());
    let id = string(&laptop.json(&["status", "me"])["id"]);
    phone.ok(&["join", &invite(&laptop, "identity", "me"), "--name", "phone"]);
    phone.ok(&["group", "create", "club", "--label", "Ann"]);
    laptop.ok(&["identity", "revoke", "me", "phone"]);
    phone.ok(&["sync", &id]);
    phone.ok(&["join", &invite(&laptop, "identity", "me"), "--name", "found"]);
    let refusal = phone.fails(&["append", "club", "text"]);
    let command = commands_in(&refusal)[0];
    let continued = shell(&phone, command, &[("MEMBER", "Ann"), ("LABEL", "Anna")]);
    advice.record(&refusal);
    let warning = text(&continued.stderr);
    success(continued);
    advice.run(&phone, &warning, &[("N", "0")]);
    phone.ok(&["append", "club", "text"]);
}

//! Identities through the command line. The cases of the rules themselves are in `crates/tine/tests/node`.

use std::{process::Stdio, time::Duration};

use serde_json::{Value, json};

use crate::harness::*;

/// A manager, its words, and a phone that has joined and written three entries.
fn with_phone() -> (Daemon, String, Daemon) {
    let (manager, phone) = (Daemon::new(), Daemon::new());
    let words = manager.ok(&["identity", "create", "me"]);
    let invite = manager.ok(&["identity", "invite", "me"]);
    success(
        phone.run(&["join", "-", "--name", "phone"], format!("> {}\n> {}", &invite[..40], &invite[40..])),
    );
    phone.append("me", numbered("good", 0..3));
    manager.sync_to("me", 3);
    (manager, words, phone)
}

fn follower_of(node: &Daemon) -> Daemon {
    let follower = Daemon::new();
    follower.ok(&["follow", &node.link("me"), "--name", "me"]);
    follower.ok(&["sync", "me", "--timeout", "60"]);
    follower
}

#[test]
fn continuing_a_feed_whose_key_is_elsewhere_warns_that_its_groups_are_lost() {
    let (manager, _, _phone) = with_phone();
    let warning =
        |feed, name| text(&manager.run(&["identity", "continue", "me", feed, "--name", name], "").stderr);
    assert_has(&warning("phone", "next"), "its groups shut it out");
    assert_eq!(warning("next", "routine"), "");
}

#[test]
fn a_live_read_names_each_feed_and_says_what_to_take_back() {
    let (manager, _, phone) = with_phone();
    let (follower, feed) = (follower_of(&manager), phone.json(&["status", "phone"])["id"].clone());
    let live = Running::start(&mut follower.command(&["read", "me", "--live", "--tail", "2", "--json"]));
    let line = || serde_json::from_str::<Value>(&live.line()).unwrap();
    assert_eq!(untimed(line()), json!({ "feed": feed, "index": 1, "text": "good 1", "disputed": false }));
    assert_eq!(line()["index"], 2);

    assert_eq!(manager.json(&["identity", "revoke", "me", "phone", "--length", "2"])["pinned"], 2);
    let error = line()["error"].clone();
    assert_eq!((&error["code"], &error["entries"]), (&json!("disowned"), &json!({ "start": 2, "end": 3 })));
    manager.ok(&["create", "laptop", "--identity", "me"]);
    manager.append("me", "after");
    assert_eq!(line()["text"], "after");
    eventually("the phone to know", || phone.json(&["identity", "show", "me"])["feeds"][0]["pinned"] == 2);
    assert_has(&phone.fails(&["append", "me", "more"]), "has revoked this device");
    assert_has(&text(&phone.run(&["append", "phone", "more"], "").stderr), "disowns what is appended");
}

#[test]
fn what_a_thief_has_put_into_a_quota_can_be_cleared() {
    let (manager, _, phone) = with_phone();
    let follower = follower_of(&manager);
    follower.ok(&["follow", "me", "--quota", "2000"]);
    phone.append("me", lines_of(100, 19));
    follower.sync_to("me", 22);
    manager.ok(&["identity", "revoke", "me", "phone", "--length", "3"]);
    manager.ok(&["create", "laptop", "--identity", "me"]);
    manager.append("me", lines_of(500, 1));
    let id = string(&manager.json(&["status", "me"])["id"]);
    assert_has(
        &follower.fails(&["sync", "me", "--timeout", "60"]),
        &format!("`tine clear {id:.12} --disowned`"),
    );
    assert_eq!(follower.json(&["clear", "me", "--disowned"])["cleared"], 19);
    follower.ok(&["sync", "me", "--timeout", "60"]);
    assert_eq!(follower.ok(&["read", "me", "--count", "2"]), numbered("good", 0..2));
}

#[test]
fn a_recovery_that_fails_renames_nothing() {
    let manager = Daemon::new();
    let words = manager.file("words", manager.ok(&["identity", "create", "me"]));
    manager.fails(&["identity", "recover", &words, "--name", "other", "--timeout", "0.2"]);
    assert_eq!(manager.json(&["identity", "show", "me"])["name"], "me");
}

#[test]
fn whose_an_entry_is_can_be_checked_with_no_daemon() {
    let (manager, ..) = with_phone();
    manager.ok(&["identity", "revoke", "me", "phone", "--length", "2"]);
    for (index, owned) in [("1", true), ("2", false)] {
        let proof = manager.ok(&["prove", "phone", "--entry", index, "--identity", "me"]);
        let verdict = success(Daemon::unstarted(&[]).run(&["verify", "-", "--json"], proof));
        let verdict: Value = serde_json::from_str(&verdict).unwrap();
        assert_eq!(
            (&verdict["owned"], &verdict["identity"]),
            (&json!(owned), &manager.json(&["status", "me"])["id"])
        );
    }
}

#[test]
fn the_words_are_read_from_a_saved_file_and_never_logged_or_stored() {
    let (manager, output, phone) = with_phone();
    let words: Vec<&str> =
        output.lines().skip(3).flat_map(str::split_whitespace).skip(1).step_by(2).collect();
    let heir = Daemon::new();
    heir.connect(&phone);
    let given = heir.fails(&[&["identity", "recover", "--name", "me"], &words[..]].concat());
    assert_has(&given, "give the name of a file");
    let mistyped = [&words[..6], &["zzyzx"], &words[7..]].concat().join("\n");
    assert_has(
        &failure(heir.run(&["identity", "recover", "-", "--name", "me"], mistyped)),
        r#"word 7, "zzyzx""#,
    );

    let utf16: Vec<u8> = format!("\u{feff}{}", output.to_uppercase().replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let recovered = heir.json(&["identity", "recover", &heir.file("words", utf16), "--name", "me"]);
    assert_eq!((&recovered["manager"], &recovered["feeds"][0]["label"]), (&json!(true), &json!("phone")));
    for node in [&manager, &heir] {
        let backup = node.run(&["backup", "-"], "").stdout;
        assert!(!(text(&backup) + &node.log()).contains(&words[..3].join(" ")));
    }
}

#[test]
fn a_label_cannot_control_the_terminal_or_stand_in_for_another_feed() {
    let (manager, _, phone) = with_phone();
    let feed = string(&phone.json(&["status", "phone"])["id"]);
    for label in ["\x1b[2Jevil", &feed[..12]] {
        Daemon::new().ok(&["join", &manager.ok(&["identity", "invite", "me"]), "--name", label]);
    }
    assert_has(&manager.ok(&["identity", "show", "me"]), r"\u{1b}[2Jevil");
    assert_eq!(manager.json(&["identity", "revoke", "me", &feed[..12]])["id"], feed);
}

#[test]
fn a_kill_between_any_two_steps_is_mended_by_running_the_command_again() {
    let (mut manager, words, mut phone) = with_phone();
    let words = manager.file("words", words);
    // Each round kills a little later, so that the kills fall between different steps.
    let interrupt = |client: &Daemon, args: &[&str], round: u64| {
        let command = client.command(args).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(8 * round));
        command
    };
    for round in 0..8 {
        let (name, invite) = (format!("device {round}"), manager.ok(&["identity", "invite", "me"]));
        let join = ["join", &invite, "--name", &name];
        let mut command = interrupt(&phone, &join, round);
        let victim = if round % 2 == 0 { &mut manager } else { &mut phone };
        victim.kill();
        victim.start();
        command.wait().unwrap();
        phone.ok(&join);

        for step in
            [&["identity", "revoke", "me", &name][..], &["identity", "recover", &words, "--name", "me"]]
        {
            let mut command = interrupt(&manager, step, round);
            manager.kill();
            command.wait().unwrap();
            manager.start();
            manager.ok(step);
        }
    }
    phone.ok(&["sync", "me", "--timeout", "60"]);
    let identity = phone.json(&["identity", "show", "me"]);
    let pins: Vec<&Value> =
        identity["feeds"].as_array().unwrap().iter().map(|feed| &feed["pinned"]).collect();
    assert_eq!((&identity["state"], json!(pins)), (&json!("ok"), json!([null, 0, 0, 0, 0, 0, 0, 0, 0])));
    assert_eq!(phone.json(&["forks"]), json!([]));
    assert_has(&manager.ok(&["check"]), "all sound");
}

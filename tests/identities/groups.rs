//! Groups through the command line. The cases of the rules themselves are in `crates/tine/tests/node`.

use std::{fs, path::Path};

use serde_json::{Value, json};

use crate::harness::*;

fn admit(manager: &Daemon, label: &str) -> Daemon {
    let member = Daemon::new();
    member.ok(&["join", &manager.ok(&["group", "invite", "club"]), "--name", "club", "--label", label]);
    member
}

fn all_bytes(path: &Path) -> Vec<u8> {
    match fs::read_dir(path) {
        Ok(files) => files.flat_map(|file| all_bytes(&file.unwrap().path())).collect(),
        Err(_) => fs::read(path).unwrap_or_default(),
    }
}

#[test]
fn three_people_take_turns_at_a_mirror_remove_one_and_add_another() {
    let (mut ann, mirror) = (Daemon::new(), Daemon::new());
    mirror.ok(&[
        "follow",
        &string(&ann.json(&["group", "create", "club", "--label", "Ann"])["link"]),
        "--name",
        "club",
    ]);
    let (mut bob, mut cy) = (admit(&ann, "Bob"), admit(&ann, "Cy"));
    for member in [&mut cy, &mut bob, &mut ann] {
        member.connect(&mirror);
        member.ok(&["sync", "club", "--timeout", "60"]);
        mirror.ok(&["sync", "club", "--timeout", "60"]);
        member.kill();
    }
    let visit = |member: &mut Daemon, command: &[&str]| {
        member.start();
        member.ok(&["sync", "club", "--timeout", "60"]);
        let output = member.run(command, "");
        member.ok(&["sync", "club", "--replicas", "1", "--timeout", "60"]);
        member.kill();
        output
    };
    success(visit(&mut ann, &["append", "club", "secret one"]));
    success(visit(&mut cy, &["append", "club", "secret two"]));
    assert_has(&success(visit(&mut ann, &["group", "delivery", "club"])), "held by 1 of 2");
    assert_has(&success(visit(&mut ann, &["group", "remove", "club", "Cy"])), "removed Cy");
    success(visit(&mut bob, &["append", "club", "secret three"]));
    assert_has(&failure(visit(&mut cy, &["append", "club", "secret four"])), "has been removed");
    assert_eq!(success(visit(&mut cy, &["read", "club"])), "secret one\nsecret two\n");

    ann.start();
    ann.ok(&["sync", "club", "--timeout", "60"]);
    let dee = admit(&ann, "Dee");
    ann.append("club", "secret five");
    dee.ok(&["sync", "--all", "--timeout", "60"]);
    assert_eq!(dee.ok(&["read", "club"]), "secret five\n");
    assert_eq!(ann.ok(&["read", "club"]), "secret one\nsecret two\nsecret three\nsecret five\n");
    assert_eq!(ann.ok(&["read", "club", "--tail", "2"]), "secret three\nsecret five\n");
    assert_eq!(ann.ok(&["read", "club", "--count", "2", "--live"]), "secret one\nsecret two\n");

    assert_has(&mirror.fails(&["read", "club"]), "no member");
    assert_eq!(mirror.json(&["group", "show", "club"])["feeds"][1]["label"], "Bob");
    let stored = text(&all_bytes(mirror.directory.path()));
    assert!(stored.contains("Bob") && !stored.contains("secret t") && !stored.contains("secret one"));
}

#[test]
fn lines_and_their_positions_get_through_and_a_bundle_carries_the_history() {
    let ann = Daemon::new();
    ann.ok(&["group", "create", "club", "--history"]);
    ann.append("club", numbered("early", 0..3000));
    let bob = admit(&ann, "\x1b[2JBob");
    bob.ok(&["block", &ann.id]);
    ann.append("club", "late");
    success(bob.run(&["import", "-"], ann.run(&["export", "club"], "").stdout));
    assert_eq!(bob.ok(&["read", "club"]), numbered("early", 0..3000) + "late\n");

    bob.append("club", "reply");
    let lines = bob.ok(&["read", "club", "--tail", "3", "--json"]);
    let position = |line: &str| serde_json::from_str::<Value>(line).unwrap()["position"].clone();
    assert_eq!(json!(lines.lines().map(position).collect::<Vec<_>>()), json!([3000, 3001, 3002]));
    for command in ["show", "delivery"] {
        assert_has(&ann.ok(&["group", command, "club"]), r"\u{1b}[2JBob");
    }
}

#[test]
fn a_lost_store_never_makes_a_member_write_plain_text() {
    let mut ann = Daemon::new();
    let group = string(&ann.json(&["group", "create", "club"])["id"]);
    let feed = string(&ann.json(&["group", "show", "club"])["feeds"][0]["id"]);
    let bob = admit(&ann, "Bob");
    ann.append("club", "one");
    bob.ok(&["sync", "club", "--timeout", "60"]);
    ann.stop();
    fs::remove_file(ann.home.join("store.redb")).unwrap();
    ann.start();
    ann.ok(&["follow", &bob.link("club"), "--name", "club"]);
    ann.ok(&["sync", "--all", "--timeout", "60"]);
    ann.append(&feed, "two");
    bob.ok(&["sync", "club", "--timeout", "60"]);
    assert_eq!(bob.ok(&["read", "club"]), "one\ntwo\n");
    assert_eq!(ann.json(&["group", "recover", &group, "--timeout", "60"])["manager"], true);

    let exported = ann.ok(&["key", "export", &feed]);
    assert_has(
        &failure(bob.run(&["key", "import", "-"], exported.replace("\"group\"", "\"other\""))),
        "altered",
    );
}

#[test]
fn a_former_manager_deletes_the_secret_that_a_purge_has_left() {
    let mut ann = Daemon::new();
    ann.ok(&["group", "create", "club"]);
    let bob = admit(&ann, "Bob");
    let (link, backup) = (bob.link("club"), ann.run(&["backup", "-"], "").stdout);
    ann.stop();
    let mut heir = Daemon::unstarted(&["--listen", TCP]);
    success(heir.run(&["restore", "-"], backup));
    heir.start();
    heir.connect(&bob);
    heir.ok(&["group", "recover", "club", "--timeout", "60"]);
    bob.ok(&["sync", "club", "--timeout", "60"]);
    heir.stop();
    ann.start();
    ann.connect(&bob);
    eventually("the new roster", || ann.json(&["group", "show", "club"])["manager"] == false);

    ann.ok(&["unfollow", "club", "--purge"]);
    ann.ok(&["follow", &link, "--name", "club"]);
    ann.ok(&["sync", "club", "--timeout", "60"]);
    assert_has(&ann.ok(&["delete", "club", "--force"]), "once managed");
    assert!(!String::from_utf8_lossy(&all_bytes(&ann.home.join("keys"))).contains("root_secret"));
    assert_has(&bob.fails(&["delete", "club", "--force"]), "somebody else's");
}

#[test]
fn errors_call_a_group_a_group_and_an_identity_an_identity() {
    let (ann, bob) = (Daemon::new(), Daemon::new());
    ann.ok(&["group", "create", "club"]);
    bob.ok(&["join", &ann.ok(&["group", "invite", "club"]), "--name", "club"]);
    ann.ok(&["identity", "create", "me"]);
    assert_has(&ann.fails(&["forks", "show", "club"]), "no fork of group \"club\"");
    assert_has(&ann.fails(&["group", "create", "club"]), "error: group ");
    assert_has(&bob.fails(&["group", "invite", "club"]), "does not manage group \"club\"");
    let no_member = ann.fails(&["group", "remove", "club", "Zed"]);
    assert_has(&no_member, "error: group \"club\" has no member");
    assert_has(&no_member, "`tine group show club`");
    assert_has(&ann.fails(&["identity", "revoke", "me", "Zed"]), "error: identity \"me\" has no member");
}

#[test]
fn the_secret_of_a_group_can_be_deleted_after_the_store_is_lost() {
    let mut ann = Daemon::new();
    let group = string(&ann.json(&["group", "create", "club"])["id"]);
    ann.kill();
    std::fs::remove_file(ann.home.join("store.redb")).unwrap();
    ann.start();
    let secrets = || {
        let keys = std::fs::read_dir(ann.home.join("keys")).unwrap();
        let texts = keys.map(|key| std::fs::read_to_string(key.unwrap().path()).unwrap());
        texts.filter(|key| key.contains("root_secret")).count()
    };
    assert_eq!(secrets(), 1);
    ann.ok(&["delete", &group, "--force"]);
    assert_eq!(secrets(), 0);
    assert_has(&ann.fails(&["delete", &group, "--force"]), "no feed here has the name or id");
}

#[test]
fn delivery_speaks_of_the_last_message_after_a_grant_to_a_newcomer_and_a_change_of_key() {
    let (ann, mut bob, cy) = (Daemon::new(), Daemon::new(), Daemon::new());
    ann.ok(&["group", "create", "club", "--history", "--label", "Ann"]);
    let admit =
        |member: &Daemon| member.ok(&["join", &ann.ok(&["group", "invite", "club"]), "--name", "club"]);
    admit(&bob);
    let index = ann.json(&["append", "club", "hello"])["length"].as_u64().unwrap() - 1;
    let delivery = || ann.json(&["group", "delivery", "club"]);
    eventually("the tick", || delivery()["members"][0]["holds"] == true);
    bob.stop();
    admit(&cy);
    let feed = string(&delivery()["feed"]);
    eventually("the grant", || ann.feed(&feed)["length"].as_u64() > Some(index + 1));
    let expected = json!([feed, index, true]);
    let seen = || json!([delivery()["feed"], delivery()["index"], delivery()["members"][0]["holds"]]);
    assert_eq!(seen(), expected);
    ann.ok(&["identity", "continue", "club", "Ann", "--name", "next"]);
    assert_eq!(seen(), expected);
}

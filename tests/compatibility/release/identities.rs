//! Identities, groups, files and backups, which releases have from format 2 on.

use super::{Build::*, *};

fn admit(manager: &Daemon, build: Build, label: &str) -> Daemon {
    let member = build.daemon();
    member.ok(&["join", &manager.ok(&["group", "invite", "club"]), "--name", "club", "--label", label]);
    member
}

fn sync(daemon: &Daemon, feed: &str) {
    daemon.ok(&["sync", feed, "--timeout", "60"]);
}

fn await_read(daemon: &Daemon, feed: &str, expected: &str) {
    eventually(expected, || daemon.run(&["read", feed, "--timeout", "5"], "").stdout == expected.as_bytes());
}

/// A released node with an identity, a group with history, a file, a bookmark, an open invite and a removed member.
/// With a member that stays, and the invite.
fn released_founder() -> (Daemon, Daemon, String) {
    let ann = Released.daemon();
    ann.ok(&["identity", "create", "me"]);
    ann.ok(&["create", "laptop", "--identity", "me"]);
    let log = ann.file("app.log", "one\ntwo\n");
    let shipper = Running::start(&mut ann.command(&["append", "me", "--follow", &log]));
    await_read(&ann, "me", "one\ntwo\n");
    drop(shipper);
    ann.ok(&["group", "create", "club", "--history", "--label", "Ann"]);
    let (bob, cy) = (admit(&ann, Released, "Bob"), admit(&ann, Released, "Cy"));
    cy.append("club", "by Cy");
    await_read(&ann, "club", "by Cy\n");
    ann.ok(&["group", "remove", "club", "Cy"]);
    ann.append("club", "by Ann");
    await_read(&bob, "club", "by Cy\nby Ann\n");
    ann.ok(&["create", "clips", "--private"]);
    success(ann.run(&["attach", "clips", "-"], numbered("line", 0..30_000)));
    let invite = ann.ok(&["group", "invite", "club"]);
    (ann, bob, invite)
}

fn assert_is_whole(ann: &Daemon) {
    ann.ok(&["check"]);
    assert_eq!(ann.ok(&["read", "me"]), "one\ntwo\n");
    assert_eq!(ann.ok(&["read", "club"]), "by Cy\nby Ann\n");
    assert!(ann.ok(&["get", "clips", "0"]) == numbered("line", 0..30_000));
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_home_with_identities_groups_and_files_opens_whole_and_goes_on() {
    for end in [Daemon::stop, Daemon::kill] {
        let (mut ann, bob, invite) = released_founder();
        end(&mut ann);
        Today.take_over(&mut ann);
        assert_is_whole(&ann);

        ann.ok(&["identity", "continue", "me", "laptop", "--name", "next"]);
        let log = ann.file("app.log", "one\ntwo\nthree\n");
        let _shipper = Running::start(&mut ann.command(&["append", "me", "--follow", &log]));
        await_read(&ann, "me", "one\ntwo\nthree\n");
        let dee = Today.daemon();
        dee.ok(&["join", &invite, "--name", "club"]);
        await_read(&dee, "club", "by Cy\nby Ann\n");
        dee.append("club", "by Dee");
        await_read(&bob, "club", "by Cy\nby Ann\nby Dee\n");
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_backup_of_a_release_restores_whole_and_recovers_its_group() {
    let (ann, bob, _) = released_founder();
    let backup = ann.run(&["backup", "-"], "").stdout;
    drop(ann);
    let mut restored = Daemon::unstarted(&["--listen", TCP]);
    success(restored.run(&["restore", "-"], backup));
    restored.start();
    assert_is_whole(&restored);

    restored.connect(&bob);
    restored.ok(&["group", "recover", "club", "--timeout", "60"]);
    // The removed member held our feed too, and will never answer.
    restored.ok(&["unlock", "club", "--force"]);
    restored.append("club", "restored");
    await_read(&bob, "club", "by Cy\nby Ann\nrestored\n");
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn old_and_new_members_talk_share_files_and_heed_a_removal_under_either_manager() {
    for [manages, other] in BOTH_WAYS {
        let ann = manages.daemon();
        ann.ok(&["group", "create", "club", "--history", "--label", "Ann"]);
        let (bob, cy) = (admit(&ann, other, "Bob"), admit(&ann, manages, "Cy"));
        let mut said = String::new();
        for (speaker, line) in [(&ann, "one"), (&bob, "two"), (&cy, "three"), (&bob, "four")] {
            sync(speaker, "club");
            speaker.append("club", line);
            said += &format!("{line}\n");
            [&ann, &bob, &cy].into_iter().for_each(|member| await_read(member, "club", &said));
        }
        eventually("ticks", || bob.ok(&["group", "delivery", "club"]).contains("holds it"));

        ann.ok(&["group", "remove", "club", "Cy"]);
        sync(&bob, "club");
        bob.append("club", "secret");
        let dee = admit(&ann, other, "Dee");
        [&ann, &dee].into_iter().for_each(|member| await_read(member, "club", &format!("{said}secret\n")));
        sync(&cy, "club");
        assert_eq!(cy.ok(&["read", "club"]), said);

        let contents = numbered("line", 0..30_000);
        success(bob.run(&["attach", "club", "-"], &contents));
        let feed = string(&ann.json(&["group", "show", "club"])["feeds"][1]["id"]);
        let index = (bob.feed(&feed)["length"].as_u64().unwrap() - 1).to_string();
        assert!(ann.ok(&["get", &feed, &index, "--timeout", "60"]) == contents, "{manages:?} manages");
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn an_identity_takes_devices_of_the_other_build_and_is_recovered_there() {
    for [manages, other] in BOTH_WAYS {
        let (laptop, phone, friend, heir) =
            (manages.daemon(), other.daemon(), manages.daemon(), other.daemon());
        let me = laptop.json(&["identity", "create", "me"]);
        phone.ok(&["join", &laptop.ok(&["identity", "invite", "me"]), "--name", "phone"]);
        phone.append("phone", "one\ntwo");
        friend.ok(&["follow", &string(&me["link"]), "--name", "me"]);
        await_read(&friend, "me", "one\ntwo\n");
        drop(laptop);

        heir.connect(&friend);
        success(
            heir.run(
                &["identity", "recover", "-", "--name", "me", "--timeout", "60"],
                string(&me["recovery"]),
            ),
        );
        sync(&heir, "me");
        heir.ok(&["identity", "revoke", "me", "phone", "--length", "1"]);
        await_read(&friend, "me", "one\n");
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_device_that_a_release_knew_to_be_revoked_is_not_heard_after_the_upgrade() {
    let (mut ann, laptop, mut phone) = (Released.daemon(), Released.daemon(), Released.daemon());
    laptop.ok(&["identity", "create", "me"]);
    phone.ok(&["join", &laptop.ok(&["identity", "invite", "me"]), "--name", "phone"]);
    ann.ok(&["group", "create", "club"]);
    let mut bob = admit(&ann, Released, "Bob");
    phone.ok(&["join", &ann.ok(&["group", "invite", "club"]), "--name", "club"]);
    phone.append("club", "honest");
    await_read(&bob, "club", "honest\n");
    ann.stop();
    phone.stop();
    laptop.ok(&["identity", "revoke", "me", "phone"]);
    bob.connect(&laptop);
    eventually("the revocation", || bob.json(&["group", "show", "club"])["feeds"][2]["revoked"] == true);
    drop(laptop);
    bob.stop();

    phone.start();
    phone.append("club", "thief");
    Today.take_over(&mut bob);
    success(bob.run(&["import", "-"], phone.run(&["export", "club"], "").stdout));
    assert_eq!(bob.ok(&["read", "club"]), "honest\n");
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_file_whose_entry_a_release_got_back_from_peers_needs_a_replica_after_the_upgrade() {
    let (mut author, mirror) = (Released.daemon(), Today.daemon());
    let (feed, link) = author.create("clips");
    mirror.ok(&["follow", &link]);
    let backup = author.file("backup", "");
    author.ok(&["backup", &backup]);
    success(author.run(&["attach", "clips", "-"], "a clip"));
    mirror.sync_to(&feed, 1);
    author.kill();
    std::fs::remove_dir_all(&author.home).unwrap();
    author.ok(&["restore", &backup]);
    author.start();
    author.connect(&mirror);
    eventually("the recovery", || author.run(&["append", "clips", "after"], "").status.success());
    author.stop();

    Today.take_over(&mut author);
    author.connect(&mirror);
    eventually("a word about the file", || {
        author.fails(&["sync", "clips", "--replicas", "1", "--timeout", "1"]).contains("the file of entry 0")
    });
}

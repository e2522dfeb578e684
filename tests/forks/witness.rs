//! A witness signs under its id only while it remembers all that the id has signed.

use std::fs;

use serde_json::Value;

use crate::{forks::recovery::shell, harness::*};

fn cosigned_length(author: &Daemon, feed: &str, witness: &str) -> Value {
    let cosignatures = author.feed(feed)["cosignatures"].clone();
    let of_witness = cosignatures.as_array().unwrap().iter().find(|it| it["witness"] == witness);
    of_witness.map_or(Value::Null, |it| it["length"].clone())
}

/// An author, and a witness that has cosigned its 5 entries and was backed up before that.
fn witnessed() -> (String, Daemon, Daemon) {
    let (author, mut witness) = (Daemon::new(), Daemon::with(&["--listen", TCP, "--cosign"]));
    let (feed, link) = author.create("news");
    witness.ok(&["follow", &link, "--mode", "witness"]);
    witness.stop();
    shell(&witness, "cp -a home backup");
    witness.start();
    author.append("news", numbered("entry", 0..5));
    eventually("a cosignature", || cosigned_length(&author, &feed, &witness.id) == 5);
    (feed, author, witness)
}

#[test]
fn a_witness_that_lost_its_store_or_got_an_old_one_signs_again_only_under_a_new_id() {
    for mishap in ["rm home/store.redb", "cp -a backup/. home/", "rm -r home; cp -a backup home"] {
        let (feed, author, mut witness) = witnessed();
        let double = author.double(&feed);
        drop(author);
        double.append(&feed, numbered("other", 0..7));
        witness.kill();
        shell(&witness, mishap);
        witness.start();
        witness.restart();
        assert_has(&witness.ok(&["status"]), "remove node.key");
        assert_eq!(metric(&witness, "tine_cosigning_ended"), 1.0);
        witness.ok(&["follow", &double.link(&feed), "--mode", "witness"]);
        witness.sync_to(&feed, 7);
        // A stop commits all that is pending, so a cosignature would be there by now.
        witness.restart();
        let old_id = witness.id.clone();
        assert_eq!(cosigned_length(&witness, &feed, &old_id), Value::Null, "{mishap}");

        witness.stop();
        fs::remove_file(witness.home.join("node.key")).unwrap();
        witness.start();
        assert_ne!(witness.id, old_id);
        eventually("a new cosignature", || cosigned_length(&double, &feed, &witness.id) == 7);
        assert_eq!(witness.json(&["status"])["cosign_error"], Value::Null);
    }
}

#[test]
fn a_witness_goes_on_after_a_kill_and_a_compaction() {
    let (feed, author, mut witness) = witnessed();
    witness.ok(&["compact"]);
    witness.kill();
    witness.start();
    author.append("news", "entry 5");
    eventually("a cosignature", || cosigned_length(&author, &feed, &witness.id) == 6);
}

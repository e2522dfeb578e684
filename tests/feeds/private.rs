//! Encrypted feeds.

use crate::{feeds::modes::store_has, harness::*};

#[test]
fn a_blind_mirror_serves_and_proves_forks_without_seeing_a_word() {
    let (mut author, mirror, reader) = (Daemon::new(), Daemon::new(), Daemon::new());
    let created = author.json(&["create", "diary", "--private"]);
    let (feed, link) = (string(&created["id"]), string(&created["link"]));
    author.append("diary", numbered("confidential", 0..50));
    mirror.ok(&["follow", author.ok(&["link", "diary", "--blind"]).trim(), "--name", "diary"]);
    mirror.sync_to("diary", 50);
    assert_has(&mirror.fails(&["read", "diary"]), "this node has no read key");
    assert_has(
        &success(mirror.run(&["verify", "-"], mirror.ok(&["prove", "diary", "--entry", "3"]))),
        "94 encrypted bytes",
    );
    let (double, bundle) = (author.double("diary"), author.run(&["export"], "").stdout);
    author.stop();
    // The wire carries the stored bytes, as a bundle does.
    assert!(
        !store_has(&mirror, "confidential")
            && !store_has(&author, "confidential")
            && !text(&bundle).contains("confidential")
    );

    success(reader.run(&["follow", "-"], &link));
    reader.connect(&mirror);
    reader.sync_to(&feed, 50);
    assert_eq!(reader.ok(&["read", &feed]), numbered("confidential", 0..50));

    double.append("diary", "rewritten");
    mirror.connect(&double);
    eventually("the entry, opened", || {
        text(&reader.run(&["forks", "show", &feed], "").stdout).contains("entry 0: \"rewritten\"")
    });
    assert_has(&mirror.ok(&["forks", "show", "diary"]), "entry 0: encrypted");
    assert!(!store_has(&mirror, "rewritten"));
}

#[test]
fn a_wrong_key_says_so_and_never_replaces_the_right_one() {
    let (author, reader) = (Daemon::new(), Daemon::new());
    let link = string(&author.json(&["create", "diary", "--private"])["link"]);
    author.append("diary", "confidential");
    let mut key = author.json(&["key", "export", "diary"]);
    key.as_object_mut().unwrap().remove("read_key");
    assert_has(&failure(reader.run(&["key", "import", "-"], key.to_string())), "altered");

    // A link ends in its read key and a checksum.
    let mut bytes = data_encoding::BASE32_DNSSEC.decode(&link.as_bytes()[5..]).unwrap();
    bytes.truncate(bytes.len() - 36);
    bytes.extend([7; 32]);
    bytes.extend(&blake3::hash(&bytes).as_bytes()[..4]);
    let wrong = format!("tine1{}", data_encoding::BASE32_DNSSEC.encode(&bytes));
    reader.ok(&["follow", &wrong, "--name", "diary"]);
    reader.sync_to("diary", 1);
    assert_has(&reader.fails(&["read", "diary"]), "read key is the wrong one");
    reader.ok(&["follow", &link]);
    assert_has(&reader.fails(&["follow", &wrong]), "nothing was changed");
    assert_eq!(reader.ok(&["read", "diary"]), "confidential\n");

    // With no entry to try the keys on, the first one stays.
    let witness = Daemon::new();
    witness.ok(&["follow", &link, "--mode", "witness"]);
    assert_has(&witness.fails(&["follow", &wrong]), "nothing was changed");
}

//! `schemes` and `prefix`, which need no daemon.

use crate::harness::*;

#[test]
fn every_scheme_is_measured_and_certifies_the_lines_of_a_file() {
    let nobody = Daemon::unstarted(&[]);
    let [old, new, other] = [("old", "line", 13), ("new", "line", 50), ("other", "lime", 13)]
        .map(|(name, word, count)| nobody.file(name, numbered(word, 0..count)));
    let measured = nobody.json(&["schemes", "--length", "100"]);
    let sizes: Vec<_> = measured
        .as_array()
        .unwrap()
        .iter()
        .map(|row| row["positional_certificate"].as_u64().unwrap())
        .collect();
    assert_eq!([&sizes[..2], &sizes[3..]].concat(), [100, 100, 27, 24, 14, 14, 14, 14, 14, 15]);

    for scheme in measured.as_array().unwrap().iter().map(|row| string(&row["name"])) {
        let prefix = |args: &[&str], stdin: &str| {
            nobody.run(&[&["prefix"], args, &["--scheme", &scheme]].concat(), stdin)
        };
        let digest = success(prefix(&["digest", &old], ""))[..64].to_owned();
        let certificate = success(prefix(&["certify", &new, "--from", "13"], ""));
        assert_has(
            &success(prefix(&["verify", "-", &old, &new, "--digest", &digest], &certificate)),
            &digest,
        );
        assert_has(&failure(prefix(&["verify", "-", &other], &certificate)), "not about the lines");
        assert_has(
            &failure(prefix(&["verify", "-"], &certificate.replace("\"length\": 13", "\"length\": 14"))),
            "proves nothing",
        );
    }
    assert_has(
        &failure(nobody.run(&["prefix", "digest", "-", "--scheme", "full"], numbered("line", 0..5000))),
        "at most 4096",
    );
}

#[test]
fn the_hypercore_digest_of_a_file_is_that_of_a_feed_of_its_lines() {
    let daemon = Daemon::new();
    let ((feed, _), lines) = (daemon.create("news"), daemon.file("lines", numbered("line", 0..21)));
    daemon.ok(&["append", "news", "--lines", &lines]);
    assert_eq!(
        daemon.json(&["prefix", "digest", &lines, "--scheme", "hypercore"])["digest"],
        daemon.feed(&feed)["digest"]
    );
}

//! Passing a limit gets a quick, clear refusal. Those of the network are in `connections` and `rogue`.

use std::fs::File;

use tine_feed::{AuthorKey, NodeKey};
use tine_proto::{Announcement, Have, Lane, Message};

use crate::harness::*;

#[test]
fn oversized_files_and_lists_are_refused() {
    let daemon = Daemon::new();
    // It starts as JSON does, or it would be refused from its first bytes.
    let (huge, feed) = (daemon.file("huge", format!("{{{:100}", "")), daemon.create("news").0);
    File::options().write(true).open(&huge).unwrap().set_len(1 << 40).unwrap();
    assert_has(&daemon.fails(&["verify", &huge]), "over the limit of 48 MiB");
    assert_has(&daemon.fails(&["key", "import", &huge]), "over the limit of 1 MiB");
    assert_has(
        &daemon.fails(&["append", "news", "--lines", &huge, "--encoding", "bytes"]),
        "line 1 is over the limit of 8 MiB",
    );
    assert_has(
        &failure(daemon.run(&["import", "-"], b"tine/1/bundle\n\xff\xff\xff\xff")),
        "damaged or altered at byte 14",
    );
    assert_has(&daemon.fails(&["create", &"é".repeat(65)]), "longer than 128 bytes");

    let witnesses: Vec<String> = (0..17).map(|seed| tine::PeerId([seed; 32]).to_string()).collect();
    assert_has(&Daemon::new().fails(&["follow", &feed, "--witness", &witnesses.join(",")]), "name 1 to 16");
    daemon.ok(&["create", "secret", "--private"]);
    assert_has(
        &failure(daemon.run(&["append", "secret", "-"], vec![0; (8 << 20) - 79])),
        "80 bytes for encryption",
    );
    success(daemon.run(&["append", "secret", "-"], vec![0; (8 << 20) - 80]));
}

#[test]
fn the_largest_entries_fit_in_proofs_and_bundles() {
    let (daemon, other) = (Daemon::new(), Daemon::new());
    daemon.create("blobs");
    (0..2).for_each(|byte| _ = success(daemon.run(&["append", "blobs", "-"], vec![byte; 8 << 20])));
    assert_has(
        &success(other.run(&["verify", "-"], daemon.ok(&["prove", "blobs", "--before", "0", "1"]))),
        "8388608 bytes",
    );
    assert_has(&success(other.run(&["import", "-"], daemon.run(&["export"], "").stdout)), "added 2 entries");
}

#[test]
fn a_link_keeps_its_first_twelve_addresses() {
    let addresses: Vec<String> =
        (1..=20).map(|port| format!("--external-address=/ip4/127.0.0.1/tcp/{port}")).collect();
    let options: Vec<&str> = addresses.iter().map(String::as_str).chain(["--listen", TCP]).collect();
    let link: tine::Link = Daemon::with(&options).create("news").1.parse().unwrap();
    assert_eq!(link.addresses().len(), 12);
}

#[test]
fn messages_with_too_much_in_them_do_not_decode() {
    let have = |ranges: u64, witnesses: u8| {
        let have = Have {
            branches: Vec::new(),
            identity_mark: None,
            hosts_serial: 0,
            feed: AuthorKey::from_seed([1; 32]).id(),
            head: None,
            held: (0..ranges).map(|at| 2 * at..2 * at + 1).collect(),
            ask: false,
            wants_entries: false,
            growth: None,
            fork: None,
            cosignatures: Vec::new(),
            witnesses: (0..witnesses).map(|seed| NodeKey::from_seed([seed; 32]).id()).collect(),
        };
        let mut frame = Vec::new();
        Message::Have(Box::new(have)).write_frame(&mut frame);
        Message::decode(Lane::Control, frame.split_off(4).into()).map(drop).map_err(|error| error.to_string())
    };
    assert_eq!(have(256, 16), Ok(()));
    assert_has(&have(257, 16).unwrap_err(), "too many");
    assert_has(&have(256, 17).unwrap_err(), "too long");
    assert_has(&Announcement::decode(&[0; (20 << 10) + 1]).unwrap_err().to_string(), "too large");
}

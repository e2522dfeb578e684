//! Every build reads what format 1 wrote. The files in `format-1/` never change.

use std::{fs, path::PathBuf, process::Command};

use bytes::Bytes;
use serde_json::{Value, json};
use tine_proto::{Announcement, Lane, Message, Reply};

use crate::{harness::*, network::rogue::peer::Rogue};

/// Field 1000, holding "hi".
const UNKNOWN_FIELD: &[u8] = b"\xc2\x3e\x02hi";

fn sample(name: &str) -> PathBuf {
    repository().join("tests/compatibility/format-1").join(name)
}

fn read(name: &str) -> Vec<u8> {
    fs::read(sample(name)).unwrap()
}

fn old_home() -> Daemon {
    let mut daemon = Daemon::unstarted(&["--listen", TCP]);
    success(finish(Command::new("cp").arg("-R").arg(sample("home")).arg(&daemon.home), b""));
    daemon.start();
    daemon
}

/// Later releases may add fields.
#[track_caller]
pub fn assert_includes(actual: &Value, expected: &Value) {
    match expected {
        Value::Object(fields) => fields.iter().for_each(|(name, it)| assert_includes(&actual[name], it)),
        Value::Array(items) if actual.as_array().is_some_and(|all| all.len() == items.len()) => {
            items.iter().enumerate().for_each(|(at, it)| assert_includes(&actual[at], it));
        }
        _ => assert_eq!(actual, expected),
    }
}

fn assert_has_the_entries(daemon: &Daemon) {
    assert_eq!(daemon.ok(&["read", "news", "--count", "10"]), numbered("news", 0..10));
    assert!(
        daemon.ok(&["read", "news", "--from", "20"])
            == numbered("news", 20..300) + &"x".repeat(20_000) + "\n"
    );
    assert_eq!(daemon.ok(&["read", "forked"]), numbered("shared", 0..10) + &numbered("left", 10..13));
    assert_eq!(daemon.ok(&["read", "sparse", "--from", "500", "--count", "2"]), numbered("sparse", 500..502));
    assert_eq!(daemon.ok(&["read", "vouched"]), numbered("vouched", 0..5));
    assert_eq!(daemon.json(&["forks"])[0]["agreed_length"], 10);
    daemon.ok(&["check"]);
}

fn frames() -> Vec<Bytes> {
    let (mut rest, mut frames) = (Bytes::from(read("frames.bin")), Vec::new());
    while let Some(&size) = rest.first_chunk() {
        frames.push(rest.split_to(4 + u32::from_be_bytes(size) as usize));
    }
    frames
}

fn decode(frame: &[u8]) -> Message {
    Message::decode(Lane::Control, frame[4..].to_vec().into()).unwrap().unwrap()
}

#[test]
fn a_home_opens_whole_and_its_keys_still_write() {
    let daemon = old_home();
    assert_includes(&daemon.json(&["status"]), &serde_json::from_slice(&read("status.json")).unwrap());
    assert_has_the_entries(&daemon);
    assert_has(&daemon.ok(&["forks", "show", "forked"]), "entry 10: \"right 10\"");
    assert_eq!(daemon.ok(&["prove", "news", "--prefix", "13"]).into_bytes(), read("prefix-proof.json"));

    daemon.ok(&["unlock", "diary", "--force"]);
    daemon.append("diary", "secret 3");
    assert_eq!(daemon.ok(&["read", "diary"]), numbered("secret", 0..4));
}

#[test]
fn a_bundle_imports_whole_and_a_link_unlocks_it() {
    let daemon = Daemon::new();
    // One of its feeds has forked.
    assert_has(&failure(daemon.run(&["import", "-"], read("bundle.tine"))), "has forked");
    assert_has_the_entries(&daemon);
    daemon.ok(&["follow", &text(&read("link.txt"))]);
    assert_eq!(daemon.ok(&["read", "diary"]), numbered("secret", 0..3));
}

#[test]
fn every_kind_of_proof_verifies() {
    for kind in ["fork", "prefix", "entry", "before", "position"] {
        let verdict =
            Daemon::unstarted(&[]).json(&["verify", sample(&format!("{kind}-proof.json")).to_str().unwrap()]);
        assert_includes(&verdict, &json!({ "valid": true, "type": kind }));
    }
}

#[test]
fn recorded_messages_lose_nothing_and_take_unknown_fields() {
    assert_eq!(frames().len(), 25);
    for frame in frames() {
        let mut again = Vec::new();
        decode(&frame).write_frame(&mut again);
        assert_eq!(again, frame);
        assert_eq!(decode(&[&frame, UNKNOWN_FIELD].concat()), decode(&frame));
    }
    let gossip = read("announcement.bin");
    let announcement = Announcement::decode(&[&gossip, UNKNOWN_FIELD].concat()).unwrap().unwrap();
    assert_eq!(announcement.encode(1_797_724_800), gossip);
    assert_eq!(Announcement::decode(UNKNOWN_FIELD), Ok(None));
}

#[tokio::test]
async fn recorded_requests_get_the_recorded_replies_among_unknown_messages() {
    let (daemon, frames) = (old_home(), frames());
    let conversation = async {
        let mut peer = Rogue::connect(&daemon.address, String::new(), Vec::new()).await;
        let mut asked = 0;
        for (frame, reply) in frames.iter().zip(&frames[1..]) {
            let Message::Request(_, request) = decode(frame) else { continue };
            peer.write(Lane::Control, &[b"\0\0\0\x05", UNKNOWN_FIELD, frame].concat()).await?;
            assert_eq!(peer.next_reply(request.reply_lane()).await?, decode(reply));
            asked += 1;
        }
        // Request 99, of a kind that is yet to come.
        peer.write(Lane::Control, &[b"\0\0\0\x09\x1a\x07\x08\x63", UNKNOWN_FIELD].concat()).await?;
        Some((asked, peer.next_reply(Lane::Control).await?))
    };
    let outcome = tokio::time::timeout(DEADLINE, conversation).await;
    assert_eq!(outcome, Ok(Some((7, Message::Reply(99, Reply::Unavailable(0))))));
}

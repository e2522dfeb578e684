//! Scripted peers misbehave at a real daemon, all at once.

pub mod gossip;
pub mod peer;
#[path = "../../../crates/tine-net/src/session/streams.rs"]
mod streams;

use std::time::Duration;

use futures::future::join_all;
use serde_json::json;
use tine_feed::{tree::*, *};
use tine_proto::{Announcement, Fingerprints, Growth, Have, Lane, Message, Reply, Request, Shard};

use self::peer::Rogue;
use crate::harness::*;

const LENGTH: u64 = 8192;

/// A real feed, with its author's key.
struct Truth {
    key: AuthorKey,
    tree: Tiles,
}

impl Truth {
    fn of(author: &Daemon, name: &str, lines: &str) -> Self {
        author.create(name);
        author.append(name, lines);
        let seed = data_encoding::HEXLOWER
            .decode(string(&author.json(&["key", "export", name])["secret"]).as_bytes());
        let (mut pool, mut tree) = (DigestPool::default(), Tiles::default());
        lines.lines().for_each(|line| pool.push(Label::leaf(line.as_bytes()), |tile| tree.insert(tile)));
        Self { key: AuthorKey::from_seed(seed.unwrap().try_into().unwrap()), tree }
    }

    fn have(&self, outline: &Outline, growth: Option<Growth>) -> Message {
        let (head, held) = (self.key.sign(&outline.pool()).map(|head| head.signed()), 0..outline.length());
        let held = tine_proto::Indices::from([held]);
        let (cosignatures, witnesses) = Default::default();
        let have = Have {
            branches: Vec::new(),
            identity_mark: None,
            hosts_serial: 0,
            feed: self.key.id(),
            head,
            held,
            ask: true,
            wants_entries: true,
            growth,
            fork: None,
            cosignatures,
            witnesses,
        };
        Message::Have(Box::new(have))
    }

    fn at(&self, length: u64) -> Outline {
        Outline::gather(&self.tree, &[], length).unwrap()
    }

    /// Announces a head, with the certificate that gets a newcomer to take it.
    fn boast(&self, outline: &Outline) -> Message {
        let certificate = PrefixCertificate(outline.labels());
        self.have(outline, Some(Growth { from: 0, certificate, entries: Batch::default() }))
    }
}

/// Each script, and what the daemon should say of it.
const SCRIPTS: [(&str, &str); 17] = [
    ("wrong entries", "entries that do not verify"),
    ("bad certificate", "a bad certificate"),
    ("forged head", "a bad signature"),
    ("stale heads, then silence", "stopped answering"),
    ("absurd length, uncertified", "stopped answering"),
    ("absurd length, certified", "stopped answering"),
    ("oversized control frame", "frame: too large"),
    ("oversized bulk frame", "frame: too large"),
    ("garbage", "malformed frame"),
    ("cut-off frame", ""),
    ("unasked reply", "nobody asked for"),
    ("flood of requests", "too many requests"),
    ("resumes twice", "too many requests"),
    ("never reads", "stopped answering"),
    ("drips", "stopped answering"),
    ("large frame, unasked", "nobody asked for"),
    ("lists that swell as they are decoded", "nobody asked for"),
];

async fn act(script: &str, rogue: &mut Rogue, [wanted, served, spare]: [&Truth; 3]) -> Option<()> {
    let absurd = Outline::from_heights([(62, Label([1; 32]))]).unwrap();
    let all_served = Tile { vertex: Vertex::above(0, 13)?, label: served.at(LENGTH).labels()[0] };
    let request = |id| {
        Message::Request(
            id,
            Request::Entries {
                feed: served.key.id(),
                range: 0..LENGTH,
                anchor: all_served.into(),
                portion: None,
            },
        )
    };
    match script {
        "wrong entries" => {
            rogue.send(Lane::Control, wanted.have(&wanted.at(LENGTH), None)).await?;
            loop {
                let (id, reply) = match rogue.next_request().await? {
                    (id, Request::Certificate { from, to, .. }) => {
                        (id, Reply::Certificate(PrefixCertificate::gather(&wanted.tree, from, to.length)?))
                    }
                    (id, Request::Entries { range, anchor, .. }) => {
                        let forged = Batch::from_entries(range.clone().map(|_| "forged")).ok()?;
                        (id, Reply::Entries(forged, RangeProof::gather(&wanted.tree, anchor.vertex, range)?))
                    }
                    _ => continue,
                };
                rogue.send(Lane::Control, Message::Reply(id, reply)).await?;
            }
        }
        "bad certificate" => {
            rogue.send(Lane::Control, served.have(&absurd, None)).await?;
            let (id, _) = rogue.next_request().await?;
            rogue
                .send(
                    Lane::Control,
                    Message::Reply(id, Reply::Certificate(PrefixCertificate(vec![Label([0; 32]); 50]))),
                )
                .await
        }
        "forged head" => {
            let Message::Have(mut have) = served.have(&served.at(LENGTH), None) else { return None };
            have.head.as_mut()?.checkpoint.digest.0[0] ^= 1;
            rogue.send(Lane::Control, Message::Have(have)).await
        }
        "stale heads, then silence" => {
            for length in (1..=200).rev().chain([LENGTH]) {
                rogue.send(Lane::Control, wanted.have(&wanted.at(length), None)).await?;
            }
            Some(())
        }
        "absurd length, uncertified" => rogue.send(Lane::Control, wanted.have(&absurd, None)).await,
        "absurd length, certified" => rogue.send(Lane::Control, spare.boast(&absurd)).await,
        "oversized control frame" => rogue.write(Lane::Control, &(64 * 1024 + 1u32).to_be_bytes()).await,
        "oversized bulk frame" => rogue.write(Lane::Bulk, &u32::MAX.to_be_bytes()).await,
        "garbage" => rogue.write(Lane::Control, b"\0\0\0\x03\xff\xff\xff").await,
        "cut-off frame" => {
            rogue.write(Lane::Control, b"\0\0\0\x09\x0a").await.and(rogue.close(Lane::Control).await)
        }
        "unasked reply" => rogue.send(Lane::Bulk, Message::Reply(77, Reply::Pong)).await,
        "flood of requests" | "never reads" => {
            for id in 0..if script == "never reads" { 100 } else { 100_000 } {
                rogue.send(Lane::Control, request(id)).await?;
            }
            Some(())
        }
        "resumes twice" => {
            let resume = Request::Resume(Fingerprints { salt: [0; 32], by_shard: Default::default() });
            rogue.send(Lane::Control, Message::Request(0, resume.clone())).await?;
            rogue.send(Lane::Control, Message::Request(1, resume)).await
        }
        "lists that swell as they are decoded" => {
            // A `Have` of a million empty cosignatures.
            let frame = [&b"\0\x20\0\x05\x0a\x80\x80\x80\x01"[..], &b"\x42\0".repeat(1 << 20)].concat();
            rogue.write(Lane::Bulk, &frame).await?;
            rogue.send(Lane::Bulk, Message::Reply(77, Reply::Unavailable(0))).await
        }
        "drips" => {
            for byte in [0, 0, 1, 0].into_iter().chain([0; 100]) {
                rogue.write(Lane::Control, &[byte]).await?;
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            Some(())
        }
        _ => rogue.write(Lane::Bulk, &[&(8u32 << 20).to_be_bytes()[..], &vec![0; 7 << 20]].concat()).await,
    }
}

#[tokio::test(flavor = "multi_thread")]
#[cfg_attr(not(target_os = "linux"), ignore = "measures a process as only Linux can")]
async fn a_node_drops_every_rogue_stores_nothing_false_and_syncs_from_an_honest_peer() {
    let (author, node, lines) = (Daemon::new(), Daemon::new(), numbered(&"x".repeat(200), 0..LENGTH));
    let [wanted, served, spare] = [("wanted", &*lines), ("served", &lines), ("spare", "")]
        .map(|(name, lines)| Truth::of(&author, name, lines));
    success(node.run(&["import", "-"], author.run(&["export", "served", "spare"], "").stdout));
    let feed = wanted.key.id().to_string();
    node.ok(&["follow", &feed]);

    let topic = Shard::of(served.key.id()).topic();
    let mut forged = served.key.sign(&served.at(5).pool()).unwrap().signed();
    forged.checkpoint.length = 6;
    let _gossiper = Rogue::connect(
        &node.address,
        topic.clone(),
        vec![Announcement::Head(served.key.id(), forged).encode(0)],
    )
    .await;
    eventually("the rejection", || metric(&node, "tine_rejected_messages_total") == 1.0);

    let mut outcomes = Vec::new();
    // The first gets its turn alone, so that it is the one that is asked for entries.
    for scripts in [&SCRIPTS[..1], &SCRIPTS[1..]] {
        let play = async |&(script, verdict): &(&'static str, &'static str)| {
            let mut rogue = Rogue::connect(&node.address, topic.clone(), Vec::new()).await;
            act(script, &mut rogue, [&wanted, &served, &spare]).await;
            rogue.dropped().await;
            (script, verdict, rogue.id)
        };
        let sync_meanwhile = async {
            if scripts.len() > 1 {
                let (home, link) = (node.home.clone(), author.link("wanted"));
                let tine = move |args: &[&str]| {
                    success(finish(std::process::Command::new(TINE).env("TINE_HOME", &home).args(args), b""))
                };
                let (log, feed) = (node.directory.path().join("log"), feed.clone());
                let sync = move || {
                    eventually("the rogues", || {
                        std::fs::read_to_string(&log).unwrap().contains("too many requests")
                    });
                    [tine(&["follow", &link]), tine(&["sync", &feed, "--length", "8192", "--timeout", "25"])]
                };
                tokio::task::spawn_blocking(sync).await.unwrap();
            }
        };
        outcomes.extend(tokio::join!(join_all(scripts.iter().map(play)), sync_meanwhile).0);
    }

    let log = node.log();
    for (script, verdict, id) in outcomes {
        assert!(log.lines().any(|line| line.contains(&id) && line.contains(verdict)), "{script}");
    }
    assert!(node.ok(&["read", &feed]) == lines);
    assert_eq!(
        (node.json(&["forks"]), &node.feed(&spare.key.id().to_string())["length"]),
        (json!([]), &json!(1u64 << 62))
    );
    node.ok(&["check"]);
    println!("peak memory: {} MiB", node.memory("VmHWM"));
    assert!(node.memory("VmHWM") < 128);
}

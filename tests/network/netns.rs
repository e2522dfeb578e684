//! Real networks in miniature. These need root, `ip` and `nft`; `just test-netns` runs them.
//!
//! ```text
//! a, a2 ── 10.1.0.0/24 ── router-a ──┐
//!                                    ├── 198.51.100.0/24 ── public, mobile
//!     b ── 10.2.0.0/24 ── router-b ──┘
//! ```

use std::{
    process::Command,
    sync::atomic::{AtomicU32, Ordering},
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::harness::*;

const HOSTS: [&str; 8] = ["wan", "public", "mobile", "router-a", "router-b", "a", "a2", "b"];

/// A set of namespaces with no way out, removed when dropped.
pub struct Internet(String);

impl Internet {
    /// `nat` is `masquerade`, which keeps ports as most home routers do, or `masquerade random`.
    pub fn new(nat: &str) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let net = Self(format!("tine{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed)));
        for host in HOSTS {
            success(finish(Command::new("ip").args(["netns", "add", &net.name(host)]), b""));
            net.sh(host, "ip link set lo up");
        }
        net.sh("wan", "ip link add br0 up type bridge");
        net.plug("public", "wan", "198.51.100.1");
        net.plug("mobile", "wan", "198.51.100.2");
        for (router, number) in [("router-a", 1), ("router-b", 2)] {
            net.plug(router, "wan", &format!("198.51.100.{number}0"));
            net.sh(router, &format!(
                "ip link add br0 up type bridge mcast_snooping 0; ip addr add 10.{number}.0.1/24 dev br0
                echo 1 > /proc/sys/net/ipv4/ip_forward
                nft 'add table ip t
                add chain ip t out {{ type nat hook postrouting priority 100; }}; add rule ip t out oifname eth0 {nat}
                add chain ip t in {{ type filter hook input priority 0; }}; add rule ip t in iifname eth0 drop
                add chain ip t faults {{ type filter hook forward priority 0; }}'"
            ));
        }
        for (host, router, lan, last) in
            [("a", "router-a", 1, 2), ("a2", "router-a", 1, 3), ("b", "router-b", 2, 2)]
        {
            net.plug(host, router, &format!("10.{lan}.0.{last}"));
            net.sh(host, &format!("ip route add default via 10.{lan}.0.1"));
        }
        net
    }

    pub fn name(&self, host: &str) -> String {
        format!("{}-{host}", self.0)
    }

    fn inside(&self, host: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name(host)]);
        command
    }

    pub fn sh(&self, host: &str, script: &str) -> String {
        success(finish(self.inside(host).args(["sh", "-ec", script]), b""))
    }

    /// Without segmentation offload, so that a dropped packet is one packet.
    fn plug(&self, host: &str, switch: &str, ip: &str) {
        let link = format!(
            "ip link add name to-{host} up master br0 gso_max_segs 1 type veth peer name eth0 netns {}",
            self.name(host)
        );
        self.sh(switch, &link);
        self.sh(host, &format!("ip addr add {ip}/24 dev eth0; ip link set eth0 up gso_max_segs 1"));
    }

    pub fn daemon(&self, host: &str, options: &[&str]) -> Daemon {
        let mut daemon = Daemon::unstarted(options);
        daemon.start_by(self.inside(host).arg(TINE).env("RUST_LOG", "tine=debug"));
        daemon
    }
}

impl Drop for Internet {
    fn drop(&mut self) {
        HOSTS
            .iter()
            .for_each(|host| _ = Command::new("ip").args(["netns", "del", &self.name(host)]).output());
    }
}

fn transport(daemon: &Daemon, other: &Daemon) -> Option<String> {
    let peers = daemon.json(&["status"])["peers"].take();
    peers
        .as_array()
        .unwrap()
        .iter()
        .find(|peer| peer["peer_id"] == other.id)
        .map(|peer| string(&peer["transport"]))
}

fn publish(author: &Daemon, megabytes: u64) -> (String, u64) {
    let (feed, _) = author.create("news");
    author.append("news", format!("{}\n", "x".repeat(1000)).repeat(megabytes as usize * 1000));
    (feed, megabytes * 1000)
}

fn timed(what: &str, work: impl FnOnce()) {
    let start = Instant::now();
    work();
    println!("{what}: {:.1?}", start.elapsed());
}

#[test]
#[ignore = "needs root: `just test-netns`"]
fn mdns_finds_a_feed_on_the_lan() {
    let net = Internet::new("masquerade");
    let (author, follower, unasked) =
        (net.daemon("a", &["--mdns"]), net.daemon("a2", &["--mdns"]), net.daemon("a2", &[]));
    let (feed, length) = publish(&author, 1);
    follower.ok(&["follow", &feed]);
    timed("mDNS: a bare id was synced after", || follower.sync_to(&feed, length));
    assert_eq!(unasked.json(&["status"])["peers"], Value::Array(Vec::new()));
}

#[test]
#[ignore = "needs root: `just test-netns`"]
fn two_nodes_behind_nats_sync_through_a_relay_and_punch_a_hole_if_the_nats_allow() {
    for (nat, can_punch) in [("masquerade", true), ("masquerade random", false)] {
        let net = Internet::new(nat);
        let listen =
            ["--listen", "/ip4/198.51.100.1/tcp/4001", "--listen", "/ip4/198.51.100.1/udp/4001/quic-v1"];
        let relay = net.daemon("public", &[&listen[..], &["--relay-server"]].concat());
        let [author, follower] = ["a", "b"].map(|host| net.daemon(host, &["--bootstrap", &relay.address]));
        let (feed, length) = publish(&author, 20);
        eventually("a relayed address", || {
            author.json(&["status"])["addresses"].to_string().contains("p2p-circuit")
        });
        follower.ok(&["follow", &feed]);
        timed(&format!("{nat}: 20 MB, by bare id, took"), || follower.sync_to(&feed, length));

        let start = Instant::now();
        let is_direct = || transport(&follower, &author).is_some_and(|it| it != "relay");
        eventually("a verdict", || is_direct() || !can_punch && start.elapsed() > Duration::from_secs(20));
        println!(
            "{nat}: the connection is by {:?} after {:.1?}",
            transport(&follower, &author),
            start.elapsed()
        );
        assert_eq!(is_direct(), can_punch);
        author.append("news", "live");
        follower.sync_to(&feed, length + 1);
        assert_eq!(author.json(&["status"])["reachability"], "relayed");
        eventually("the relay's verdict", || relay.json(&["status"])["reachability"] != "unreachable");
    }
}

#[test]
#[ignore = "needs root: `just test-netns`"]
fn both_sides_converge_after_a_partition() {
    let net = Internet::new("masquerade");
    let (left, right) = (net.daemon("public", &[]), net.daemon("a", &[]));
    let ((theirs, link), (ours, _)) = (left.create("left"), right.create("right"));
    right.ok(&["follow", &link]);
    left.ok(&["follow", &ours]);
    right.ok(&["sync", &theirs]);

    net.sh("router-a", "nft add rule ip t faults drop");
    left.append("left", numbered("entry", 0..1000));
    right.append("right", numbered("entry", 0..1000));
    timed("partition: both ends had noticed after", || {
        eventually("the loss", || transport(&right, &left).is_none() && transport(&left, &right).is_none());
    });
    assert_eq!(right.feed(&theirs)["length"], 0);
    net.sh("router-a", "nft flush chain ip t faults");
    timed("partition: both had converged, unprompted, after", || {
        eventually("convergence", || right.feed(&theirs)["held"] == 1000 && left.feed(&ours)["held"] == 1000);
    });
}

#[test]
#[ignore = "needs root: `just test-netns`"]
fn a_feed_syncs_under_five_percent_loss() {
    for listen in ["/ip4/198.51.100.1/tcp/4001", "/ip4/198.51.100.1/udp/4001/quic-v1"] {
        let net = Internet::new("masquerade");
        let (author, follower) = (net.daemon("public", &["--listen", listen]), net.daemon("a", &[]));
        let (feed, length) = publish(&author, 10);
        net.sh("router-a", "nft 'add rule ip t faults numgen random mod 100 < 5 counter drop'");
        follower.ok(&["follow", &author.link("news")]);
        timed(&format!("5% loss each way: 10 MB from {listen} took"), || follower.sync_to(&feed, length));
        assert!(!net.sh("router-a", "nft list chain ip t faults").contains("packets 0 "));
    }
}

#[test]
#[ignore = "needs root: `just test-netns`"]
fn a_clone_goes_on_when_either_end_moves_to_another_network() {
    for (who, listen) in [("follower", "tcp/4001"), ("follower", "udp/4001/quic-v1"), ("author", "tcp/4001")]
    {
        let net = Internet::new("masquerade");
        let (author, mut follower) =
            (net.daemon("public", &["--listen", &format!("/ip4/0.0.0.0/{listen}")]), Daemon::unstarted(&[]));
        // A phone listens nowhere.
        follower.configure(if who == "follower" { "listen = []" } else { "" });
        follower.start_by(net.inside("mobile").arg(TINE).env("RUST_LOG", "tine=debug"));
        let (feed, length) = publish(&author, 10);
        net.sh(
            "public",
            "nft 'add table ip t; add chain ip t out { type filter hook output priority 0; }
            add rule ip t out oifname eth0 limit rate over 1 mbytes/second drop'",
        );
        follower.ok(&["follow", &author.link("news")]);
        let held = || follower.feed(&feed)["held"].as_u64().unwrap();
        eventually("the clone to begin", || held() > 500);

        let (host, old, new) = if who == "follower" { ("mobile", 2, 3) } else { ("public", 1, 4) };
        net.sh(
            host,
            &format!("ip addr del 198.51.100.{old}/24 dev eth0; ip addr add 198.51.100.{new}/24 dev eth0"),
        );
        let before = held();
        assert!(before + 3000 < length, "it was nearly over");
        timed(&format!("the {who} moved, on {listen}: another 1 MB had come after"), || {
            eventually("more entries", || held() > before + 1000)
        });
        follower.sync_to(&feed, length);
        assert!(!follower.log().contains("stopped answering"), "the dead connection was waited out");
    }
}

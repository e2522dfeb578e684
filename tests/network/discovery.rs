//! Finding peers, relaying, and refusing peers.

use serde_json::{Value, json};

use crate::harness::*;

fn joined(bootstrap: &Daemon) -> Daemon {
    Daemon::with(&["--listen", TCP, "--bootstrap", &bootstrap.address])
}

fn peers(daemon: &Daemon) -> Vec<Value> {
    daemon.json(&["status"])["peers"].as_array().unwrap().clone()
}

fn is_connected(daemon: &Daemon, other: &Daemon) -> bool {
    peers(daemon).iter().any(|peer| peer["peer_id"] == other.id)
}

#[test]
fn among_twenty_nodes_a_bare_id_finds_a_follower_after_the_author_has_left() {
    let bootstrap = Daemon::new();
    let mut nodes: Vec<Daemon> = (0..19).map(|_| joined(&bootstrap)).collect();
    let (feed, _) = nodes[3].create("news");
    nodes[3].append("news", numbered("entry", 0..100));
    nodes[11].ok(&["follow", &feed]);
    nodes[11].sync_to(&feed, 100);
    nodes[3].stop();

    // One has joined; the other only knows a peer.
    for newcomer in [joined(&bootstrap), Daemon::with(&["--listen", TCP, "--peer", &nodes[5].address])] {
        newcomer.ok(&["follow", &feed]);
        newcomer.sync_to(&feed, 100);
        assert_eq!(newcomer.ok(&["read", &feed]), numbered("entry", 0..100));
    }
    eventually("a verdict on reachability", || nodes[0].json(&["status"])["reachability"] == "local");
}

#[test]
fn a_node_rejoins_through_peers_that_it_has_met() {
    let mut bootstrap = Daemon::new();
    let (author, mut node) = (joined(&bootstrap), joined(&bootstrap));
    eventually("the two meeting", || is_connected(&node, &author));
    node.stop();
    bootstrap.stop();
    author.ok(&["disconnect", &bootstrap.id]);
    author.run(&["disconnect", &node.id], "");
    node.start();
    eventually("the two meeting again", || is_connected(&node, &author));
}

#[test]
fn names_and_ipv6_work_in_addresses() {
    let (four, six, node) =
        (Daemon::new(), Daemon::with(&["--listen", "/ip6/::1/udp/0/quic-v1"]), Daemon::new());
    node.ok(&["connect", &four.address.replace("/ip4/127.0.0.1", "/dns4/localhost")]);
    node.connect(&six);
    assert_eq!(peers(&node).len(), 2);
}

#[test]
fn nodes_that_cannot_be_dialled_sync_megabytes_through_a_relay() {
    let relay = Daemon::with(&["--listen", TCP, "--relay-server"]);
    let [author, follower] = [(); 2].map(|()| {
        let mut daemon = Daemon::unstarted(&[]);
        daemon.configure(format!("listen = []\npeer = ['{}']", relay.address));
        daemon.start();
        daemon
    });
    let (feed, _) = author.create("news");
    author.append("news", numbered(&"x".repeat(1000), 0..5000));
    eventually("a relayed address", || {
        author.json(&["status"])["addresses"].to_string().contains("p2p-circuit")
    });
    assert_eq!(author.json(&["status"])["reachability"], "relayed");
    follower.ok(&["follow", &author.link("news")]);
    follower.sync_to(&feed, 5000);
    assert!(peers(&follower).iter().any(|peer| peer["peer_id"] == author.id && peer["transport"] == "relay"));
}

#[test]
fn an_external_address_comes_first_in_links() {
    let daemon = Daemon::with(&["--listen", TCP, "--external-address", "/dns/tine.example/tcp/4001"]);
    let link: tine::Link = daemon.create("news").1.parse().unwrap();
    assert_eq!(link.addresses()[0].to_string(), format!("/dns/tine.example/tcp/4001/p2p/{}", daemon.id));
    assert_eq!(daemon.json(&["status"])["reachability"], "public");
}

#[test]
fn a_blocked_peer_is_refused_both_ways_until_it_is_unblocked() {
    let (mut node, other) = (Daemon::new(), Daemon::new());
    other.connect(&node);
    node.ok(&["block", &other.id]);
    eventually("the disconnection", || peers(&node).is_empty());
    node.restart();
    assert_has(&node.fails(&["connect", &other.address]), "block list");
    assert_has(&other.fails(&["connect", &node.address]), "cannot connect");
    assert_eq!(node.json(&["status"])["blocked"], json!([other.id]));
    node.ok(&["unblock", &other.id]);
    other.connect(&node);
}

#[test]
fn a_closed_group_admits_only_its_members() {
    let (member, outsider) = (Daemon::new(), Daemon::new());
    let closed = Daemon::with(&["--listen", TCP, "--allow", &member.id]);
    member.connect(&closed);
    assert_has(&outsider.fails(&["connect", &closed.address]), "cannot connect");
    assert_has(&closed.fails(&["connect", &outsider.address]), "allow list");
    assert_eq!(peers(&closed).len(), 1);
}

#[test]
fn a_full_node_keeps_the_peers_that_share_its_feeds() {
    let node = Daemon::with(&["--listen", TCP, "--max-peers", "2"]);
    let (feed, _) = node.create("news");
    let others = [(); 5].map(|()| Daemon::new());
    others[3..].iter().for_each(|follower| _ = follower.ok(&["follow", &feed]));
    others.iter().for_each(|other| other.connect(&node));
    eventually("only the followers", || {
        peers(&node).len() == 2 && others[3..].iter().all(|it| is_connected(&node, it))
    });
}

#[test]
fn a_node_that_is_full_of_found_peers_makes_room_for_the_peer_of_a_link() {
    let (bootstrap, author) = (Daemon::new(), Daemon::new());
    let _stranger = joined(&bootstrap);
    let mut node = Daemon::unstarted(&["--max-peers", "2", "--bootstrap", &bootstrap.address]);
    node.configure("listen = []");
    node.start();
    eventually("a full node", || peers(&node).len() == 2);
    let (feed, link) = author.create("news");
    author.append("news", "hello");
    node.ok(&["follow", &link]);
    node.sync_to(&feed, 1);
    eventually("the limit", || peers(&node).len() == 2 && is_connected(&node, &author));
}

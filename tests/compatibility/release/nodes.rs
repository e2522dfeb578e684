//! Released nodes and today's in one network.

use super::*;

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn feeds_replicate_in_every_mode_and_direction_over_tcp_and_quic() {
    for ([writes, follows], transport) in BOTH_WAYS.into_iter().flat_map(|it| [(it, TCP), (it, QUIC)]) {
        let author = writes.daemon_with(&["--listen", transport]);
        let (feed, link) = author.create("news");
        author.append("news", numbered("entry", 0..5000));
        let witness = follows.daemon_with(&["--listen", TCP, "--cosign"]);
        let (mut full, sparse, cautious) = (follows.daemon(), follows.daemon(), writes.daemon());
        witness.ok(&["follow", &link, "--mode", "witness"]);
        full.ok(&["follow", &link]);
        sparse.ok(&["follow", &link, "--tail", "3"]);
        cautious.ok(&["follow", &full.link(&feed), "--witness", &witness.id]);

        author.append("news", "entry 5000");
        author.ok(&["sync", "news", "--replicas", "1", "--timeout", "60"]);
        for follower in [&full, &sparse, &cautious] {
            follower.sync_to(&feed, 5001);
            assert_eq!(follower.ok(&["read", &feed, "--from", "4000"]), numbered("entry", 4000..5001));
        }
        // With 16 feeds, a reconnection compares fingerprints instead of naming each.
        for number in 0..16 {
            let (id, link) = author.create(&format!("feed {number}"));
            author.append(&id, "first");
            full.ok(&["follow", &link]);
            full.sync_to(&id, 1);
        }
        full.stop();
        author.append("news", "entry 5001");
        full.start();
        full.sync_to(&feed, 5002);
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn an_imported_key_recovers_from_a_mirror_of_the_other_build() {
    for [writes, mirrors] in BOTH_WAYS {
        let (author, mirror, heir) = (writes.daemon(), mirrors.daemon(), writes.daemon());
        let (feed, link) = author.create("news");
        author.append("news", numbered("entry", 0..5));
        mirror.ok(&["follow", &link]);
        mirror.sync_to(&feed, 5);
        success(heir.run(&["key", "import", "-"], author.ok(&["key", "export", "news"])));
        drop(author);
        heir.connect(&mirror);
        heir.await_state(&feed, "ok");
        heir.append(&feed, "entry 5");
        mirror.sync_to(&feed, 6);
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn holders_of_two_branches_locate_the_fork_and_each_hands_the_proof_to_the_other_build() {
    for [first, second] in BOTH_WAYS {
        let (feed, [left, right]) = first.split_with(second);
        left.connect(&right);
        await_located(&left);
        await_located(&right);
        drop(right);
        let newcomer = second.daemon();
        newcomer.ok(&["follow", &left.link(&feed), "--mode", "witness"]);
        await_located(&newcomer);
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn heads_and_proofs_are_gossiped_through_relays_of_the_other_build() {
    for [follows, relays] in BOTH_WAYS {
        let (feed, followers) = follows.split_with(follows);
        // Without the DHT, the followers cannot find each other.
        let relays = [(); 2].map(|()| relays.daemon_with(&["--listen", TCP, "--dht=false"]));
        followers[0].connect(&relays[0]);
        followers[1].connect(&relays[1]);
        relays[0].connect(&relays[1]);
        for follower in &followers {
            follower.await_state(&feed, "forked");
            assert_eq!(follower.json(&["status"])["peers"].as_array().unwrap().len(), 1);
        }
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn among_released_nodes_a_light_one_falls_back_to_shards_says_so_and_learns_of_a_fork() {
    let (feed, [mut phone, other]) = Build::Today.split_with(Build::Released);
    phone.configure("light = true\ndht = false");
    phone.restart();
    let [old, new] =
        [Build::Released, Build::Today].map(|it| it.daemon_with(&["--listen", TCP, "--dht=false"]));
    phone.connect(&old);
    eventually("the fallback", || phone.ok(&["status"]).contains("FALLING BACK TO SHARDS"));
    other.connect(&old);
    phone.await_state(&feed, "forked");

    phone.connect(&new);
    eventually("a watcher", || phone.json(&["status"])["light"]["uses_shards"] == false);
    assert_eq!(crate::network::light_nodes::watchers(&phone), [(new.id.clone(), true)]);
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_slow_link_brings_large_and_small_entries_from_a_release() {
    let [[released, current], _] = BOTH_WAYS;
    let (author, follower) = (released.daemon(), current.daemon());
    let (feed, _) = author.create("news");
    // The large entry takes over 30 s. After 45 s of a full link, the release's own pings end the connection.
    author.append("news", lines_of(100, 150) + &lines_of(255_000, 1));
    let link = author.behind(64, 100);
    follower.ok(&["follow", &feed]);
    follower.ok(&["connect", &link.address]);
    eventually("the small entries", || follower.feed(&feed)["held"].as_u64() >= Some(100));
    follower.sync_to(&feed, 151);
    assert!(!follower.log().contains("disconnected"));
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn redials_spare_the_allowance_of_a_relay_of_a_release() {
    let [[released, _], _] = BOTH_WAYS;
    let mut relay = released.daemon();
    relay.configure("relay-server = true");
    relay.restart();
    crate::network::relays::absent_friends_lock_nobody_out_of(&relay);
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn released_nodes_mirror_and_witness_the_feeds_of_an_identity() {
    let (manager, mirror) = (Build::Today.daemon(), Build::Released.daemon());
    let witness = Build::Released.daemon_with(&["--listen", TCP, "--cosign"]);
    let me = manager.json(&["identity", "create", "me"]);
    manager.ok(&["create", "old", "--identity", "me"]);
    manager.append("me", numbered("entry", 0..5));
    manager.ok(&["identity", "continue", "me", "old", "--name", "new"]);
    manager.ok(&["identity", "revoke", "me", "old", "--length", "3"]);
    manager.append("me", "entry 3");

    let roster = string(&manager.json(&["identity", "show", "me"])["roster"]);
    for (feed, length) in [("me", 1), (&roster, 4), ("old", 5), ("new", 1)] {
        let link = manager.link(feed);
        mirror.ok(&["follow", &link]);
        witness.ok(&["follow", &link, "--mode", "witness"]);
        mirror.sync_to(&link, length);
        witness.sync_to(&link, length);
    }
    drop(manager);
    let (follower, id) = (Build::Today.daemon(), string(&me["id"]));
    follower.connect(&witness);
    follower.ok(&["follow", &mirror.link(&id), "--witness", &witness.id]);
    follower.sync_to(&id, 4);
    assert_eq!(follower.ok(&["read", &id]), numbered("entry", 0..4));
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_released_mirror_carries_the_entries_of_files_and_can_fetch_the_files_once_it_is_upgraded() {
    for privacy in [&[][..], &["--private"]] {
        let (author, mut mirror) = (Build::Today.daemon(), Build::Released.daemon());
        // With the DHT, it would find the author behind the mirror.
        let reader = Build::Today.daemon_with(&["--listen", TCP, "--dht=false"]);
        author.ok(&[&["create", "clips"], privacy].concat());
        let contents = numbered("line", 0..30_000);
        success(author.run(&["attach", "clips", "-"], &contents));
        author.append("clips", "after the file");
        mirror.ok(&["follow", &author.link("clips"), "--name", "clips"]);
        mirror.sync_to("clips", 2);
        assert!(mirror.run(&["read", "clips"], "").stdout.ends_with(b"after the file\n"));
        success(mirror.run(&["import", "-"], author.run(&["export"], "").stdout));

        reader.ok(&["follow", &mirror.link("clips"), "--name", "clips"]);
        assert_has(&reader.fails(&["get", "clips", "0", "--timeout", "2"]), "from byte 0 on");
        mirror.stop();
        Build::Today.take_over(&mut mirror);
        mirror.ok(&["follow", "clips", "--files", "all"]);
        author.ok(&["sync", "clips", "--replicas", "1", "--timeout", "60"]);
        drop(author);
        assert!(reader.ok(&["get", "clips", "0", "--timeout", "60"]) == contents);
    }
}

#[test]
#[ignore = "needs a release; run `just check-compat`"]
fn a_released_node_fetches_from_a_host_by_a_link_and_its_entries_have_no_time() {
    let (host, mut author, mut reader) = (Daemon::new(), Daemon::new(), Build::Released.daemon());
    author.ok(&["host", "use", &host.ok(&["host", "invite"]), "--name", "ann"]);
    let (_, link) = author.create("news");
    author.append("news", "one\ntwo\n");
    author.ok(&["sync", "--all", "--hosts", "--timeout", "60"]);
    author.stop();
    reader.ok(&["follow", &link, "--name", "news"]);
    reader.sync_to("news", 2);

    reader.stop();
    Build::Today.take_over(&mut reader);
    assert_eq!(reader.ok(&["read", "news"]), "one\ntwo\n");
    assert_eq!(reader.ok(&["read", "news", "--until", "now"]), "");
}

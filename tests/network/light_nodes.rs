//! Light nodes and their watchers, with real daemons.

use std::time::Instant;

use serde_json::Value;
use tine::{Event, FeedId, Node};

use crate::{harness::*, link::Link};

const ALONE: [&str; 3] = ["--listen", TCP, "--dht=false"];

/// Whether each watcher is independent, by its id.
pub fn watchers(phone: &Daemon) -> Vec<(String, bool)> {
    let status = phone.json(&["status"]);
    let describe = |it: &Value| (string(&it["peer_id"]), it["independent"] == true);
    status["light"]["watchers"].as_array().unwrap().iter().map(describe).collect()
}

#[test]
fn a_light_daemon_finds_three_watchers_replaces_one_and_learns_of_a_fork() {
    let first = Daemon::new();
    let joined = ["--listen", TCP, "--bootstrap", &first.address];
    let mut relays: Vec<Daemon> = (0..4).map(|_| Daemon::with(&joined)).collect();
    let (author, phone) = (Daemon::with(&ALONE), Daemon::with(&[&joined[..], &["--light"]].concat()));
    let (feed, link) = author.create("news");
    let double = author.double(&feed);
    author.append("news", "yes\nand so on");
    phone.ok(&["follow", &link]);
    phone.sync_to(&feed, 2);
    let has_three_without = |gone: &str| {
        let watchers = watchers(&phone);
        watchers.len() == 3 && watchers.iter().all(|(id, is_independent)| *is_independent && id != gone)
    };
    eventually("three watchers", || has_three_without(&author.id));
    assert_has(&phone.ok(&["status"]), "light node, with 3 of 3 watchers");
    let peers = phone.json(&["status"])["peers"].take();
    assert!(
        peers.as_array().unwrap().iter().all(|peer| peer["inbound"] == false),
        "it was dialled for gossip"
    );

    let failing =
        relays.iter().position(|relay| watchers(&phone).iter().any(|(id, _)| *id == relay.id)).unwrap();
    assert_has(&relays[failing].ok(&["status"]), "watching for 1 light node");
    let failed = relays.remove(failing).id.clone();
    eventually("another watcher", || has_three_without(&failed));

    double.append(&feed, "no");
    double.connect(&relays[1]);
    phone.await_state(&feed, "forked");
}

/// It has a mirror and three watchers. With `TINE_ROUND_TRIP` in milliseconds, its times show the round trips.
#[tokio::test(flavor = "multi_thread")]
async fn an_app_with_200_feeds_wakes_in_under_20_kb() {
    let round_trip = std::env::var("TINE_ROUND_TRIP").map_or(0, |it| it.parse().unwrap());
    let daemons = [(); 4].map(|()| Daemon::with(&ALONE));
    for (position, daemon) in daemons.iter().enumerate() {
        for other in &daemons[..position] {
            daemon.connect(other);
        }
    }
    let author = Node::in_memory().listen(TCP.parse().unwrap()).dht(false).start().await.unwrap();
    let mut feeds: Vec<FeedId> = Vec::new();
    let links = daemons.each_ref().map(|daemon| daemon.behind(100_000, round_trip));
    let builder = Node::in_memory().light(true).dht(false);
    let phone =
        links.iter().fold(builder, |it, link| it.peer(link.address.parse().unwrap())).start().await.unwrap();
    for number in 0..200 {
        let feed = author.create(&format!("feed {number}")).await.unwrap();
        author.append(feed, "first").await.unwrap();
        daemons[0].ok(&["follow", &author.link(feed).await.unwrap().to_string()]);
        phone.follow(feed).await.unwrap();
        feeds.push(feed);
    }
    let caught_up = async || {
        futures::future::try_join_all(
            feeds.iter().map(|&feed| phone.sync(feed).timeout(DEADLINE).into_future()),
        )
        .await
        .unwrap();
        let deadline = Instant::now() + DEADLINE;
        while phone.status().await.unwrap().light.unwrap().watchers.iter().filter(|it| it.independent).count()
            < 3
        {
            assert!(Instant::now() < deadline, "it has not got its watchers");
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
    };
    let bytes = || links.iter().map(|link: &Link| link.uploaded() + link.downloaded()).sum::<u64>();
    caught_up().await;
    // The first waking may still list what was new just before.
    let deadline = Instant::now() + DEADLINE;
    loop {
        phone.go_offline().await.unwrap();
        eventually("the parting", || {
            daemons.iter().all(|it| it.json(&["status"])["watches_for"][0].is_null())
        });
        let (before, mut events, start) = (bytes(), phone.events(), Instant::now());
        phone.go_online().await.unwrap();
        let connecting = async {
            while !matches!(events.next().await, Some(Event::Connected { .. })) {}
            start.elapsed()
        };
        let (connected, ()) = tokio::join!(connecting, caught_up());
        let elapsed = start.elapsed();
        // A second round shows that nothing more was on its way.
        caught_up().await;
        println!("connected after {connected:.2?}, caught up after {elapsed:.2?}; {} B", bytes() - before);
        if bytes() - before < 20_000 {
            break;
        }
        assert!(Instant::now() < deadline, "waking is never cheap");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_relay_sends_new_light_nodes_away_and_keeps_the_one_that_it_serves() {
    let relay = Daemon::with(&[&ALONE[..], &["--max-peers", "1"]].concat());
    let arrive = async || {
        let phone = Node::in_memory().light(true).dht(false).start().await.unwrap();
        let events = phone.events();
        phone.connect(relay.address.parse::<tine::Address>().unwrap()).await.unwrap();
        (phone, events)
    };
    let (first, mut events_of_first) = arrive().await;
    eventually("a watcher", || relay.ok(&["status"]).contains("watching for 1 light node"));
    for (_phone, mut events) in futures::future::join_all((0..5).map(|_| arrive())).await {
        let is_sent_away =
            async { while !matches!(events.next().await, Some(Event::Disconnected { .. })) {} };
        tokio::time::timeout(DEADLINE, is_sent_away).await.expect("a newcomer was kept");
    }
    while let Some(event) = futures::FutureExt::now_or_never(events_of_first.next()) {
        assert!(!matches!(event, Some(Event::Disconnected { .. })));
    }
    assert_eq!(first.status().await.unwrap().light.unwrap().watchers.len(), 1);
}

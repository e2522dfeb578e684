//! One daemon under lasting load. `just soak` runs it.

use std::{
    fs,
    process::Command,
    time::{Duration, Instant},
};

use futures::future::try_join_all;
use tine::{FeedId, FeedStatus, Node};

use crate::harness::*;

const PEERS: usize = 20;
const FEEDS_EACH: usize = 500;

struct Sample {
    memory: u64,
    descriptors: usize,
    peers: f64,
    status_time: Duration,
}

fn sample(hub: &Daemon) -> Sample {
    let start = Instant::now();
    hub.ok(&["status", "--json"]);
    let (status_time, descriptors) =
        (start.elapsed(), fs::read_dir(format!("/proc/{}/fd", hub.pid())).unwrap().count());
    let peers = metric(hub, "tine_peers{transport=\"tcp\"}") + metric(hub, "tine_peers{transport=\"quic\"}");
    Sample { memory: hub.memory("VmRSS"), descriptors, peers, status_time }
}

/// For each peer whose entries the hub lacks, one such feed as both see it.
async fn describe_lag(hub: &Daemon, peers: &[(Node, Vec<FeedId>)]) -> Result<String, tine::Error> {
    let at_hub: Vec<FeedStatus> = serde_json::from_value(hub.json(&["feeds"])).unwrap();
    let mut text = String::new();
    for (node, _) in peers {
        let status = node.status().await?;
        let own = status.feeds.iter().filter(|feed| feed.writable);
        let behind: Vec<_> = own
            .filter_map(|own| Some((own, at_hub.iter().find(|it| it.id == own.id && it.held < own.length)?)))
            .collect();
        if let Some(views) = behind.first() {
            text +=
                &format!("{} feeds of {node:?}, connected to {:?}: {views:?}\n", behind.len(), status.peers);
        }
    }
    Ok(text)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes minutes: `just soak`"]
async fn ten_thousand_feeds_and_twenty_peers_with_churn_level_off() -> Result<(), tine::Error> {
    // Gossipsub remembers messages for two minutes, and their rate takes as long to settle.
    let seconds: u64 = std::env::var("TINE_SOAK_SECONDS").map_or(480, |seconds| seconds.parse().unwrap());
    let mut hub = Daemon::unstarted(&["--listen", TCP, "--listen", QUIC]);
    hub.start_by(
        Command::new("sh")
            .args(["-c", "ulimit -n 256; exec \"$@\"", "sh", TINE])
            .env("RUST_LOG", "tine=warn"),
    );
    let addresses = hub.json(&["status"])["addresses"].take();

    // Each peer writes 500 feeds, and follows those of the peer before it through the hub.
    let mut peers: Vec<(Node, Vec<FeedId>)> = Vec::new();
    for number in 0..PEERS {
        let node = Node::in_memory().peer(string(&addresses[number % 2]).parse()?).start().await?;
        let feeds =
            try_join_all((0..FEEDS_EACH).map(async |name| node.create(&name.to_string()).await)).await?;
        try_join_all(
            peers
                .last()
                .into_iter()
                .flat_map(|(_, feeds)| feeds)
                .map(|&feed| node.follow(feed).into_future()),
        )
        .await?;
        let bundle: Vec<tine::Bytes> = futures::TryStreamExt::try_collect(node.export(&feeds, ..)?).await?;
        success(hub.run(&["import", "-"], bundle.concat()));
        peers.push((node, feeds));
    }

    let (start, mut samples, mut appended) = (Instant::now(), Vec::new(), 0);
    let mut ticks = tokio::time::interval(Duration::from_millis(500));
    for round in (0..).take_while(|_| start.elapsed().as_secs() < seconds) {
        ticks.tick().await;
        peers[round * 7 % PEERS].0.go_offline().await?;
        peers[(round + PEERS - 4) * 7 % PEERS].0.go_online().await?;
        let appends = peers.iter().flat_map(|(node, feeds)| {
            (0..3).map(move |it| node.append(feeds[(round * 3 + it) % FEEDS_EACH], [b'x'; 100]))
        });
        appended += try_join_all(appends).await?.len();
        samples.extend((round % 4 == 0).then(|| sample(&hub)));
    }

    try_join_all(peers.iter().map(|(node, _)| node.go_online())).await?;
    let peak = |part: &[Sample]| {
        part.iter().fold((0, 0), |(memory, open), it| (it.memory.max(memory), it.descriptors.max(open)))
    };
    let quarters: Vec<_> = samples.chunks(samples.len().div_ceil(4)).map(peak).collect();
    let slowest = samples.iter().map(|sample| sample.status_time).max().unwrap();
    println!(
        "{appended} appends in {seconds} s; peak (MiB, descriptors) by quarter: {quarters:?}; slowest status: {slowest:.1?}"
    );
    let began = Instant::now();
    while metric(&hub, "tine_stored_bytes") != appended as f64 * 100.0 {
        assert!(began.elapsed() < DEADLINE, "{}", describe_lag(&hub, &peers).await?);
        ticks.tick().await;
    }
    println!("all entries had arrived {:.1?} later", began.elapsed());
    assert!(quarters[3].0 <= quarters[2].0 * 11 / 10 && quarters[3].1 <= quarters[1].1 + 5);
    assert!(samples.iter().all(|sample| sample.peers <= PEERS as f64));
    assert_eq!(hub.log(), "");
    Ok(())
}

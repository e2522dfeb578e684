//! Tails that stay at their quota, and one file among many. All nodes share this process.

use std::{fs, time::Instant};

use anyhow::{Context, Result, ensure};
use futures::{TryStreamExt, future::try_join_all};
use tine::Files;

use crate::{
    Figures, Workload,
    groups::{on_disk, run},
};

pub const ALL: &[Workload] = &[
    ("tail of entries", || run(tail(false))),
    ("tail of files", || run(tail(true))),
    ("500 files", || run(many_files(500))),
    ("5,000 files", || run(many_files(5000))),
];

/// A follower keeps a tail under a quota of 2 MiB, while 2,000 entries or files of 20 kB come.
async fn tail(has_files: bool) -> Result<Figures> {
    const SIZE: usize = 20_000;
    const COUNT: usize = 1000;
    let ((author, _home), (follower, home)) = (on_disk().await?, on_disk().await?);
    let feed = author.create("feed").await?;
    let length = if has_files { 3 } else { 1024 };
    follower.follow(author.link(feed).await?).tail(length).files(Files::All).quota(2 << 20).await?;
    let (mut stored, mut received) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        for _ in 0..COUNT {
            let length = if has_files {
                author.attach(feed, "photo", &[7; SIZE][..]).await?
            } else {
                author.append(feed, [7; SIZE]).await?
            };
            follower.sync(feed).length(length).await?;
        }
        stored.push(tine_os::file::size_on_disk(&fs::metadata(home.path().join("store.redb"))?) as f64 / 1e6);
        received.push(follower.metrics().bytes_received);
    }
    tokio::join!(author.shutdown(), follower.shutdown());
    Ok([
        ("received ÷ payload", (received[1] - received[0]) as f64 / (COUNT * SIZE) as f64),
        ("store after 1,000, MB", stored[0]),
        ("store after 2,000, MB", stored[1]),
    ]
    .into())
}

/// The calls that concern one file of 2,000 B, and those that concern them all.
async fn many_files(count: u64) -> Result<Figures> {
    const SAMPLE: u64 = 100;
    let (node, _home) = on_disk().await?;
    let feed = node.create("feed").await?;
    for _ in 0..count / 50 {
        try_join_all((0..50).map(|_| node.attach(feed, "photo", &[7; 2000][..]).into_future())).await?;
    }
    let (mut figures, mut start) = (Figures::new(), Instant::now());
    let mut note = |figure, calls: u64| {
        figures.insert(
            figure,
            std::mem::replace(&mut start, Instant::now()).elapsed().as_secs_f64() * 1e3 / calls as f64,
        )
    };
    ensure!(node.check().await?.problems.is_empty(), "the store is damaged");
    note("check, ms", 1);
    node.backup().await?.try_for_each(async |_| Ok(())).await?;
    note("backup, ms", 1);
    for _ in 0..SAMPLE {
        node.status().await?;
    }
    note("status, ms", SAMPLE);
    for index in 0..SAMPLE {
        let bytes = node.open_file(feed, index).await?.next().await.context("the file is empty")??;
        ensure!(bytes[..] == [7; 2000], "other bytes");
    }
    note("get one, ms", SAMPLE);
    for index in 0..SAMPLE {
        ensure!(node.force_clear_files(feed, index..=index).await? == 1, "nothing was cleared");
    }
    note("clear one, ms", SAMPLE);
    let before = node.metrics().commits;
    node.force_clear_files(feed, ..).await?;
    figures.insert("clear all, commits", (node.metrics().commits - before) as f64);
    node.shutdown().await;
    Ok(figures)
}

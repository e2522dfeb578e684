//! What a group costs: a change of keys, and steady messages against those of a private feed.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tine::{Batch, FeedId, Node};

use crate::{Figures, Workload, process::TCP, quantile};

pub const ALL: &[Workload] = &[
    ("group keys", || run(change_of_keys(false))),
    ("group keys, with history", || run(change_of_keys(true))),
    ("group messages", || run(steady_messages())),
];

pub const READERS: usize = 256;
pub const LIFETIME: Duration = Duration::from_secs(600);

pub fn run(workload: impl Future<Output = Result<Figures>>) -> Result<Figures> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(workload)
}

pub async fn on_disk() -> Result<(Node, TempDir)> {
    let home = tempfile::tempdir()?;
    Ok((Node::builder(home.path()).listen(TCP.parse()?).start().await?, home))
}

/// A member that joins, writes one message, and goes away. Only the manager's node stays.
pub async fn add_member(manager: &Node, group: FeedId) -> Result<FeedId> {
    let member = Node::in_memory().dht(false).start().await?;
    let feed = member.join(manager.invite(group, LIFETIME).await?, "group").await?;
    manager.sync(feed).length(member.append(group, "hello").await?).await?;
    member.shutdown().await;
    Ok(feed)
}

/// Times the manager's first message after a removal, until it is on disk. The manager's grant costs the most, since
/// in a group with history it passes on the keys of all other members.
async fn change_of_keys(has_history: bool) -> Result<Figures> {
    let (manager, _home) = on_disk().await?;
    let creating = manager.create_group("group");
    let group = if has_history { creating.history() } else { creating }.await?;
    for _ in 1..READERS - 1 {
        add_member(&manager, group).await?;
    }
    let mut last = add_member(&manager, group).await?;
    let mut milliseconds = Vec::new();
    for _ in 0..9 {
        manager.revoke(group, last, None).await?;
        let before = manager.append_batch(group, Batch::default()).await?;
        let start = Instant::now();
        ensure!(manager.append(group, "under a new key").await? == before + 2, "no grant was made");
        milliseconds.push(start.elapsed().as_secs_f64() * 1e3);
        last = add_member(&manager, group).await?;
    }
    manager.shutdown().await;
    Ok([("ms", quantile(&mut milliseconds, 0.5).context("no runs")?)].into())
}

/// Times a message from its append on one node to its read on another, alternating between a group and a private feed.
async fn steady_messages() -> Result<Figures> {
    let ((writer, _home), (reader, _other_home)) = (on_disk().await?, on_disk().await?);
    let (group, private) = (writer.create_group("group").await?, writer.create_private("private").await?);
    reader.join(writer.invite(group, LIFETIME).await?, "group").await?;
    reader.follow(writer.link(private).await?).await?;
    let mut readings = [group, private].map(|feed| (feed, reader.read(feed, ..).live()));
    let mut medians = Vec::new();
    for (count, rounds) in [(1, 2000), (1000, 100)] {
        let batch = Batch::from_entries(vec![[7; 100]; count])?;
        let mut seconds = [Vec::new(), Vec::new()];
        for _ in 0..rounds {
            for ((feed, entries), seconds) in readings.iter_mut().zip(&mut seconds) {
                let start = Instant::now();
                writer.append_batch(*feed, batch.clone()).await?;
                for _ in 0..count {
                    ensure!(
                        entries.next().await.context("the read ended")??.data[..] == [7; 100],
                        "another text"
                    );
                }
                seconds.push(start.elapsed().as_secs_f64());
            }
        }
        medians.push(seconds.map(|mut seconds| quantile(&mut seconds, 0.5).unwrap_or(f64::NAN)));
    }
    writer.shutdown().await;
    reader.shutdown().await;
    Ok([
        ("singly, ms", medians[0][0] * 1e3),
        ("singly, × a private feed", medians[0][0] / medians[0][1]),
        ("1,000 at once, ms", medians[1][0] * 1e3),
        ("1,000 at once, × a private feed", medians[1][0] / medians[1][1]),
    ]
    .into())
}

//! Larger groups, longer lives of a group, and more groups. All nodes share this process.

use std::{
    fs,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use tempfile::TempDir;
use tine::{FeedId, Node};
use tokio::time::sleep;

use crate::{
    Figures, Workload,
    groups::{LIFETIME, READERS, add_member, on_disk, run},
    process::{TCP, cpu_seconds_of},
    quantile,
};

pub const ALL: &[Workload] = &[
    ("all connected, 3 members", || run(all_connected(3))),
    ("all connected, 30 members", || run(all_connected(30))),
    ("all connected, 64 members", || run(all_connected(64))),
    ("1,000 joins and removals", || run(joins_and_removals())),
    ("256 joins", || run(joins(false))),
    ("256 joins, with history", || run(joins(true))),
    ("20 groups", || run(many_groups(20))),
    ("200 groups", || run(many_groups(200))),
];

/// Long enough for what a join or a reconnection sets off to have ended.
pub const SETTLING: Duration = Duration::from_secs(4);
const MIB: f64 = (1 << 20) as f64;

/// A new member joins, and connects to all that are in the group already. The first of `members` is the manager.
async fn join_and_connect(members: &mut Vec<Node>, group: FeedId) -> Result<()> {
    let node = Node::in_memory().listen(TCP.parse()?).max_peers(2 * READERS).start().await?;
    node.join(members[0].invite(group, LIFETIME).await?, "group").await?;
    for other in &members[1..] {
        node.connect(other.addresses().await?.remove(0)).await?;
    }
    members.push(node);
    Ok(())
}

/// The CPU time that all nodes take for `work` and for the rest of [`SETTLING`].
async fn cpu_seconds_for(work: impl Future<Output = Result<()>>) -> Result<f64> {
    let before = cpu_seconds_of(std::process::id())?;
    tokio::join!(work, sleep(SETTLING)).0?;
    Ok(cpu_seconds_of(std::process::id())? - before)
}

/// What the last join costs beyond being idle, and then a message of 2,000 B, if every member is connected to every other.
async fn all_connected(size: usize) -> Result<Figures> {
    const MESSAGES: usize = 20;
    tine_os::process::raise_descriptor_limit();
    let manager = Node::in_memory().listen(TCP.parse()?).max_peers(2 * READERS).start().await?;
    let group = manager.create_group("group").await?;
    let mut members = vec![manager.clone()];
    while members.len() < size - 1 {
        join_and_connect(&mut members, group).await?;
    }
    sleep(SETTLING).await;
    let idle = cpu_seconds_for(async { Ok(()) }).await?;
    let join = cpu_seconds_for(join_and_connect(&mut members, group)).await? - idle;

    let mut readings: Vec<_> = members[1..].iter().map(|member| member.read(group, ..).live()).collect();
    let received = || members[1..].iter().map(|member| member.metrics().bytes_received).sum::<u64>();
    let (mut before, mut milliseconds) = (0, Vec::new());
    // The first message brings a grant, and is not counted.
    for number in 0..=MESSAGES {
        let start = Instant::now();
        manager.append(group, [7; 2000]).await?;
        let arrivals = readings.iter_mut().map(async |entries| {
            ensure!(entries.next().await.context("the read ended")??.data[..] == [7; 2000], "another text");
            Ok(start.elapsed().as_secs_f64() * 1e3)
        });
        milliseconds.extend(try_join_all(arrivals).await?);
        sleep(Duration::from_millis(400)).await;
        if number == 0 {
            (before, milliseconds) = (received(), Vec::new());
        }
    }
    let bytes = (received() - before) as f64 / (MESSAGES * (size - 1)) as f64;
    futures::future::join_all(members.iter().map(Node::shutdown)).await;
    Ok([
        ("a join, CPU ms", join * 1e3),
        ("a message, B at each member", bytes),
        ("a message, p50 ms", quantile(&mut milliseconds, 0.5).context("no runs")?),
    ]
    .into())
}

/// Stops a manager, and gives the size of its store and what it has sent.
async fn cost_to_manager(manager: Node, home: &TempDir, start: Instant) -> Result<Figures> {
    let (seconds, sent) = (start.elapsed().as_secs_f64(), manager.metrics().bytes_sent);
    manager.shutdown().await;
    let stored = tine_os::file::size_on_disk(&fs::metadata(home.path().join("store.redb"))?);
    Ok([
        ("seconds", seconds),
        ("manager's store, MiB", stored as f64 / MIB),
        ("it has sent, MB", sent as f64 / 1e6),
    ]
    .into())
}

/// Each member is removed as soon as it has joined.
async fn joins_and_removals() -> Result<Figures> {
    let ((manager, home), start) = (on_disk().await?, Instant::now());
    let group = manager.create_group("group").await?;
    for _ in 0..1000 {
        let member = Node::in_memory().dht(false).start().await?;
        let feed = member.join(manager.invite(group, LIFETIME).await?, "group").await?;
        member.shutdown().await;
        manager.revoke(group, feed, None).await?;
    }
    cost_to_manager(manager, &home, start).await
}

async fn joins(has_history: bool) -> Result<Figures> {
    let ((manager, home), start) = (on_disk().await?, Instant::now());
    let creating = manager.create_group("group");
    let group = if has_history { creating.history() } else { creating }.await?;
    for _ in 1..READERS {
        add_member(&manager, group).await?;
    }
    cost_to_manager(manager, &home, start).await
}

/// Two nodes share `count` groups, in half of which both have written. Times a status, and restarts the member.
async fn many_groups(count: usize) -> Result<Figures> {
    let ((manager, _home), (member, home)) = (on_disk().await?, on_disk().await?);
    for number in 0..count {
        let group = manager.create_group(&number.to_string()).await?;
        member.join(manager.invite(group, LIFETIME).await?, &number.to_string()).await?;
        for writer in &[&manager, &member][..1 + number % 2] {
            writer.append(group, "hello").await?;
        }
    }
    sleep(SETTLING).await;
    let mut milliseconds = Vec::new();
    for _ in 0..21 {
        let start = Instant::now();
        ensure!(member.status().await?.feeds.len() == 4 * count, "some feeds are missing");
        milliseconds.push(start.elapsed().as_secs_f64() * 1e3);
    }
    member.shutdown().await;
    let member = Node::builder(home.path()).listen(TCP.parse()?).start().await?;
    sleep(SETTLING).await;
    ensure!(member.status().await?.peers.len() == 1, "the member has not reconnected");
    let bytes = member.metrics().bytes_sent + member.metrics().bytes_received;
    tokio::join!(manager.shutdown(), member.shutdown());
    let status = quantile(&mut milliseconds, 0.5).context("no runs")?;
    Ok([("status, ms", status), ("messages after a restart, kB", bytes as f64 / 1e3)].into())
}

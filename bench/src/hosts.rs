//! What a host costs. The host is a daemon, and its clients share this process.

use std::{fs, num::NonZeroU32, time::Instant};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::Value;
use tine::{ClientLimits, HostInvite, Node};
use tokio::time::sleep;

use crate::{
    Figures, Workload,
    group_growth::SETTLING,
    groups::{LIFETIME, on_disk, run},
    process::{TCP, daemon, tine},
};

pub const ALL: &[Workload] =
    &[("1,000 clients", || run(many_clients())), ("a client with 200 groups", || run(many_groups()))];

/// A new client that has handed over 20 feeds, each with one entry.
async fn enrol(invite: HostInvite, number: usize) -> Result<Node> {
    let client = Node::in_memory().dht(false).light(true).start().await?;
    for name in 0..20 {
        client.append(client.create(&name.to_string()).await?, [7; 100]).await?;
    }
    client.use_host(invite, &format!("client {number}")).await?;
    client.sync_hosts().timeout(LIFETIME).await?;
    Ok(client)
}

/// Of 1,000 light clients, the last 100 stay connected. Each of those then writes an entry.
async fn many_clients() -> Result<Figures> {
    const CLIENTS: usize = 1000;
    const CONNECTED: usize = 100;
    tine_os::process::raise_descriptor_limit();
    let home = tempfile::tempdir()?;
    fs::write(home.path().join("config.toml"), "max-peers = 200")?;
    let (host, ..) = daemon(home.path(), TCP)?;
    let output = tine(home.path(), &["host", "invite", "--uses", "1000", "--quota", "1GiB"])?.output()?;
    let invite: HostInvite = String::from_utf8(output.stdout)?.parse()?;
    let come = async |number| {
        let client = enrol(invite.clone(), number).await?;
        if number < CLIENTS - CONNECTED {
            client.shutdown().await;
            return anyhow::Ok(None);
        }
        Ok(Some(client))
    };
    let clients: Vec<Option<Node>> =
        stream::iter(0..CLIENTS).map(come).buffer_unordered(8).try_collect().await?;
    sleep(SETTLING).await;

    let cpu_before = host.cpu_seconds()?;
    for client in clients.iter().flatten() {
        client.append(client.find("name:0")?, [7; 100]).await?;
    }
    sleep(SETTLING).await;
    let cpu_for_an_entry = (host.cpu_seconds()? - cpu_before) / CONNECTED as f64;

    let start = Instant::now();
    let listed = tine(home.path(), &["host", "clients", "--json"])?.output()?.stdout;
    let (seconds, listed) = (start.elapsed().as_secs_f64(), serde_json::from_slice::<Vec<Value>>(&listed)?);
    let is_whole = |client: &Value| client["bytes"] == if client["connected"] == true { 2100 } else { 2000 };
    ensure!(listed.len() == CLIENTS && listed.iter().all(is_whole), "the host lacks some entries");
    Ok([
        ("host's peak MiB", host.peak_mib()?),
        ("host's CPU for an entry, ms", cpu_for_an_entry * 1e3),
        ("host clients, ms", seconds * 1e3),
    ]
    .into())
}

/// A client restarts, and waits until its host holds all of its 200 groups.
async fn many_groups() -> Result<Figures> {
    let ((host, _home), (client, home)) = (on_disk().await?, on_disk().await?);
    client
        .use_host(host.invite_clients(ClientLimits::default(), NonZeroU32::MIN, LIFETIME).await?, "client")
        .await?;
    for number in 0..200 {
        client.append(client.create_group(&number.to_string()).await?, "hello").await?;
    }
    client.sync_hosts().timeout(LIFETIME).await?;
    sleep(SETTLING).await;
    client.shutdown().await;
    let client = Node::builder(home.path()).listen(TCP.parse()?).start().await?;
    client.sync_hosts().timeout(LIFETIME).await?;
    sleep(SETTLING).await;
    let bytes = client.metrics().bytes_sent + client.metrics().bytes_received;
    tokio::join!(host.shutdown(), client.shutdown());
    Ok([("messages after a restart, kB", bytes as f64 / 1e3)].into())
}

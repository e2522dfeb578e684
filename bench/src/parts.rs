//! The speed of hashing, libp2p, the disk and redb, each alone. No workload can be faster than these.

use std::{os::unix::fs::FileExt, task::Poll, time::Instant};

use anyhow::{Context, Result, bail};
use futures::{AsyncReadExt, AsyncWriteExt, StreamExt, future::poll_fn};
use libp2p::{
    Transport,
    core::{
        Endpoint,
        muxing::{StreamMuxerBox, StreamMuxerExt},
        transport::{Boxed, DialOpts, ListenerId, PortUse, TransportEvent},
        upgrade::Version,
    },
    identity::Keypair,
    noise, tcp, yamux,
};
use tine_feed::tree::DigestPool;

use crate::{Figures, Workload, data};

pub const ALL: &[Workload] =
    &[("hashing", hashing), ("libp2p", transfer), ("disk", syncs), ("redb", commits)];

fn rate(count: f64, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(count / start.elapsed().as_secs_f64())
}

fn hashing() -> Result<Figures> {
    let (small, large) = (data::batch(0, 0..1_000_000, 100)?, data::batch(0, 0..2000, 64 << 10)?);
    let hash = |batch: &tine::Batch| {
        std::hint::black_box(batch.append_to(&mut DigestPool::default()));
        Ok(())
    };
    Ok([
        ("100 B entries/s", rate(1e6, || hash(&small))?),
        ("64 KiB, MB/s", rate(2000.0 * 0.065536, || hash(&large))?),
    ]
    .into())
}

/// The floor for any durable design: one write in place, and one sync.
fn syncs() -> Result<Figures> {
    const COUNT: u64 = 500;
    let file = tempfile::tempfile()?;
    let syncs = |size: usize| {
        let bytes = vec![1; size];
        let write =
            |index: u64| file.write_all_at(&bytes, index * size as u64).and_then(|()| file.sync_data());
        // The first pass allocates the blocks.
        (0..COUNT).try_for_each(write)?;
        rate(COUNT as f64, || Ok((0..COUNT).try_for_each(write)?))
    };
    Ok([("100 B, syncs/s", syncs(100)?), ("100 kB, syncs/s", syncs(100_000)?)].into())
}

fn commits() -> Result<Figures> {
    let directory = tempfile::tempdir()?;
    let database = redb::Database::create(directory.path().join("bare.redb"))?;
    let mut key = 0u64;
    let mut commit = |rows: usize, size: usize, phases: u8| {
        let mut transaction = database.begin_write()?;
        transaction.set_two_phase_commit(phases == 2);
        let mut table = transaction.open_table(redb::TableDefinition::<u64, &[u8]>::new("rows"))?;
        let row = vec![1; size];
        for _ in 0..rows {
            key += 1;
            table.insert(key, &row[..])?;
        }
        drop(table);
        anyhow::Ok(transaction.commit()?)
    };
    Ok([
        ("100 B in one phase, commits/s", rate(2000.0, || (0..2000).try_for_each(|_| commit(1, 100, 1)))?),
        ("100 B in two, commits/s", rate(2000.0, || (0..2000).try_for_each(|_| commit(1, 100, 2)))?),
        ("100 kB in one, commits/s", rate(500.0, || (0..500).try_for_each(|_| commit(6, 16_320, 1)))?),
        ("8 MB in two, MB/s", rate(32.0 * 8.16, || (0..32).try_for_each(|_| commit(500, 16_320, 2)))?),
    ]
    .into())
}

fn transport() -> Result<Boxed<(libp2p::PeerId, StreamMuxerBox)>> {
    let secured = tcp::tokio::Transport::default()
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(&Keypair::generate_ed25519())?);
    Ok(secured.multiplex(yamux::Config::default()).boxed())
}

/// Sends or receives on one stream of a connection.
async fn on_a_stream(mut muxer: StreamMuxerBox, is_sender: bool, megabytes: usize) -> Result<()> {
    let mut stream =
        poll_fn(|cx| if is_sender { muxer.poll_outbound_unpin(cx) } else { muxer.poll_inbound_unpin(cx) })
            .await?;
    tokio::spawn(poll_fn(
        move |cx| if muxer.poll_unpin(cx).is_ready() { Poll::Ready(()) } else { Poll::Pending },
    ));
    let mut buffer = vec![0; 1_000_000];
    for _ in 0..megabytes {
        if is_sender { stream.write_all(&buffer).await } else { stream.read_exact(&mut buffer).await }?;
    }
    // The receiver's one byte says that all has arrived; the sender then hangs up.
    if !is_sender {
        stream.write_all(&[0]).await?;
    }
    stream.flush().await?;
    _ = stream.read(&mut [0]).await;
    Ok(())
}

/// One stream over TCP, Noise and Yamux, with a thread at each end.
fn transfer() -> Result<Figures> {
    const MEGABYTES: usize = 500;
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    let (listening, address) = std::sync::mpsc::channel();
    let receiver = std::thread::spawn(move || {
        runtime()?.block_on(async {
            let mut listener = transport()?;
            listener.listen_on(ListenerId::next(), "/ip4/127.0.0.1/tcp/0".parse()?)?;
            loop {
                match listener.next().await.context("the listener closed")? {
                    TransportEvent::NewAddress { listen_addr, .. } => listening.send(listen_addr)?,
                    TransportEvent::Incoming { upgrade, .. } => {
                        return on_a_stream(upgrade.await?.1, false, MEGABYTES).await;
                    }
                    other => bail!("{other:?}"),
                }
            }
        })
    });
    let address = address.recv()?;
    let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
    let send = async { on_a_stream(transport()?.dial(address, options)?.await?.1, true, MEGABYTES).await };
    let speed = rate(MEGABYTES as f64, || runtime()?.block_on(send))?;
    receiver.join().ok().context("the receiver panicked")??;
    Ok([("MB/s", speed)].into())
}

//! A TCP proxy on loopback that is a long link of limited speed.

use std::time::Duration;

use anyhow::Result;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    time::{Instant, sleep_until},
};

const ONE_WAY: Duration = Duration::from_millis(50);

/// Forwards one connection to `port`, with a round trip of 100 ms. Returns the port that it listens on.
pub fn start(port: u16, bytes_per_second: f64) -> Result<u16> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
    let own_port = listener.local_addr()?.port();
    let forward = async move {
        let (near, far) = (listener.accept().await?.0, TcpStream::connect(("127.0.0.1", port)).await?);
        [&near, &far].iter().try_for_each(|stream| stream.set_nodelay(true))?;
        let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
        tokio::try_join!(carry(near_in, far_out, bytes_per_second), carry(far_in, near_out, bytes_per_second))
    };
    std::thread::spawn(move || runtime.block_on(forward));
    Ok(own_port)
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, bytes_per_second: f64) -> Result<()> {
    let (sender, mut in_flight) = mpsc::channel::<(Instant, Vec<u8>)>(4096);
    let take = async move {
        let (mut free_at, mut buffer) = (Instant::now(), vec![0; 64 << 10]);
        while let size @ 1.. = from.read(&mut buffer).await? {
            free_at = free_at.max(Instant::now()) + Duration::from_secs_f64(size as f64 / bytes_per_second);
            sender.send((free_at + ONE_WAY, buffer[..size].into())).await?;
        }
        anyhow::Ok(())
    };
    let deliver = async move {
        while let Some((due, bytes)) = in_flight.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            to.write_all(&bytes).await?;
        }
        Ok(())
    };
    tokio::try_join!(take, deliver).map(drop)
}

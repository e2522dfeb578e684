//! The workloads on which tine is compared with hypercore and iroh.

use std::time::Duration;

use anyhow::Result;
use tine::{Address, FeedId, Mode};

use crate::{
    Figures, Workload,
    data::{Shape, random_indices},
    files,
    process::{Pair, Process, verify},
    quantile,
    worker::Request,
};

pub const MEMORY: &str = "peak MiB";
pub const DISK: &str = "disk ÷ payload";
pub const WIRE: &str = "wire ÷ payload";
pub const MANY: Shape = Shape { feeds: 1000, length: 20, size: 100 };
const QUIET: Duration = Duration::from_millis(200);

pub const ALL: &[Workload] = &[
    ("append-batch", || append(Shape::one(1_000_000, 100), 1000)),
    ("append-single", || append(Shape::one(5000, 100), 1)),
    ("append-concurrent", append_concurrently),
    ("sync-small", || clone(Shape::one(200_000, 100))),
    ("sync-large", || clone(Shape::one(8192, 64 << 10))),
    ("file-fetch", || files::fetch(files::COMPARED_SIZE)),
    ("sync-many", || clone(MANY)),
    ("resync-idle", resync_idle),
    ("sparse-read", sparse_read),
    ("live-latency", live_latency),
];

pub fn append(shape: Shape, batch: u64) -> Result<Figures> {
    let home = tempfile::tempdir()?;
    let mut writer = Process::worker(home.path())?;
    let (feeds, _): (Vec<FeedId>, Address) = writer.call(Request::OpenFeeds(1))?;
    let seconds = writer.time(Request::Append { shape, batch })?;
    let peak = writer.peak_mib()?;
    writer.stop()?;
    let disk = verify(home.path().into(), feeds, shape, None)? / shape.bytes();
    let mut figures = Figures::from([("entries/s", shape.entries() / seconds), (MEMORY, peak)]);
    if batch > 1 {
        figures.insert(DISK, disk);
    }
    Ok(figures)
}

fn append_concurrently() -> Result<Figures> {
    let (home, shape) = (tempfile::tempdir()?, Shape::one(64_000, 100));
    let mut writer = Process::worker(home.path())?;
    writer.call::<serde_json::Value>(Request::OpenFeeds(1))?;
    let seconds = writer.time(Request::AppendConcurrently { shape, writers: 64 })?;
    Ok([("entries/s", shape.entries() / seconds)].into())
}

pub fn clone(shape: Shape) -> Result<Figures> {
    let mut pair = Pair::new(shape, 0)?;
    let seconds = pair.follow_and_sync(Mode::Full)?;
    let wire = pair.wire_bytes(QUIET)? / shape.bytes();
    let (peak, disk) = pair.finish(shape, None)?;
    let speed = match shape {
        Shape { feeds: 2.., .. } => ("seconds", seconds),
        Shape { size: ..1000, .. } => ("entries/s", shape.entries() / seconds),
        _ => ("MB/s", shape.bytes() / seconds / 1e6),
    };
    Ok([speed, (WIRE, wire), (MEMORY, peak), (DISK, disk / shape.bytes())].into())
}

fn resync_idle() -> Result<Figures> {
    let mut pair = Pair::new(MANY, 0)?;
    pair.follow_and_sync(Mode::Full)?;
    pair.wire_bytes(QUIET)?;
    pair.follower.time(Request::Disconnect)?;
    let seconds = pair.follower.time(Request::Sync(pair.address.clone()))?;
    // Long enough to count gossip and the probes for reachability too.
    let wire = pair.wire_bytes(Duration::from_secs(3))?;
    Ok([("seconds", seconds), ("wire kB", wire / 1e3), (MEMORY, pair.finish(MANY, None)?.0)].into())
}

fn sparse_read() -> Result<Figures> {
    let (shape, indices) = (Shape::one(200_000, 100), random_indices(1000, 200_000));
    let mut pair = Pair::new(shape, 0)?;
    pair.follow_and_sync(Mode::Sparse)?;
    let set_up = pair.wire_bytes(QUIET)?;
    let reads = indices.len() as f64;
    let seconds = pair.follower.time(Request::ReadEach(indices.clone()))?;
    let wire = (pair.wire_bytes(QUIET)? - set_up) / reads;
    Ok([
        ("ms per entry", seconds / reads * 1e3),
        ("wire B per entry", wire),
        (MEMORY, pair.finish(shape, Some(indices))?.0),
    ]
    .into())
}

fn live_latency() -> Result<Figures> {
    let mut pair = Pair::new(Shape::one(0, 100), 0)?;
    let shape = Shape::one(1000, 100);
    let mut latencies = Vec::new();
    pair.follow_and_sync(Mode::Full)?;
    for index in 0..shape.length {
        pair.follower.send(Request::AwaitEntry)?;
        let began = pair.source.time(Request::AppendOne(index))?;
        latencies.push((pair.follower.answer::<f64>()? - began) * 1e3);
    }
    let [p50, p99] = [0.5, 0.99].map(|share| quantile(&mut latencies, share).unwrap_or(f64::NAN));
    Ok([("p50 ms", p50), ("p99 ms", p99), (MEMORY, pair.finish(shape, None)?.0)].into())
}

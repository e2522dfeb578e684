//! Fetching one large file: whole, in part, and beside live entries.

use std::{fs, os::unix::fs::MetadataExt, time::Duration};

use anyhow::Result;
use tine::Mode;

use crate::{
    Figures, Workload,
    data::Shape,
    file_worker::FileRequest,
    process::{Pair, Process},
    quantile,
    worker::Request,
    workloads::{DISK, MEMORY},
};

/// As large as the blob of iroh's harness at four times its scale.
pub const COMPARED_SIZE: u64 = 2 << 30;
const LARGEST: u64 = 20_000_000_000;
const QUIET: Duration = Duration::from_millis(200);

pub const ALL: &[Workload] = &[("file-range", range), ("file-live", live), ("file-largest", largest)];

/// A source whose first feed has a file of `size` bytes, and a follower of both of its feeds. Also the rate of attaching.
fn pair_with_file(size: u64) -> Result<(Pair, f64)> {
    let mut pair = Pair::new(Shape::one(0, 100), 1)?;
    let seconds = pair.source.time(Request::File(FileRequest::Attach(size)))?;
    pair.follow_and_sync(Mode::Full)?;
    Ok((pair, size as f64 / seconds / 1e6))
}

pub fn fetch(size: u64) -> Result<Figures> {
    let (mut pair, attach_rate) = pair_with_file(size)?;
    let seconds = pair.follower.time(Request::File(FileRequest::FetchAll))?;
    let peak = pair.source.peak_mib()?.max(pair.follower.peak_mib()?);
    pair.source.stop()?;
    pair.follower.stop()?;

    let home = pair.directory.path().join("follower");
    let disk = fs::metadata(home.join("store.redb"))?.blocks() as f64 * 512.0;
    let mut checker = Process::worker(&home)?;
    checker.time(Request::Follow(pair.feeds, Mode::Full))?;
    checker.time(Request::File(FileRequest::Verify(0..size)))?;
    let clearing = checker.time(Request::File(FileRequest::Clear))?;
    Ok([
        ("MB/s", size as f64 / seconds / 1e6),
        ("attached MB/s", attach_rate),
        ("seconds to clear", clearing),
        (MEMORY, peak),
        (DISK, disk / size as f64),
    ]
    .into())
}

/// 20 GB, or less if the disk has no room for two copies.
fn largest() -> Result<Figures> {
    let disk = rustix::fs::statvfs(std::env::temp_dir())?;
    let size = LARGEST.min(disk.f_bavail * disk.f_frsize / 5 * 2);
    let mut figures = fetch(size)?;
    figures.insert("GB", size as f64 / 1e9);
    Ok(figures)
}

fn range() -> Result<Figures> {
    let (mut pair, _) = pair_with_file(COMPARED_SIZE)?;
    // The range starts just before the edge of a chunk, and so touches as many chunks as it can.
    let start = COMPARED_SIZE / 2 - 1;
    let before = pair.wire_bytes(QUIET)?;
    let seconds = pair.follower.time(Request::File(FileRequest::Verify(start..start + 100_000)))?;
    Ok([("wire kB", (pair.wire_bytes(QUIET)? - before) / 1e3), ("ms", seconds * 1e3)].into())
}

fn live() -> Result<Figures> {
    let (mut pair, _) = pair_with_file(COMPARED_SIZE)?;
    pair.follower.time(Request::File(FileRequest::WantAll))?;
    let mut latencies = Vec::new();
    while !pair.follower.call::<bool>(Request::File(FileRequest::IsComplete))? {
        pair.follower.send(Request::AwaitEntry)?;
        let began = pair.source.time(Request::AppendOne(latencies.len() as u64))?;
        latencies.push((pair.follower.answer::<f64>()? - began) * 1e3);
        std::thread::sleep(Duration::from_millis(5));
    }
    let [p50, p99] = [0.5, 0.99].map(|share| quantile(&mut latencies, share).unwrap_or(f64::NAN));
    Ok([("p50 ms", p50), ("p99 ms", p99), ("samples", latencies.len() as f64)].into())
}

//! More entries, more feeds, and other work at the same time.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    os::unix::net::UnixStream,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tine::{FeedId, Mode};

use crate::{
    Figures, Workload,
    data::{Shape, random_indices},
    process::{Pair, Process, TCP, daemon, fill, tine, verify},
    quantile,
    worker::Request,
    workloads::{MANY, MEMORY, append, clone},
};

pub const ALL: &[Workload] = &[
    ("append, 1 to 10 million", || tenfold(|times| append(Shape::one(times * 1_000_000, 100), 1000))),
    ("sync, 1 to 10 million", || tenfold(|times| clone(Shape::one(times * 1_000_000, 100)))),
    ("sync, 1,000 to 10,000 feeds", || {
        tenfold(|times| clone(Shape { feeds: times as usize * 1000, ..MANY }))
    }),
    ("20,000 feeds", || many_feeds(20_000)),
    ("100,000 feeds", || many_feeds(100_000)),
    ("identity", identity),
    ("scattered", scattered),
    ("after-kill", after_kill),
    ("disk-full", disk_full),
    ("prefix-digest", prefix_digest),
    ("idle", idle),
    ("relay", relay),
    ("interference", interference),
    ("admin-socket", admin_socket),
];

/// Compares a run at scale 1 with one at scale 10.
fn tenfold(run: fn(u64) -> Result<Figures>) -> Result<Figures> {
    let (small, large) = (run(1)?, run(10)?);
    let time = match small.get("seconds") {
        Some(seconds) => large["seconds"] / seconds,
        None => 10.0 * small["entries/s"] / large["entries/s"],
    };
    Ok([("time, ×", time), ("peak MiB before", small[MEMORY]), ("peak MiB then", large[MEMORY])].into())
}

fn timed(command: &mut Command) -> Result<f64> {
    let start = Instant::now();
    ensure!(command.status()?.success(), "{command:?} failed");
    Ok(start.elapsed().as_secs_f64())
}

fn many_feeds(feeds: usize) -> Result<Figures> {
    let shape = Shape { feeds, ..MANY };
    let mut pair = Pair::new(shape, 0)?;
    let seconds = pair.follow_and_sync(Mode::Full)?;
    // The source stores who has confirmed each feed a few seconds later.
    std::thread::sleep(Duration::from_secs(8));
    let (source, follower) = (pair.source.peak_mib()?, pair.follower.peak_mib()?);
    pair.finish(shape, None)?;
    Ok([("seconds", seconds), ("source's peak MiB", source), ("follower's peak MiB", follower)].into())
}

/// A clone of 1,000 feeds through one identity, against one of the same feeds by their own ids.
fn identity() -> Result<Figures> {
    let Pair { mut source, feeds, address, directory, .. } = Pair::new(MANY, 0)?;
    let identity: FeedId = source.call(Request::CreateIdentity)?;
    let clone = |name: &str, followed: Vec<FeedId>| {
        let home = directory.path().join(name);
        let mut follower = Process::worker(&home)?;
        let seconds = follower.time(Request::Follow(followed, Mode::Full))?
            + follower.time(Request::Sync(address.clone()))?;
        let peak = follower.peak_mib()?;
        follower.stop()?;
        verify(home, feeds.clone(), MANY, None)?;
        anyhow::Ok((seconds, peak))
    };
    let (direct, through) = (clone("direct", feeds.clone())?, clone("through", vec![identity])?);
    Ok([
        ("seconds, directly", direct.0),
        ("seconds, through the identity", through.0),
        ("time, ×", through.0 / direct.0),
        ("peak MiB, directly", direct.1),
        ("peak MiB, through the identity", through.1),
    ]
    .into())
}

/// A sparse node's first reads, and its reads once it holds 100,000 scattered entries.
fn scattered() -> Result<Figures> {
    const SAMPLE: usize = 2000;
    let (shape, indices) = (Shape::one(2_000_000, 100), random_indices(100_000 + SAMPLE, 2_000_000));
    let mut pair = Pair::new(shape, 0)?;
    pair.follow_and_sync(Mode::Sparse)?;
    let mut milliseconds = Vec::new();
    for sample in indices.chunks(SAMPLE) {
        milliseconds.push(pair.follower.time(Request::ReadEach(sample.into()))? * 1e3 / SAMPLE as f64);
    }
    let (first, last) = (milliseconds[0], milliseconds[milliseconds.len() - 1]);
    let peak = pair.finish(shape, Some(indices))?.0;
    Ok([("ms per entry at first", first), ("ms per entry then", last), (MEMORY, peak)].into())
}

/// A daemon with 10 GB starts after a clean stop, and after a kill that has left its journal nearly full.
fn after_kill() -> Result<Figures> {
    let home = tempfile::tempdir()?;
    fill(home.path(), Shape::one(153_000, 64 << 10))?;
    let (mut clean, mut killed) = (Vec::new(), Vec::new());
    for _ in 0..5 {
        Process::worker(home.path())?.stop()?;
        clean.push(daemon(home.path(), TCP)?.2 * 1e3);
        let mut writer = Process::worker(home.path())?;
        writer.call::<Value>(Request::OpenFeeds(1))?;
        writer.time(Request::Append { shape: Shape::one(35_000, 100), batch: 1000 })?;
        drop(writer);
        killed.push(daemon(home.path(), TCP)?.2 * 1e3);
    }
    let [clean, killed] = [clean, killed].map(|mut runs| quantile(&mut runs, 0.5).unwrap_or(f64::NAN));
    Ok([("ms after a stop", clean), ("ms after a kill", killed)].into())
}

/// Reads from a daemon with 2 GB, while a limit on the size of its files makes a large append fail.
fn disk_full() -> Result<Figures> {
    let (directory, shape) = (tempfile::tempdir()?, Shape::one(30_600, 64 << 10));
    let [home, large] = ["home", "large"].map(|name| directory.path().join(name));
    fill(&home, shape)?;
    std::fs::write(&large, vec![1; 4 << 20])?;
    let (daemon, ..) = daemon(&home, TCP)?;
    timed(Command::new("prlimit").args(["--fsize=1000000", "--pid", &daemon.id().to_string()]))?;
    let (mut append, mut slowest) = (None, 0.0_f64);
    for (round, index) in random_indices(300, shape.length).into_iter().enumerate() {
        if round == 10 {
            append = Some(
                tine(&home, &["append", "feed 0", "--file"])?.arg(&large).stderr(Stdio::null()).spawn()?,
            );
        }
        let mut read = tine(&home, &["read", "feed 0", "--count", "1", "--from", &index.to_string()])?;
        slowest = slowest.max(timed(read.stdout(Stdio::null()))?);
    }
    ensure!(!append.context("no append")?.wait()?.success(), "the disk did not fill");
    Ok([("slowest read, ms", slowest * 1e3)].into())
}

/// The scheme of feeds, on a million lines of 100 B.
fn prefix_digest() -> Result<Figures> {
    let directory = tempfile::tempdir()?;
    let lines = directory.path().join("lines");
    write_lines(&lines, 1_000_000)?;
    let mut command = tine(directory.path(), &["prefix", "digest", "--scheme", "hypercore"])?;
    Ok([("seconds", timed(command.arg(lines).stdout(Stdio::null()))?)].into())
}

fn write_lines(path: &Path, count: u64) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    (0..count).try_for_each(|index| writeln!(file, "{index:0100}"))?;
    Ok(file.into_inner()?.sync_all()?)
}

/// A daemon with 10,000 feeds of its own, and a peer that follows them all.
fn idle() -> Result<Figures> {
    let Pair { source, mut follower, feeds, address, directory } =
        Pair::new(Shape { feeds: 10_000, ..MANY }, 0)?;
    source.stop()?;
    let (daemon, _, start_up) = daemon(&directory.path().join("source"), TCP)?;
    follower.time(Request::Follow(feeds, Mode::Full))?;
    follower.time(Request::Sync(address))?;
    std::thread::sleep(Duration::from_secs(10));
    let (before, span) = (daemon.cpu_seconds()?, Duration::from_secs(10));
    std::thread::sleep(span);
    let share = (daemon.cpu_seconds()? - before) / span.as_secs_f64();
    Ok([("start-up seconds", start_up), ("% of a core", share * 100.0), (MEMORY, daemon.peak_mib()?)].into())
}

/// What it costs a daemon to take in the gossiped heads of feeds that it does not follow.
fn relay() -> Result<Figures> {
    const HEAD_SIZE: f64 = 147.0;
    let (directory, shape) = (tempfile::tempdir()?, Shape { feeds: 2000, length: 1, size: 100 });
    let [home, authors] = ["relay", "authors"].map(|name| directory.path().join(name));
    let (relay, address, _) = daemon(&home, TCP)?;
    let mut authors = Process::worker(&authors)?;
    authors.call::<Value>(Request::OpenFeeds(shape.feeds))?;
    authors.time(Request::Connect(address))?;
    authors.time(Request::Append { shape, batch: 1 })?;
    let sample = || {
        std::thread::sleep(Duration::from_secs(10));
        let mut socket = UnixStream::connect(home.join("admin.sock"))?;
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let page = io::read_to_string(socket)?;
        let received = page.lines().find_map(|line| line.strip_prefix("tine_received_bytes_total "));
        let heads = received.context("no metric")?.parse::<f64>()? / HEAD_SIZE;
        anyhow::Ok([heads, relay.cpu_seconds()?, relay.wire_bytes()?])
    };
    let (before, after) = (sample()?, sample()?);
    let [heads, cpu, wire] = [0, 1, 2].map(|at| after[at] - before[at]);
    ensure!(heads > 1000.0, "only {heads} heads were gossiped");
    Ok([("CPU µs per head", cpu * 1e6 / heads), ("wire B per head", wire / heads)].into())
}

/// A node clones a gigabyte, while it appends and another feed gets live entries.
fn interference() -> Result<Figures> {
    let shape = Shape::one(16_384, 64 << 10);
    let mut pair = Pair::new(shape, 1)?;

    pair.follower.time(Request::Follow(pair.feeds[1..].into(), Mode::Full))?;
    pair.follower.time(Request::Sync(pair.address.clone()))?;
    pair.follower.send(Request::Interleave(pair.feeds[0], shape.length))?;

    let Pair { source, follower, .. } = &mut pair;
    let (answer, began) = std::thread::scope(|scope| {
        let cloning = scope.spawn(|| follower.answer::<[Vec<f64>; 2]>());
        let mut began = Vec::new();
        while !cloning.is_finished() {
            began.push(source.time(Request::AppendOne(began.len() as u64))?);
            std::thread::sleep(Duration::from_millis(5));
        }
        anyhow::Ok((cloning.join().ok().context("a thread panicked")??, began))
    })?;
    let [mut appends, arrivals] = answer;
    let mut latencies: Vec<f64> =
        arrivals.iter().zip(began).map(|(arrived, began)| arrived - began).collect();
    pair.finish(shape, None)?;
    let [append, live] =
        [&mut appends, &mut latencies].map(|seconds| quantile(seconds, 0.99).unwrap_or(f64::NAN) * 1e3);
    Ok([("local append, p99 ms", append), ("live entry, p99 ms", live)].into())
}

/// The commands against the library, on 2,000,000 entries of 100 B.
fn admin_socket() -> Result<Figures> {
    let (directory, shape) = (tempfile::tempdir()?, Shape::one(2_000_000, 100));
    let [library, home, lines, copy] =
        ["library", "daemon", "lines", "copy"].map(|name| directory.path().join(name));
    let mut worker = Process::worker(&library)?;
    worker.call::<Value>(Request::OpenFeeds(1))?;
    let library_append = worker.time(Request::Append { shape, batch: 10_000 })?;
    let library_read = worker.time(Request::ReadAll)?;
    worker.stop()?;

    write_lines(&lines, shape.length)?;
    let _daemon = daemon(&home, TCP)?;
    timed(tine(&home, &["create", "lines"])?.stdout(Stdio::null()))?;
    let append = timed(tine(&home, &["append", "lines", "--lines"])?.arg(&lines).stdout(Stdio::null()))?;
    let read = timed(tine(&home, &["read", "lines"])?.stdout(Stdio::null()))?;
    timed(tine(&home, &["read", "lines"])?.stdout(File::create(&copy)?))?;
    timed(Command::new("cmp").args([lines, copy]))?;
    Ok([
        ("append --lines, entries/s", shape.entries() / append),
        ("append --lines, % of the library", 100.0 * library_append / append),
        ("read, entries/s", shape.entries() / read),
        ("read, % of the library", 100.0 * library_read / read),
    ]
    .into())
}

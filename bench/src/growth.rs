//! More entries, more feeds, and other work at the same time.

use std::{
    fs::File,
    io::{self, BufWriter, Write},
    os::unix::net::UnixStream,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tine::Mode;

use crate::{
    Figures, Workload,
    data::Shape,
    process::{Pair, Process, TCP, daemon, tine},
    quantile,
    worker::Order,
    workloads::{MANY, MEMORY, append, clone},
};

pub const ALL: &[Workload] = &[
    ("append, 1 to 10 million", || tenfold(|times| append(Shape::one(times * 1_000_000, 100), 1000))),
    ("sync, 1 to 10 million", || tenfold(|times| clone(Shape::one(times * 1_000_000, 100)))),
    ("sync, 1,000 to 10,000 feeds", || {
        tenfold(|times| clone(Shape { feeds: times as usize * 1000, ..MANY }))
    }),
    ("idle", idle),
    ("relay", relay),
    ("interference", interference),
    ("admin-socket", admin_socket),
];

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

/// A daemon with 10,000 feeds of its own, and a peer that follows them all.
fn idle() -> Result<Figures> {
    let Pair { source, mut follower, feeds, address, directory } =
        Pair::new(Shape { feeds: 10_000, ..MANY }, 0)?;
    source.stop()?;
    let (daemon, _, start_up) = daemon(&directory.path().join("source"), TCP)?;
    follower.time(Order::Follow(feeds, Mode::Full))?;
    follower.time(Order::Sync(address))?;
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
    let ((relay, address, _), mut authors) = (daemon(&home, TCP)?, Process::worker(&authors)?);
    authors.call::<Value>(Order::Own(shape.feeds))?;
    authors.time(Order::Connect(address))?;
    authors.time(Order::Append { shape, batch: 1 })?;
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

    pair.follower.time(Order::Follow(pair.feeds[1..].into(), Mode::Full))?;
    pair.follower.time(Order::Sync(pair.address.clone()))?;
    pair.follower.send(Order::Interleave(pair.feeds[0], shape.length))?;

    let Pair { source, follower, .. } = &mut pair;
    let (answer, began) = std::thread::scope(|scope| {
        let (cloning, mut began) = (scope.spawn(|| follower.answer::<[Vec<f64>; 2]>()), Vec::new());
        while !cloning.is_finished() {
            began.push(source.time(Order::AppendOne(began.len() as u64))?);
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
    worker.call::<Value>(Order::Own(1))?;
    let (library_append, library_read) =
        (worker.time(Order::Append { shape, batch: 10_000 })?, worker.time(Order::ReadAll)?);
    worker.stop()?;

    let mut file = BufWriter::new(File::create(&lines)?);
    (0..shape.length).try_for_each(|index| writeln!(file, "{index:0100}"))?;
    file.into_inner()?.sync_all()?;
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

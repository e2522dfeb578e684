//! Running workers, and measuring them from outside.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Child, ChildStdout, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tempfile::TempDir;
use tine::{Address, FeedId, Mode};

use crate::{data::Shape, worker::Request};

pub const TCP: &str = "/ip4/127.0.0.1/tcp/0";

/// The CPU time of those threads of a process that are still alive.
pub fn cpu_seconds_of(process: u32) -> Result<f64> {
    let threads = fs::read_dir(format!("/proc/{process}/task"))?.flatten();
    let nanos = threads.filter_map(|thread| {
        let schedstat = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        schedstat.split(' ').next()?.parse::<f64>().ok()
    });
    Ok(nanos.sum::<f64>() / 1e9)
}

/// A child that answers in lines of JSON. It is killed when dropped.
pub struct Process {
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot run {command:?}"))?;
        Ok(Self { answers: BufReader::new(child.stdout.take().context("no stdout")?), child })
    }

    pub fn worker(home: &Path) -> Result<Self> {
        let mut worker = Self::start(Command::new(std::env::current_exe()?).arg("--worker").arg(home))?;
        worker.call::<f64>(Request::Follow(Vec::new(), Mode::Full))?;
        Ok(worker)
    }

    pub fn send(&mut self, request: Request) -> Result<()> {
        let stdin = self.child.stdin.as_mut().context("no stdin")?;
        let line = serde_json::to_string(&request)? + "\n";
        Ok(stdin.write_all(line.as_bytes())?)
    }

    pub fn answer<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        ensure!(self.answers.read_line(&mut line)? > 0, "a process failed");
        Ok(serde_json::from_str(&line)?)
    }

    pub fn call<T: DeserializeOwned>(&mut self, request: Request) -> Result<T> {
        self.send(request)?;
        self.answer()
    }

    pub fn time(&mut self, request: Request) -> Result<f64> {
        self.call(request)
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn peak_mib(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let kib = status
            .split("VmHWM:")
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next())
            .context("no VmHWM")?;
        Ok(kib.parse::<f64>()? / 1024.0)
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        cpu_seconds_of(self.child.id())
    }

    /// The TCP payload, both ways, of all its connections.
    pub fn wire_bytes(&self) -> Result<f64> {
        let listing = Command::new("ss").args(["-tinpHO", "state", "established"]).output();
        let listing = String::from_utf8(listing.context("counting bytes takes `ss`, from iproute2")?.stdout)?;
        let ours = listing.lines().filter(|line| line.contains(&format!("pid={},", self.child.id())));
        let counts = ours
            .flat_map(str::split_whitespace)
            .filter_map(|field| field.strip_prefix("bytes_acked:").or(field.strip_prefix("bytes_received:")));
        Ok(counts.map(str::parse::<f64>).sum::<Result<f64, _>>()?)
    }

    pub fn stop(mut self) -> Result<()> {
        drop(self.child.stdin.take());
        ensure!(self.child.wait()?.success(), "a worker failed");
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub fn tine(home: &Path, args: &[&str]) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?.with_file_name("tine"));
    command.arg("--home").arg(home).args(args).env("RUST_LOG", "off");
    Ok(command)
}

/// A real daemon, its address, and the seconds until it was ready.
pub fn daemon(home: &Path, listen: &str) -> Result<(Process, Address, f64)> {
    let start = Instant::now();
    let mut daemon = Process::start(&mut tine(home, &["run", "--json", "--listen", listen])?)?;
    let address = serde_json::from_value(daemon.answer::<Value>()?["addresses"][0].take())?;
    Ok((daemon, address, start.elapsed().as_secs_f64()))
}

/// Writes feeds into a home, in a process of its own, so that it adds nothing to the next one's peak memory.
pub fn fill(home: &Path, shape: Shape) -> Result<Vec<FeedId>> {
    let mut filler = Process::worker(home)?;
    let (feeds, _): (_, Address) = filler.call(Request::OpenFeeds(shape.feeds))?;
    filler.time(Request::Append { shape, batch: (4 << 20) / shape.size as u64 })?;
    filler.stop()?;
    Ok(feeds)
}

/// A source that holds some feeds, and a node that holds nothing.
pub struct Pair {
    pub source: Process,
    pub follower: Process,
    pub feeds: Vec<FeedId>,
    pub address: Address,
    pub directory: TempDir,
}

impl Pair {
    pub fn new(shape: Shape, empty_feeds: usize) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        fill(&directory.path().join("source"), shape)?;
        let mut source = Process::worker(&directory.path().join("source"))?;
        let (feeds, address) = source.call(Request::OpenFeeds(shape.feeds + empty_feeds))?;
        Ok(Self {
            source,
            follower: Process::worker(&directory.path().join("follower"))?,
            feeds,
            address,
            directory,
        })
    }

    pub fn follow_and_sync(&mut self, mode: Mode) -> Result<f64> {
        Ok(self.follower.time(Request::Follow(self.feeds.clone(), mode))?
            + self.follower.time(Request::Sync(self.address.clone()))?)
    }

    /// The bytes that the two have exchanged, once they have been quiet for `quiet`.
    pub fn wire_bytes(&self, quiet: Duration) -> Result<f64> {
        let mut before = self.follower.wire_bytes()?;
        loop {
            std::thread::sleep(quiet);
            let now = self.follower.wire_bytes()?;
            if now == before {
                return Ok(now);
            }
            before = now;
        }
    }

    /// Stops both, checks the follower's store in a new process, and gives the larger peak memory and that store's size.
    pub fn finish(self, shape: Shape, indices: Option<Vec<u64>>) -> Result<(f64, f64)> {
        let peak = self.source.peak_mib()?.max(self.follower.peak_mib()?);
        self.source.stop()?;
        self.follower.stop()?;
        Ok((peak, verify(self.directory.path().join("follower"), self.feeds, shape, indices)?))
    }
}

/// Checks the entries of a home in a new process, and returns the size of its store on disk.
pub fn verify(home: PathBuf, feeds: Vec<FeedId>, shape: Shape, indices: Option<Vec<u64>>) -> Result<f64> {
    let mut checker = Process::worker(&home)?;
    checker.time(Request::Follow(feeds, Mode::Full))?;
    checker.time(Request::Verify(shape, indices))?;
    checker.stop()?;
    Ok(fs::metadata(home.join("store.redb"))?.blocks() as f64 * 512.0)
}

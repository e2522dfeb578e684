//! The systems that tine is compared with. Each has a harness that runs one workload, and prints one line of JSON.

use std::{path::PathBuf, process::Command};

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::{
    Figures,
    process::Process,
    workloads::{DISK, MEMORY, WIRE},
};

const IROH_WORKLOADS: [&str; 4] = ["append-single", "sync-small", "sync-large", "live-latency"];
/// With only loopback up, iroh can contact nothing else.
const IROH_IN_A_NAMESPACE: &[&str] = &[
    "--net",
    "--map-root-user",
    "sh",
    "-c",
    "ip link set lo up && exec target/release/iroh-bench \"$0\" \"$@\"",
];

/// A system, and the folder of its harness.
pub enum Baseline {
    Hypercore(PathBuf),
    Iroh(PathBuf),
}

impl Baseline {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Hypercore(_) => "hypercore",
            Self::Iroh(_) => "iroh",
        }
    }

    /// Runs `workload` in the harness. Returns no figures if the system has nothing like that workload.
    pub fn run(&self, workload: &str) -> Result<Figures> {
        let Some(mut command) = self.command(workload) else { return Ok(Figures::new()) };
        // A harness may leave gigabytes behind.
        let scratch = tempfile::tempdir()?;
        let line: Value = Process::start(command.env("TMPDIR", scratch.path()))?.answer()?;
        ensure!(line["verified"] == true, "{}'s result was not verified", self.name());
        Ok(figures(&line))
    }

    fn command(&self, workload: &str) -> Option<Command> {
        let theirs: &[&str] = match workload {
            // Neither has a concurrent workload, so ours is compared with their single writer.
            "append-concurrent" => &["append-single"],
            "file-fetch" => &["sync-large", "--scale", "4"],
            same => &[same],
        };
        let (program, arguments, harness) = match self {
            Self::Hypercore(_) if workload == "file-fetch" => return None,
            Self::Hypercore(harness) => ("node", &["bench.js"][..], harness),
            Self::Iroh(harness) if IROH_WORKLOADS.contains(&theirs[0]) => {
                ("unshare", IROH_IN_A_NAMESPACE, harness)
            }
            Self::Iroh(_) => return None,
        };
        let mut command = Command::new(program);
        command.args(arguments).args(theirs).current_dir(harness);
        Some(command)
    }
}

fn figures(line: &Value) -> Figures {
    let number = |pointer: &str| line.pointer(pointer).and_then(Value::as_f64);
    let values = |name: &str| line[name].as_object().map(|each| each.values().filter_map(Value::as_f64));
    let (payload, wire) = (number("/bytes"), values("wire_bytes").map(Iterator::sum::<f64>));
    let figures = [
        ("entries/s", number("/entries_per_s")),
        ("MB/s", number("/mb_per_s")),
        ("seconds", number("/seconds")),
        ("ms per entry", number("/ms_per_entry")),
        ("p50 ms", number("/latency_ms/p50")),
        ("p99 ms", number("/latency_ms/p99")),
        ("wire kB", wire.map(|bytes| bytes / 1e3)),
        ("wire B per entry", values("wire_bytes_per_entry").map(Iterator::sum)),
        (WIRE, wire.zip(payload).map(|(wire, payload)| wire / payload)),
        (DISK, number("/disk_bytes/after_reopen").zip(payload).map(|(disk, payload)| disk / payload)),
        (MEMORY, values("peak_rss_bytes").map(|each| each.fold(0.0, f64::max) / f64::from(1 << 20))),
    ];
    figures.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

//! Running a hypercore harness: `node bench.js WORKLOAD` in its folder prints one line of JSON.

use std::{path::Path, process::Command};

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::{
    Figures,
    process::Process,
    workloads::{DISK, MEMORY, WIRE},
};

pub fn run(harness: &Path, workload: &str) -> Result<Figures> {
    // It has no concurrent workload, so ours is compared with its single writer.
    let workload = if workload == "append-concurrent" { "append-single" } else { workload };
    let line: Value =
        Process::start(Command::new("node").args(["bench.js", workload]).current_dir(harness))?.answer()?;
    ensure!(line["verified"] == true, "hypercore's result was not verified");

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
    Ok(figures.into_iter().filter_map(|(name, value)| Some((name, value?))).collect())
}

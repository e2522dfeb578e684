//! Benchmarks: separate processes over loopback, on-disk stores, default settings, results checked.

mod baselines;
mod data;
mod file_growth;
mod file_worker;
mod files;
mod grid;
mod group_growth;
mod groups;
mod growth;
mod hosts;
mod link;
mod parts;
mod process;
mod worker;
mod workloads;

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Result, bail};
use clap::Parser;

use crate::baselines::Baseline;

/// Each figure of one run, by a name that gives its unit.
type Figures = BTreeMap<&'static str, f64>;
type Workload = (&'static str, fn() -> Result<Figures>);

/// Measures tine, and beside it hypercore and iroh.
#[derive(Parser)]
struct Args {
    /// Workloads, or the groups `compared`, `parts`, `growth`, `groups`, `hosts`, `files` and `links` [default: all]
    names: Vec<String>,
    /// The folder of the hypercore harness, with its packages installed
    #[arg(long, value_name = "DIR")]
    hypercore: Option<PathBuf>,
    /// The folder of the iroh harness, built for release
    #[arg(long, value_name = "DIR")]
    iroh: Option<PathBuf>,
    /// How many runs to take the median of
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Be a node in this home, under the benchmark's control
    #[arg(long, hide = true)]
    worker: Option<PathBuf>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(home) = args.worker {
        return worker::serve(home);
    }
    let groups = [
        ("compared", workloads::ALL),
        ("parts", parts::ALL),
        ("growth", growth::ALL),
        ("growth", group_growth::ALL),
        ("growth", file_growth::ALL),
        ("groups", groups::ALL),
        ("hosts", hosts::ALL),
        ("files", files::ALL),
        ("links", grid::ALL),
    ];
    let all =
        groups.iter().flat_map(|(group, workloads)| workloads.iter().map(move |workload| (*group, workload)));
    for wanted in &args.names {
        if !all.clone().any(|(group, (name, _))| wanted == group || wanted == name) {
            let names: Vec<_> = all.map(|(_, (name, _))| *name).collect();
            bail!("there is no workload {wanted}; there are {}", names.join(", "));
        }
    }

    let baselines: Vec<Baseline> =
        args.hypercore.map(Baseline::Hypercore).into_iter().chain(args.iroh.map(Baseline::Iroh)).collect();
    let headings: String =
        baselines.iter().map(|baseline| format!(" {} | Times better |", baseline.name())).collect();
    println!("| Workload | Figure | tine |{headings}\n|---|---|---|{}", "---|---|".repeat(baselines.len()));
    for (group, &(name, run)) in all {
        if !args.names.is_empty() && !args.names.iter().any(|wanted| wanted == name || wanted == group) {
            continue;
        }
        let (mut ours, mut theirs) = (Vec::new(), vec![Vec::new(); baselines.len()]);
        for _ in 0..args.runs {
            ours.push(run()?);
            if group == "compared" {
                for (baseline, runs) in baselines.iter().zip(&mut theirs) {
                    runs.push(baseline.run(name)?);
                }
            }
        }
        for figure in ours[0].keys() {
            let ours = median(&ours, figure).unwrap_or(f64::NAN);
            let cells: String =
                theirs.iter().map(|runs| compare(figure, ours, median(runs, figure))).collect();
            println!("| {name} | {figure} | {} |{cells}", round(ours));
        }
    }
    Ok(())
}

/// Two cells: their figure, and how many times better ours is.
fn compare(figure: &str, ours: f64, theirs: Option<f64>) -> String {
    let ratio = theirs.map(|theirs| if figure.ends_with("/s") { ours / theirs } else { theirs / ours });
    let [theirs, ratio] = [theirs, ratio].map(|value| value.map(round).unwrap_or_default());
    format!(" {theirs} | {ratio} |")
}

fn median(runs: &[Figures], figure: &str) -> Option<f64> {
    quantile(&mut runs.iter().filter_map(|run| run.get(figure).copied()).collect::<Vec<_>>(), 0.5)
}

fn quantile(values: &mut [f64], share: f64) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    let rank = (share * values.len() as f64).ceil() as usize;
    values.get(rank.checked_sub(1)?).copied()
}

/// Formats `value` to three significant digits, or as a whole number if it has more.
fn round(value: f64) -> String {
    let magnitude = value.abs().max(1e-3).log10().floor();
    let decimals = (2.0 - magnitude).max(0.0) as usize;
    format!("{value:.decimals$}")
}

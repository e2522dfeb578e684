//! Benchmarks: separate processes over loopback, on-disk stores, default settings, results checked.

mod data;
mod file_worker;
mod files;
mod grid;
mod groups;
mod growth;
mod link;
mod parts;
mod peers;
mod process;
mod worker;
mod workloads;

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Result, bail};
use clap::Parser;

use crate::peers::Peer;

/// Each figure of one run, by a name that gives its unit.
type Figures = BTreeMap<&'static str, f64>;
type Workload = (&'static str, fn() -> Result<Figures>);

/// Measures tine, and beside it hypercore and iroh.
#[derive(Parser)]
struct Args {
    /// Workloads, or the groups `compared`, `parts`, `growth`, `groups`, `files` and `links` [default: all]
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
        ("groups", groups::ALL),
        ("files", files::ALL),
        ("links", grid::ALL),
    ];
    let all =
        groups.iter().flat_map(|(group, workloads)| workloads.iter().map(move |workload| (*group, workload)));
    if let Some(unknown) =
        args.names.iter().find(|name| !all.clone().any(|(group, it)| [group, it.0].contains(&name.as_str())))
    {
        bail!(
            "there is no workload {unknown}; there are {}",
            all.map(|(_, it)| it.0).collect::<Vec<_>>().join(", ")
        );
    }

    let peers: Vec<Peer> =
        args.hypercore.map(Peer::Hypercore).into_iter().chain(args.iroh.map(Peer::Iroh)).collect();
    let headings: String = peers.iter().map(|peer| format!(" {} | Times better |", peer.name())).collect();
    println!("| Workload | Figure | tine |{headings}\n|---|---|---|{}", "---|---|".repeat(peers.len()));
    for (group, &(name, run)) in all {
        if !args.names.is_empty() && !args.names.iter().any(|it| it == name || it == group) {
            continue;
        }
        let (mut ours, mut theirs) = (Vec::new(), vec![Vec::new(); peers.len()]);
        for _ in 0..args.runs {
            ours.push(run()?);
            for (peer, runs) in peers.iter().zip(&mut theirs).filter(|_| group == "compared") {
                runs.push(peer.run(name)?);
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
    values.get(((share * values.len() as f64).ceil() as usize).checked_sub(1)?).copied()
}

/// To three significant digits, or to a whole number.
fn round(value: f64) -> String {
    format!("{value:.*}", (2.0 - value.abs().max(1e-3).log10().floor()).max(0.0) as usize)
}

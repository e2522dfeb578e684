//! `schemes`: the costs of each prefix authentication scheme, as tables.

use anyhow::Result;

use crate::{
    api::schemes::{Measured, as_json, measure_all, spreads},
    output::{Output, table},
};

const LEGEND: &str = "Sizes are in labels. VERIFY is the labels hashed to check a prefix certificate.
VERTICES and EDGES are per item. PREFIX and VERIFY are over a sample of pairs.";

pub fn run(length: u64, output: Output) -> Result<()> {
    let measured = measure_all(length);
    output.show(&measured.iter().map(as_json).collect::<Vec<_>>(), |_| describe(&measured, length))
}

/// Two tables with a row for each scheme: what its certificates cost, and what its graph of labels costs. A scheme that
/// could not be measured at this `length` is listed below them, with the reason.
fn describe(measured: &[Measured], length: u64) -> String {
    let mut certificates = vec![["SCHEME", "POSITIONAL", "PREFIX", "VERIFY"].map(String::from)];
    let mut graphs = vec![["SCHEME", "VERTICES", "EDGES", "IDENTIFIER", "POOL"].map(String::from)];
    let mut refusals = String::new();
    for &Measured { name, costs } in measured {
        match costs {
            Ok(costs) => {
                let [prefix, verify, vertices, edges, identifier, pool] =
                    spreads(&costs).map(|(_, spread)| format!("{:.1} / {}", spread.mean(), spread.worst()));
                certificates.push([name.into(), costs.positional_certificate.to_string(), prefix, verify]);
                graphs.push([name.into(), vertices, edges, identifier, pool]);
            }
            Err(error) => refusals += &format!("{name} is left out: {error}.\n"),
        }
    }
    let (certificates, graphs) = (table(certificates), table(graphs));
    format!(
        "{certificates}\n{graphs}\nOver the lengths 1 to {length}, as mean / worst.\n{LEGEND}\n{refusals}"
    )
}

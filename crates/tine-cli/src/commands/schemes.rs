//! `schemes`: the costs of each prefix authentication scheme, measured.

use anyhow::Result;
use serde_json::{Value, json};
use tine_prefix::{Costs, Error, Spread, measure, schemes};

use crate::output::{Output, table};

const HEADINGS: [&str; 8] =
    ["SCHEME", "POSITIONAL", "PREFIX", "VERIFY", "VERTICES", "EDGES", "IDENTIFIER", "POOL"];

pub fn run(length: u64, output: Output) -> Result<()> {
    let measured: Vec<(&str, Result<Costs, Error>)> = std::thread::scope(|scope| {
        let threads: Vec<_> = schemes::ALL
            .iter()
            .map(|scheme| scope.spawn(move || (scheme.name(), measure(scheme, length))))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    output.show(&measured.iter().map(as_json).collect::<Value>(), |_| {
        let rows = measured.iter().filter_map(|(name, costs)| Some(as_row(name, costs.as_ref().ok()?)));
        let refusals = measured.iter().filter_map(|(name, costs)| Some(format!("{name} is left out: {}.\n", costs.as_ref().err()?)));
        format!(
            "{}\nOver the lengths 1 to {length}, as mean / worst. Sizes are in labels; VERIFY is the labels hashed to check a\n\
             prefix certificate; VERTICES and EDGES are per item. PREFIX and VERIFY are over a sample of pairs.\n{}",
            table("", [HEADINGS.map(String::from)].into_iter().chain(rows)),
            refusals.collect::<String>()
        )
    })
}

fn spreads(costs: &Costs) -> [(&'static str, Spread); 6] {
    [
        ("prefix_certificate", costs.prefix_certificate),
        ("verification", costs.verification),
        ("vertices", costs.vertices),
        ("edges", costs.edges),
        ("identifier", costs.identifier),
        ("digest_pool", costs.digest_pool),
    ]
}

fn as_row(name: &str, costs: &Costs) -> [String; 8] {
    let [a, b, c, d, e, f] =
        spreads(costs).map(|(_, spread)| format!("{:.1} / {}", spread.mean(), spread.worst()));
    [name.into(), costs.positional_certificate.to_string(), a, b, c, d, e, f]
}

fn as_json((name, costs): &(&str, Result<Costs, Error>)) -> Value {
    let mut row =
        json!({ "name": name, "positional_certificate": costs.map(|it| it.positional_certificate).ok() });
    match costs {
        Ok(costs) => spreads(costs)
            .into_iter()
            .for_each(|(key, it)| row[key] = json!({ "mean": it.mean(), "worst": it.worst() })),
        Err(error) => row["refused"] = error.to_string().into(),
    }
    row
}

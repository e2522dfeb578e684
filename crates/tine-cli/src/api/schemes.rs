//! The costs of each prefix authentication scheme, measured.

use serde_json::{Value, json};
use tine_prefix::{Costs, Error, Spread, measure, schemes};

pub struct Measured {
    pub name: &'static str,
    pub costs: Result<Costs, Error>,
}

/// Over logs of up to `length` items.
pub fn measure_all(length: u64) -> Vec<Measured> {
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for scheme in schemes::ALL {
            threads
                .push(scope.spawn(move || Measured { name: scheme.name(), costs: measure(scheme, length) }));
        }
        let outcomes = threads.into_iter().map(|thread| thread.join());
        outcomes.map(|outcome| outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    })
}

pub fn spreads(costs: &Costs) -> [(&'static str, Spread); 6] {
    [
        ("prefix_certificate", costs.prefix_certificate),
        ("verification", costs.verification),
        ("vertices", costs.vertices),
        ("edges", costs.edges),
        ("identifier", costs.identifier),
        ("digest_pool", costs.digest_pool),
    ]
}

pub fn as_json(Measured { name, costs }: &Measured) -> Value {
    let mut row =
        json!({ "name": name, "positional_certificate": costs.map(|it| it.positional_certificate).ok() });
    match costs {
        Ok(costs) => {
            for (key, spread) in spreads(costs) {
                row[key] = json!({ "mean": spread.mean(), "worst": spread.worst() });
            }
        }
        Err(error) => row["refused"] = error.to_string().into(),
    }
    row
}

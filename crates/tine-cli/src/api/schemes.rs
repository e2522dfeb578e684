//! The costs of each prefix authentication scheme, measured.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Serialize;
use tine_prefix::{Costs, Error, Spread, measure, schemes};

pub struct Measured {
    pub name: &'static str,
    pub costs: Result<Costs, Error>,
}

/// Measures each scheme on a thread of its own, over logs of up to `length` items.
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

/// What one scheme costs, or why it could not be measured.
#[derive(Default, Serialize, JsonSchema)]
pub struct SchemeCosts {
    #[schemars(with = "SchemeName")]
    name: &'static str,
    positional_certificate: Option<usize>,
    #[serde(flatten)]
    spreads: Option<Spreads>,
    #[serde(skip_serializing_if = "Option::is_none")]
    refused: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Spreads {
    prefix_certificate: MeanAndWorst,
    verification: MeanAndWorst,
    vertices: MeanAndWorst,
    edges: MeanAndWorst,
    identifier: MeanAndWorst,
    digest_pool: MeanAndWorst,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Spread")]
struct MeanAndWorst {
    mean: f64,
    worst: usize,
}

pub fn as_json(&Measured { name, costs }: &Measured) -> SchemeCosts {
    let costs = match costs {
        Ok(costs) => costs,
        Err(error) => {
            return SchemeCosts { name, refused: Some(error.to_string()), ..SchemeCosts::default() };
        }
    };
    let [prefix_certificate, verification, vertices, edges, identifier, digest_pool] =
        spreads(&costs).map(|(_, spread)| MeanAndWorst { mean: spread.mean(), worst: spread.worst() });
    let spreads = Spreads { prefix_certificate, verification, vertices, edges, identifier, digest_pool };
    SchemeCosts {
        name,
        positional_certificate: Some(costs.positional_certificate),
        spreads: Some(spreads),
        refused: None,
    }
}

/// The schema of a string that names a scheme.
pub struct SchemeName;

impl JsonSchema for SchemeName {
    fn schema_name() -> Cow<'static, str> {
        "SchemeName".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "enum": schemes::ALL.iter().map(|scheme| scheme.name()).collect::<Vec<_>>() })
    }
}

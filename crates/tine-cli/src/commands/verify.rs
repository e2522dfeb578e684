//! `verify`: saying what a proof file shows, or why it shows nothing.

use std::path::Path;

use anyhow::{Result, bail};
use serde::Serialize;
use serde_json::{Value, json};
use tine::Proof;

use crate::{
    input::{self, Source},
    output::{Output, entries},
};

/// It fits the proofs of two of the largest entries, re-saved as UTF-16.
pub const MAX_PROOF_FILE: usize = 48 << 20;

#[derive(Serialize)]
pub struct Verdict {
    pub valid: bool,
    /// One sentence.
    pub message: String,
    #[serde(flatten)]
    facts: Value,
}

impl Verdict {
    pub fn on(file: &[u8]) -> Self {
        let text = input::decode(file)
            .ok_or_else(|| "it is not a proof file: it is not UTF-8 or UTF-16 text".to_owned());
        match text.and_then(|text| Proof::from_json(&text).map_err(|error| error.to_string())) {
            Ok(proof) => Self::shown_by(&proof),
            Err(message) => Self { valid: false, message, facts: json!({}) },
        }
    }

    fn shown_by(proof: &Proof) -> Self {
        let Proof::Fork(fork) = proof else {
            return Self { valid: true, message: "The proof holds.".into(), facts: json!({}) };
        };
        let (feed, agreed, differ) = (fork.feed(), fork.agreed().length, fork.rank().differ);
        let [first, second] = fork.claim().heads.map(|head| head.checkpoint.length);
        let extent = match (fork.is_located(), agreed) {
            (true, _) => format!("first differ at entry {agreed}"),
            (false, 0) => format!("differ within their first {}", entries(differ)),
            (false, _) => {
                format!("share their first {} and differ within their first {differ}", entries(agreed))
            }
        };
        Self {
            valid: true,
            message: format!(
                "The author of feed {feed} forked it, by signing two histories, of lengths {first} and {second}, that {extent}."
            ),
            facts: json!({ "type": "fork", "feed": feed, "agreed_length": agreed, "located": fork.is_located() }),
        }
    }
}

pub fn run(file: &Path, output: Output) -> Result<()> {
    let source = Source::open(file)?;
    let verdict = Verdict::on(&source.read_all(MAX_PROOF_FILE, "no proof is that large")?);
    output.show(&verdict, |verdict| {
        if verdict.valid { format!("Valid. {}", verdict.message) } else { String::new() }
    })?;
    if !verdict.valid {
        bail!("{} proves nothing: {}", source.name, verdict.message);
    }
    Ok(())
}

//! `verify`: saying what a proof file shows, or why it shows nothing.

use std::path::Path;

use anyhow::{Result, bail};
use serde::Serialize;
use serde_json::{Value, json};
use tine::{
    Payload, Proof,
    proof::{ForkProof, Head, PlacedEntry, Sealer},
};

use super::prefix;
use crate::{
    input::{self, Source},
    output::{Escaped, Output, entries},
};

/// It fits the proof for two of the largest entries, re-saved as UTF-16.
pub const MAX_PROOF_FILE: usize = 48 << 20;
const EXCERPT_SIZE: usize = 60;

#[derive(Serialize)]
pub struct Verdict {
    pub valid: bool,
    /// One sentence.
    pub message: String,
    #[serde(flatten)]
    facts: Value,
}

impl Verdict {
    /// On one proof file, or on two positional certificates.
    pub fn on(files: &[&[u8]]) -> Self {
        let verdict = files.iter().map(|file| parse(file)).collect::<Result<Vec<_>, _>>().and_then(|proofs| match &proofs[..] {
            [proof] => describe(proof),
            [Proof::Position(a), Proof::Position(b)] => {
                let ([shorter, longer], feed) = (a.relate(b).map_err(|error| error.to_string())?, a.head().feed());
                let message = format!("In feed {feed}, the first {} are a prefix of the first {}.", entries(shorter.length), longer.length);
                Ok((message, json!({ "type": "prefix", "feed": feed, "prefix": shorter.length, "length": longer.length })))
            }
            _ => Err("only two positional certificates can be checked together".into()),
        });
        match verdict {
            Ok((message, facts)) => Self { valid: true, message, facts },
            Err(message) => Self { valid: false, message, facts: json!({}) },
        }
    }
}

fn parse(file: &[u8]) -> Result<Proof, String> {
    let text = input::decode(file).ok_or("it is not a proof file: it is not UTF-8 or UTF-16 text")?;
    Proof::from_json(&text).map_err(|error| match serde_json::from_str::<Value>(&text) {
        Ok(file) if file["type"] == prefix::FILE_TYPE => {
            "it is an unsigned certificate; check it with `tine prefix verify`".into()
        }
        _ => error.to_string(),
    })
}

fn describe(proof: &Proof) -> Result<(String, Value), String> {
    let as_json = |placed: &PlacedEntry| {
        let mut entry = json!(Payload(placed.entry().clone()));
        entry["index"] = placed.index().into();
        entry
    };
    let (head, claim, mut facts) = match proof {
        Proof::Fork(fork) => return Ok(describe_fork(fork)),
        Proof::Entry(proof) => {
            let claim =
                format!("entry {} is {}", proof.placed().index(), quote(proof.head(), proof.placed()));
            (proof.head(), claim, json!({ "type": "entry", "entry": as_json(proof.placed()) }))
        }
        Proof::Prefix(proof) => {
            let (length, digest) = (proof.prefix().length, proof.prefix().digest.to_string());
            let claim = format!("the prefix of length {length} has the digest {digest}");
            (proof.head(), claim, json!({ "type": "prefix", "prefix": length, "digest": digest }))
        }
        Proof::Before(proof) => {
            let [earlier, later] = proof
                .entries()
                .map(|placed| format!("entry {}, {}", placed.index(), quote(proof.head(), placed)));
            (
                proof.head(),
                format!("{earlier}, came before {later}"),
                json!({ "type": "before", "entries": proof.entries().map(as_json) }),
            )
        }
        Proof::Position(proof) => {
            let (length, is_complete) = (proof.position().length, proof.certificate().is_complete());
            let extent = if is_complete {
                "complete".into()
            } else {
                format!("incomplete until length {}", length.next_power_of_two())
            };
            let claim = format!("this is the positional certificate of length {length}, which is {extent}");
            (proof.head(), claim, json!({ "type": "position", "position": length, "complete": is_complete }))
        }
        _ => return Err("this release cannot describe it".into()),
    };
    (facts["feed"], facts["length"]) = (json!(head.feed()), head.length().into());
    Ok((
        format!("In feed {}, as its author signed it at length {}, {claim}.", head.feed(), head.length()),
        facts,
    ))
}

fn quote(head: Head, placed: &PlacedEntry) -> String {
    match placed.entry().split_at_checked(EXCERPT_SIZE) {
        _ if Sealer::new(head.feed(), None).is_sealed(placed.entry()) => {
            format!("{} encrypted bytes", placed.entry().len())
        }
        Some((start, [_, ..])) => format!("\"{}\"… ({} bytes)", Escaped(start), placed.entry().len()),
        _ => format!("\"{}\"", Escaped(placed.entry())),
    }
}

fn describe_fork(fork: &ForkProof) -> (String, Value) {
    let (feed, agreed, differ) = (fork.feed(), fork.agreed().length, fork.rank().differ);
    let [first, second] = fork.claim().heads.map(|head| head.checkpoint.length);
    let extent = match (fork.is_located(), agreed) {
        (true, _) => format!("first differ at entry {agreed}"),
        (false, 0) => format!("differ within their first {}", entries(differ)),
        (false, _) => format!("share their first {} and differ within their first {differ}", entries(agreed)),
    };
    let message = format!(
        "The author of feed {feed} forked it, by signing two histories, of lengths {first} and {second}, that {extent}."
    );
    (message, json!({ "type": "fork", "feed": feed, "agreed_length": agreed, "located": fork.is_located() }))
}

pub fn run(first: &Path, second: Option<&Path>, output: Output) -> Result<()> {
    let sources = [first].into_iter().chain(second).map(Source::open).collect::<Result<Vec<_>>>()?;
    let files = sources
        .iter()
        .map(|it| it.read_all(MAX_PROOF_FILE, "no proof is that large"))
        .collect::<Result<Vec<_>>>()?;
    let verdict = Verdict::on(&files.iter().map(Vec::as_slice).collect::<Vec<_>>());
    output.show(&verdict, |verdict| {
        if verdict.valid { format!("Valid. {}", verdict.message) } else { String::new() }
    })?;
    match &sources[..] {
        _ if verdict.valid => Ok(()),
        [first, second] => {
            bail!("{} and {} prove nothing together: {}", first.name, second.name, verdict.message)
        }
        _ => bail!("{} proves nothing: {}", sources[0].name, verdict.message),
    }
}

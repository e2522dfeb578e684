//! What a proof file shows, or why it shows nothing. The daemon and `tine verify` say it alike.

use serde::Serialize;
use serde_json::{Value, json};
use tine::{Claim, Payload, Proof, ProvenEntry};

use crate::{
    input,
    output::{Escaped, entries},
};

/// The type of the files of `tine prefix certify`, which nobody has signed.
pub const UNSIGNED_CERTIFICATE: &str = "tine/1/prefix-certificate";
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
    /// On one proof file, or on two positional certificates, as [`parse`] gave them.
    pub fn on(proofs: Vec<Result<Proof, String>>) -> Self {
        let proofs: Result<Vec<Proof>, String> = proofs.into_iter().collect();
        let verdict = proofs.and_then(|proofs| match &proofs[..] {
            [proof] => describe(proof),
            [first, second] => describe_pair(first, second),
            _ => Err("give one proof, or two positional certificates".into()),
        });
        match verdict {
            Ok((message, facts)) => Self { valid: true, message, facts },
            Err(message) => Self { valid: false, message, facts: json!({}) },
        }
    }
}

pub fn parse(file: &[u8]) -> Result<Proof, String> {
    let text = input::decode(file).ok_or("it is not a proof file: it is not UTF-8 or UTF-16 text")?;
    Proof::from_json(&text).map_err(|error| match text.contains(UNSIGNED_CERTIFICATE) {
        true => "it is an unsigned certificate; check it with `tine prefix verify`".into(),
        false => error.to_string(),
    })
}

fn describe(proof: &Proof) -> Result<(String, Value), String> {
    let feed = proof.feed();
    let as_json = |proven: ProvenEntry| {
        let mut entry = json!(Payload(proven.data));
        entry["index"] = proven.index.into();
        entry
    };
    let (length, claim, mut facts) = match proof.claim() {
        Claim::Fork { lengths: [first, second], agreed_length, differ_length, located, .. } => {
            let extent = fork_extent(agreed_length, differ_length, located);
            let message = format!(
                "The author of feed {feed} forked it, by signing two histories, of lengths {first} and {second}, that {extent}."
            );
            let facts =
                json!({ "type": "fork", "feed": feed, "agreed_length": agreed_length, "located": located });
            return Ok((message, facts));
        }
        Claim::Entry { length, entry, .. } => {
            let claim = format!("entry {} is {}", entry.index, quote(&entry));
            (length, claim, json!({ "type": "entry", "entry": as_json(entry) }))
        }
        Claim::Prefix { length, prefix, digest, .. } => {
            let claim = format!("the prefix of length {prefix} has the digest {digest}");
            (length, claim, json!({ "type": "prefix", "prefix": prefix, "digest": digest.to_string() }))
        }
        Claim::Before { length, entries, .. } => {
            let [earlier, later] = entries.each_ref().map(|it| format!("entry {}, {}", it.index, quote(it)));
            let claim = format!("{earlier}, came before {later}");
            (length, claim, json!({ "type": "before", "entries": entries.map(as_json) }))
        }
        Claim::Position { length, position, complete, .. } => {
            let extent = match complete {
                true => "complete".into(),
                false => format!("incomplete until length {}", position.next_power_of_two()),
            };
            let claim = format!("this is the positional certificate of length {position}, which is {extent}");
            (length, claim, json!({ "type": "position", "position": position, "complete": complete }))
        }
        Claim::Identity { length, entry, identity, owned, recoveries, roster_entry, .. } => {
            let verdict = if owned { "owns" } else { "does NOT own" };
            let claim = format!(
                "entry {} is {}. Identity {identity} {verdict} it, as of entry {roster_entry} of its roster {recoveries}; a later roster may say otherwise",
                entry.index,
                quote(&entry)
            );
            let facts = json!({
                "type": "identity", "entry": as_json(entry), "identity": identity, "owned": owned,
                "recoveries": recoveries, "roster_entry": roster_entry,
            });
            (length, claim, facts)
        }
        _ => return Err("this release cannot describe it".into()),
    };
    (facts["feed"], facts["length"]) = (json!(feed), length.into());
    Ok((format!("In feed {feed}, as its author signed it at length {length}, {claim}."), facts))
}

fn describe_pair(first: &Proof, second: &Proof) -> Result<(String, Value), String> {
    let ([shorter, longer], feed) = (first.relate(second).map_err(|error| error.to_string())?, first.feed());
    let message =
        format!("In feed {feed}, the first {} are a prefix of the first {longer}.", entries(shorter));
    Ok((message, json!({ "type": "prefix", "feed": feed, "prefix": shorter, "length": longer })))
}

fn quote(ProvenEntry { data, encrypted, .. }: &ProvenEntry) -> String {
    match data.split_at_checked(EXCERPT_SIZE) {
        _ if *encrypted => format!("{} encrypted bytes", data.len()),
        Some((start, [_, ..])) => format!("\"{}\"… ({} bytes)", Escaped(start), data.len()),
        _ => format!("\"{}\"", Escaped(data)),
    }
}

fn fork_extent(agreed: u64, differ: u64, is_located: bool) -> String {
    match (is_located, agreed) {
        (true, _) => format!("first differ at entry {agreed}"),
        (false, 0) => format!("differ within their first {}", entries(differ)),
        (false, _) => format!("share their first {} and differ within their first {differ}", entries(agreed)),
    }
}

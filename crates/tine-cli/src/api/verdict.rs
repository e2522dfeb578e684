//! What a proof file shows, or why it shows nothing. The daemon and `tine verify` say it alike.

use schemars::JsonSchema;
use serde::Serialize;
use tine::{Claim, FeedId, FileInfo, Payload, Proof, ProvenEntry};

use crate::{
    input,
    output::{Escaped, describe_file, entries},
};

/// The type of the files of `tine prefix certify`, which nobody has signed.
pub const UNSIGNED_CERTIFICATE: &str = "tine/1/prefix-certificate";
/// It fits the proof for two of the largest entries, re-saved as UTF-16.
pub const MAX_PROOF_FILE: usize = 48 << 20;
const EXCERPT_SIZE: usize = 60;

/// Whether a proof is valid. If it is, its type decides which further fields there are.
#[derive(Serialize, JsonSchema)]
pub struct Verdict {
    pub valid: bool,
    /// What the proof shows, or why it is not valid, in one sentence.
    pub message: String,
    #[serde(flatten)]
    facts: Facts,
}

/// What a valid proof shows.
#[derive(Default, Serialize, JsonSchema)]
struct Facts {
    #[serde(skip_serializing_if = "Option::is_none")]
    r#type: Option<VerdictType>,
    #[serde(skip_serializing_if = "Option::is_none")]
    feed: Option<FeedId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    length: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    agreed_length: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    located: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    entry: Option<ShownEntry>,
    #[serde(skip_serializing_if = "Option::is_none")]
    entries: Option<Vec<ShownEntry>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    digest: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    complete: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    identity: Option<FeedId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    owned: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    recoveries: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    roster_entry: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum VerdictType {
    Fork,
    Entry,
    Prefix,
    Before,
    Position,
    Identity,
}

/// An entry in a proof.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ProvenEntry")]
struct ShownEntry {
    index: u64,
    #[serde(flatten)]
    data: Payload,
    /// The file that the entry attaches.
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<FileInfo>,
}

impl From<ProvenEntry> for ShownEntry {
    fn from(proven: ProvenEntry) -> Self {
        Self {
            index: proven.index,
            data: Payload(proven.data),
            file: proven.attachment.map(|attachment| attachment.0),
        }
    }
}

impl Facts {
    fn of(r#type: VerdictType, feed: FeedId) -> Self {
        Self { r#type: Some(r#type), feed: Some(feed), ..Self::default() }
    }
}

impl Verdict {
    /// The verdict on one proof file, or on two positional certificates together. `proofs` are the outcomes of
    /// [`parse`], and the first error among them makes the verdict invalid.
    pub fn on(proofs: Vec<Result<Proof, String>>) -> Self {
        let proofs: Result<Vec<Proof>, String> = proofs.into_iter().collect();
        let verdict = proofs.and_then(|proofs| match &proofs[..] {
            [proof] => describe(proof),
            [first, second] => describe_pair(first, second),
            _ => Err("give one proof, or two positional certificates".into()),
        });
        match verdict {
            Ok((message, facts)) => Self { valid: true, message, facts },
            Err(message) => Self { valid: false, message, facts: Facts::default() },
        }
    }

    /// A valid proof's message after its verdict in a word. A proof that an entry is disowned must not pass for a good one.
    pub fn announcement(&self) -> String {
        let verdict = if self.facts.owned == Some(false) { "DISOWNED, by a valid proof." } else { "Valid." };
        format!("{verdict} {}", self.message)
    }
}

/// Reads and verifies a proof file. The error is a reason for the user.
pub fn parse(file: &[u8]) -> Result<Proof, String> {
    let text = input::decode(file).ok_or("it is not a proof file: it is not UTF-8 or UTF-16 text")?;
    Proof::from_json(&text).map_err(|error| {
        if text.contains(UNSIGNED_CERTIFICATE) {
            "it is an unsigned certificate; check it with `tine prefix verify FILE --scheme NAME`".into()
        } else {
            error.to_string()
        }
    })
}

/// What a valid proof shows, as a sentence for people and as facts for programs.
fn describe(proof: &Proof) -> Result<(String, Facts), String> {
    let feed = proof.feed();
    // A claim about one signed length alone is put into the common sentence at the end.
    let (length, claim, facts) = match proof.claim() {
        Claim::Fork { lengths: [first, second], agreed_length, differ_length, located, .. } => {
            let extent = fork_extent(agreed_length, differ_length, located);
            let message = format!(
                "The author of feed {feed} forked it, by signing two histories, of lengths {first} and {second}, that {extent}."
            );
            let facts = Facts {
                agreed_length: Some(agreed_length),
                located: Some(located),
                ..Facts::of(VerdictType::Fork, feed)
            };
            return Ok((message, facts));
        }
        Claim::Entry { length, entry, .. } => {
            let claim = format!("entry {} is {}", entry.index, quote(&entry));
            (length, claim, Facts { entry: Some(entry.into()), ..Facts::of(VerdictType::Entry, feed) })
        }
        Claim::Prefix { length, prefix, digest, .. } => {
            let claim = format!("the prefix of length {prefix} has the digest {digest}");
            (
                length,
                claim,
                Facts {
                    prefix: Some(prefix),
                    digest: Some(digest.to_string()),
                    ..Facts::of(VerdictType::Prefix, feed)
                },
            )
        }
        Claim::Before { length, entries, .. } => {
            let [earlier, later] = entries.each_ref().map(|it| format!("entry {}, {}", it.index, quote(it)));
            let claim = format!("{earlier}, came before {later}");
            (
                length,
                claim,
                Facts {
                    entries: Some(entries.map(ShownEntry::from).into()),
                    ..Facts::of(VerdictType::Before, feed)
                },
            )
        }
        Claim::Position { length, position, complete, .. } => {
            let extent = if complete {
                "complete".into()
            } else {
                // A positional certificate has all of its labels only once the feed reaches the next power of two.
                format!("incomplete until length {}", position.next_power_of_two())
            };
            let claim = format!("this is the positional certificate of length {position}, which is {extent}");
            (
                length,
                claim,
                Facts {
                    position: Some(position),
                    complete: Some(complete),
                    ..Facts::of(VerdictType::Position, feed)
                },
            )
        }
        Claim::Identity { length, entry, identity, owned, recoveries, roster_entry, .. } => {
            let verdict = if owned { "owns" } else { "does NOT own" };
            let message = format!(
                "Identity {identity} {verdict} entry {} of feed {feed}, as of entry {roster_entry} of its roster {recoveries}; a later roster may \
                 say otherwise. In that feed, as its author signed it at length {length}, the entry is {}.",
                entry.index,
                quote(&entry)
            );
            let facts = Facts {
                entry: Some(entry.into()),
                identity: Some(identity),
                owned: Some(owned),
                recoveries: Some(recoveries),
                roster_entry: Some(roster_entry),
                length: Some(length),
                ..Facts::of(VerdictType::Identity, feed)
            };
            return Ok((message, facts));
        }
        _ => return Err("this release cannot describe it".into()),
    };
    let facts = Facts { length: Some(length), ..facts };
    Ok((format!("In feed {feed}, as its author signed it at length {length}, {claim}."), facts))
}

fn describe_pair(first: &Proof, second: &Proof) -> Result<(String, Facts), String> {
    let ([shorter, longer], feed) = (first.relate(second).map_err(|error| error.to_string())?, first.feed());
    let message =
        format!("In feed {feed}, the first {} are a prefix of the first {longer}.", entries(shorter));
    Ok((
        message,
        Facts { prefix: Some(shorter), length: Some(longer), ..Facts::of(VerdictType::Prefix, feed) },
    ))
}

fn quote(ProvenEntry { data, encrypted, attachment, .. }: &ProvenEntry) -> String {
    let excerpt = |data: &[u8]| match data.split_at_checked(EXCERPT_SIZE) {
        Some((start, [_, ..])) => format!("\"{}\"… ({} bytes)", Escaped(start), data.len()),
        _ => format!("\"{}\"", Escaped(data)),
    };
    match attachment.as_deref() {
        _ if *encrypted => format!("{} encrypted bytes", data.len()),
        None => excerpt(data),
        Some((file, text)) => {
            let text =
                if text.is_empty() { String::new() } else { format!(", and the text {}", excerpt(text)) };
            format!(
                "the {}, with the BLAKE3 hash {}{text}",
                describe_file(file),
                blake3::Hash::from_bytes(file.blake3)
            )
        }
    }
}

fn fork_extent(agreed: u64, differ: u64, is_located: bool) -> String {
    match (is_located, agreed) {
        (true, _) => format!("first differ at entry {agreed}"),
        (false, 0) => format!("differ within their first {}", entries(differ)),
        (false, _) => format!("share their first {} and differ within their first {differ}", entries(agreed)),
    }
}

//! Proofs as JSON files that anyone can check offline.

mod parts;
mod statements;

use std::io::{self, Write};

use serde::{Deserialize, Serialize};

use self::{
    parts::HeadFile,
    statements::{BeforeFile, PositionFile, PrefixFile},
};
pub use self::{
    parts::{ProofFileError, from_hex, to_hex},
    statements::EntryFile,
};
pub use crate::hex::Hex;
use crate::{
    BeforeProof, Comparison, EntryProof, FeedId, ForkClaim, ForkProof, PositionProof, PrefixProof,
    json_guard::JsonGuard, tree::PrefixCertificate,
};

const FORK: &str = "tine/1/fork-proof";
const ENTRY: &str = "tine/1/entry-proof";
const PREFIX: &str = "tine/1/prefix-proof";
const BEFORE: &str = "tine/1/before-proof";
const POSITION: &str = "tine/1/position-proof";

/// The largest entry in base64, with room for an editor that escapes `/` and `+`.
const LONGEST_STRING: usize = 13 << 20;
/// Many times as many JSON values as the largest proof has.
const MOST_VALUES: usize = 10_000;

/// A proof that has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Proof {
    /// The author signed two histories.
    Fork(ForkProof),
    /// An entry is in a feed.
    Entry(EntryProof),
    /// A feed's head continues a shorter history.
    Prefix(PrefixProof),
    /// One entry came before another.
    Before(BeforeProof),
    /// A positional certificate, which can be related to another.
    Position(PositionProof),
}

impl Proof {
    /// Reads and checks a proof file.
    pub fn from_json(text: &str) -> Result<Self, ProofFileError> {
        match type_of(text)?.as_str() {
            FORK => Ok(Self::Fork(ForkClaim::from(parse::<ForkFile>(text)?).verify()?)),
            ENTRY => parse::<EntryFile>(text)?.check().map(Self::Entry),
            PREFIX => parse::<PrefixFile>(text)?.check().map(Self::Prefix),
            BEFORE => parse::<BeforeFile>(text)?.check().map(Self::Before),
            POSITION => parse::<PositionFile>(text)?.check().map(Self::Position),
            other => Err(ProofFileError::UnknownType(other.chars().take(80).collect())),
        }
    }

    /// The proof file.
    pub fn to_json(&self) -> String {
        match self {
            Self::Fork(proof) => print(FORK, &ForkFile::from(proof.claim())),
            Self::Entry(proof) => print(ENTRY, &EntryFile::of(proof)),
            Self::Prefix(proof) => print(PREFIX, &PrefixFile::of(proof)),
            Self::Before(proof) => print(BEFORE, &BeforeFile::of(proof)),
            Self::Position(proof) => print(POSITION, &PositionFile::of(proof)),
        }
    }
}

/// Reads the `type` of a proof file, after checking that the file takes little memory to parse.
pub fn type_of(text: &str) -> Result<String, ProofFileError> {
    #[derive(Deserialize)]
    struct Kind {
        r#type: String,
    }
    let checked = JsonGuard::new(LONGEST_STRING, MOST_VALUES).check(text.as_bytes());
    checked.map_err(|excess| ProofFileError::Syntax(excess.to_string()))?;
    Ok(parse::<Kind>(text)?.r#type)
}

/// Reads a proof file whose [type](type_of) is known. Skips a byte order mark at its start.
pub fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, ProofFileError> {
    serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|error| {
        // The error may quote a string of any length, so keep only its start. The write fails once the buffer is
        // full.
        let mut message = [0; 200];
        let mut buffer = io::Cursor::new(&mut message[..]);
        _ = write!(buffer, "{error}");
        let size = buffer.position() as usize;
        ProofFileError::Syntax(String::from_utf8_lossy(&message[..size]).into())
    })
}

/// The text of a proof file: one JSON object, with `type` and then the fields of `body`.
pub fn print(r#type: &str, body: &impl Serialize) -> String {
    #[derive(Serialize)]
    struct Typed<'a, T> {
        r#type: &'a str,
        #[serde(flatten)]
        body: &'a T,
    }
    serde_json::to_string_pretty(&Typed { r#type, body }).expect("proofs hold only strings and integers")
}

#[derive(Serialize, Deserialize)]
struct ComparisonFile {
    length: u64,
    certificates: [Vec<Hex<32>>; 2],
}

#[derive(Serialize, Deserialize)]
struct ForkFile {
    feed: FeedId,
    heads: [HeadFile; 2],
    differ: ComparisonFile,
    agree: Option<ComparisonFile>,
}

impl From<&ForkClaim> for ForkFile {
    fn from(claim: &ForkClaim) -> Self {
        let convert = |comparison: &Comparison| ComparisonFile {
            length: comparison.length,
            certificates: comparison.certificates.each_ref().map(|certificate| to_hex(&certificate.0)),
        };
        Self {
            feed: claim.feed,
            heads: claim.heads.map(Into::into),
            differ: convert(&claim.differ),
            agree: claim.agree.as_ref().map(convert),
        }
    }
}

impl From<ForkFile> for ForkClaim {
    fn from(file: ForkFile) -> Self {
        let convert = |comparison: ComparisonFile| Comparison {
            length: comparison.length,
            certificates: comparison.certificates.map(|labels| PrefixCertificate(from_hex(labels))),
        };
        Self {
            feed: file.feed,
            heads: file.heads.map(Into::into),
            differ: convert(file.differ),
            agree: file.agree.map(convert),
        }
    }
}
